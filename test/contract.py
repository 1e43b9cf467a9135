"""The three stages wired as the nodes are, with faults thrown at them, and the checks of what they then publish."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from pfslam_ros.core.geometry.rotations import heading_part
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.inertial.stage import InertialStage
from pfslam_ros.estimation.navigator.checkpoint import Backlog, Checkpoint
from pfslam_ros.estimation.navigator.events import StatusChange
from pfslam_ros.estimation.navigator.navigator import Navigator
from pfslam_ros.estimation.navigator.odometry import Odometry

LASTING = "blind", "no images", "no imu", "no sensors", "stall", "kill filter", "kill imu"
STEPS = "step", "step imu", "step camera"


@dataclass(frozen=True)
class Fault:
    kind: str
    at: float
    seconds: float = 0.0  # its length, or a step's size

    @property
    def end(self):
        return self.at + self.seconds * (self.kind in (*LASTING, "overload"))


class FaultyNodes:
    """It takes a recording with tracked images. `sent` pairs each odometry with the true time of its stamp."""

    def __init__(self, recording, faults, **settings):
        self._recording, self._faults, self._settings = recording, faults, Settings(**settings)
        self.inertial, self.navigator = self._new_inertial(), self._new_navigator()
        self._history, self._queue, self._backlog = deque(maxlen=800), [], None
        self.sent, self.changes, self._resets, self._saved = [], [], 0, None
        self._measured_ns = {}
        self.first_ns = next(recording.arrivals())[0]
        for self._now_ns, reading in recording.arrivals():
            self._add(reading)

    def _new_inertial(self):
        return InertialStage(self._recording.imu_noise, self._settings)

    def _new_navigator(self):
        return Navigator(self._settings, self._recording.T_imu_cam)

    def _during(self, *kinds):
        t = (self._now_ns - self.first_ns) * 1e-9
        return any(one.kind in kinds and one.at <= t < one.end for one in self._faults)

    def _add(self, reading):
        is_frame, t = isinstance(reading, FeatureFrame), (reading.stamp_ns - self.first_ns) * 1e-9
        kinds = "step", "step camera" if is_frame else "step imu"
        step = sum(one.seconds for one in self._faults if one.kind in kinds and one.at <= t)
        reading = replace(reading, stamp_ns=reading.stamp_ns + round(step * 1e9))
        if self._during("no sensors", "no images" if is_frame else "no imu"):
            return
        if is_frame:
            reading = replace(reading, points=reading.points[:0]) if self._during("blind") else reading
            self._send("add_features", reading)
        if self._during("kill imu"):
            self.inertial = None
            return
        self.inertial = stage = self.inertial or self._new_inertial()
        for motion in (
            stage.add_image(reading.stamp_ns, reading.points) if is_frame else stage.add_sample(reading, self._now_ns)
        ):
            self._send("add_motion", motion)
        if not is_frame and (live := stage.live_motion()):
            self._measured_ns[live[-1].end_ns + live[-1].clock_step_ns] = self._now_ns
            self._send("add_live_motion", live)

    def _send(self, method, message):
        if method != "add_live_motion":
            self._history.append((method, message))
        if self._during("kill filter"):
            self.navigator = self._backlog = None
            self._queue = []
        elif self._during("overload"):  # the newest live motion gets through, and a third of the rest
            if method == "add_live_motion":
                self._deliver(method, message)
                return
            self._queue.append((method, message))
            if len(self._history) % 3 == 0:
                self._deliver(*self._queue.pop(0))
        elif self._during("stall"):
            self._queue = [one for one in self._queue if method != "add_live_motion" or one[0] != method]
            self._queue.append((method, message))
        else:
            # After a stall the newest live motion comes first, and each topic's queue as a whole.
            for one in (*sorted(self._queue, key=lambda one: one[0][4] != "l" and one[0][4] != "m"), (method, message)):
                self._deliver(*one)
            self._queue = []

    def _deliver(self, method, message):
        if self.navigator is None:
            self._respawn(method, message)
        else:
            getattr(self.navigator, method)(message)
        if self.navigator is None:
            return
        if (
            sum(one.kind == "reset" and one.at * 1e9 <= self._now_ns - self.first_ns for one in self._faults)
            > self._resets
        ):
            self._resets += 1
            self.navigator.reset()
        events = self.navigator.events()
        if not all(isinstance(event, Odometry) for event in events):
            self._saved = self.navigator.checkpoint()
            if self.inertial:
                self.inertial.clock.offset = self.navigator.filter.time_offset
        self.sent += [(self._measured_ns[one.stamp_ns], one) for one in events if isinstance(one, Odometry)]
        self.changes += [one for one in events if isinstance(one, StatusChange)]

    def _respawn(self, method, message):
        if self._backlog is None:
            self._backlog = Backlog(Checkpoint.from_bytes(self._saved.as_bytes()))
            for earlier, kept in self._history:
                getattr(self._backlog, earlier)(kept)
        getattr(self._backlog, method)(message)
        if method == "add_live_motion" and self._backlog.complete:
            self.navigator = self._new_navigator()
            self.navigator.resume(self._backlog)

    def stream(self, reset_count=0):
        """At the true times of its stamps, so a stale pose is a wrong one."""
        rows = [(ns, one.state) for ns, one in self.sent if one.reset_count == reset_count]
        return Stream(
            np.array([ns for ns, _ in rows]),
            np.array([state.T_world_base.p for _, state in rows]),
            np.array([state.T_world_base.R for _, state in rows]),
            np.array([state.velocity_base for _, state in rows]),
            np.sqrt([[*state.pose_covariance.diagonal(), *state.twist_covariance.diagonal()[:3]] for _, state in rows]),
        )


@dataclass(frozen=True)
class Stream:
    stamps_ns: np.ndarray
    positions: np.ndarray
    attitudes: np.ndarray
    velocities: np.ndarray  # in the base's frame
    sigmas: np.ndarray  # position, attitude, velocity

    @staticmethod
    def read_csv(path):
        """Stamps are taken back to the clock that the flight began with."""
        rows = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
        groups = "x y z", "qx qy qz qw", "vx vy vz", " ".join(name for name in rows.dtype.names if "sigma" in name)
        p, q, v, sigmas = (np.column_stack([rows[name] for name in group.split()]) for group in groups)
        return Stream(
            ((rows["t"] - rows["clock_step"]) * 1e9).astype(int), p, Rotation.from_quat(q).as_matrix(), v, sigmas
        )

    def errors(self, truth):
        """(n, 9), as the sigmas are ordered. Only the first pose's place and heading are aligned."""
        stamps_ns = np.clip(self.stamps_ns, truth.stamps_ns[0] + 10**7, truth.stamps_ns[-1] - 10**7)
        slerp = Slerp(truth.stamps_ns - truth.stamps_ns[0], Rotation.from_quat(truth.quaternions))
        attitudes, places = slerp(stamps_ns - truth.stamps_ns[0]), truth.positions_at(stamps_ns)
        velocities = (truth.positions_at(stamps_ns + 10**7) - truth.positions_at(stamps_ns - 10**7)) / 0.02
        R_odom_true = heading_part(self.attitudes[0] @ attitudes[0].as_matrix().T)
        turns = Rotation.from_matrix(self.attitudes @ (R_odom_true @ attitudes.as_matrix()).transpose(0, 2, 1))
        shifts = self.positions - self.positions[0] - (places - places[0]) @ R_odom_true.T
        return np.hstack([shifts, turns.as_rotvec(), self.velocities - attitudes.inv().apply(velocities)])

    def excesses(self, truth):
        """The most by which position (m), attitude (rad) and velocity (m/s) pass three sigmas."""
        return np.maximum(np.abs(self.errors(truth)) - 3 * self.sigmas, 0).reshape(-1, 3, 3).max(axis=(0, 2))

    def back_after(self, stamp_ns):
        """Seconds from then until the stream runs again for good."""
        later = np.r_[stamp_ns, self.stamps_ns[self.stamps_ns > stamp_ns]]
        gaps = np.flatnonzero(np.diff(later) > 0.3e9)
        return np.inf if len(later) < 2 else (later[gaps[-1] + 1] - stamp_ns) * 1e-9 if len(gaps) else 0.0


def assert_within_covariance(stream, truth):
    position, attitude, velocity = stream.excesses(truth)
    assert position <= 0.3 and attitude <= 0.02 and velocity <= 0.15, (position, attitude, velocity)
