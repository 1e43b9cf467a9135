"""The filter over a stretch, as `pfslam run` would fly it, and how it fared."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.samples import HeightSample, RangeSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.filter.navigation import ACCEL_MATRIX, EXTRINSIC, GYRO_MATRIX, LENS
from pfslam_ros.estimation.filter.rig import FoundRig, usual_sigmas
from pfslam_ros.io.results.flight_log import posed
from pfslam_ros.tools.checks.stretch import Stretch, seconds_bar
from pfslam_ros.tools.pipeline import Pipeline

LEAST_POSED_SHARE = 0.5
# Of a usual rig's sigmas. Beyond that, the filter's own calibration no longer makes up for an error: the path is off
# by twice as much as with the right values, and soon by ten times.
_HARMFUL_STRAIN, _NOTABLE_STRAIN = 8.0, 3.0
_RIG = np.r_[GYRO_MATRIX, ACCEL_MATRIX, LENS, EXTRINSIC]


@dataclass(frozen=True)
class Trial:
    posed_share: float
    restarts: int  # but for those after a hole in the IMU's data, which are no fault of the rig's
    correction: float  # m/s by which the images move the pose from where the IMU has carried it
    reason: str  # the navigator's most frequent one for giving no pose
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

    @property
    def is_strained(self) -> bool:
        """It may give poses throughout, and yet they are poor."""
        return self.strain() > _HARMFUL_STRAIN

    @property
    def is_at_ease(self) -> bool:
        return self.works and self.strain() < _NOTABLE_STRAIN

    def strain(self, part: slice | Array = _RIG) -> float:
        """How far the filter has had to move the calibration."""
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
    """`doing` names a progress bar. One that is not flown to the end stops once it has failed."""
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
    """The median, since the first seconds are spent on the scale."""
    if len(poses) < 10:
        return np.inf
    seconds = np.maximum(np.diff(poses["stamp_ns"]) * 1e-9, 1e-3)[:, None]
    jumps = np.diff(poses["position"], axis=0) / seconds - (poses["velocity"][1:] + poses["velocity"][:-1]) / 2
    return float(np.median(np.linalg.norm(jumps, axis=1)))
