"""The navigator runs the filter on tracked points and motion, and decides which estimates may be published.

The filter node and `pfslam run` are thin adapters around it. docs/contract.md states what it promises.
"""

import traceback
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import one_line
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features.frame import FEATURE, FeatureFrame
from pfslam_ros.estimation.filter.known_objects import KnownObjects
from pfslam_ros.estimation.filter.loop import Step
from pfslam_ros.estimation.georeference.anchor import Anchor, GlobalPosition, global_position
from pfslam_ros.estimation.inertial.input_correction import corrected_extrinsics
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.inertial.preintegration import Preintegrated
from pfslam_ros.estimation.navigator.bridging import spans_across, stand_in
from pfslam_ros.estimation.navigator.checkpoint import Backlog, Checkpoint
from pfslam_ros.estimation.navigator.dead_reckoning import DeadReckoning
from pfslam_ros.estimation.navigator.events import FrameResult, Health, RunBegins, StatusChange
from pfslam_ros.estimation.navigator.health import HealthMonitor
from pfslam_ros.estimation.navigator.odometry import Odometry, OdomFrame, with_margin
from pfslam_ros.estimation.navigator.pairing import Pairing
from pfslam_ros.estimation.navigator.stage import FilterStage
from pfslam_ros.estimation.navigator.timeline import Timeline
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.rig import FoundRig, RigPrior, found_rig

Event = FrameResult | Odometry | StatusChange | RunBegins

_OVERDUE_NS = 1_000_000_000  # longer than an image's interval and latency together
_LONGEST_LAG_NS = 750_000_000  # further behind the IMU stage, frames are skipped
_PAUSE_NS = 500_000_000  # the stream pauses after a change of frame, so that the status arrives first
_LONGEST_STALL_NS = 60_000_000_000
_SAME_BASE = 1e-4  # metres and radians


