"""The filter stage: one run of the particle loop, with its starts and its link to the mapper.

It makes no decision about trust. The navigator tells it when to give up.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.filter.known_objects import KnownObjects
from pfslam_ros.estimation.filter.loop import ParticleLoop, Step
from pfslam_ros.estimation.filter.map_link.link import MapLink
from pfslam_ros.estimation.filter.map_link.map_to_odom import MapCorrection
from pfslam_ros.estimation.inertial.gimbal import as_if_rigid
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.start.initialiser import NODE_PERIOD
from pfslam_ros.estimation.start.starter import Starter
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.landmarks import MAP_POINT, moved_points
from pfslam_ros.estimation.state.rig import RigPrior

_REMEMBERED_NS = 1_000_000_000


class FilterStage:
    def __init__(
        self,
        settings: Settings,
        T_imu_cam: Pose,
        objects: KnownObjects | None,
        from_the_beginning: bool,
        in_saved_map: bool,
        earlier: Callable[[], Estimate | None],
        rig: RigPrior,
    ) -> None:
        """`earlier` returns the last pose before a loss, dead-reckoned to the present."""
        self._T_imu_cam, self._objects = T_imu_cam, objects
        rng = np.random.default_rng(settings.seed)
        self.starter = Starter(settings, T_imu_cam, rng, from_the_beginning, earlier, objects, rig)
        self.loop: ParticleLoop | None = None
        self.map = MapLink(T_imu_cam, rig, in_saved_map, settings.makes_keyframes)
        # An object's outline is measured in one particular frame, so updates are not deferred with objects.
        self._update_period = 1 / settings.update_rate if settings.update_rate and not objects else 0.0
        self._recent: Motion = ()
        if objects:
            objects.forget()

    @property
    def trusted_time_offset(self) -> float:
        """The last time offset confirmed by the gyro comparison or by a tracking filter."""
        return self.starter.timing_keeper.timing.offset

    @property
    def time_offset(self) -> float:
        """The current time offset, which the IMU stage uses to cut the motion."""
        if self.loop and self.loop.particles.models_camera:
            return self.loop.estimate.nav.time_offset
        return self.trusted_time_offset

    def remember(self, motion: Motion) -> None:
        """Keep the last second of gapless motion, from which a start finds its initial tilt."""
        unbroken = self._recent if self._recent and self._recent[-1].end_ns == motion[0].start_ns else ()
        self._recent = tuple(piece for piece in unbroken + motion if piece.end_ns > motion[-1].end_ns - _REMEMBERED_NS)

    def timing_is_overruled(self, motion: Motion, gives_pose: bool) -> bool:
        last = motion[-1]
        return self.starter.timing_keeper.is_corrected_by(last.metadata, last.end_ns, self.time_offset, gives_pose)

    def take_in(self, motion: Motion, points: Array) -> Array:
        """Select the motion's frame. Return its points, with the gimbal's rotation removed if the particles need it."""
        if self._objects:
            self._objects.turn_to(motion[-1].metadata.image_ns)
        if self.loop and not self.loop.particles.models_camera:
            return as_if_rigid(points, motion[-1].metadata, self._T_imu_cam)
        return points

    def start(self, points: Array) -> bool:
        """Try to start the particle loop, and return whether one is running."""
        self.loop = self.starter.first(self._recent, points)
        return self.loop is not None

    def restore(self, run_ns: int, time_offset: float, drift: Array, believed: MapCorrection | None) -> None:
        """Restore the time offset and the map correction from a checkpoint."""
        keeper = self.starter.timing_keeper
        keeper.timing = replace(keeper.timing, offset=time_offset)
        self.map.run_ns, self.map.drift.variances = run_ns, drift
        if believed:
            self.map.map_to_odom.resume(believed)

    def resume(self, estimate: Estimate, scene_distance: float) -> None:
        """Start a loop without landmarks from an estimate whose scale is known."""
        self.loop = self.starter.resumed(estimate, scene_distance)

    def step(self, loop: ParticleLoop, motion: Motion, points: Array) -> Step:
        """Run one step of the loop. Raise ArithmeticError or LinAlgError on a numerical failure."""
        initialiser = self.starter.initialiser
        period = NODE_PERIOD if initialiser and initialiser.active else self._update_period
        step = loop.step(motion, points, period * loop.particles.models_camera)
        if initialiser:
            if (
                initialiser.active
                and self._objects
                and (metres := self._objects.distance_to_start_at(motion[-1].end_ns))
            ):
                initialiser.leave_to_objects(metres)
            step = loop.refreshed(step) if initialiser.add(motion, step) else step
            step = replace(step, scale_sigma=initialiser.scale_sigma) if initialiser.active else step
        if not np.isfinite([*step.estimate.nav.p_world_imu, step.estimate.covariance.sum()]).all():
            raise FloatingPointError("the estimate is not finite")
        return step

    def move_origin(self, loop: ParticleLoop, step: Step) -> Step:
        loop.catch_up()
        if (initialiser := self.starter.initialiser) and initialiser.active:
            initialiser.move_origin(step)
        else:
            loop.particles.move_origin()
        return loop.refreshed(step)

    def hand_over(self, step: Step, motion: Motion, points: Array) -> None:
        """Switch to the configured kind of particle, once the joint particles have found the scale for it."""
        if successor := self.starter.successor(step, motion):
            self.loop = self.starter.loop_of(successor, points)

    def accept(self, step: Step) -> None:
        """Record a trusted step's time offset and objects."""
        if step.scale_known:  # until then the time offset absorbs part of the scale error
            self.starter.timing_keeper.keep(step.estimate)
            self.starter.rig_is_proven = True
        if self._objects and self.map.map_to_odom.placed:
            self._objects.place(self.map.map_to_odom.T_map_world)

    def add_correction(self, correction: MapCorrection) -> None:
        if correction.run_ns == self.map.run_ns:
            self.map.add_correction(correction)
            if self.loop and (initialiser := self.starter.initialiser) and initialiser.active:
                initialiser.compare(correction.depths, correction.stamp_ns)

    def particles(self, most: int) -> list[Estimate]:
        if self.loop is None or not self.map.map_to_odom.placed:
            return []
        poses = [self.loop.particles.pose(k) for k in range(min(most, len(self.loop.weights)))]
        return [pose.moved(self.map.map_to_odom.T_map_world) for pose in poses]

    def landmarks(self) -> Array:
        """The best particle's present landmarks, as MAP_POINT rows in `map`."""
        return self.in_map(self.loop.particles.landmarks(self.loop.best)) if self.loop else np.zeros(0, MAP_POINT)

    def in_map(self, landmarks: Array) -> Array:
        map_to_odom = self.map.map_to_odom
        return moved_points(landmarks, map_to_odom.T_map_world) if map_to_odom.placed else landmarks[:0]
