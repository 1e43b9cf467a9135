"""The vehicle's state, and its propagation with preintegrated motion.

Errors are in the world frame; the rotation error multiplies from the left.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import exp, skew
from pfslam_ros.inertial.preintegration import Preintegrated
from pfslam_ros.inertial.samples import GRAVITY_WORLD
from pfslam_ros.inertial.shot import Shot

ROTATION, POSITION, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
BIAS, GYRO_BIAS, ACCEL_BIAS = slice(9, 15), slice(9, 12), slice(12, 15)
YAW, HEIGHT, TIME_OFFSET = 2, 5, 15
# The rig: the mounting's error as a turn of the camera in its own frame, the shutter's time from the first row to the
# last, and the barometer's reading at height zero. Then this image's own errors of mounting and of stamp.
RIG, MOUNTING, READOUT, BAROMETER_ZERO = slice(16, 25), slice(16, 19), 19, 20
JITTER, TURN_JITTER, STAMP_JITTER = slice(21, 25), slice(21, 24), 24
NAV_SIZE = 25
# What the time offset (s) and the barometer (m) drift by in a second.
_DRIFTS = {TIME_OFFSET: 1e-4, BAROMETER_ZERO: 0.06}
_TURN_ACCELERATION = 1.0  # rad/s²; what makes a late image differ from its extrapolated pose


@dataclass(frozen=True)
class NavState:
    R_world_imu: Array
    p_world_imu: Array
    v_world: Array
    bias: Array  # gyro, then accelerometer
    time_offset: float  # seconds to add to an image's stamp to get its time on the IMU's clock
    gyro: Array  # the latest reading; an input, not an estimate
    rig: Array = field(default_factory=lambda: np.zeros(RIG.stop - RIG.start))
    shot: Shot = field(default_factory=Shot)  # an input too
    cameras: list[Any] = field(
        default_factory=list, init=False, repr=False, compare=False
    )  # `camera_pose`'s last result

    def part(self, index: int | slice) -> Array:
        """Of the rig, by its place in the error vector."""
        if isinstance(index, slice):
            return self.rig[index.start - RIG.start : index.stop - RIG.start]
        return self.rig[index - RIG.start]

    @property
    def camera_rate_imu(self) -> Array:
        return self.shot.camera_rate - (0.0 if self.shot.gimbal_sigma else self.bias[:3])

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
            self.rig + error[RIG],
            self.shot,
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
    for index, drift in _DRIFTS.items():
        covariance[index, index] += drift**2 * dt
    return advance(state, piece, deltas)


def at_new_image(state: NavState, covariance: Array, shot: Shot) -> NavState:
    """Each image has errors of its own. The covariance changes in place."""
    covariance[JITTER], covariance[:, JITTER] = 0.0, 0.0
    covariance[JITTER, JITTER] = np.diag(jitter_sigmas(state.time_offset, shot) ** 2)
    return replace(state, rig=np.r_[state.rig[: JITTER.start - RIG.start], np.zeros(4)], shot=shot)


def jitter_sigmas(time_offset: float, shot: Shot) -> Array:
    lag = time_offset - shot.applied_offset
    turn_sigma = np.hypot(shot.gimbal_sigma, _TURN_ACCELERATION * (shot.stamp_sigma**2 + lag**2))
    return np.array([turn_sigma, turn_sigma, turn_sigma, shot.stamp_sigma])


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


def retreat(state: NavState, piece: Preintegrated) -> NavState:
    """The state before the motion of an IMU."""
    (R_start_end, delta_p, delta_v), dt = piece.corrected(state.bias), piece.seconds
    R = state.R_world_imu @ R_start_end.T
    v = state.v_world - GRAVITY_WORLD * dt - R @ delta_v
    p = state.p_world_imu - v * dt - GRAVITY_WORLD * dt**2 / 2 - R @ delta_p
    return replace(state, R_world_imu=R, p_world_imu=p, v_world=v)


def camera_pose(state: NavState, T_imu_cam: Pose) -> tuple[Pose, Array]:
    """T_world_cam at the instant of exposure, and the Jacobian (6, NAV_SIZE) of its rotation and position."""
    if not state.cameras or state.cameras[0] is not T_imu_cam:
        state.cameras[:] = T_imu_cam, _camera_pose(state, T_imu_cam)
    return state.cameras[1]


def _camera_pose(state: NavState, T_imu_cam: Pose) -> tuple[Pose, Array]:
    lag = state.time_offset + state.part(STAMP_JITTER) - state.shot.applied_offset
    turn_rate_world, lever_world = state.R_world_imu @ state.camera_rate_imu, state.R_world_imu @ T_imu_cam.p
    R_imu_cam = state.shot.R_imu_cam if state.shot.gimbal_sigma else T_imu_cam.R
    turn = state.part(MOUNTING) + state.part(TURN_JITTER)
    R_world_cam = exp(turn_rate_world * lag) @ state.R_world_imu @ R_imu_cam @ exp(turn)
    v_world_cam = state.v_world + skew(turn_rate_world) @ lever_world

    jacobian = np.zeros((6, NAV_SIZE))
    jacobian[ROTATION, ROTATION] = jacobian[POSITION, POSITION] = np.eye(3)
    jacobian[ROTATION, GYRO_BIAS] = 0.0 if state.shot.gimbal_sigma else -state.R_world_imu * lag
    jacobian[ROTATION, MOUNTING] = jacobian[ROTATION, TURN_JITTER] = R_world_cam @ (np.eye(3) - skew(turn) / 2)
    jacobian[POSITION, ROTATION] = -skew(lever_world + (v_world_cam - state.v_world) * lag)
    jacobian[POSITION, GYRO_BIAS] = -skew(lever_world) @ jacobian[ROTATION, GYRO_BIAS]
    jacobian[POSITION, VELOCITY] = np.eye(3) * lag
    jacobian[:, TIME_OFFSET] = jacobian[:, STAMP_JITTER] = np.r_[turn_rate_world, v_world_cam]
    return Pose(R_world_cam, state.p_world_imu + lever_world + v_world_cam * lag), jacobian


def ray_rates(state: NavState, R_world_cam: Array, rays: Array, inverse_distances: Array) -> Array:
    """How fast still points' rays move in the camera. A rolling shutter sees each at the time of its row."""
    approach = np.outer(inverse_distances, state.v_world @ R_world_cam)
    across = approach - rays * (rays * approach).sum(axis=1, keepdims=True)
    return rays @ skew(state.R_world_imu @ state.camera_rate_imu @ R_world_cam) - across
