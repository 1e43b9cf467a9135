"""How much the IMU is shaken, and whether it lies still."""

from dataclasses import dataclass, field

import numpy as np

from pfslam_ros.core.arrays import Array, quantile

# Most of the rotors' shaking cancels when it is integrated. This share of it is taken for white noise.
_AS_NOISE = np.repeat([0.05, 0.1], 3)
_CLIPPED_FACTOR = 20.0  # on the noise, times the share of clipped samples
_LEAST_CLIP = np.repeat([2.0, 11.0], 3)  # no IMU's range ends lower
_FLOOR_SHARE = 0.8  # the estimate scatters, and should not outbid a stated density that is right
_REACH = 4  # samples to either side, in the mean that stands for the vehicle's own motion
_PARTS = 5
# At rest, the spread of the samples and that of their means over a fifth of the window: gyro, accelerometer.
_STILL_SAMPLES, _STILL_MEANS = np.repeat([0.03, 0.25], 3), np.repeat([0.002, 0.025], 3)


@dataclass(frozen=True)
class Vibration:
    sigmas: Array = field(default_factory=lambda: np.zeros(6))  # from sample to sample
    density: Array = field(default_factory=lambda: np.zeros(6))
    clipped: float = 0.0  # share of the samples
    still: bool = False


def measure_vibration(stamps_ns: Array, readings: Array, with_white_noise: bool) -> Vibration:
    """Over readings (n, 6) of about a second."""
    if len(readings) < 4 * _PARTS:
        return Vibration()
    sums = np.cumsum(readings, axis=0)
    sigmas = (
        readings[_REACH + 1 : -_REACH] - (sums[2 * _REACH + 1 :] - sums[: -2 * _REACH - 1]) / (2 * _REACH + 1)
    ).std(axis=0)
    sigmas = np.repeat([np.sqrt(np.mean(part**2)) for part in (sigmas[:3], sigmas[3:])], 3)
    clipped = _clipped_share(np.abs(readings))
    step = quantile(np.diff(stamps_ns)) * 1e-9
    still = (sigmas < _STILL_SAMPLES).all() and (_spread_of_means(readings) < _STILL_MEANS).all()
    from_vibration = _AS_NOISE * sigmas * (1 + _CLIPPED_FACTOR * clipped)
    return Vibration(
        sigmas,
        np.maximum(_white_sigmas(readings) if with_white_noise else 0.0, from_vibration) * np.sqrt(step),
        clipped,
        bool(still),
    )


def _spread_of_means(readings: Array) -> Array:
    return np.std([part.mean(axis=0) for part in np.array_split(readings, _PARTS)], axis=0)


def _clipped_share(sizes: Array) -> float:
    if not (high := sizes > _LEAST_CLIP).any():
        return 0.0
    at_limit = high & (sizes == sizes.max(axis=0))
    return float(at_limit[:, (at_limit.sum(axis=0) > 2) & (at_limit.mean(axis=0) < 0.9)].any(axis=1).mean())


def _white_sigmas(readings: Array) -> Array:
    """The floor of the spectrum, under the rotors' peaks and the vehicle's own motion."""
    window = np.hanning(len(readings))[:, None]
    power = np.abs(np.fft.rfft((readings - readings.mean(axis=0)) * window, axis=0)[2:]) ** 2 / (window**2).sum()
    # White noise leaves a tenth of the bins under 0.105 of its variance.
    floors = [quantile(part, 0.1) / 0.105 for part in (power[:, :3], power[:, 3:])]
    return _FLOOR_SHARE * np.sqrt(np.repeat(floors, 3))
