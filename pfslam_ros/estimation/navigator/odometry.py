"""Odometry as in REP 105: the state of the vehicle's base, continuous in the `odom` frame."""

from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.small import (
    added,
    as_array,
    axis,
    column,
    cross,
    dot,
    product,
    set_column,
    times,
    turned,
    turned_back,
    vector,
)
from pfslam_ros.estimation.navigator.events import Health
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import (
    GYRO_BIAS,
    GYRO_MATRIX,
    NAV_SIZE,
    POSITION,
    RIG,
    VELOCITY,
    YAW,
)

_LONGEST_SMOOTHED_NS = 500_000_000  # across a longer silence, the stream resumes with the estimate as it is
_MARGINS, _FAST_IMU = (1.25, 2.2), 200.0  # the least and the most; the rate in Hz from which the least is enough
_GYRO_READING_SIGMA = 0.02  # rad/s, of one sample under vibration
_POSITION, _VELOCITY, _GYRO_BIAS = POSITION.start, VELOCITY.start, GYRO_BIAS.start  # kernels take no slices
_RIG, _GYRO_MATRIX = RIG.start, GYRO_MATRIX.start
_NOTHING = np.zeros(3)


@dataclass(frozen=True)
class BaseState:
    """Covariances are in ROS's order: linear x, y, z, then angular x, y, z."""

    T_world_base: Pose
    pose_covariance: Array
    velocity_base: Array
    angular_velocity_base: Array
    twist_covariance: Array


@dataclass(frozen=True)
class Odometry:
    """One message of the stream that an autopilot gets."""

    stamp_ns: int  # on the IMU's clock
    state: BaseState  # its world is `odom`
    health: Health
    reset_count: int
    clock_step_ns: int = 0  # the IMU's clock minus steady time
    T_map_odom: Pose | None = None  # None until the vehicle has been found in a saved map


def margin(imu_rate: float) -> float:
    """Return the factor on the published sigmas, for the errors that no model holds. It is applied nowhere else.

    The worst is a rotor's tone that is aliased to nearly 0 Hz, and a slower IMU has more of those.
    """
    return min(_MARGINS[0] * max(1.0, _FAST_IMU / (imu_rate or _FAST_IMU)) ** 0.5, _MARGINS[1])


def with_margin(estimate: Estimate) -> Estimate:
    return Estimate(estimate.stamp_ns, estimate.nav, margin(estimate.nav.metadata.imu_rate) ** 2 * estimate.covariance)


def base_state(estimate: Estimate, T_imu_base: Pose, owed: Array = _NOTHING) -> BaseState:
    """Return the base's state. `owed`, a correction not yet applied, is subtracted and added to the covariance."""
    nav = estimate.nav
    state = nav.R_world_imu, nav.p_world_imu, nav.v_world, nav.gyro, nav.bias, nav.rig
    R, p, velocity, rate, pose, twist = _base_state(estimate.covariance, *state, T_imu_base.R, T_imu_base.p, owed)
    return BaseState(Pose(R, p), pose, velocity, rate, twist)


