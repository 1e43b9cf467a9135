"""The filter stage: starts the particle loop, judges it, and starts it again when it is lost."""

from dataclasses import dataclass, field, replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.filter.estimate import Estimate
from pfslam_ros.estimation.filter.health import Health, HealthMonitor
from pfslam_ros.estimation.filter.known_objects import KnownObjects
from pfslam_ros.estimation.filter.landmarks import MAP_POINT, moved_points
from pfslam_ros.estimation.filter.last_known import LastKnownPose
from pfslam_ros.estimation.filter.loop import ParticleLoop, Step
from pfslam_ros.estimation.filter.map_link.guidance import StartGuide
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.filter.map_link.link import MapLink
from pfslam_ros.estimation.filter.map_link.map_to_odom import MapCorrection
from pfslam_ros.estimation.filter.pairing import Pairing
from pfslam_ros.estimation.filter.particles import Particles
from pfslam_ros.estimation.filter.starter import Starter
from pfslam_ros.estimation.inertial.gimbal import as_if_rigid
from pfslam_ros.estimation.inertial.input_correction import corrected_extrinsics
from pfslam_ros.estimation.inertial.integrator import Motion

_REMEMBERED_NS = 1_000_000_000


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


class FilterStage:
    def __init__(self, settings: Settings, T_imu_cam: Pose, objects: KnownObjects | None = None) -> None:
        self._settings, self._T_imu_cam, self._objects = settings, corrected_extrinsics(T_imu_cam, settings), objects
        self.pairing = Pairing(objects.awaits if objects else lambda _: False)
        self._recent: Motion = ()
        self.runs = 0
        self._in_saved_map = bool(settings.map)
        self.reset()

    def reset(self) -> None:
        """Begin a new run: forget everything, and put the origin where the vehicle is next seen."""
        self._rng = np.random.default_rng(self._settings.seed)
        self._loop: ParticleLoop | None = None
        self._monitor = HealthMonitor()
        self._starter = Starter(
            self._settings,
            self._T_imu_cam,
            self._rng,
            from_the_beginning=not self._recent,
            earlier=self._earlier,
            objects=self._objects,
        )
        if self._objects:
            self._objects.forget()
        self._memory: LastKnownPose | None = None
        self.map = MapLink(self._T_imu_cam, self._in_saved_map, self._settings.maps)
        self._guide = StartGuide()
        self.health = Health.STARTING
        self.restarts = self._attempts = 0
        self.runs += 1

    def add_features(self, frame: FeatureFrame) -> list[FrameResult]:
        self.pairing.add_features(frame)
        return self.step_where_possible()

    def add_motion(self, motion: Motion, may_skip: bool = False) -> list[FrameResult]:
        """A caller that is behind may have the frame at its end skipped. The motion itself is never lost."""
        self.pairing.add_motion(motion, may_skip and not self.map.has_view(motion[-1].metadata.image_ns))
        return self.step_where_possible()

    def step_where_possible(self) -> list[FrameResult]:
        return [self._step(motion, points) for motion, points in self.pairing.ready()]

    def add_correction(self, correction: MapCorrection) -> None:
        if correction.run_ns == self.map.run_ns:
            self.map.add_correction(correction)
            if self._loop and self._guide.guides(self._loop, correction, self._recent):
                self._starter.settle()

    def expect_saved_map(self) -> None:
        """For when only the mapper was given the map."""
        self._in_saved_map = self.map.map_to_odom.in_saved_map = True

    def predict(self, since_last_cut: Motion) -> Estimate | None:
        """The estimate in the filter's own frame at the end of that motion, if it follows on from what it has."""
        if self._loop is None or not self._gives_pose:
            return None
        motion = self.pairing.waiting + since_last_cut
        estimate = self._loop.estimate
        return estimate.predicted(motion) if motion and motion[0].start_ns == estimate.stamp_ns else None

    @property
    def trusted_time_offset(self) -> float:
        """The last one that the gyro or a tracking filter was sure of."""
        return self._starter.timing_keeper.timing.offset

    @property
    def time_offset(self) -> float:
        """For the IMU stage, which cuts the motion by it."""
        if self._loop and self._loop.particles.models_camera:
            return self._loop.estimate.nav.time_offset
        return self.trusted_time_offset

    @property
    def start_was_told(self) -> bool:
        """Whether the settings or the wheels say how this run starts, so that the filter need not find out."""
        return self._starter.start_was_told

    def particles(self, most: int) -> list[Estimate]:
        if self._loop is None or not self.map.map_to_odom.placed:
            return []
        poses = [self._loop.particles.pose(k) for k in range(min(most, len(self._loop.weights)))]
        return [pose.moved(self.map.map_to_odom.T_map_world) for pose in poses]

    def landmarks(self) -> Array:
        """The best particle's present landmarks, as MAP_POINT rows."""
        if self._loop is None or not self._gives_pose:
            return np.zeros(0, MAP_POINT)
        return self._in_map(self._loop.particles.landmarks(self._loop.best))

    def _step(self, motion: Motion, points: Array) -> FrameResult:
        self._remember(motion)
        self._check_timing(motion)
        points = self._take_in_frame(motion, points)
        if step := self._advance(motion, points):
            self._judge_health(step, motion)
            step = self._anchor_first_pose(step)
            self._give_up_or_hand_over(step, motion, points)
        else:
            self._try_to_start(points)
        return self._conclude(step, motion, points)

    def _remember(self, motion: Motion) -> None:
        if self._recent and motion[0].start_ns != self._recent[-1].end_ns:
            if motion[0].start_ns < self._recent[-1].end_ns:
                self._recent = ()
                self.reset()  # time went back: a recording plays again
            elif self._loop:
                self._give_up()
            self._recent = ()
        if self._memory:
            self._memory.follow(motion)
        since_ns = motion[-1].end_ns - _REMEMBERED_NS
        self._recent = tuple(piece for piece in self._recent + motion if piece.end_ns > since_ns)

    def _check_timing(self, motion: Motion) -> None:
        last, keeper = motion[-1], self._starter.timing_keeper
        if keeper.is_corrected_by(last.metadata, last.end_ns, self.time_offset, self.health.has_pose) and self._loop:
            self._give_up()

    def _take_in_frame(self, motion: Motion, points: Array) -> Array:
        """The points as the present particles need them."""
        if self._objects:
            self._objects.turn_to(motion[-1].metadata.image_ns)
        if self._loop and not self._loop.particles.models_camera:
            return as_if_rigid(points, motion[-1].metadata, self._T_imu_cam)
        return points

    def _advance(self, motion: Motion, points: Array) -> Step | None:
        """One turn of the particle loop. None if there is no loop, or its numbers have broken down."""
        if self._loop is None:
            return None
        try:
            step = self._loop.step(motion, points)
            if second := self._starter.second(step, motion, points, self._monitor.started):
                self._loop, step = second
            if not np.isfinite([*step.estimate.nav.p_world_imu, step.estimate.covariance.sum()]).all():
                raise FloatingPointError
        except (ValueError, ArithmeticError, np.linalg.LinAlgError):
            self._give_up()
            return None
        return step

    def _judge_health(self, step: Step, motion: Motion) -> None:
        self.health = self._monitor.judge(step, sum(piece.seconds for piece in motion))

    def _anchor_first_pose(self, step: Step) -> Step:
        """The first pose that is given is the origin."""
        if self._loop is None or self._memory or not self.health.has_pose:
            return step
        self._loop.particles.move_origin()
        self._loop.reweigh(np.zeros(len(self._loop.weights)))
        return replace(step, estimate=self._loop.estimate)

    def _give_up_or_hand_over(self, step: Step, motion: Motion, points: Array) -> None:
        if self._monitor.beyond_repair and self._settings.restart_when_lost:
            self._give_up()
        elif self.health.has_pose and (successor := self._starter.successor(step, motion)):
            self._loop = self._starter.loop_of(successor, points)

    def _try_to_start(self, points: Array) -> None:
        if particles := self._starter.first(self._recent, points):
            self._loop = self._starter.loop_of(particles, points)
            self._monitor, self.health = HealthMonitor(on_probation=self._attempts > 0), Health.STARTING

    def _conclude(self, step: Step | None, motion: Motion, points: Array) -> FrameResult:
        """Cut keyframes, and give the pose if it deserves trust."""
        stamp_ns = motion[-1].end_ns
        if step is None or self._loop is None:
            keyframes = self.map.follow(motion, None, False)
            return FrameResult(stamp_ns, self.health, features=len(points), keyframes=keyframes)
        counts = len(points), step.matches, step.outliers, len(self._loop.weights), step.loop_matches, step.resampled
        keyframes = self.map.follow(motion, step, self._gives_pose)
        result = FrameResult(stamp_ns, self.health, None, *counts, keyframes=keyframes, at_rest=step.at_rest)
        return self._with_pose(result, step, self._loop.particles) if self._gives_pose else result

    def _with_pose(self, result: FrameResult, step: Step, particles: Particles) -> FrameResult:
        self._memory = LastKnownPose(step.estimate)
        if step.scale_known:  # until then the time offset makes up for a wrong scale
            self._starter.timing_keeper.keep(step.estimate)
        estimate = self.map.in_map(step.estimate)
        if estimate and self._objects:
            self._objects.place(self.map.map_to_odom.T_map_world)
        return replace(
            result,
            estimate=estimate,
            odometry=step.estimate,
            finished_landmarks=self._in_map(step.finished_landmarks),
            T_map_best=particles.T_world_best,
        )

    def _in_map(self, landmarks: Array) -> Array:
        map_to_odom = self.map.map_to_odom
        return moved_points(landmarks, map_to_odom.T_map_world) if map_to_odom.placed else landmarks[:0]

    def _give_up(self) -> None:
        self._loop, self.health = None, Health.LOST if self._memory else Health.STARTING
        self.restarts += self._memory is not None  # before the first pose, another try changes nothing for the user
        self._attempts += 1

    @property
    def _gives_pose(self) -> bool:
        return self.health.has_pose or (self.health is Health.LOST and not self._settings.restart_when_lost)

    def _earlier(self) -> Estimate | None:
        return self._memory.estimate if self._memory else None
