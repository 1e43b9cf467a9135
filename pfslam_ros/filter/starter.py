"""Which particles the loop starts with, and when it changes them for others."""

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.config import Settings
from pfslam_ros.filter.estimate import Estimate
from pfslam_ros.filter.independent.particles import IndependentParticles
from pfslam_ros.filter.joint.particle import JointParticle
from pfslam_ros.filter.joint.particles import JointParticles
from pfslam_ros.filter.joint.start import first_particles, mean_force, scene_depths, second_particles
from pfslam_ros.filter.loop import Step
from pfslam_ros.filter.navigation import NAV_SIZE, NavState
from pfslam_ros.filter.particles import Particles
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import level
from pfslam_ros.inertial.integrator import Motion

_LEVELLING_NS = 200_000_000
_FEWEST_POINTS = 12
_DETECTOR_PATIENCE_NS = 300_000_000
_INDOOR_DISTANCE = 3.0  # metres; a wheeled robot's first guess at its scene


class Starter:
    """Independent particles cannot find scale and biases. Unless they are told the start, joint ones find it first."""

    def __init__(self, settings: Settings, T_imu_cam: Pose, rng: np.random.Generator, from_the_beginning: bool) -> None:
        self._settings, self._T_imu_cam, self._rng = settings, T_imu_cam, rng
        self._joint_settings = settings if settings.particle_kind == "joint" else Settings()
        self._start_is_known = from_the_beginning and settings.start_height > 0
        self._may_start_again = self._will_hand_over = False

    def first(self, recent: Motion, points: Array, earlier: Estimate | None) -> Particles | None:
        """Particles at the end of the recent motion, or None if it is too early."""
        newest, settings = recent[-1], self._settings
        recent = tuple(piece for piece in recent if piece.end_ns > newest.end_ns - _LEVELLING_NS)
        if newest.wheels or (self._start_is_known and settings.particle_kind == "independent"):
            self._start_is_known = self._may_start_again = self._will_hand_over = False
            return self._independent(
                self._told_start(recent, earlier), settings.start_height or _INDOOR_DISTANCE, recent
            )
        if newest.end_ns - recent[0].start_ns < _LEVELLING_NS or (points["age"] > 0).sum() < _FEWEST_POINTS:
            return None
        self._will_hand_over = settings.particle_kind == "independent"
        self._may_start_again = not self._will_hand_over
        depths = [settings.start_height] if self._start_is_known else scene_depths(self._joint_settings.particles)
        self._start_is_known = False
        return self._joint(first_particles(recent, depths, earlier), newest.end_ns)

    def second(self, step: Step, started: bool, earlier: Estimate | None) -> Particles | None:
        """A start in motion is made twice."""
        if started or not step.scale_known or not self._may_start_again:
            return None
        self._may_start_again = False
        return self._joint(second_particles(step, self._joint_settings.particles, earlier), step.estimate.stamp_ns)

    def settle(self) -> None:
        """The scale has come from outside, so a second start would only lose it."""
        self._may_start_again = False

    def successor(self, step: Step, motion: Motion) -> Particles | None:
        if not (self._will_hand_over and step.scale_known and step.scene_distance):
            return None
        self._will_hand_over = False
        return self._independent(step.estimate, step.scene_distance, motion)

    def _told_start(self, recent: Motion, earlier: Estimate | None) -> Estimate:
        newest = recent[-1]
        if earlier:
            return earlier
        if newest.wheels:
            R_world_imu = np.eye(3)
        else:
            R_world_imu = level(newest.end_orientation[2] if newest.end_orientation.any() else mean_force(recent))
        v_world = R_world_imu @ self._settings.start_velocity
        nav = NavState(R_world_imu, np.zeros(3), v_world, np.zeros(6), 0.0, newest.end_gyro)
        return Estimate(newest.end_ns, nav, np.zeros((NAV_SIZE, NAV_SIZE)))

    def _joint(self, particles: list[JointParticle], stamp_ns: int) -> Particles:
        settings, patience_ns = (
            self._joint_settings,
            0 if self._settings.detector == "patches" else _DETECTOR_PATIENCE_NS,
        )
        return JointParticles(
            particles, stamp_ns, self._T_imu_cam, settings.particles, settings.max_landmarks, patience_ns
        )

    def _independent(self, start: Estimate, scene_distance: float, motion: Motion) -> Particles:
        return IndependentParticles(self._settings, start, scene_distance, motion[-1], self._T_imu_cam, self._rng)
