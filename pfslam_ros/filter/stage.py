"""The filter stage: pairs features with motion, starts the particle loop, and starts it again when it is lost."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.config import Settings
from pfslam_ros.features.frame import FEATURE, FeatureFrame
from pfslam_ros.filter.estimate import Estimate
from pfslam_ros.filter.health import Health, HealthMonitor
from pfslam_ros.filter.joint.particles import JointParticles
from pfslam_ros.filter.keyframes import Keyframe
from pfslam_ros.filter.landmarks import MAP_POINT, moved_points
from pfslam_ros.filter.last_known import LastKnownPose
from pfslam_ros.filter.loop import ParticleLoop, Step
from pfslam_ros.filter.map_link import MapLink
from pfslam_ros.filter.particles import Particles
from pfslam_ros.filter.placement import Fix
from pfslam_ros.filter.starter import Starter
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.inertial.gimbal import as_if_rigid
from pfslam_ros.inertial.integrator import Motion
from pfslam_ros.inertial.joining import join
from pfslam_ros.inertial.mending import mended_mounting
from pfslam_ros.objects.feed import ObjectFeed
from pfslam_ros.objects.findings import Findings
from pfslam_ros.objects.known import KnownObject
from pfslam_ros.objects.particles import ObjectParticles
from pfslam_ros.objects.silhouette import SilhouetteFrame

_MOST_WAITING_MOTIONS = 3
_MOST_WAITING_FRAMES = 200
_MOST_SKIPPED_PIECES = 6
_REMEMBERED_NS = 1_000_000_000
# A saved map guides a start for this long.
_GUIDED_NS = 4_000_000_000


@dataclass(frozen=True)
class FrameResult:
    stamp_ns: int
    health: Health
    estimate: Estimate | None = None  # in `map`; withheld while starting, lost or not yet found in a saved map
    features: int = 0
    matches: int = 0
    outliers: int = 0
    particles: int = 0
    revisits: float = 0.0
    resampled: bool = False
    finished_landmarks: Array = field(default_factory=lambda: np.zeros(0, MAP_POINT))
    at_rest: bool = False
    odometry: Estimate | None = None  # in the filter's own frame
    keyframes: list[Keyframe] = field(default_factory=list)
    T_map_best: Pose | None = None  # of the IMU in the best particle, where the particles are `objects`


class FilterStage:
    def __init__(self, settings: Settings, T_imu_cam: Pose, known: Sequence[KnownObject] = ()) -> None:
        self.objects = ObjectFeed(known, settings.object_iou)
        self._settings, self._T_imu_cam = settings, mended_mounting(T_imu_cam, settings)
        self._frames: deque[FeatureFrame] = deque(maxlen=_MOST_WAITING_FRAMES)
        self._motions: deque[Motion] = deque()
        self._recent: Motion = ()
        self._skipped: Motion = ()
        self.runs = self.frames_used = self.frames_skipped = 0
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
            objects=self.objects,
        )
        self.objects.findings = Findings()
        self._memory: LastKnownPose | None = None
        self.map = MapLink(self._T_imu_cam, self._in_saved_map, self._settings.maps)
        self._guided_until_ns = 0
        self.health = Health.STARTING
        self.restarts = self._attempts = 0
        self.runs += 1

    def add_features(self, frame: FeatureFrame) -> list[FrameResult]:
        if self._frames and frame.stamp_ns < self._frames[-1].stamp_ns:
            self._frames.clear()
        self._frames.append(frame)
        return self._step_where_possible()

    def add_motion(self, motion: Motion, may_skip: bool = False) -> list[FrameResult]:
        """A caller that is behind may have the frame at its end skipped. The motion itself is never lost."""
        if self._skipped and self._skipped[-1].end_ns == motion[0].start_ns:
            motion = self._skipped + motion
        skips = may_skip and len(motion) < _MOST_SKIPPED_PIECES and not self.map.has_view(motion[-1].shot.image_ns)
        self._skipped, self.frames_skipped = motion if skips else (), self.frames_skipped + skips
        self._motions += [] if skips else [motion]
        return self._step_where_possible()

    def add_silhouettes(self, frame: SilhouetteFrame) -> list[FrameResult]:
        self.objects.add(frame)
        return self._step_where_possible()

    def add_fix(self, fix: Fix) -> None:
        if fix.run_ns == self.map.run_ns:
            self.map.add_fix(fix)
            self._guide_start(fix)

    def expect_saved_map(self) -> None:
        """For when only the mapper was given the map."""
        self._in_saved_map = self.map.placement.in_saved_map = True

    def predict(self, since_last_cut: Motion) -> Estimate | None:
        """The estimate in the filter's own frame at the end of that motion, if it follows on from what it has."""
        if self._loop is None or not self._gives_pose:
            return None
        motion = sum(self._motions, ()) + self._skipped + since_last_cut
        estimate = self._loop.estimate
        return estimate.predicted(motion) if motion and motion[0].start_ns == estimate.stamp_ns else None

    @property
    def trusted_time_offset(self) -> float:
        """The last one that the gyro or a tracking filter was sure of."""
        return self._starter.timing.offset

    @property
    def time_offset(self) -> float:
        """For the IMU stage, which cuts the motion by it."""
        joint = self._loop and isinstance(self._loop.particles, JointParticles)
        return self._loop.estimate.nav.time_offset if self._loop and joint else self.trusted_time_offset

    def particles(self, most: int) -> list[Estimate]:
        if self._loop is None or not self.map.placement.placed:
            return []
        poses = [self._loop.particles.pose(k) for k in range(min(most, len(self._loop.weights)))]
        return [pose.moved(self.map.placement.T_map_world) for pose in poses]

    def landmarks(self) -> Array:
        """The best particle's present landmarks, as MAP_POINT rows."""
        if self._loop is None or not self._gives_pose:
            return np.zeros(0, MAP_POINT)
        return self._in_map(self._loop.particles.landmarks(self._loop.best))

    def _step_where_possible(self) -> list[FrameResult]:
        results = []
        while self._motions:
            image_ns = self._motions[0][-1].shot.image_ns
            while self._frames and self._frames[0].stamp_ns < image_ns:
                self._frames.popleft()
            self.objects.turn_to(image_ns)
            if (
                image_ns
                and (not self._frames or self.objects.awaits(image_ns))
                and len(self._motions) <= _MOST_WAITING_MOTIONS
            ):
                break  # its frame may still be on the way
            paired = bool(self._frames) and self._frames[0].stamp_ns == image_ns
            self.frames_used += paired
            points = self._frames.popleft().points if paired else np.zeros(0, FEATURE)
            results.append(self._step(self._motions.popleft(), points))
        return results

    def _step(self, motion: Motion, points: Array) -> FrameResult:
        self._remember(motion)
        stamp_ns = motion[-1].end_ns
        if self._starter.corrects_timing(motion[-1].shot, self.time_offset) and self._loop:
            self._give_up()
        if self._loop and not isinstance(self._loop.particles, JointParticles):
            points = as_if_rigid(points, motion[-1].shot, self._T_imu_cam)
        step = self._run_loop(self._loop, motion, points) if self._loop else None
        if step is None:
            self._start(self._starter.first(self._recent, points), points)
        if step is None or self._loop is None:
            keyframes = self.map.follow(motion, None, False)
            return FrameResult(stamp_ns, self.health, features=len(points), keyframes=keyframes)
        counts = len(points), step.matches, step.outliers, len(self._loop.weights), step.revisits, step.resampled
        keyframes = self.map.follow(motion, step, self._gives_pose)
        result = FrameResult(stamp_ns, self.health, None, *counts, keyframes=keyframes, at_rest=step.at_rest)
        if not self._gives_pose:
            return result
        self._memory = LastKnownPose(step.estimate)
        self._starter.keep_timing(step)
        estimate, landmarks = self.map.in_map(step.estimate), self._in_map(step.finished_landmarks)
        if estimate and self.objects.tracker:
            self.objects.findings.place(self.objects.tracker, self.map.placement.T_map_world)
        if isinstance(self._loop.particles, ObjectParticles):
            result = replace(result, T_map_best=self._loop.particles.T_world_best)
        return replace(result, estimate=estimate, odometry=step.estimate, finished_landmarks=landmarks)

    def _in_map(self, landmarks: Array) -> Array:
        placement = self.map.placement
        return moved_points(landmarks, placement.T_map_world) if placement.placed else landmarks[:0]

    def _guide_start(self, fix: Fix) -> None:
        """A saved map knows the scale and the tilt, which a start takes seconds of motion to find."""
        loop, since = self._loop, tuple(piece for piece in self._recent if piece.end_ns > fix.stamp_ns)
        if loop is None or not isinstance(loop.particles, JointParticles) or len(since) == len(self._recent):
            return
        if not loop.particles.scale_known:
            self._guided_until_ns = fix.stamp_ns + _GUIDED_NS
        if fix.stamp_ns > self._guided_until_ns:
            return
        R_then_now = join(since, loop.estimate.nav.bias).whole.R_start_end if since else np.eye(3)
        seconds = sum(piece.seconds for piece in since)
        log_likelihoods = loop.particles.learn_from_map(fix.depths, seconds, fix.R_map_imu[2] @ R_then_now)
        if log_likelihoods is not None:
            loop.reweigh(log_likelihoods)
            self._starter.settle()

    def _run_loop(self, loop: ParticleLoop, motion: Motion, points: Array) -> Step | None:
        try:
            step = loop.step(motion, points)
            if second := self._starter.second(step, motion, points, self._monitor.started):
                loop, step = self._loop, _ = second
            if not np.isfinite([*step.estimate.nav.p_world_imu, step.estimate.covariance.sum()]).all():
                raise FloatingPointError
        except (ValueError, ArithmeticError, np.linalg.LinAlgError):  # the numbers have broken down
            self._give_up()
            return None
        self.health = self._monitor.judge(step, sum(piece.seconds for piece in motion))
        if self.health.has_pose and not self._memory and isinstance(loop.particles, JointParticles | ObjectParticles):
            loop.particles.move_origin()  # the first pose is the origin
            loop.reweigh(np.zeros(len(loop.weights)))
            step = replace(step, estimate=loop.estimate)
        if self._monitor.beyond_repair and self._settings.restart_when_lost:
            self._give_up()
        elif self.health.has_pose and (successor := self._starter.successor(step, motion)):
            self._loop = self._starter.loop_of(successor, points)
        return step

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

    def _give_up(self) -> None:
        self._loop, self.health = None, Health.LOST if self._memory else Health.STARTING
        self.restarts += self._memory is not None  # before the first pose, another try changes nothing for the user
        self._attempts += 1

    def _start(self, particles: Particles | None, points: Array) -> None:
        if particles:
            self._loop = self._starter.loop_of(particles, points)
            self._monitor, self.health = HealthMonitor(on_probation=self._attempts > 0), Health.STARTING

    @property
    def _gives_pose(self) -> bool:
        return self.health.has_pose or (self.health is Health.LOST and not self._settings.restart_when_lost)

    def _earlier(self) -> Estimate | None:
        return self._memory.estimate if self._memory else None
