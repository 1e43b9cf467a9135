"""The vehicle's state, and its propagation with preintegrated motion.

Errors are in the world frame; the rotation error multiplies from the left.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import exp, skew
from pfslam_ros.inertial.preintegration import Preintegrated
from pfslam_ros.inertial.samples import GRAVITY_WORLD

ROTATION, POSITION, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
BIAS, GYRO_BIAS, ACCEL_BIAS = slice(9, 15), slice(9, 12), slice(12, 15)
YAW, TIME_OFFSET = 2, 15
NAV_SIZE = 16


@dataclass(frozen=True)
class NavState:
    R_world_imu: Array
    p_world_imu: Array
    v_world: Array
    bias: Array  # gyro, then accelerometer
    time_offset: float  # seconds to add to an image's stamp to get its time on the IMU's clock
    gyro: Array  # the latest reading; an input, not an estimate

    @property
    def angular_velocity_imu(self) -> Array:
        return self.gyro - self.bias[:3]

    def moved(self, T_new_old: Pose) -> NavState:
        """In another level frame."""
        R, p = T_new_old.R, T_new_old.apply(self.p_world_imu)
        return replace(self, R_world_imu=R @ self.R_world_imu, p_world_imu=p, v_world=R @ self.v_world)

    def plus(self, error: Array) -> NavState:
        return NavState(
            exp(error[ROTATION]) @ self.R_world_imu,
            self.p_world_imu + error[POSITION],
            self.v_world + error[VELOCITY],
            self.bias + error[BIAS],
            self.time_offset + float(error[TIME_OFFSET]),
            self.gyro,
        )


def propagate(state: NavState, covariance: Array, piece: Preintegrated) -> NavState:
    """Return the state after the motion. The covariance, which may go on past the state, changes in place."""
    R, dt = state.R_world_imu, piece.seconds
    _, delta_p, delta_v = deltas = piece.corrected(state.bias)
    to_world = np.zeros((9, 9))
    to_world[ROTATION, ROTATION] = to_world[POSITION, POSITION] = to_world[VELOCITY, VELOCITY] = R

    F = np.eye(NAV_SIZE)
    F[POSITION, ROTATION] = -skew(R @ delta_p)
    coasts = 0.0 if piece.wheels else 1.0  # wheels measure the motion itself: no momentum, no gravity
    F[POSITION, VELOCITY], F[VELOCITY, VELOCITY] = coasts * dt * np.eye(3), coasts * np.eye(3)
    F[VELOCITY, ROTATION] = -skew(R @ delta_v)
    F[:9, BIAS] = to_world @ piece.bias_jacobian
    covariance[:NAV_SIZE] = F @ covariance[:NAV_SIZE]
    covariance[:, :NAV_SIZE] = covariance[:, :NAV_SIZE] @ F.T
    covariance[:9, :9] += to_world @ piece.covariance @ to_world.T
    covariance[BIAS, BIAS] += np.diag(piece.bias_variance)
    return advance(state, piece, deltas)


def advance(state: NavState, piece: Preintegrated, deltas: tuple[Array, Array, Array] | None = None) -> NavState:
    """The state after the motion. `deltas` are the piece's for the state's bias, where the caller has them."""
    R_start_end, delta_p, delta_v = deltas or piece.corrected(state.bias)
    R, dt, coasts = state.R_world_imu, piece.seconds, 0.0 if piece.wheels else 1.0
    return replace(
        state,
        R_world_imu=R @ R_start_end,
        p_world_imu=state.p_world_imu + coasts * (state.v_world * dt + GRAVITY_WORLD * dt**2 / 2) + R @ delta_p,
        v_world=coasts * (state.v_world + GRAVITY_WORLD * dt) + R @ delta_v,
        gyro=piece.end_gyro,
    )


def camera_pose(state: NavState, T_imu_cam: Pose) -> tuple[Pose, Array]:
    """T_world_cam at the instant of exposure, and the Jacobian (6, NAV_SIZE) of its rotation and position."""
    turn_rate_world = state.R_world_imu @ state.angular_velocity_imu
    R_world_imu = exp(turn_rate_world * state.time_offset) @ state.R_world_imu
    lever_world = R_world_imu @ T_imu_cam.p
    p_world_cam = state.p_world_imu + state.v_world * state.time_offset + lever_world

    jacobian = np.zeros((6, NAV_SIZE))
    jacobian[ROTATION, ROTATION] = np.eye(3)
    jacobian[ROTATION, GYRO_BIAS] = -state.R_world_imu * state.time_offset
    jacobian[ROTATION, TIME_OFFSET] = turn_rate_world
    jacobian[POSITION] = -skew(lever_world) @ jacobian[ROTATION]
    jacobian[POSITION, POSITION] = np.eye(3)
    jacobian[POSITION, VELOCITY] = np.eye(3) * state.time_offset
    jacobian[POSITION, TIME_OFFSET] += state.v_world
    return Pose(R_world_imu @ T_imu_cam.R, p_world_cam), jacobian
