"""The estimate as REP 105 wants it: for the vehicle's base, and smooth in the `odom` frame."""

from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import skew
from pfslam_ros.estimation.filter.estimate import Estimate
from pfslam_ros.estimation.filter.navigation import GYRO_BIAS, NAV_SIZE, POSITION, ROTATION, VELOCITY

# How fast (m/s) the filter's corrections may move the vehicle in `odom`. The rest of a jump moves `odom` in `map`.
_MOST_CORRECTION_SPEED = 0.5
_GYRO_READING_SIGMA = 0.02  # rad/s, of one sample under vibration


@dataclass(frozen=True)
class BaseState:
    """Covariances are in ROS's order: linear x, y, z, then angular x, y, z."""

    T_world_base: Pose
    pose_covariance: Array
    velocity_base: Array
    angular_velocity_base: Array
    twist_covariance: Array


def base_state(estimate: Estimate, T_imu_base: Pose) -> BaseState:
    nav, T_world_base = estimate.nav, estimate.T_world_imu @ T_imu_base
    R_base_imu, R_base_world = T_imu_base.R.T, T_world_base.R.T
    by_error = np.zeros((12, NAV_SIZE))
    by_error[0:3, POSITION], by_error[0:3, ROTATION] = np.eye(3), -skew(nav.R_world_imu @ T_imu_base.p)
    by_error[3:6, ROTATION] = np.eye(3)
    by_error[6:9, VELOCITY], by_error[6:9, ROTATION] = R_base_world, R_base_world @ skew(nav.v_world)
    by_error[6:9, GYRO_BIAS], by_error[9:12, GYRO_BIAS] = R_base_imu @ skew(T_imu_base.p), -R_base_imu
    covariance = by_error @ estimate.covariance @ by_error.T
    covariance += _GYRO_READING_SIGMA**2 * by_error[:, GYRO_BIAS] @ by_error[:, GYRO_BIAS].T
    velocity = R_base_world @ nav.v_world + R_base_imu @ skew(nav.angular_velocity_imu) @ T_imu_base.p
    return BaseState(
        T_world_base, covariance[:6, :6], velocity, R_base_imu @ nav.angular_velocity_imu, covariance[6:, 6:]
    )


class OdomFrame:
    """`odom` is parallel to the filter's own frame, and shifted by the jumps that the estimate has made."""

    def __init__(self) -> None:
        self.p_world_odom = np.zeros(3)
        self._last: Estimate | None = None

    def follow(self, estimate: Estimate) -> None:
        last, self._last = self._last, estimate
        if last is None:
            return
        seconds = (estimate.stamp_ns - last.stamp_ns) * 1e-9
        flown = (last.nav.v_world + estimate.nav.v_world) / 2 * seconds
        jump = estimate.nav.p_world_imu - last.nav.p_world_imu - flown
        size, allowed = float(np.linalg.norm(jump)), _MOST_CORRECTION_SPEED * abs(seconds)
        if size > allowed:
            self.p_world_odom = self.p_world_odom + jump * (1 - allowed / size)
