"""The drift of the filter's frame between any two times.

The filter's covariance does not give it: that is relative to the start, and shrinks on a return flight as the scale
error cancels.
"""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import YAW

_VELOCITY_ERROR_LASTS = 3.0  # the velocity error's correlation time, in seconds


class Drift:
    """Accumulates variances of position (per axis) and heading. Their increase over an interval is its drift.

    A velocity error of variance σ² and correlation time τ integrates to a random walk of 2 σ² τ per second.
    """

    def __init__(self) -> None:
        self.variances: Array = np.zeros(2)
        self._last: Estimate | None = None

    def follow(self, estimate: Estimate, unbroken: bool) -> None:
        last, self._last = self._last, estimate
        if last is None:
            return
        if unbroken:
            seconds = (estimate.stamp_ns - last.stamp_ns) * 1e-9
            position = 2 * _VELOCITY_ERROR_LASTS * estimate.own_velocity_sigma**2 / 3 * seconds
        else:
            position = abs(estimate.position_sigma**2 - last.position_sigma**2) / 3
        heading = max(0.0, estimate.covariance[YAW, YAW] - last.covariance[YAW, YAW])
        self.variances = self.variances + np.array([position, heading])
