"""The checks that run beside the stages, in the nodes and in `pfslam run`."""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.inertial.stage import InertialStage
from pfslam_ros.estimation.monitoring.camera import image_figures, image_findings, is_good
from pfslam_ros.estimation.monitoring.extrinsics import extrinsics_findings
from pfslam_ros.estimation.monitoring.imu import held_findings, unit_findings, vibration_findings

_ROUNDS_TO_COUNT = 3
_RECENT_SECONDS = 3.0  # of the stage's recent readings
_SAMPLE_PERIOD_NS, _CALM_PERIOD_NS, _SAMPLES = 500_000_000, 3_000_000_000, 20
_STRAYS = 3  # this many poor samples cannot change the median


def inertial_findings(stage: InertialStage, T_imu_cam: Pose | None) -> list[Finding]:
    readings = stage.recent_readings()
    findings = unit_findings(readings) + vibration_findings(stage.vibration) + clock_findings(stage)
    findings += [replace(one, fatal=False) for one in held_findings(readings, len(readings) / _RECENT_SECONDS)]
    findings += _clock_step_findings(stage)
    if T_imu_cam:
        turns = stage.agreement.seen, stage.agreement.felt
        findings += extrinsics_findings(*turns, T_imu_cam, stage.has_gimbal, stage.worst_density[:3].max())
    return list({finding.kind: finding for finding in findings}.values())


def clock_findings(stage: InertialStage) -> list[Finding]:
    if stage.clock.found_gap is None:
        return []
    image_ns, imu_ns = stage.clock.found_gap
    gap = (imu_ns - image_ns) * 1e-9
    text = (
        f"The camera's clock read {image_ns * 1e-9:.3f} s when the IMU's read {imu_ns * 1e-9:.3f} s. "
        f"That gap of {gap:.3f} s, from their arrival times, is added to the images' stamps."
    )
    return [Finding("clocks", text, "Put both on one clock, or set clock_gap.")]


def _clock_step_findings(stage: InertialStage) -> list[Finding]:
    if not stage.steady_clock.steps:
        return []
    *earlier, last = stage.steady_clock.steps
    text = f"The {'IMU' if last.of_imu else 'camera'}'s clock stepped by {last.size_ns * 1e-9:+.3f} s"
    text += f", after {len(earlier)} earlier step(s)." if earlier else "."
    return [Finding("clock_step", f"{text} The estimate has carried on.", "Set the clocks before the flight.")]


def dropped_sensor_findings(names: Iterable[str]) -> list[Finding]:
    text = "The {} sensor keeps disagreeing with the camera and the IMU, and is dropped."
    return [Finding(name, text.format(name), f"Check its unit, or set {name}_topic=none.") for name in sorted(names)]


def fault_among(findings: list[Finding]) -> str:
    """Return the text of the fatal findings. Poor images are left to the navigator, which counts the matches."""
    return " ".join(
        str(one.untried()) for one in findings if one.fatal and one.kind not in ("texture", "blur", "overlap")
    )


class Watch:
    """Debounces findings. It is polled about once a second, and reports those that occur several times in a row."""

    def __init__(self) -> None:
        self._rounds: Counter[str] = Counter()
        self.ever: dict[str, Finding] = {}

    def standing(self, findings: list[Finding]) -> list[Finding]:
        self._rounds = Counter({finding.kind: self._rounds[finding.kind] + 1 for finding in findings})
        standing = [finding for finding in findings if self._rounds[finding.kind] >= _ROUNDS_TO_COUNT]
        self.ever |= {finding.kind: finding for finding in standing}
        return standing


class ImageWatch:
    """Checks the quality of recent images. It samples two a second, or fewer once it has enough good ones."""

    def __init__(self, samples: int | None = _SAMPLES) -> None:
        self._figures: deque[Array] = deque(maxlen=samples)
        self._sampled_ns: int | None = None
        self._period_ns = _SAMPLE_PERIOD_NS

    def add(self, image: Array, frame: FeatureFrame) -> None:
        if self._sampled_ns is None:  # the first image has no tracked points
            self._sampled_ns = frame.stamp_ns
        elif abs(frame.stamp_ns - self._sampled_ns) >= self._period_ns * 0.9:
            self._sampled_ns = frame.stamp_ns
            self._figures.append(image_figures(image, frame))
            good = list(map(is_good, self._figures)) if len(self._figures) == self._figures.maxlen else [False]
            calm = good[-1] and good.count(False) <= _STRAYS
            self._period_ns = _CALM_PERIOD_NS if calm else _SAMPLE_PERIOD_NS

    def findings(self, near_ground: bool = False) -> list[Finding]:
        """Near the ground, a camera is out of focus. That it sees nothing at all is still worth saying."""
        findings = image_findings(np.array(self._figures))
        if near_ground and findings and findings[0].kind != "texture":
            self._figures.clear()
            return []
        return findings
