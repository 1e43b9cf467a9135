"""Keyframes for the mapper. Poses are in the filter's own frame, `world`, which map corrections do not move."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.features.views import View
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.exposure import camera_pose, ray_rates
from pfslam_ros.estimation.state.navigation import POSITION, YAW

KEY_POINT = np.dtype([("id", "<u4"), ("ray", "<f8", 3), ("whitening", "<f8", (2, 3)), ("row", "<f4")])

# Without a view for this long, a keyframe is made anyway.
_LONGEST_INTERVAL_NS = 1_000_000_000
# The IMU's motion is too uncertain to be of use across a longer break in tracking.
_LONGEST_MOTION_NS = 30_000_000_000


@dataclass(frozen=True)
class Keyframe:
    run_ns: int  # when this run of the filter began
    estimate: Estimate
    tracking: bool  # False while the filter is still initialising
    T_imu_cam: Pose  # as calibrated
    scene_distance: float
    drift: Array
    T_map_world: Pose  # the filter's current estimate
    points: Array  # of KEY_POINT
    view: View | None = None
    motion: Motion = ()  # from the last keyframe that was tracking; empty after a break
    frames_ns: tuple[int, ...] = ()  # the frames with a pose since then, this one included
    lens: Camera | None = None  # as calibrated
    scale_sigma: float = 0.0  # relative

    @property
    def stamp_ns(self) -> int:
        return self.estimate.stamp_ns

    @property
    def T_world_cam(self) -> Pose:
        """The camera's pose at the time of the exposure."""
        return self.camera[0]

    @cached_property
    def camera(self) -> tuple[Pose, Array]:
        return camera_pose(self.estimate.nav, self.T_imu_cam)

    @property
    def T_imu_exposure(self) -> Pose:
        """The transform from the camera at the time of the exposure to the IMU at the stamp."""
        return self.estimate.T_world_imu.inverse() @ self.T_world_cam

    @property
    def tilt_sigma(self) -> float:
        """The standard deviation of the camera's tilt, in radians."""
        by_error = self.camera[1][:2]
        return float(np.sqrt(((by_error @ self.estimate.covariance) * by_error).sum()))

    def ray_rates(self, rays: Array) -> Array:
        inverse_distance = 1 / self.scene_distance if self.scene_distance else 0.0
        return ray_rates(self.estimate.nav, self.T_world_cam.R, rays, np.full(len(rays), inverse_distance))

    @property
    def variances(self) -> Array:
        """The variances of the position (per axis) and of the heading, relative to the start."""
        covariance = self.estimate.covariance
        return np.array([np.trace(covariance[POSITION, POSITION]) / 3, covariance[YAW, YAW]])


def key_points(points: Array) -> Array:
    """Convert FEATURE rows to KEY_POINT rows."""
    rows = np.zeros(len(points), KEY_POINT)
    for name in ("id", "ray", "whitening", "row"):
        rows[name] = points[name]
    return rows


class KeyframeChain:
    """Links keyframes so that every frame with a pose lies between two of them, joined by the IMU's motion."""

    def __init__(self) -> None:
        self._motion: Motion = ()
        self._frames_ns: list[int] = []
        self._last_ns: int | None = None
        self._open: Keyframe | None = None  # the newest frame with a pose, unless it is already a keyframe

    def add(self, motion: Motion, frame: Keyframe | None) -> list[Keyframe]:
        """Take each frame as a candidate keyframe, and return the keyframes that are due."""
        follows = motion[0].start_ns == (self._motion[-1].end_ns if self._motion else self._last_ns)
        due = [] if frame and frame.tracking and follows else self.close()
        if follows and self._last_ns is not None and motion[-1].end_ns - self._last_ns < _LONGEST_MOTION_NS:
            self._motion += motion
        else:
            self._motion, self._last_ns = (), None
        if frame is None or not frame.tracking:
            return [*due, frame] if frame and frame.view else due
        self._open = frame
        self._frames_ns.append(frame.stamp_ns)
        overdue = self._last_ns is None or frame.stamp_ns - self._last_ns >= _LONGEST_INTERVAL_NS
        return due + self.close() if frame.view or overdue else due

    def close(self) -> list[Keyframe]:
        """Make a keyframe of the newest frame with a pose."""
        if self._open is None:
            return []
        keyframe = replace(self._open, motion=self._motion, frames_ns=tuple(self._frames_ns))
        self._motion, self._frames_ns, self._last_ns, self._open = (), [], keyframe.stamp_ns, None
        return [keyframe]
