"""How noisy the tracks are, learnt from what the updates leave of them.

The tracker knows only the image's own noise. Plants sway, rotors shake a rolling shutter, and patches slide on a roof's
edge. Such errors last for several frames, while the filter takes each frame as independent. For errors with the
autocorrelation r from one frame to the next, n frames say as much as n (1 - r) / (1 + r) independent ones.
"""

import numpy as np

from pfslam_ros.core.arrays import Array, quantile

_PRIOR_FRAMES = 4.0  # a track has the others' noise until it has shown its own for this long
_MEMORY = 0.93  # of a track's sums, from frame to frame
_SHARED_GAIN = 0.15
_LARGEST_SQUARE = 9.0  # times what was expected; a wrong match says nothing of the noise
_STRAY = 9.2  # chi-square with two degrees of freedom, 99%
_MOST_CORRELATION = 0.95
_FEWEST_TRACKS, _USUAL_FRAMES = 8, 1000
# Residuals fall between gusts, but the errors that they cannot show remain. So each track's variance is at least this
# share of the last seconds' mean.
_FLOOR_SHARE, _FLOOR_GAIN = 0.5, 0.02
_FIRST_SIGMA = 0.001  # radians; young landmarks hide the noise, and the start must not trust them meanwhile
_LARGEST_SIGMA = 0.006  # radians; what is worse is no noise but a fault, and must fail the gate


class TrackNoise:
    """A landmark's own sums are in its row of the table."""

    def __init__(self) -> None:
        self.variance = 0.0  # of a typical track's residual along one axis, in rad²
        self.correlation = 0.0
        self._lasting_floor = _FIRST_SIGMA**2  # in rad²
        self.typical_factor = 1.0  # in the last frame
        self.usual_factor, self._frames = 1.0, 0  # its mean over the last minute or so

    def factors(self, table: Array, slots: Array, whitening: Array) -> Array:
        """By how much each track's standard deviation exceeds the tracker's."""
        own = (table["squares"][slots] + _PRIOR_FRAMES * self.variance) / (table["frames"][slots] + _PRIOR_FRAMES)
        factors = self._factors(own, whitening)
        self.typical_factor = quantile(factors) if len(factors) else 1.0
        return factors

    def strays(self, table: Array, slots: Array, whitening: Array) -> Array:
        """The tracks whose last residual was far beyond the others'. The whitening is the tracker's.

        A slow mover's residual grows smoothly, so its own noise and the allowance for lasting errors would keep pace.
        """
        usual = np.maximum(self.variance, _variances(whitening))
        return (table["residual"][slots] ** 2).sum(axis=1) > _STRAY * usual

    def factors_of_new(self, whitening: Array) -> Array:
        return self._factors(self.variance, whitening)

    def _factors(self, variances: Array | float, whitening: Array) -> Array:
        lasting = np.clip(variances * self._frames_alike, self._lasting_floor, _LARGEST_SIGMA**2)
        return np.sqrt(np.maximum(1.0, lasting / _variances(whitening)))

    @property
    def _frames_alike(self) -> float:
        return (1 + self.correlation) / (1 - self.correlation)

    def learn(self, table: Array, slots: Array, whitening: Array, residuals: Array) -> None:
        """The residuals are whitened by that whitening."""
        if len(slots) < _FEWEST_TRACKS:
            return
        self._frames = min(self._frames + 1, _USUAL_FRAMES)
        self.usual_factor += (self.typical_factor - self.usual_factor) / self._frames
        expected = _variances(whitening)
        sizes = (residuals**2).sum(axis=1) / 2
        angles = residuals * np.sqrt(expected * np.minimum(1.0, _LARGEST_SQUARE / (sizes + 1e-12)))[:, None]
        squares, known = (angles**2).sum(axis=1) / 2, table["frames"][slots] > 2
        if known.sum() >= _FEWEST_TRACKS:  # a young landmark takes up most of its error itself
            now, before = angles[known], table["residual"][slots[known]]
            changes, sums = (quantile(((now + sign * before) ** 2).sum(axis=1)) for sign in (-1, 1))
            correlation = min(max((sums - changes) / (sums + changes + 1e-30), 0.0), _MOST_CORRELATION)
            self.correlation += _SHARED_GAIN * (correlation - self.correlation)
        typical = quantile(squares[known] if known.sum() >= _FEWEST_TRACKS else squares) / np.log(2)
        self.variance += _SHARED_GAIN * (typical - self.variance)
        floor = _FLOOR_SHARE * min(self.variance * self._frames_alike, (_LARGEST_SIGMA / 2) ** 2)
        self._lasting_floor += _FLOOR_GAIN * (floor - self._lasting_floor)
        table["squares"][slots] = _MEMORY * table["squares"][slots] + squares
        table["frames"][slots], table["residual"][slots] = _MEMORY * table["frames"][slots] + 1, angles


def _variances(whitening: Array) -> Array:
    return 2 / (whitening**2).sum(axis=(1, 2))