class Navigator:
    """The state machine that decides the output. Input methods queue events, and `events` returns them."""

    def __init__(
        self,
        settings: Settings,
        T_imu_cam: Pose,
        objects: KnownObjects | None = None,
        T_imu_base: Pose | None = None,
        rig: RigPrior | None = None,
    ) -> None:
        self._settings, self._T_imu_cam, self._objects = settings, corrected_extrinsics(T_imu_cam, settings), objects
        self.T_imu_base = T_imu_base or Pose.identity()
        self.rig = (rig or RigPrior()).under(settings)
        self.pairing = Pairing(objects.awaits if objects else lambda _: False)
        self.reset_count, self.mavros_held, self.at_rest = 0, False, False
        self.dropped_sensors: frozenset[str] = frozenset()  # optional sensors that keep failing their gates
        self.status = StatusChange(0, Health.STARTING, "", 0)
        self._events: list[Event] = []
        self._timeline = Timeline()
        self._in_saved_map, self._fault = bool(settings.map), ""
        self._last: Preintegrated | None = None  # the piece with which the filter's last step ended
        self._calibrated: Estimate | None = None
        self._anchor: Anchor | None = None
        self._new_anchors: tuple[Anchor, ...] = ()
        self._times_located = 0  # an anchor's own count starts again with each run, and with its node
        self._live: Motion = ()  # the newest live motion, until odometry has been propagated through it
        self._now_ns = self._followed_ns = self._sent_ns = self._newest_cut_ns = 0
        self._begin_run("the filter has just begun")

    def events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    # The state machine.

    @property
    def confirms_rig(self) -> bool:
        """Whether a filter has found the scale and agrees with its images. No monitor's finding overrules that."""
        loop = self.filter.loop
        return bool(loop and loop.particles.scale_known and self._monitor.started and not self._monitor.failure)

    @property
    def near_ground(self) -> bool:
        return self._monitor.near_ground

    def _state_at(self, stamp_ns: int, bridged: bool = False) -> tuple[Health, str]:
        """Return the state and its reason, in order of priority. Nothing flies on a `bridged` frame, which is past."""
        monitor, blind_ns = self._monitor, stamp_ns - self._monitor.seen_ns
        if self._fault and not self.confirms_rig:
            return Health.LOST if self._reckoning else Health.STARTING, self._fault
        if self.filter.loop is None:
            return Health.LOST if self._reckoning else Health.STARTING, self._stopped_because
        if monitor.failure:
            return Health.LOST, monitor.failure
        if not monitor.started:
            return Health.STARTING, "the filter is finding its scale"
        if blind_ns > self._settings.max_coast_s * 1e9 or monitor.probation:
            return Health.LOST, f"no landmark has matched for {self._settings.max_coast_s:g} s (max_coast_s)"
        if not (monitor.precise or bridged):
            return Health.LOST, "the velocity is too uncertain to fly on (safe_velocity_sigma_m_s)"
        if not monitor.sees:
            return Health.COASTING, "too few landmarks match (min_matches)"
        if blind_ns > _OVERDUE_NS:
            return Health.COASTING, "no image has been tracked for a second"
        return Health.TRACKING, "the vehicle stands still" if self.at_rest else "the images agree with the IMU"

    def _update_status(self, trace: str = "", announce: str = "") -> None:
        """Update the status, which changes nowhere else. `announce` is reported even if the state is unchanged."""
        health, reason = self._state_at(self._now_ns)
        if health.has_pose and self._now_ns - self._followed_ns > _OVERDUE_NS:
            health, reason = Health.LOST, "the filter has fallen behind the IMU, or lacks a part of its motion"
        if announce or health is not self.status.health:
            self.status = StatusChange(self._now_ns, health, announce or reason, self.reset_count, trace)
            self._events.append(self.status)

    def _gives_pose(self, health: Health) -> bool:
        experiment = not self._settings.restart_when_lost and not self._fault and self.filter.loop is not None
        return health.has_pose or (health is Health.LOST and experiment)

    # Sensors.

    def add_features(self, frame: FeatureFrame) -> None:
        self.rig.camera = frame.camera or self.rig.camera
        self.pairing.add_features(frame)
        self.step_where_possible()

    def add_motion(self, motion: Motion) -> None:
        """Queue a motion. A lagging filter skips the frame at its end, but still integrates the motion."""
        if self._timeline.plays_again(motion):
            self._timeline, self._last, self._live = Timeline(), None, ()
            self._now_ns = self._followed_ns = self._sent_ns = 0
            self.pairing.forget_motions()
            self._change_frame()
            self._begin_run("the recording plays again from its beginning")
        self._newest_cut_ns = motion[-1].end_ns
        skip = self._lag_ns > _LONGEST_LAG_NS and not self.filter.map.has_view(motion[-1].metadata.image_ns)
        self.pairing.add_motion(self._timeline.add(motion), skip)
        self.step_where_possible()

    @property
    def _lag_ns(self) -> int:
        """How much motion the IMU stage has sent that has not been added yet."""
        lag_ns = self._live[0].start_ns - self._newest_cut_ns if self._live else 0
        return lag_ns if 0 < lag_ns < _LONGEST_STALL_NS else 0

    def add_live_motion(self, motion: Motion) -> None:
        """Take the motion from the last cut to the newest IMU sample, and emit at most one odometry message for it."""
        self._live = motion
        self._send_odometry()

    def add_anchor(self, anchor: Anchor) -> None:
        """Accept an anchor unless it is stale: a restarted georeference node processes old keyframes again."""
        last = self._anchor
        if anchor.run_ns != self.filter.map.run_ns or (last and anchor.stamp_ns <= last.stamp_ns):
            return
        if anchor.located and not (last and last.located and last.times_located == anchor.times_located):
            self._times_located = max(self._times_located + 1, anchor.times_located)
        self._anchor, self._new_anchors = anchor, (*self._new_anchors, anchor)

    def step_where_possible(self) -> None:
        """Run the filter on all paired frames. A lagging filter first drains its queue and sends odometry."""
        if self._lag_ns:
            return
        if self._live:
            self._send_odometry()
        for motion, points, passed_over in self.pairing.ready():
            if self._last and motion[0].start_ns != self._last.end_ns:
                self._bridge(self._last, motion[0].start_ns, passed_over)
            self._timeline.note_step(motion[-1])
            self.filter.remember(motion)
            self._step(motion, points)
        if self._live:
            self._send_odometry()

    # Commands.

    def reset(self) -> None:
        """Forget everything, and put the origin where the vehicle is next seen."""
        self._change_frame()
        self._begin_run("the reset service was called")

    def allow_mavros(self) -> None:
        held, self.mavros_held = self.mavros_held, False
        self._update_status(announce="MAVROS has been allowed the new frame" if held else "")

    def set_fault(self, fault: str) -> None:
        """Set a sensor fault that invalidates every pose, or clear it with an empty string."""
        new, self._fault = bool(fault) and not self._fault, fault
        self._update_status(announce=fault if new and not self.confirms_rig else "")

    def set_base(self, T_imu_base: Pose) -> None:
        """A change after the first pose moves the published pose, so it counts as a reset."""
        earlier, self.T_imu_base = self.T_imu_base, T_imu_base
        changed = max(abs(T_imu_base.R - earlier.R).max(), abs(T_imu_base.p - earlier.p).max()) > _SAME_BASE
        if changed and self._reckoning:
            self._change_frame()
            self._sent_ns = self._now_ns + _PAUSE_NS
            self._update_status(announce="/tf_static has moved the base against the IMU after poses were given")

    def expect_saved_map(self) -> None:
        """Switch to a saved map that only the mapper was given. Earlier poses in `map` were in another frame."""
        self._events += [RunBegins()] if self._last else []
        self._in_saved_map = self.filter.map.map_to_odom.in_saved_map = True

    def landmarks(self) -> Array:
        """Return the landmarks in view, as MAP_POINT rows in `map`."""
        landmarks = self.filter.landmarks()
        return landmarks if self._gives_pose(self._frame_health) else landmarks[:0]

    def calibration(self) -> FoundRig | None:
        """Return the calibration estimated in flight, or None until a pose has been published with a known scale."""
        return found_rig(self.rig, self._T_imu_cam, self._calibrated) if self._calibrated else None

    # Checkpoints.

    def checkpoint(self) -> Checkpoint:
        loop, link = self.filter.loop, self.filter.map
        warm = loop if self.confirms_rig and self._settings.particle_kind == "joint" else None
        stepped = self._last or self._timeline
        return Checkpoint(
            replace(self._timeline, end_ns=stepped.end_ns, clock_step_ns=stepped.clock_step_ns),
            link.run_ns,
            self._monitor.seen_ns,
            self.reset_count,
            self.restarts,
            self.mavros_held,
            self._in_saved_map,
            self.T_imu_base,
            self.filter.time_offset,
            warm.estimate if warm else self._reckoning.peek() if self._reckoning else None,
            self._scene_distance if warm else 0.0,
            link.drift.variances,
            link.map_to_odom.believed,
        )

    def resume(self, backlog: Backlog) -> None:
        """Resume from the checkpoint if it is of this flight, and replay the backlog. Call it before other inputs."""
        saved, after_ns = backlog.checkpoint, backlog.first_live[0].start_ns
        if backlog.is_its_flight:
            self.reset_count, self.mavros_held = saved.reset_count, saved.mavros_held
            if (seconds := backlog.hole_ns * 1e-9) > self._settings.max_respawn_s:
                self._change_frame()
                self._update_status(announce=f"no filter node has run for {seconds:.0f} s (max_respawn_s)")
            else:
                self._take_over(saved, backlog.live[0])
                after_ns = saved.timeline.end_ns - saved.timeline.shift_ns
        for frame in backlog.frames():
            self.add_features(frame)
        for motion in backlog.motions(after_ns):
            self.add_motion(motion)

    def _take_over(self, saved: Checkpoint, like: Preintegrated) -> None:
        self._events.clear()  # discard the events that the constructor queued
        self._timeline, self.T_imu_base = replace(saved.timeline), saved.T_imu_base
        self._in_saved_map |= saved.in_saved_map
        end_ns = self._now_ns = self._followed_ns = saved.timeline.end_ns
        self._last = replace(
            like,
            start_ns=end_ns - like.end_ns + like.start_ns,
            end_ns=end_ns,
            clock_step=saved.timeline.clock_step_ns * 1e-9,
        )
        self._begin_run("the filter node has started again, and goes on in the same frame", saved)

    # One run of the filter.

    def _change_frame(self) -> None:
        """Count a reset. MAVROS cannot report one to the autopilot, so its output is held until `allow_mavros`."""
        self.reset_count, self.mavros_held = self.reset_count + 1, True

    def _begin_run(self, reason: str, saved: Checkpoint | None = None) -> None:
        settings = self._settings
        self._reckoning: DeadReckoning | None = None  # from the first pose on
        self.filter = FilterStage(
            settings, self._T_imu_cam, self._objects, self._last is None, self._in_saved_map, self._earlier, self.rig
        )
        self._monitor, self._odom = HealthMonitor(settings, 0), OdomFrame(settings.max_correction_m_s)
        self._frame_health, self._stopped_because, self._scene_distance = Health.STARTING, reason, 0.0
        self.restarts = self._attempts = 0
        self._anchor, self._new_anchors = None, ()
        if saved:
            self._restore(saved)
        self._events.append(RunBegins(resumed=saved is not None))
        self._update_status(announce=reason)

    def _restore(self, saved: Checkpoint) -> None:
        self.filter.restore(saved.run_ns, saved.time_offset, saved.drift, saved.correction)
        self.restarts = saved.restarts
        if saved.estimate is None:
            return
        self._reckoning = DeadReckoning(saved.estimate)
        if saved.scene_distance:
            self.filter.resume(saved.estimate, saved.scene_distance)
            self._monitor.started, self._monitor.seen_ns = True, saved.seen_ns
            self._scene_distance = saved.scene_distance
        else:
            self.restarts, self._attempts = self.restarts + 1, 1

    def _earlier(self) -> Estimate | None:
        return self._reckoning.estimate if self._reckoning else None

    def _give_up(self, reason: str, trace: str = "") -> None:
        self.filter.loop, self._stopped_because, self.at_rest = None, reason, False
        self.restarts += self._reckoning is not None  # before the first pose, another try changes nothing for the user
        self._attempts += 1
        self._update_status(trace, announce=f"{reason}; it starts again" if self._reckoning or trace else "")

    def _bridge(self, last: Preintegrated, end_ns: int, frames: list[FeatureFrame]) -> None:
        """Bridge a gap in the IMU's motion. Only a filter with a known scale can continue on the images alone."""
        loop, reason = self.filter.loop, f"the IMU was silent for {(end_ns - last.end_ns) * 1e-9:.1f} s"
        able = loop and self._monitor.started and loop.particles.scale_known and loop.particles.models_camera
        if loop and not able:
            self._give_up(reason)
        elif loop:
            self._now_ns = max(self._now_ns, end_ns)
            self._followed_ns = min(self._followed_ns, self._now_ns - _OVERDUE_NS - 1)
            self._update_status(announce=reason)
        for span in spans_across(last.end_ns, end_ns, frames, self._timeline.image_to_cut_ns):
            if estimate := self.filter.loop.estimate if self.filter.loop else self._earlier():
                piece = stand_in(span, estimate.nav, last)
                self._step((piece,), span.frame.points if span.frame else np.zeros(0, FEATURE), measured=False)

    def _step(self, motion: Motion, points: Array, measured: bool = True) -> None:
        last = self._last = motion[-1]
        self._now_ns = max(self._now_ns, last.end_ns)
        if self._reckoning:
            self._reckoning.add_motion(motion)
        if self.filter.timing_is_overruled(motion, self._frame_health.has_pose) and self.filter.loop:
            self._give_up(f"the time offset has proved to be about {self.filter.trusted_time_offset:+.3f} s")
        step = None
        try:
            points = self.filter.take_in(motion, points)
            step = self._advance(motion, points)
            if step is None and measured and self.filter.start(points):
                self._monitor = HealthMonitor(self._settings, last.end_ns, on_probation=self._attempts > 0)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            self._give_up(f"the filter's numbers have broken down: {one_line(error)}")
        except Exception as error:  # restart the filter so that the flight can continue, and log the traceback
            self._give_up(f"a programming error: {type(error).__name__}: {one_line(error)}", traceback.format_exc())
        self._frame_health = self._state_at(last.end_ns, bridged=not measured)[0]
        self._events.append(self._frame_result(step, motion, len(points)))
        if measured and last.end_ns == self._now_ns:
            self._followed_ns = last.end_ns
        self._update_status()
        if self.filter.loop and self.filter.loop.surfaces.are_swapped:
            self._change_frame()
            self._begin_run("what was taken for the ground moves, and the ground has come into view")

    def _advance(self, motion: Motion, points: Array) -> Step | None:
        if self.filter.loop is None:
            return None
        step = self.filter.step(self.filter.loop, motion, points)
        self._monitor.add(step, sum(piece.seconds for piece in motion))
        self._scene_distance = step.scene_distance or self._scene_distance
        self.dropped_sensors, self.at_rest = step.dropped_sensors, step.at_rest
        if self._monitor.failure and self._settings.restart_when_lost:
            self._give_up(self._monitor.failure)
        elif self._state_at(step.estimate.stamp_ns)[0].has_pose:
            if not self._reckoning:  # the first pose that is given is the origin
                step = self.filter.move_origin(self.filter.loop, step)
            self.filter.hand_over(step, motion, points)
        return step

    # Outputs.

    def _frame_result(self, step: Step | None, motion: Motion, features: int) -> FrameResult:
        loop, link, last = self.filter.loop, self.filter.map, motion[-1]
        gives_pose = self._gives_pose(self._frame_health)
        result = FrameResult(
            last.end_ns,
            self._frame_health,
            features=features,
            keyframes=link.follow(motion, step if loop else None, gives_pose),
            clock_step_ns=last.clock_step_ns,
            most_clock_step_ns=self._timeline.most_clock_step_ns,
            anchors=self._new_anchors,
        )
        self._new_anchors = ()
        if step is None or loop is None:
            return result
        counts = {
            name: getattr(step, name)
            for name in ("matches", "outliers", "loop_matches", "resampled", "at_rest", "track_noise")
        }
        result = replace(result, particles=len(loop.weights), **counts)
        if not gives_pose:
            return result
        self._reckoning = self._reckoning or DeadReckoning(step.estimate)
        self._reckoning.add_pose(step.estimate)
        self._calibrated = step.estimate if step.scale_known and loop.particles.models_camera else self._calibrated
        self.filter.accept(step)
        published = with_margin(step.estimate)
        return replace(
            result,
            estimate=link.in_map(published),
            odometry=step.estimate,
            finished_landmarks=self.filter.in_map(step.finished_landmarks),
            T_map_best=loop.particles.T_world_best,
            global_position=self._global_position(published),
        )

    def _global_position(self, estimate: Estimate) -> GlobalPosition | None:
        if self._anchor is None or not self._frame_health.has_pose:
            return None
        link = self.filter.map
        T_map_world = link.map_to_odom.T_map_world if link.map_to_odom.placed else None
        anchor = replace(self._anchor, times_located=self._times_located)
        return global_position(anchor, estimate, link.drift.variances, self.T_imu_base, T_map_world)

    def _send_odometry(self) -> None:
        """Propagate the estimate to the newest IMU sample and emit it, unless the motion has a gap."""
        live, loop = self._timeline.steady(self._live), self.filter.loop
        motion, stamp_ns = self.pairing.waiting + live, live[-1].end_ns
        start_ns = self._last.end_ns if self._last else motion[0].start_ns
        unbroken = motion[0].start_ns == start_ns and all(one.end_ns == two.start_ns for one, two in pairwise(motion))
        if unbroken:
            self._live, self._now_ns, self._followed_ns = (), max(self._now_ns, stamp_ns), stamp_ns
        elif live[-1].clock_step_ns == self._timeline.clock_step_ns and stamp_ns - self._now_ns < _LONGEST_STALL_NS:
            self._now_ns = max(self._now_ns, stamp_ns)  # only here is the stamp known to be on the same clock
        self._update_status()
        if not (unbroken and loop and self._gives_pose(self.status.health) and stamp_ns > self._sent_ns):
            return
        self._sent_ns, map_to_odom = stamp_ns, self.filter.map.map_to_odom
        state = self._odom.follow(loop.estimate.predicted(motion), self.T_imu_base)
        T_map_world = map_to_odom.T_map_world
        T_map_odom = Pose(T_map_world.R, T_map_world.apply(self._odom.p_world_odom)) if map_to_odom.placed else None
        step_ns = live[-1].clock_step_ns
        self._events.append(
            Odometry(stamp_ns + step_ns, state, self.status.health, self.reset_count, step_ns, T_map_odom)
        )
