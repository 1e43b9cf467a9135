"""The covariance that independent particles report.

Resampling collapses their spread, so it understates the error that they share, and the images do not reliably bound
that error. They therefore report the covariance of dead reckoning.
"""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.inertial.preintegration import Preintegrated
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import (
    ACCEL_BIAS,
    GYRO_BIAS,
    POSITION,
    ROTATION,
    VELOCITY,
    NavState,
    propagate,
)

# Gyro and accelerometer bias sigmas, for an IMU with its own orientation estimate and for one without. They apply
# unless initialisation has estimated the biases.
_GOOD_BIASES, _BARE_BIASES = (0.0, 0.02), (0.004, 0.08)
_SHARE_OF_MOTION = 0.02


class Drift:
    def __init__(self, start: Estimate, last_piece: Preintegrated) -> None:
        self._covariance, self._travelled = start.covariance.copy(), 0.0
        if not self._covariance[ACCEL_BIAS, ACCEL_BIAS].any():
            gyro, accel = _GOOD_BIASES if last_piece.end_orientation.any() else _BARE_BIASES
            self._covariance[GYRO_BIAS, GYRO_BIAS], self._covariance[ACCEL_BIAS, ACCEL_BIAS] = (
                gyro**2 * np.eye(3),
                accel**2 * np.eye(3),
            )

    def follow(self, nav: NavState, motion: Motion) -> None:
        for piece in motion:
            nav = propagate(nav, self._covariance, piece)
            self._travelled += float(np.linalg.norm(nav.v_world)) * piece.seconds
            if piece.end_orientation.any():
                self._covariance[ROTATION] = self._covariance[:, ROTATION] = 0.0

    def covariance(self, v_world: Array) -> Array:
        covariance = self._covariance.copy()
        for part, size in ((ROTATION, 1.0), (POSITION, self._travelled), (VELOCITY, np.linalg.norm(v_world))):
            covariance[part, part] += (_SHARE_OF_MOTION * size) ** 2 * np.eye(3)
        return covariance
