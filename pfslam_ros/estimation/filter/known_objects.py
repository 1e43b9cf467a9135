"""The filter's interface to known objects. The `objects` package implements it, and is imported only if needed."""

from typing import Any, Protocol

import numpy as np

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.filter.joint.particles import JointParticles
from pfslam_ros.estimation.filter.particles import Particles
from pfslam_ros.estimation.state.estimate import Estimate


class KnownObjects(Protocol):
    def awaits(self, image_ns: int) -> bool:
        """Whether that image's silhouettes are still to come."""

    def turn_to(self, image_ns: int) -> None:
        """Select that image as the current one."""

    def distance_to_start_at(self, stamp_ns: int) -> float | None:
        """Return the distance to an object in the current image, or None if none can initialise a filter."""

    def joint_particles(self, *arguments: Any) -> JointParticles:
        """Joint particles that hold objects too. The arguments are those of JointParticles."""

    def own_particles(self, start: Estimate, count: int, T_imu_cam: Pose, rng: np.random.Generator) -> Particles:
        """Return particles whose only measurements are of objects."""

    def place(self, T_map_world: Pose) -> None:
        """Record the particles' current object poses in `map`."""

    def forget(self) -> None:
        """Forget all that was found."""
