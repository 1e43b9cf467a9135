"""Arrays of the nine-element state (paper 1, equation 1). Errors are ordered rotation, position, velocity."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp


@dataclass(frozen=True)
class Poses:
    R_world_imu: Array  # (..., 3, 3)
    p_world_imu: Array
    v_world: Array

    def __len__(self) -> int:
        return len(self.p_world_imu)

    def __getitem__(self, index: Any) -> Poses:
        return Poses(self.R_world_imu[index], self.p_world_imu[index], self.v_world[index])

    def plus(self, errors: Array) -> Poses:
        R = exp(errors[..., :3]) @ self.R_world_imu
        return Poses(R, self.p_world_imu + errors[..., 3:6], self.v_world + errors[..., 6:])

    def minus(self, origin: Poses) -> Array:
        turns = small_log(self.R_world_imu @ origin.R_world_imu.swapaxes(-1, -2))
        return np.concatenate([turns, self.p_world_imu - origin.p_world_imu, self.v_world - origin.v_world], axis=-1)

    def cameras(self, T_imu_cam: Pose) -> tuple[Array, Array]:
        """Return R_world_cam and p_world_cam."""
        return self.R_world_imu @ T_imu_cam.R, self.p_world_imu + self.R_world_imu @ T_imu_cam.p


def small_log(R: Array) -> Array:
    """Rotation vectors of a stack of rotations, none of which is close to a half turn."""
    sines = np.stack([R[..., 2, 1] - R[..., 1, 2], R[..., 0, 2] - R[..., 2, 0], R[..., 1, 0] - R[..., 0, 1]], -1) / 2
    sine = np.linalg.norm(sines, axis=-1, keepdims=True) + 1e-30
    return sines * np.arctan2(sine, (np.trace(R, axis1=-2, axis2=-1)[..., None] - 1) / 2) / sine


def square_root(covariance: Array) -> Array:
    """Return M such that M @ M.T is the covariance, which may be singular and may be a stack."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0))[..., None, :]
