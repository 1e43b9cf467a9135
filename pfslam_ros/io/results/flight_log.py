"""The per-frame log from which the result files are made."""

from pathlib import Path

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import to_quaternion
from pfslam_ros.estimation.navigator.events import FrameResult
from pfslam_ros.estimation.state.landmarks import MAP_POINT, latest_of_each, position_sigmas
from pfslam_ros.estimation.state.navigation import EXTRINSIC, POSITION, READOUT
from pfslam_ros.io.results.earth_log import EARTH_LOG_FILES, EarthLog
from pfslam_ros.io.results.spool import Spool
from pfslam_ros.io.results.trajectory import Trajectory

_ROW = np.dtype(
    [
        ("stamp_ns", "i8"),
        ("health", "U8"),
        ("features", "i4"),
        ("matches", "i4"),
        ("outliers", "i4"),
        ("particles", "i4"),
        ("loop_matches", "f4"),
        ("resampled", "?"),
        ("at_rest", "?"),
        ("track_noise", "f4"),
        ("position", "f8", 3),  # NaN from here on where no pose was given
        ("quaternion", "f8", 4),
        ("velocity", "f8", 3),
        ("position_sigma", "f8", 3),
        ("position_covariance", "f8", (3, 3)),
        ("time_offset", "f8"),
        ("mounting_error", "f8", 3),
        ("readout", "f8"),
    ]
)
_POSE = np.dtype([("stamp_ns", "i8"), ("position", "f8", 3), ("quaternion", "f8", 4)])
_LANDMARK = np.dtype([*MAP_POINT.descr, ("distance", "f4")])
_OWN_FILES = ".log-frames", ".log-landmarks", ".log-odometry", ".log-best"
LOG_FILES = *_OWN_FILES, *EARTH_LOG_FILES
_LANDMARK_SPACING = 0.01  # as a fraction of the distance from which the landmark was seen


class FlightLog:
    def __init__(self, folder: Path | None = None, lasting: bool = False) -> None:
        """With a folder, the log is kept on disk. A `lasting` log continues the one left by an earlier process."""
        self._rows, self._landmarks, self._odometry, self._best = (
            Spool(row, folder, name * lasting)
            for row, name in zip((_ROW, _LANDMARK, _POSE, _POSE), _OWN_FILES, strict=True)
        )
        self.earth = EarthLog(folder, lasting)
        self._p_map_imu: Array = np.zeros(3)

    def add(self, result: FrameResult) -> None:
        pose: tuple[Array | float, ...] = (np.nan,) * 8
        if result.estimate:
            nav, covariance = result.estimate.nav, result.estimate.covariance[POSITION, POSITION]
            rig = nav.time_offset, nav.part(EXTRINSIC), nav.part(READOUT)
            sigma = np.sqrt(np.abs(covariance.diagonal()))
            pose = nav.p_world_imu, to_quaternion(nav.R_world_imu), nav.v_world, sigma, covariance, *rig
            self._p_map_imu = nav.p_world_imu
        counts = (
            result.features,
            result.matches,
            result.outliers,
            result.particles,
            result.loop_matches,
            result.resampled,
        )
        self._rows.add((result.file_ns, result.health.value, *counts, result.at_rest, result.track_noise, *pose))
        self.add_landmarks(result.finished_landmarks)
        self.earth.add(result)
        if result.T_map_best:
            self._best.add(_pose_row(result.file_ns, result.T_map_best))
        if result.odometry:
            self._odometry.add(_pose_row(result.file_ns, result.odometry.T_world_imu))

    def add_landmarks(self, points: Array) -> None:
        if len(points):
            rows = np.zeros(len(points), _LANDMARK)
            rows[list(MAP_POINT.names or ())] = points
            rows["distance"] = np.linalg.norm(points["position"] - self._p_map_imu, axis=1)
            self._landmarks.add(rows)

    def frames(self) -> Array:
        return self._rows.rows()

    def odometry(self) -> Trajectory:
        """Return the trajectory in the filter's own frame, which the mapper does not correct."""
        return _as_trajectory(self._odometry.rows())

    def best_particle(self) -> Trajectory:
        return _as_trajectory(self._best.rows())

    def landmarks(self) -> Array:
        """Return MAP_POINT rows. Repeated passes duplicate landmarks, so each voxel keeps only its most certain."""
        rows = latest_of_each(self._landmarks.rows())
        rows = rows[np.argsort(position_sigmas(rows), kind="stable")]
        sides = 2.0 ** np.ceil(np.log2(_LANDMARK_SPACING * rows["distance"][:, None] + 1e-6))
        _, surest = np.unique(np.hstack([sides, np.floor(rows["position"] / sides)]), axis=0, return_index=True)
        return latest_of_each(rows[surest])[list(MAP_POINT.names or ())].astype(MAP_POINT)


def _pose_row(stamp_ns: int, pose: Pose) -> tuple[int, Array, Array]:
    return stamp_ns, pose.p, to_quaternion(pose.R)


def _as_trajectory(rows: Array) -> Trajectory:
    return Trajectory(rows["stamp_ns"], rows["position"], rows["quaternion"])


def posed(frames: Array) -> Array:
    return frames[np.isfinite(frames["time_offset"])]


def trajectory_of(frames: Array) -> Trajectory:
    return _as_trajectory(posed(frames))
