"""The camera's pose and motion at the instant of exposure, computed from the vehicle's state."""

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2, Singles1
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry import small
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.small import added, axis, cross, set_column, times, turned, turned_back, vector
from pfslam_ros.estimation.state.navigation import (
    EXTRINSIC,
    GYRO_BIAS,
    GYRO_SMOOTHING,
    LEVER_ARM,
    NAV_SIZE,
    POSITION,
    RIG,
    SHIFT,
    STAMP_JITTER,
    TIME_OFFSET,
    TURN_JITTER,
    VELOCITY,
    NavState,
    lever_arm,
)

_POSITION, _VELOCITY, _GYRO_BIAS = POSITION.start, VELOCITY.start, GYRO_BIAS.start
_LEVER_ARM, _RIG = LEVER_ARM.start, RIG.start
_EXTRINSIC, _TURN_JITTER, _SHIFT = EXTRINSIC.start, TURN_JITTER.start, SHIFT.start


def camera_pose(state: NavState, T_imu_cam: Pose) -> tuple[Pose, Array]:
    """Return T_world_cam at the instant of exposure, and the Jacobian (6, NAV_SIZE) of its rotation and position."""
    if not state.cameras or state.cameras[0] is not T_imu_cam:
        rigid = not state.metadata.gimbal_sigma
        metadata = state.metadata
        R_world_cam, p_world_cam, jacobian = _camera_pose(
            state.R_world_imu,
            state.p_world_imu,
            state.v_world,
            state.rig,
            state.camera_rate_imu,
            T_imu_cam.R if rigid else metadata.R_imu_cam,
            T_imu_cam.p,
            float(state.time_offset - metadata.applied_offset),
            rigid,
            metadata.angular_acceleration,
        )
        state.cameras[:] = T_imu_cam, (Pose(R_world_cam, p_world_cam), jacobian)
    return state.cameras[1]


@kernel
def _camera_pose(
    R_world_imu: Floats2,
    p_world_imu: Floats1,
    v_world: Floats1,
    rig: Floats1,
    rate_imu: Floats1,
    R_imu_cam: Floats2,
    calibrated_p_imu_cam: Floats1,
    unapplied_offset: float,
    rigid: bool,
    acceleration_imu: Floats1,
) -> tuple[Array, Array, Array]:
    p_imu_cam = lever_arm(calibrated_p_imu_cam, rig)
    turn = vector(rig, _EXTRINSIC - _RIG)
    lag, smoothing = unapplied_offset + rig[STAMP_JITTER - _RIG], rig[GYRO_SMOOTHING - _RIG]
    rate, lever = turned(R_world_imu, vector(rate_imu, 0)), turned(R_world_imu, p_imu_cam)
    R_world_cam = small.product(R_world_imu, R_imu_cam)
    small.spin(turned(R_world_cam, turn), R_world_cam)
    by_smoothing = times(-1.0 * rigid, turned(R_world_imu, vector(acceleration_imu, 0)))
    jitter = turned(R_world_imu, vector(rig, _TURN_JITTER - _RIG))
    late = added(times(lag, rate), smoothing, by_smoothing)
    small.spin(jitter, R_world_cam)
    small.spin(late, R_world_cam)
    v_world_cam, late_lever = added(vector(v_world, 0), 1.0, cross(rate, lever)), added(lever, lag, cross(rate, lever))

    jacobian = np.zeros((6, NAV_SIZE))
    for k in range(3):
        jacobian[k, k] = jacobian[3 + k, _POSITION + k] = 1.0
        jacobian[3 + k, _VELOCITY + k] = lag
        set_column(jacobian, 3, k, cross(axis(k), late_lever))
        imu_axis = small.column(R_world_imu, 0, k)
        for first in (_LEVER_ARM, _SHIFT):
            set_column(jacobian, 3, first + k, added(imu_axis, lag, cross(rate, imu_axis)))
        by_bias = times(-lag * rigid, imu_axis)
        set_column(jacobian, 0, _GYRO_BIAS + k, by_bias)
        set_column(jacobian, 3, _GYRO_BIAS + k, cross(by_bias, lever))
        set_column(jacobian, 0, _EXTRINSIC + k, turned(R_world_cam, added(axis(k), -0.5, cross(turn, axis(k)))))
        set_column(jacobian, 0, _TURN_JITTER + k, small.spun(late, added(imu_axis, 0.5, cross(jitter, imu_axis))))
    set_column(jacobian, 0, GYRO_SMOOTHING, by_smoothing)
    for index in (TIME_OFFSET, STAMP_JITTER):
        set_column(jacobian, 0, index, rate)
        set_column(jacobian, 3, index, v_world_cam)
    p_world_cam = added(vector(p_world_imu, 0), 1.0, lever)
    return R_world_cam, small.as_array(added(p_world_cam, lag, v_world_cam)), jacobian


def ray_rates(state: NavState, R_world_cam: Array, rays: Array, inverse_distances: Array) -> Array:
    """Return the time derivatives of static points' rays in the camera frame, for the rolling-shutter model."""
    return _ray_rates(state.R_world_imu, state.v_world, state.camera_rate_imu, R_world_cam, rays, inverse_distances)


@kernel
def _ray_rates(
    R_world_imu: Floats2, v_world: Floats1, rate_imu: Floats1, R_world_cam: Floats2, rays: Floats2, nearness: Floats1
) -> Array:
    rate_cam = turned_back(R_world_cam, turned(R_world_imu, vector(rate_imu, 0)))
    v_cam, rates = turned_back(R_world_cam, vector(v_world, 0)), np.empty((len(rays), 3))
    for n in range(len(rays)):
        ray = small.row(rays, n)
        across = added(v_cam, -small.dot(ray, v_cam), ray)
        small.store(rates[n], 0, added(cross(ray, rate_cam), -nearness[n], across))
    return rates


def shutter_jacobians(state: NavState, R_world_cam: Array, rays: Array, inverse_distances: Array, rows: Array) -> Array:
    """Return the Jacobians (n, 3, 7), by the SHUTTER states, of the rays at the times of their rows' exposure."""
    rates = ray_rates(state, R_world_cam, rays, inverse_distances)
    return _shutter_jacobians(state.R_world_imu, R_world_cam, rays, rates, rows)


@kernel
def _shutter_jacobians(
    R_world_imu: Floats2, R_world_cam: Floats2, rays: Floats2, rates: Floats2, rows: Singles1
) -> Array:
    jacobians = np.empty((len(rays), 3, 7))
    for n in range(len(rays)):
        set_column(jacobians[n], 0, 0, times(rows[n], small.row(rates, n)))
        for k in range(3):
            by_turn = cross(small.row(rays, n), turned_back(R_world_cam, small.column(R_world_imu, 0, k)))
            set_column(jacobians[n], 0, 1 + k, times(rows[n], by_turn))
            set_column(jacobians[n], 0, 4 + k, times(rows[n] ** 2, by_turn))
    return jacobians
