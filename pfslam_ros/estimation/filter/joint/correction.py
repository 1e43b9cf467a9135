"""How a joint particle's mean and covariance move together."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.filter.joint.algebra import sparse_product, stretched_plus_pairs
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.filter.navigation import ACCEL_BIAS, ACCEL_MODEL

_LARGEST_FACTOR = 2.5
_TILT = slice(0, 2)
_ACCEL_ERRORS = np.r_[ACCEL_BIAS, ACCEL_MODEL]


class Correction:
    """A state moved by an error vector, with the linear map T that carries errors from the old state to the new.

    Over the scale s, the IMU's equation is linear: p"/s = a/s - bias/s - g tilt/s. So a step is taken, and the
    covariance is held, in 1/s and in the lengths, accelerometer bias and tilt over s. A plain Kalman filter keeps its
    covariance while the mean moves, and comes to believe that images have measured heading and scale.
    T = diag(stretch) + shift @ reading.
    """

    def __init__(self, before: JointState, error: Array, covariance: Array, p_imu_cam: Array) -> None:
        centre = before.p_world_anchors[0]
        self._reading = np.eye(4, before.size)
        self._reading[3] = before.scale_reading(covariance)

        directions = before.unobservable_subspace(centre, p_imu_cam)
        enlarged = float(self._reading[3] @ error)
        self.scale_factor = factor = 1 / min(max(1 - enlarged, 1 / _LARGEST_FACTOR), _LARGEST_FACTOR)
        rest = error - enlarged * directions[:, 3]
        rest[_ACCEL_ERRORS] *= factor
        rest += directions[:, _TILT] @ ((factor - 1) * rest[_TILT])
        self.state = before.plus(rest).scaled(factor, centre, p_imu_cam)

        self._stretch = before.stretch(factor)
        self._stretch[_ACCEL_ERRORS] = factor
        after = self.state.unobservable_subspace(centre, p_imu_cam)
        after[:, 3] += after[:, _TILT] @ rest[_TILT]
        after[_ACCEL_ERRORS, 3] += rest[_ACCEL_ERRORS]
        self._shift = after * [factor, factor, 1.0, factor] - self._stretch[:, None] * directions

    def pull_back(self, jacobian: Array) -> Array:
        """A Jacobian at the new state, as one in the errors of the old."""
        return jacobian * self._stretch + (jacobian @ self._shift) @ self._reading

    def carry(self, covariance: Array) -> Array:
        """T @ covariance @ T.T"""
        read, shift = sparse_product(self._reading, covariance), np.ascontiguousarray(self._shift.T)
        half = read * self._stretch + (read @ self._reading.T / 2) @ shift
        return stretched_plus_pairs(covariance, self._stretch, half, shift)