@kernel
def _base_state(
    covariance: Floats2,
    R_world_imu: Floats2,
    p_world_imu: Floats1,
    v_world: Floats1,
    gyro: Floats1,
    bias: Floats1,
    rig: Floats1,
    R_imu_base: Floats2,
    p_imu_base: Floats1,
    owed: Floats1,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    R_world_base, arm, v = product(R_world_imu, R_imu_base), vector(p_imu_base, 0), vector(v_world, 0)
    arm_world, rate_imu = turned(R_world_imu, arm), np.empty(3)
    pose_by_error, twist_by_error = np.zeros((6, 6)), np.zeros((6, NAV_SIZE))
    for k in range(3):
        rate_imu[k] = gyro[k] - bias[k] - dot(vector(rig, _GYRO_MATRIX - _RIG + 3 * k), vector(gyro, 0))
        pose_by_error[k, _POSITION + k] = pose_by_error[3 + k, k] = 1.0
        set_column(pose_by_error, 0, k, cross(axis(k), arm_world))
        set_column(twist_by_error, 0, k, turned_back(R_world_base, cross(v, axis(k))))
        set_column(twist_by_error, 0, _VELOCITY + k, turned_back(R_world_base, axis(k)))
        set_column(twist_by_error, 0, _GYRO_BIAS + k, turned_back(R_imu_base, cross(arm, axis(k))))
        set_column(twist_by_error, 3, _GYRO_BIAS + k, turned_back(R_imu_base, times(-1.0, axis(k))))
    for i in range(6):
        for k in range(9):
            twist_by_error[i, _GYRO_MATRIX + k] = twist_by_error[i, _GYRO_BIAS + k // 3] * gyro[k % 3]
    pose, twist = _projected(pose_by_error, covariance), _projected(twist_by_error, covariance)
    for i in range(6):
        for j in range(6):
            by_reading = dot(vector(twist_by_error[i], _GYRO_BIAS), vector(twist_by_error[j], _GYRO_BIAS))
            twist[i, j] += _GYRO_READING_SIGMA**2 * by_reading
            pose[i, j] += owed[i] * owed[j] if max(i, j) < 3 else 0.0
    # A heading error e at a distance d also gives a radial error d e²/2, which linearisation omits. If e has the sigma
    # s, that error is 4.5 d s² at e = 3 s, so its sigma is taken as 1.5 d s². The covariance of position with heading
    # has the length d s².
    with_heading = column(covariance, _POSITION, YAW)
    for k in range(2):
        pose[k, k] += 2.25 * dot(with_heading, with_heading)
    rate, p = vector(rate_imu, 0), added(added(vector(p_world_imu, 0), 1.0, arm_world), -1.0, vector(owed, 0))
    velocity = added(turned_back(R_world_base, v), 1.0, turned_back(R_imu_base, cross(rate, arm)))
    return R_world_base, as_array(p), as_array(velocity), as_array(turned_back(R_imu_base, rate)), pose, twist


@inlined
def _projected(jacobian: Array, covariance: Array) -> Array:
    """jacobian @ covariance @ jacobian.T, where most of the Jacobian is zero."""
    result = np.zeros((len(jacobian), len(jacobian)))
    for i in range(len(jacobian)):
        for k in range(jacobian.shape[1]):
            for j in range(i + 1 if jacobian[i, k] else 0):
                for n in range(jacobian.shape[1]):
                    result[i, j] += jacobian[i, k] * covariance[k, n] * jacobian[j, n]
        for j in range(i):
            result[j, i] = result[i, j]
    return result


class OdomFrame:
    """The `odom` frame: the filter's frame, with jumps of the estimate applied at a limited speed.

    The part not yet applied is the offset between the frames. It is a known error, so it is added to the covariance.
    """

    def __init__(self, correction_speed: float) -> None:
        self.p_world_odom = np.zeros(3)
        self._correction_speed = correction_speed
        self._last: Estimate | None = None

    def follow(self, estimate: Estimate, T_imu_base: Pose) -> BaseState:
        """Update the offset with this estimate, and return the base's state in `odom`."""
        last, self._last = self._last, estimate
        if last and estimate.stamp_ns - last.stamp_ns <= _LONGEST_SMOOTHED_NS:
            before, now, seconds = last.nav, estimate.nav, (estimate.stamp_ns - last.stamp_ns) * 1e-9
            path = before.p_world_imu, before.v_world, now.p_world_imu, now.v_world
            self.p_world_odom = _owed(self.p_world_odom, *path, seconds, self._correction_speed)
        else:
            self.p_world_odom = _NOTHING
        return base_state(with_margin(estimate), T_imu_base, self.p_world_odom)


@kernel
def _owed(
    earlier: Floats1, p_before: Floats1, v_before: Floats1, p_now: Floats1, v_now: Floats1, seconds: float, speed: float
) -> Array:
    """Return the correction still to be applied: the earlier one plus the new jump, shortened by speed * seconds."""
    flown = times(seconds / 2, added(vector(v_before, 0), 1.0, vector(v_now, 0)))
    jump = added(added(vector(p_now, 0), -1.0, vector(p_before, 0)), -1.0, flown)
    owed = added(vector(earlier, 0), 1.0, jump)
    return as_array(times(max(0.0, 1 - speed * seconds / (np.sqrt(dot(owed, owed)) + 1e-12)), owed))
