"""Adaptive estimation of the tracks' measurement noise from the residuals after each update.

The tracker's covariance covers only image noise. Swaying plants, rolling-shutter vibration and patches that slide on a
depth edge add errors that last several frames, while the filter treats frames as independent. With an autocorrelation r
between frames, n frames carry the information of n (1 - r) / (1 + r) independent ones.
"""

import numpy as np

from pfslam_ros.core.arrays import Array, Floats2, Floats3, Integers
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.small import row, set_column, store, times
from pfslam_ros.core.tables import quantile_in_kernel
from pfslam_ros.estimation.state.landmarks import LANDMARK, Landmarks, precision_of

_PRIOR_FRAMES = 4.0  # the weight, in frames, of the shared variance in each track's own estimate
_MEMORY = 0.93  # the forgetting factor of a track's sums, per frame
_SHARED_GAIN = 0.15
_LARGEST_SQUARE = 9.0  # clips a squared whitened residual, so that a wrong match does not inflate the noise
_STRAY = 9.2  # chi-square with two degrees of freedom, 99%
_MOST_CORRELATION = 0.95
_HIDDEN_MEMORY = 1.4  # an empirical exponent: each landmark absorbs the slowest part of its errors, which hides it
_FEWEST_TRACKS = 8
# Residuals fall between gusts, but the errors that leave no residual remain. Each track's variance is therefore at
# least this fraction of the recent mean.
_FLOOR_SHARE, _FLOOR_GAIN = 0.5, 0.02
_FIRST_SIGMA = 0.001  # radians; the initial noise floor, since new landmarks absorb their own residuals
_LARGEST_SIGMA = 0.006  # radians; a larger error is an outlier, and must fail the gate


class TrackNoise:
    """Holds what all tracks share. A landmark's own sums are in its row of the table."""

    def __init__(self) -> None:
        self.variance = 0.0  # of a typical track's residual along one axis, in rad²
        self.correlation = 0.0
        self._lasting_floor = _FIRST_SIGMA**2  # in rad²
        self.typical_factor = 1.0  # in the last frame

    def applied(self, table: Array, slots: Array, whitening: Array) -> tuple[Array, Array]:
        """Return the tracker's whitening, reduced to each track's learnt noise, and which tracks have strayed.

        A track has strayed if its last residual was far beyond the others'. A slow mover's residual grows smoothly,
        so its own noise estimate would keep pace, and the gate alone would never refuse it.
        """
        reduced, strays, self.typical_factor = _applied(table, slots, whitening, *self._shared)
        return reduced, strays

    def applied_to_new(self, whitening: Array) -> Array:
        return _applied(np.zeros(1, LANDMARK), np.zeros(len(whitening), int), whitening, *self._shared)[0]

    @property
    def _shared(self) -> tuple[float, float, float]:
        return self.variance, self._frames_alike, self._lasting_floor

    @property
    def _frames_alike(self) -> float:
        return ((1 + self.correlation) / (1 - self.correlation)) ** _HIDDEN_MEMORY

    def learn(self, table: Array, slots: Array, whitening: Array, residuals: Array) -> None:
        """Learn from an update's residuals, which are in the units of that whitening."""
        if len(slots) < _FEWEST_TRACKS:
            return
        typical, correlation = _learnt(table, slots, whitening, residuals, self.correlation)
        self.correlation += _SHARED_GAIN * (correlation - self.correlation)
        self.variance += _SHARED_GAIN * (typical - self.variance)
        floor = _FLOOR_SHARE * min(self.variance * self._frames_alike, (_LARGEST_SIGMA / 2) ** 2)
        self._lasting_floor += _FLOOR_GAIN * (floor - self._lasting_floor)


@kernel
def _applied(
    table: Landmarks, slots: Integers, whitening: Floats3, variance: float, frames_alike: float, floor: float
) -> tuple[Array, Array, float]:
    reduced, strays, factors = whitening.copy(), np.empty(len(slots), np.bool_), np.empty(len(slots))
    for n in range(len(slots)):
        landmark, stated = table[slots[n]], 2 / precision_of(whitening[n])
        own = (landmark.squares + _PRIOR_FRAMES * variance) / (landmark.frames + _PRIOR_FRAMES)
        factors[n] = np.sqrt(max(1.0, min(max(own * frames_alike, floor), _LARGEST_SIGMA**2) / stated))
        strays[n] = landmark.residual[0] ** 2 + landmark.residual[1] ** 2 > _STRAY * max(variance, stated)
        for k in range(2):
            store(reduced[n, k], 0, times(1 / factors[n], row(whitening[n], k)))
    return reduced, strays, quantile_in_kernel(factors, 0.5) if len(slots) else 1.0


@kernel
def _learnt(
    table: Landmarks, slots: Integers, whitening: Floats3, residuals: Floats2, correlation: float
) -> tuple[float, float]:
    """Update each landmark's sums, and return this frame's typical variance and autocorrelation.

    The sum and the difference of two successive residuals have variances in the ratio (1 + r) / (1 - r).
    """
    squares, of_known, known = np.empty(len(slots)), np.empty((3, len(slots))), 0
    for n in range(len(slots)):
        landmark, size = table[slots[n]], (residuals[n, 0] ** 2 + residuals[n, 1] ** 2) / 2
        to_angle = np.sqrt(2 / precision_of(whitening[n]) * min(1.0, _LARGEST_SQUARE / (size + 1e-12)))
        x, y, last = residuals[n, 0] * to_angle, residuals[n, 1] * to_angle, landmark.residual
        squares[n] = (x * x + y * y) / 2
        if landmark.frames > 2:  # a young landmark absorbs most of its own error
            change, total = (x - last[0]) ** 2 + (y - last[1]) ** 2, (x + last[0]) ** 2 + (y + last[1]) ** 2
            set_column(of_known, 0, known, (squares[n], change, total))
            known += 1
        landmark.squares, landmark.frames = _MEMORY * landmark.squares + squares[n], _MEMORY * landmark.frames + 1
        last[0], last[1] = x, y
    if known >= _FEWEST_TRACKS:
        change, total = quantile_in_kernel(of_known[1][:known], 0.5), quantile_in_kernel(of_known[2][:known], 0.5)
        correlation = min(max((total - change) / (total + change + 1e-30), 0.0), _MOST_CORRELATION)
        squares = of_known[0][:known]
    return quantile_in_kernel(squares, 0.5) / np.log(2), correlation
