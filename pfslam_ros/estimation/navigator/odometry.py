"""The estimate as REP 105 wants it: for the vehicle's base, and smooth in the `odom` frame."""

from dataclasses import dataclass, replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import skew
from pfslam_ros.estimation.filter.estimate import Estimate
from pfslam_ros.estimation.filter.navigation import GYRO_BIAS, GYRO_MATRIX, NAV_SIZE, POSITION, ROTATION, VELOCITY, YAW
from pfslam_ros.estimation.navigator.events import Health

_LONGEST_SMOOTHED_NS = 500_000_000  # across a longer silence, the stream resumes with the estimate as it is
_UNKNOWN_SCALE_INFLATION, _UNKNOWN_SCALE_SIGMA = 1.5, 0.35  # on the sigmas; and as a share of the speed
_GYRO_READING_SIGMA = 0.02  # rad/s, of one sample under vibration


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
    clock_step_ns: int = 0  # what the IMU's clock is ahead of steady time
    T_map_odom: Pose | None = None  # None until the vehicle has been found in a saved map


def base_state(estimate: Estimate, T_imu_base: Pose) -> BaseState:
    nav, T_world_base = estimate.nav, estimate.T_world_imu @ T_imu_base
    R_base_imu, R_base_world = T_imu_base.R.T, T_world_base.R.T
    by_error = np.zeros((12, NAV_SIZE))
    by_error[0:3, POSITION], by_error[0:3, ROTATION] = np.eye(3), -skew(nav.R_world_imu @ T_imu_base.p)
    by_error[3:6, ROTATION] = np.eye(3)
    by_error[6:9, VELOCITY], by_error[6:9, ROTATION] = R_base_world, R_base_world @ skew(nav.v_world)
    by_error[6:9, GYRO_BIAS], by_error[9:12, GYRO_BIAS] = R_base_imu @ skew(T_imu_base.p), -R_base_imu
    by_error[6:, GYRO_MATRIX] = np.kron(by_error[6:, GYRO_BIAS], nav.gyro)
    covariance = by_error @ estimate.covariance @ by_error.T
    covariance += _GYRO_READING_SIGMA**2 * by_error[:, GYRO_BIAS] @ by_error[:, GYRO_BIAS].T
    # A heading error e at a distance d also shortens the way by d e²/2, which a linear covariance leaves out.
    # With this variance, three sigmas of the one cover three of the other.
    with_heading = estimate.covariance[POSITION, YAW]
    covariance[[0, 1], [0, 1]] += 2.25 * (with_heading @ with_heading)
    velocity = R_base_world @ nav.v_world + R_base_imu @ skew(nav.angular_velocity_imu) @ T_imu_base.p
    return BaseState(
        T_world_base, covariance[:6, :6], velocity, R_base_imu @ nav.angular_velocity_imu, covariance[6:, 6:]
    )


def with_unknown_scale(estimate: Estimate) -> Estimate:
    """Until the scale is known, the filter is linearised far from the truth, and is surer than it should be."""
    factors = np.ones(NAV_SIZE)
    factors[ROTATION] = factors[VELOCITY] = _UNKNOWN_SCALE_INFLATION
    covariance, v_world = estimate.covariance * np.outer(factors, factors), estimate.nav.v_world
    covariance[VELOCITY, VELOCITY] += _UNKNOWN_SCALE_SIGMA**2 * np.outer(v_world, v_world)
    return replace(estimate, covariance=covariance)


class OdomFrame:
    """`odom` is the filter's own frame, except that the vehicle makes the estimate's jumps slowly.

    What it has not made yet shifts `odom` against that frame. It is a known error, and so is added to the covariance.
    """

    def __init__(self, correction_speed: float) -> None:
        self.p_world_odom = np.zeros(3)
        self._correction_speed = correction_speed
        self._last: Estimate | None = None

    def follow(self, estimate: Estimate, T_imu_base: Pose) -> BaseState:
        """The base in `odom`."""
        last, self._last = self._last, estimate
        owed = np.zeros(3)
        if last and estimate.stamp_ns - last.stamp_ns <= _LONGEST_SMOOTHED_NS:
            seconds = (estimate.stamp_ns - last.stamp_ns) * 1e-9
            flown = (last.nav.v_world + estimate.nav.v_world) / 2 * seconds
            owed = self.p_world_odom + estimate.nav.p_world_imu - last.nav.p_world_imu - flown
            owed *= max(0.0, 1 - self._correction_speed * seconds / (float(np.sqrt(owed @ owed)) + 1e-12))
        self.p_world_odom, state = owed, base_state(estimate, T_imu_base)
        state.pose_covariance[:3, :3] += np.outer(owed, owed)
        return replace(state, T_world_base=Pose(state.T_world_base.R, state.T_world_base.p - owed))
