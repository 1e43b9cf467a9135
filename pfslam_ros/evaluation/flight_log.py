"""What is kept of each frame for the result files."""

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.evaluation.trajectory import Trajectory
from pfslam_ros.filter.landmarks import MAP_POINT, latest_of_each
from pfslam_ros.filter.navigation import MOUNTING, POSITION, READOUT
from pfslam_ros.filter.stage import FrameResult
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import to_quaternion

_ROW = np.dtype(
    [
        ("stamp_ns", "i8"),
        ("health", "U8"),
        ("features", "i4"),
        ("matches", "i4"),
        ("outliers", "i4"),
        ("particles", "i4"),
        ("revisits", "f4"),
        ("resampled", "?"),
        ("at_rest", "?"),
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


class FlightLog:
    def __init__(self) -> None:
        self._rows: list[Array] = []
        self._landmarks: list[Array] = [np.zeros(0, MAP_POINT)]
        self._odometry: dict[int, Pose] = {}
        self._best: dict[int, Pose] = {}

    def add(self, result: FrameResult) -> None:
        pose: tuple[Array | float, ...] = (np.nan,) * 8
        if result.estimate:
            nav, covariance = result.estimate.nav, result.estimate.covariance[POSITION, POSITION]
            rig = nav.time_offset, nav.part(MOUNTING), nav.part(READOUT)
            sigma = np.sqrt(np.abs(covariance.diagonal()))
            pose = nav.p_world_imu, to_quaternion(nav.R_world_imu), nav.v_world, sigma, covariance, *rig
        counts = result.features, result.matches, result.outliers, result.particles, result.revisits, result.resampled
        self._rows.append(np.array((result.stamp_ns, result.health.value, *counts, result.at_rest, *pose), _ROW))
        self.add_landmarks(result.finished_landmarks)
        if result.T_map_best:
            self._best[result.stamp_ns] = result.T_map_best
        if result.odometry:
            self._odometry[result.stamp_ns] = result.odometry.T_world_imu

    def add_landmarks(self, points: Array) -> None:
        if len(points):
            self._landmarks.append(points)

    def frames(self) -> Array:
        return np.array(self._rows, _ROW)

    def odometry(self) -> Trajectory:
        """In the filter's own frame, which the mapper does not correct."""
        return Trajectory.from_poses(self._odometry)

    def best_particle(self) -> Trajectory:
        return Trajectory.from_poses(self._best)

    def landmarks(self) -> Array:
        return latest_of_each(np.concatenate(self._landmarks))


def posed(frames: Array) -> Array:
    return frames[np.isfinite(frames["time_offset"])]


def trajectory_of(frames: Array) -> Trajectory:
    given = posed(frames)
    return Trajectory(given["stamp_ns"], given["position"], given["quaternion"])
