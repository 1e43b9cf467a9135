"""Which particles the loop starts with, and when it changes them for others."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import level
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features.frame import FEATURE
from pfslam_ros.estimation.filter.joint.particle import JointParticle
from pfslam_ros.estimation.filter.joint.particles import JointParticles
from pfslam_ros.estimation.filter.known_objects import KnownObjects
from pfslam_ros.estimation.filter.loop import ParticleLoop, Step
from pfslam_ros.estimation.filter.particles import Particles
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.papers.particles import IndependentParticles
from pfslam_ros.estimation.start.initialiser import FLYING, REMEMBERED_SIGMA, STANDING, Initialiser
from pfslam_ros.estimation.start.prior import first_estimate, mean_force
from pfslam_ros.estimation.start.timing import Timing, TimingKeeper
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import CALIBRATION, NAV_SIZE, NavState
from pfslam_ros.estimation.state.rig import RigPrior

_LEVELLING_NS = 200_000_000
_TOLD_SIGMA = 0.2  # of the logarithm of a distance that a setting or an object gives
_FEWEST_POINTS = 12
_DETECTOR_PATIENCE_NS = 300_000_000
_INDOOR_DISTANCE = 3.0  # metres; a wheeled robot's first guess at its scene


class Starter:
    """Creates the particles. Independent ones cannot find scale or biases, so joint ones begin an unknown start."""

    def __init__(
        self,
        settings: Settings,
        T_imu_cam: Pose,
        rng: np.random.Generator,
        from_the_beginning: bool,
        earlier: Callable[[], Estimate | None],
        objects: KnownObjects | None,
        rig: RigPrior,
    ) -> None:
        """`earlier` returns the last pose before a loss, dead-reckoned to the present."""
        self._earlier = earlier
        self._objects, self._rig = objects, rig
        self._settings, self._T_imu_cam, self._rng = settings, T_imu_cam, rng
        self._joint_settings = settings if settings.particle_kind == "joint" else Settings()
        self.start_was_told = self._start_is_known = from_the_beginning and settings.start_height > 0
        self._will_hand_over = False
        self.initialiser: Initialiser | None = None
        self.rig_is_proven = False  # the last start has given poses with a known scale
        self.timing_keeper = TimingKeeper(Timing(settings.time_offset))

    def first(self, recent: Motion, points: Array) -> ParticleLoop | None:
        """Return a loop that starts at the end of the recent motion, or None if the data do not suffice yet."""
        newest, settings, earlier = recent[-1], self._settings, self._earlier()
        timing, self.initialiser = self.timing_keeper.timing, None
        recent = tuple(piece for piece in recent if piece.end_ns > newest.end_ns - _LEVELLING_NS)
        if newest.wheels or (self._start_is_known and settings.particle_kind == "independent"):
            self.start_was_told = True
            self._start_is_known = self._will_hand_over = False
            start, distance = self._told_start(recent, earlier), settings.start_height or _INDOOR_DISTANCE
            return self.loop_of(self._independent(start, distance, recent), points)
        if newest.end_ns - recent[0].start_ns < _LEVELLING_NS:
            return None
        by_points = settings.particle_kind != "objects" and (points["age"] > 0).sum() >= _FEWEST_POINTS
        seen = self._objects.distance_to_start_at(newest.end_ns) if self._objects and not by_points else None
        if seen and self._objects and settings.particle_kind == "objects":
            sigmas = self._rig.sigmas * (np.arange(NAV_SIZE) < CALIBRATION.start)  # no calibration states
            start = first_estimate(recent, seen, earlier, timing, replace(self._rig, sigmas=sigmas), False)
            return self.loop_of(
                self._objects.own_particles(start, settings.particles, self._T_imu_cam, self._rng), points
            )
        standing = newest.metadata.imu_still and not earlier and not self._objects
        if not (by_points or seen or standing):
            return None
        self._will_hand_over = settings.particle_kind == "independent"
        told = seen or settings.start_height * self._start_is_known
        distance, sigma = (told, _TOLD_SIGMA) if told else FLYING if by_points else STANDING
        self._start_is_known = False
        start = first_estimate(recent, distance, earlier, timing, self._rig, self.rig_is_proven)
        self.rig_is_proven = False
        particles = self._joint(start, distance, scale_known=False)
        loop = self.loop_of(particles, points)
        if by_points or not self._objects:  # over blank ground, the objects' outlines give the scale
            self.initialiser = Initialiser(particles, points, sigma, self._rig)
        return loop

    def resumed(self, estimate: Estimate, scene_distance: float) -> ParticleLoop:
        particles, points = self._joint(estimate, scene_distance, scale_known=True), np.zeros(0, FEATURE)
        loop = self.loop_of(particles, points)
        self.initialiser = None if self._objects else Initialiser(particles, points, REMEMBERED_SIGMA, self._rig)
        return loop

    def loop_of(self, particles: Particles, points: Array) -> ParticleLoop:
        return ParticleLoop(particles, self._T_imu_cam, self._rng, points, self._settings.outlier_removal)

    def successor(self, step: Step, motion: Motion) -> Particles | None:
        if not (self._will_hand_over and step.scale_known and step.scene_distance):
            return None
        self._will_hand_over, self.initialiser = False, None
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

    def _joint(self, start: Estimate, scene_distance: float, scale_known: bool) -> JointParticles:
        settings, patience_ns = (
            self._joint_settings,
            0 if self._settings.detector == "patches" else _DETECTOR_PATIENCE_NS,
        )
        kind = self._objects.joint_particles if self._objects else JointParticles
        return kind(
            [JointParticle.start(start.nav, start.covariance.copy(), scene_distance)],
            start.stamp_ns,
            self._T_imu_cam,
            settings.particles,
            settings.max_landmarks,
            patience_ns,
            self._settings.landed_height_m,
            scale_known,
            self._rig,
        )

    def _independent(self, start: Estimate, scene_distance: float, motion: Motion) -> Particles:
        return IndependentParticles(self._settings, start, scene_distance, motion[-1], self._T_imu_cam, self._rng)
