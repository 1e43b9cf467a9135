"""How far the filter's frame may have drifted between any two moments.

The covariance cannot tell: it is relative to the start, and shrinks on the way home as the scale error cancels.
"""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.rotations import skew
from pfslam_ros.estimation.filter.estimate import Estimate
from pfslam_ros.estimation.filter.navigation import ROTATION, VELOCITY, YAW

_VELOCITY_ERROR_LASTS = 3.0  # seconds


class Drift:
    """Variances that only grow, of the position along one axis and of the heading. Their differences are the drift."""

    def __init__(self) -> None:
        self.variances: Array = np.zeros(2)
        self._last: Estimate | None = None

    def follow(self, estimate: Estimate, unbroken: bool) -> None:
        last, self._last = self._last, estimate
        if last is None:
            return
        if unbroken:
            seconds = (estimate.stamp_ns - last.stamp_ns) * 1e-9
            position = 2 * _VELOCITY_ERROR_LASTS * _own_velocity_variance(estimate) * seconds
        else:
            position = abs(estimate.position_sigma**2 - last.position_sigma**2) / 3
        heading = max(0.0, estimate.covariance[YAW, YAW] - last.covariance[YAW, YAW])
        self.variances = self.variances + np.array([position, heading])


def _own_velocity_variance(estimate: Estimate) -> float:
    """Along one axis, without the part that is only an error of heading."""
    by_error = np.zeros((3, len(estimate.covariance)))
    by_error[:, VELOCITY], by_error[:, ROTATION] = np.eye(3), skew(estimate.nav.v_world)
    return float(((by_error @ estimate.covariance) * by_error).sum()) / 3
