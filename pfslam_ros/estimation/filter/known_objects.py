"""What the filter asks of objects of known shape. The `objects` package provides it, and loads only when needed."""

from typing import Any, Protocol

import numpy as np

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.filter.estimate import Estimate
from pfslam_ros.estimation.filter.particles import Particles


class KnownObjects(Protocol):
    def awaits(self, image_ns: int) -> bool:
        """Whether that image's silhouettes are still to come."""

    def turn_to(self, image_ns: int) -> None:
        """Make that image the one in hand."""

    def distance_to_start_at(self, stamp_ns: int) -> float | None:
        """How far off an object in the image in hand is, if a filter could start by it."""

    def joint_particles(self, *arguments: Any) -> Particles:
        """Joint particles that hold objects too. The arguments are those of JointParticles."""

    def own_particles(self, start: Estimate, count: int, T_imu_cam: Pose, rng: np.random.Generator) -> Particles:
        """Particles that see nothing but objects."""

    def place(self, T_map_world: Pose) -> None:
        """Note where the particles now have the objects."""

    def forget(self) -> None:
        """Forget all that was found."""
