"""The navigator's output events. Stamps are in steady time (the IMU's clock without its steps) unless noted."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.georeference.anchor import Anchor, GlobalPosition
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.landmarks import MAP_POINT


class Health(str, Enum):
    STARTING = "starting"
    TRACKING = "tracking"
    COASTING = "coasting"  # on the IMU alone
    LOST = "lost"

    @property
    def has_pose(self) -> bool:
        return self in _WITH_POSE


_WITH_POSE = Health.TRACKING, Health.COASTING


@dataclass(frozen=True)
class StatusChange:
    stamp_ns: int
    health: Health
    reason: str
    reset_count: int
    traceback: str = ""  # of a programming error

    def __str__(self) -> str:
        return f"{self.health.value}: {self.reason}\n{self.traceback}".strip()


@dataclass(frozen=True)
class RunBegins:
    """Marks the start of a run. Later poses are in a new frame, unless the run resumes from a checkpoint."""

    resumed: bool = False


@dataclass(frozen=True)
class FrameResult:
    stamp_ns: int
    health: Health
    estimate: Estimate | None = None  # in `map`; withheld while starting, lost or not yet found in a saved map
    features: int = 0
    matches: int = 0
    outliers: int = 0
    particles: int = 0
    loop_matches: float = 0.0
    resampled: bool = False
    finished_landmarks: Array = field(default_factory=lambda: np.zeros(0, MAP_POINT))
    at_rest: bool = False
    odometry: Estimate | None = None  # in the filter's own frame
    keyframes: list[Keyframe] = field(default_factory=list)
    T_map_best: Pose | None = None  # of the IMU in the best particle, where the particles are `objects`
    track_noise: float = 1.0
    clock_step_ns: int = 0  # the IMU's clock minus steady time
    most_clock_step_ns: int = 0  # the largest `clock_step_ns` so far
    global_position: GlobalPosition | None = None  # withheld until the vehicle has been located on Earth
    anchors: tuple[Anchor, ...] = ()  # those received since the last frame

    @property
    def imu_ns(self) -> int:
        """The stamp on the IMU's clock, which messages use."""
        return self.stamp_ns + self.clock_step_ns

    @property
    def file_ns(self) -> int:
        """The stamp for trajectory files: the IMU's clock without its backward steps, so that it is monotonic."""
        return self.stamp_ns + self.most_clock_step_ns
