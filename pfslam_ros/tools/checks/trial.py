"""A trial: running the filter over a stretch as `pfslam run` would, and the measures of how well it did."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.samples import HeightSample, RangeSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.state.navigation import ACCEL_MATRIX, EXTRINSIC, GYRO_MATRIX, LENS
from pfslam_ros.estimation.state.rig import FoundRig, usual_sigmas
from pfslam_ros.io.results.flight_log import posed
from pfslam_ros.tools.checks.stretch import Stretch, seconds_bar
from pfslam_ros.tools.pipeline import Pipeline

LEAST_POSED_SHARE = 0.5
# Thresholds on the strain, in default calibration sigmas. Above the harmful one, online calibration no longer
# compensates: the path's error is twice that with the right values, and soon ten times.
_HARMFUL_STRAIN, _NOTABLE_STRAIN = 8.0, 3.0
# What a remedy must gain. Any change at all can save or cause a restart, and a fitted one always lowers the strain.
_MORE_POSED, _SMALLER_CORRECTION = 0.25, 0.75
_RIG = np.r_[GYRO_MATRIX, ACCEL_MATRIX, LENS, EXTRINSIC]


@dataclass(frozen=True)
class Trial:
    posed_share: float
    restarts: int  # excluding those after a gap in the IMU's data, which the calibration does not cause
    correction: float  # the median visual correction to the IMU's predicted position, in m/s
    reason: str  # the navigator's most frequent reason for giving no pose
    findings: list[Finding]  # of the checks in flight
    poses: Array
    rig: FoundRig | None

    @staticmethod
    def of(pipeline: Pipeline) -> "Trial":
        frames, changes = pipeline.log.frames(), pipeline.recorder.status_changes()
        poses = posed(frames)
        reasons = [
            one["reason"].removesuffix("; it starts again") for one in changes[1:] if one["status"] != "tracking"
        ]
        holes = sum(one["reason"].startswith("the IMU was silent") and "again" in one["reason"] for one in changes)
        gists = Counter(reason[:20] for reason in reasons)
        return Trial(
            len(pipeline.log.odometry().stamps_ns) / max(len(frames), 1),
            pipeline.navigator.restarts - holes,
            _correction(poses),
            max(reasons, key=lambda reason: gists[reason[:20]], default="it has not found its scale"),
            pipeline.findings(),
            poses,
            pipeline.navigator.calibration(),
        )

    @property
    def works(self) -> bool:
        return (
            self.posed_share >= LEAST_POSED_SHARE and not self.restarts and not any(one.fatal for one in self.findings)
        )

    def beats(self, other: "Trial | None") -> bool:
        """Whether it works, and flies clearly better than the other. None stands for a setup that cannot fly at all."""
        if not (self.works and other):
            return self.works
        steadier = self.correction < _SMALLER_CORRECTION * other.correction
        steadier &= not other.works or self.strain() <= other.strain()
        return steadier or self.posed_share >= other.posed_share + _MORE_POSED

    @property
    def is_strained(self) -> bool:
        """Whether the calibration has changed so much that the poses are poor, even if none is missing."""
        return self.strain() > _HARMFUL_STRAIN

    @property
    def is_at_ease(self) -> bool:
        return self.works and self.strain() < _NOTABLE_STRAIN

    def strain(self, part: slice | Array = _RIG) -> float:
        """Return the filter's largest change to this part of the calibration, in default sigmas."""
        return float(np.abs(self.rig.errors[part] / usual_sigmas()[part]).max()) if self.rig else 0.0

    @property
    def is_waiting(self) -> bool:
        return not self.works and not self.restarts and not any(one.fatal for one in self.findings)

    def figures(self) -> dict[str, float | None]:
        correction = self.correction if np.isfinite(self.correction) else None
        return {
            "posed_share": self.posed_share,
            "restarts": self.restarts,
            "correction_m_s": correction,
            "strain": self.strain(),
        }

    @property
    def outcome(self) -> str:
        return f"poses for {self.posed_share:.0%} of the frames, {self.restarts} restart(s)"

    def __str__(self) -> str:
        corrections = f", corrections of {100 * self.correction:.1f} cm/s" if np.isfinite(self.correction) else ""
        strain = f" and a calibration that is {self.strain():.0f} sigmas off" if self.is_strained else ""
        return self.outcome + corrections + strain


def fly(stretch: Stretch, settings: Settings, T_imu_cam: Pose, doing: str, to_the_end: bool) -> Trial:
    """Run a trial. `doing` labels the progress bar. Unless `to_the_end`, the trial stops at its first failure."""
    pipeline = Pipeline(replace(stretch.recording, T_imu_cam=T_imu_cam), settings)
    topics = {HeightSample: settings.height_topic, RangeSample: settings.range_topic}
    unused = tuple(kind for kind, topic in topics.items() if topic == "none")
    with seconds_bar(doing, stretch.seconds, bool(doing)) as bar:
        for arrival_ns, reading in stretch.arrivals:
            if not isinstance(reading, unused):
                pipeline.add(reading, arrival_ns)
            if isinstance(reading, FeatureFrame):
                bar.update((arrival_ns - stretch.arrivals[0][0]) * 1e-9 - bar.n)
                if not to_the_end and pipeline.navigator.restarts > pipeline.inertial.integrator.gaps:
                    break
    return Trial.of(pipeline)


def _correction(poses: Array) -> float:
    """Return the median position correction in m/s. A mean would be dominated by the scale's convergence."""
    if len(poses) < 10:
        return np.inf
    seconds = np.maximum(np.diff(poses["stamp_ns"]) * 1e-9, 1e-3)[:, None]
    jumps = np.diff(poses["position"], axis=0) / seconds - (poses["velocity"][1:] + poses["velocity"][:-1]) / 2
    return float(np.median(np.linalg.norm(jumps, axis=1)))
