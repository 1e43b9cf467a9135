"""The implementation of the filter's interface to objects, which is declared in filter/known_objects.py."""

from typing import Any

import numpy as np

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.filter.particles import Particles
from pfslam_ros.estimation.objects.feed import ObjectFeed
from pfslam_ros.estimation.objects.findings import Findings
from pfslam_ros.estimation.objects.joint import JointObjectParticles
from pfslam_ros.estimation.objects.particles import ObjectParticles
from pfslam_ros.estimation.state.estimate import Estimate


class FilterObjects(ObjectFeed):
    def joint_particles(self, *arguments: Any) -> JointObjectParticles:
        return JointObjectParticles(self, *arguments)

    def own_particles(self, start: Estimate, count: int, T_imu_cam: Pose, rng: np.random.Generator) -> Particles:
        return ObjectParticles(start, count, T_imu_cam, self, rng)

    def place(self, T_map_world: Pose) -> None:
        if self.tracker:
            self.findings.place(self.tracker, T_map_world)

    def forget(self) -> None:
        self.findings = Findings()
