"""Checkpoints, from which a respawned filter node resumes, and the backlog of messages that it must catch up on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.filter.map_link.map_to_odom import MapCorrection
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.navigator.timeline import Timeline
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import NAV_SIZE, RIG, NavState

_NAV = {"R_world_imu": (3, 3), "p_world_imu": 3, "v_world": 3, "bias": 6, "gyro": 3, "rig": RIG.stop - RIG.start}
_CORRECTION = {"p_world_imu": 3, "drift": 2, "variances": 2, "map_variances": 2}
_WHOLE = "run_ns", "seen_ns", "reset_count", "restarts", "mavros_held", "in_saved_map", "ended"
_ROW = np.dtype(
    [
        *[(name, "<i8") for name in (*_WHOLE, "estimate_ns", "correction_ns")],
        ("timeline", "<i8", len(vars(Timeline()))),
        *[(name, "<f8") for name in ("scene_distance", "time_offset")],
        *[(name, "<f8", shape) for name, shape in _NAV.items()],
        *[(f"correction_{name}", "<f8", shape) for name, shape in _CORRECTION.items()],
        *[(name, "<f8", (4, 4)) for name in ("T_imu_base", "T_map_world")],
        ("drift", "<f8", 2),
        ("covariance", "<f8", (NAV_SIZE, NAV_SIZE)),
    ]
)
# Limits, in IMU time, on the wait for DDS to deliver the other nodes' message histories.
_SHORTEST_WAIT_NS, _LONGEST_WAIT_NS = 500_000_000, 2_500_000_000
_MOST_KEPT = 1000
_FLIGHT_NS = 3_600_000_000_000


@dataclass(frozen=True)
class Checkpoint:
    timeline: Timeline
    run_ns: int
    seen_ns: int
    reset_count: int
    restarts: int
    mavros_held: bool
    in_saved_map: bool
    T_imu_base: Pose
    time_offset: float
    estimate: Estimate | None  # None before the first pose
    scene_distance: float  # zero if only the estimate's position and heading are valid
    drift: Array
    correction: MapCorrection | None
    ended: bool = False  # the node was shut down on request, so the next one may belong to a new flight

    def as_bytes(self) -> bytes:
        row: Any = np.zeros((), _ROW)
        for name in (*_WHOLE, "scene_distance", "time_offset", "drift"):
            row[name] = getattr(self, name)
        row["timeline"], row["T_imu_base"] = list(vars(self.timeline).values()), self.T_imu_base.matrix()
        if self.estimate:
            row["estimate_ns"], row["covariance"] = self.estimate.stamp_ns, self.estimate.covariance
            for name in _NAV:
                row[name] = getattr(self.estimate.nav, name)
        if self.correction:
            row["correction_ns"], row["T_map_world"] = self.correction.stamp_ns, self.correction.T_map_world.matrix()
            for name in _CORRECTION:
                row[f"correction_{name}"] = getattr(self.correction, name)
        return row.tobytes()

    @staticmethod
    def from_bytes(data: bytes) -> "Checkpoint | None":
        """Return None if the data has the wrong size, as a checkpoint of another release may."""
        if len(data) != _ROW.itemsize:
            return None
        row = np.frombuffer(data, _ROW).copy()[0]
        run_ns, seen_ns, reset_count, restarts, mavros_held, in_saved_map, ended = (int(row[name]) for name in _WHOLE)
        T_imu_base, T_map_world = (Pose(row[name][:3, :3], row[name][:3, 3]) for name in ("T_imu_base", "T_map_world"))
        nav = NavState(time_offset=float(row["time_offset"]), **{name: row[name] for name in _NAV})
        parts = {name: row[f"correction_{name}"] for name in _CORRECTION}
        return Checkpoint(
            Timeline(*row["timeline"].tolist()),
            run_ns,
            seen_ns,
            reset_count,
            restarts,
            bool(mavros_held),
            bool(in_saved_map),
            T_imu_base,
            nav.time_offset,
            Estimate(int(row["estimate_ns"]), nav, row["covariance"]) if row["estimate_ns"] else None,
            float(row["scene_distance"]),
            row["drift"],
            MapCorrection(run_ns, int(row["correction_ns"]), T_map_world, **parts) if row["correction_ns"] else None,
            bool(ended),
        )


class Backlog:
    """Collects the messages sent since a checkpoint. Old and new ones arrive interleaved, and some arrive twice."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self._frames: dict[int, FeatureFrame] = {}
        self._motions: dict[int, Motion] = {}  # by their start
        self.first_live: Motion = ()
        self.live: Motion = ()

    def add_features(self, frame: FeatureFrame) -> None:
        self._frames[frame.stamp_ns] = frame
        if len(self._frames) > _MOST_KEPT:
            del self._frames[next(iter(self._frames))]

    def add_motion(self, motion: Motion) -> None:
        self._motions[motion[0].start_ns] = motion
        if len(self._motions) > _MOST_KEPT:
            del self._motions[next(iter(self._motions))]

    def add_live_motion(self, motion: Motion) -> None:
        self.live, self.first_live = motion, self.first_live or motion

    def holds(self, motion: Motion) -> bool:
        return motion[0].start_ns in self._motions

    @property
    def hole_ns(self) -> int:
        """The time from the checkpoint to the first live motion."""
        return self.checkpoint.timeline.hole_ns(self.first_live)

    @property
    def complete(self) -> bool:
        if not self.live or not self._may_be_its_flight:
            return bool(self.live)
        waited_ns = abs(self.live[-1].end_ns - self.first_live[-1].end_ns)
        return waited_ns >= (_SHORTEST_WAIT_NS if self._unbroken else _LONGEST_WAIT_NS)

    @property
    def is_its_flight(self) -> bool:
        return self._may_be_its_flight and (self._unbroken or not self.checkpoint.ended)

    @property
    def _may_be_its_flight(self) -> bool:
        timeline = self.checkpoint.timeline
        return bool(timeline.end_ns) and not timeline.plays_again(self.first_live) and abs(self.hole_ns) < _FLIGHT_NS

    @property
    def _unbroken(self) -> bool:
        timeline = self.checkpoint.timeline
        return self._chain(timeline.end_ns - timeline.shift_ns)[1] >= self.first_live[0].start_ns

    def frames(self) -> list[FeatureFrame]:
        return [self._frames[stamp_ns] for stamp_ns in sorted(self._frames)]

    def motions(self, after_ns: int) -> list[Motion]:
        """Return the motions from that time on, in the IMU stage's stamps. A restart of that stage leaves a gap."""
        chain, end_ns = self._chain(after_ns)
        if self.live and end_ns < self.live[0].start_ns:
            chain += [self._motions[start_ns] for start_ns in sorted(self._motions) if start_ns > end_ns]
        return chain

    def _chain(self, start_ns: int) -> tuple[list[Motion], int]:
        chain = []
        while motion := self._motions.get(start_ns):
            chain.append(motion)
            start_ns = motion[-1].end_ns
        return chain, start_ns
