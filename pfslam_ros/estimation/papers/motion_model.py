"""Moving sampled poses by the IMU (paper 1, equation 2) or by the wheels (paper 3, equation 25)."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.rotations import exp, heading_part
from pfslam_ros.core.samples import GRAVITY_WORLD
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.inertial.preintegration import Preintegrated
from pfslam_ros.estimation.papers.poses import Poses, small_log
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import ACCEL_BIAS, GYRO_BIAS, NAV_SIZE, NavState, propagate

# A particle's attitude is the IMU's own estimate plus a Gauss-Markov deviation with this time constant.
_DEVIATION_SECONDS = 2.0
_BIAS_SECONDS = 2.0


class MotionModel:
    def __init__(self, settings: Settings, start: Estimate, last_piece: Preintegrated) -> None:
        self._bias = start.nav.bias
        self._noise = np.repeat([settings.attitude_noise, settings.position_noise, settings.velocity_noise], 3) ** 2
        # The particles do not estimate the biases, so their initial uncertainty is added to the process noise.
        self._noise[:3] += _BIAS_SECONDS * start.covariance.diagonal()[GYRO_BIAS]
        self._noise[6:] += _BIAS_SECONDS * start.covariance.diagonal()[ACCEL_BIAS]
        self._R_world_reference: Array | None = None
        if last_piece.end_orientation.any():
            # The IMU's world frame differs from the map by a rotation about the vertical.
            self._R_world_reference = heading_part(start.nav.R_world_imu @ last_piece.end_orientation.T)

    def advance(self, poses: Poses, motion: Motion) -> Poses:
        """Propagate the poses through the motion, without process noise."""
        for piece in motion:
            R, dt = poses.R_world_imu, piece.seconds
            R_start_end, delta_p, delta_v = piece.corrected(self._bias)
            p, v, R_end = poses.p_world_imu + R @ delta_p, R @ delta_v, R @ R_start_end
            if not piece.wheels:
                p, v = p + poses.v_world * dt + GRAVITY_WORLD * dt**2 / 2, v + poses.v_world + GRAVITY_WORLD * dt
            if self._R_world_reference is not None and piece.end_orientation.any():
                measured = self._R_world_reference @ piece.end_orientation
                R_end = exp(small_log(R_end @ measured.T) * np.exp(-dt / _DEVIATION_SECONDS)) @ measured
            poses = Poses(R_end, p, v)
        return poses

    def covariance(self, R_world_imu: Array, motion: Motion) -> Array:
        """Return the process noise Q (9, 9) over the motion, for a vehicle that starts at this attitude."""
        nav, covariance = (
            NavState(R_world_imu, np.zeros(3), np.zeros(3), self._bias, 0.0, np.zeros(3)),
            np.zeros((NAV_SIZE, NAV_SIZE)),
        )
        for piece in motion:
            nav = propagate(nav, covariance, piece)
            covariance[:9, :9] += np.diag(0 * self._noise if piece.wheels else self._noise * piece.seconds)
        return covariance[:9, :9]
