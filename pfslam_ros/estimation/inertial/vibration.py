"""The IMU's noise in flight: vibration, its aliasing and clipping. docs/filter.md has the model."""

from dataclasses import dataclass, field

import numpy as np

from pfslam_ros.core.arrays import Array, Dense2, Floats1, Floats2
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.tables import quantile

WINDOW_NS = 2_500_000_000
# The fifth difference of the twice integrated readings passes 3 to 7 Hz at the first lag, and 2 to 4 Hz at the second.
# That is above a vehicle's manoeuvres, and vibration that is aliased to there is about as dense at 0 Hz.
_LAGS, _DIFFERENCE = (0.08, 0.14), np.array([1.0, -5.0, 10.0, -10.0, 5.0, -1.0])
_WHITE_RESPONSE = 25 / 3  # that difference's variance under white noise of unit density, over the cubed lag
_UPPER_SHARE = 0.25  # of the variance; the rotors' speed wanders, so what is in the upper band may soon be lower
_MEMORIES = 0.8, 0.15  # seconds
_GYRO_PER_ACCEL = 0.05  # rad/s of vibration for each m/s², as Pixhawks' logs show it
_MANOEUVRES = 0.07  # m/s²/√Hz; below it, the bands hold mostly real changes of thrust
_DRAG_SECONDS, _DRAG_DENSITY = 0.5, 0.2  # the lag that drag allows; the density of its faster changes, in m/s²/√Hz
_THRUST_SECONDS = 3.0
_CLIPPED_SECONDS = 0.3  # the correlation time of the error that clipping leaves
_LEAST_CLIP = np.repeat([2.0, 11.0], 3)  # no IMU's range ends lower
_JITTER_RESPONSE = 0.674 * 6**0.5  # the median size of the second difference of white noise
_PARTS = 5
# At rest, the spread of the samples and that of their means over a fifth of a second: gyro, accelerometer.
_STILL_SAMPLES, _STILL_MEANS = np.repeat([0.03, 0.25], 3), np.repeat([0.002, 0.025], 3)


@dataclass(frozen=True)
class Vibration:
    sigmas: Array = field(default_factory=lambda: np.zeros(6))  # of the readings, about the vehicle's motion
    density: Array = field(default_factory=lambda: np.zeros(6))  # of the white noise that does the same harm
    clipped: float = 0.0  # share of the samples
    still: bool = False
    # The sigmas, about each axis, of the angle, rate and angular acceleration that the gyro does not resolve.
    tremor: Array = field(default_factory=lambda: np.zeros((3, 3)))
    rate: float = 0.0  # samples a second


def measure_vibration(stamps_ns: Array, readings: Array, smoothed_over: float) -> Vibration:
    """Measure the readings (n, 6) of the last WINDOW_NS. The camera's rate is smoothed over that many seconds."""
    t = (stamps_ns - stamps_ns[-1]) * 1e-9
    last = readings[t > -1.0]
    if len(last) < 2 * _PARTS:
        return Vibration()
    step = -t[0] / (len(t) - 1)
    sigmas, changes, spread_of_means = _spreads(last, max(1, round(smoothed_over / step / 2)))
    sigmas = np.r_[sigmas[:3], np.full(3, np.sqrt(sigmas[3:] @ sigmas[3:] / 3))]
    clipped = _clipped_share(np.abs(last)) if np.abs(last[:, 3:]).max() > _LEAST_CLIP[3] else 0.0
    density = _aliased_density(t, readings)
    # A stamp that is late lengthens one step and shortens the next.
    jitter = quantile(np.abs(np.diff(t, 2))) / _JITTER_RESPONSE
    density = np.hypot(density, (last[2:] - last[:-2]).std(axis=0) / 2 * jitter / np.sqrt(step))
    density[3:] = np.hypot(density[3:], clipped * sigmas[3:] * np.sqrt(_CLIPPED_SECONDS))
    still = (sigmas < _STILL_SAMPLES).all() and (spread_of_means < _STILL_MEANS).all()
    # The trapezoid rule misses dt² / 12 of the angular acceleration, and twice that near the Nyquist frequency.
    tremor = np.array([changes[:3] * step / 8, sigmas[:3], changes[:3] / step])
    return Vibration(sigmas, density, clipped, bool(still), tremor, 1 / step)


@kernel
def steadied(reading: Floats1, forces: Dense2, density: Floats1, seconds: float) -> Array:
    """Return the reading, smoothed across the thrust. `forces` has the smoothed and the mean force, and is updated.

    Across its thrust a drone feels only drag, which changes slowly. What changes faster there is aliased vibration.
    """
    noise, result = min(density[3], density[4], density[5]) ** 2, reading.copy()
    smooth, thrust, along, size = forces[0], forces[1], 0.0, 1e-9
    lag = _DRAG_SECONDS * (noise / (noise + _DRAG_DENSITY**2)) ** 2
    for k in range(3):
        smooth[k] += (reading[3 + k] - smooth[k]) * min(1.0, seconds / (lag + 1e-9))
        thrust[k] += (reading[3 + k] - thrust[k]) * min(1.0, seconds / _THRUST_SECONDS)
        along, size = along + thrust[k] * (reading[3 + k] - smooth[k]), size + thrust[k] ** 2
    for k in range(3):
        result[3 + k] = smooth[k] + thrust[k] * along / size
    return result


def _aliased_density(t: Array, readings: Array) -> Array:
    """Return each axis's noise density near 0 Hz, where it cannot be told from motion, from the bands just above."""
    (upper, lately), (lower, _) = (_band_power(t, readings, lag) for lag in _LAGS)
    # Manoeuvres reach into the lower band, but unlike vibration they do not show on every axis.
    lower = np.maximum(np.minimum(lower, upper)[3:], min(lower[3:].min(), 4 * upper[3:].min()))
    onset = max(1.0, lately[3:].sum() / (upper[3:].sum() + 1e-30))
    accel = onset * (_UPPER_SHARE * upper[3:] + (1 - _UPPER_SHARE) * lower)
    # In those bands a gyro shows mostly real turning, so its noise is bounded by that which the same rotors imply.
    power = accel.mean()
    gyro = np.minimum(upper[:3], _GYRO_PER_ACCEL**2 * power * (power / (power + _MANOEUVRES**2)) ** 2)
    return np.sqrt(np.concatenate([gyro, accel]))


@kernel
def _band_power(t: Floats1, readings: Floats2, longest_lag: float) -> Array:
    """Return each axis's squared noise density in the band, for each of the _MEMORIES."""
    lag = min(longest_lag, -t[0] / 5)
    count = int(-2 * t[0] / lag + 1e-6) + 1
    power, twice = np.zeros((2, 6)), np.empty(count)
    for k in range(6):
        n, once, so_far = 0, 0.0, 0.0
        for i in range(count):
            due = (i + 1 - count) * lag / 2
            while n < len(t) - 2 and t[n + 1] < due:
                dt = t[n + 1] - t[n]
                so_far += once * dt + (readings[n, k] / 3 + readings[n + 1, k] / 6) * dt**2
                once += (readings[n, k] + readings[n + 1, k]) / 2 * dt
                n += 1
            dt, slope = due - t[n], (readings[n + 1, k] - readings[n, k]) / (t[n + 1] - t[n])
            twice[i] = so_far + once * dt + (readings[n, k] / 2 + slope * dt / 6) * dt**2
        for m, memory in enumerate(_MEMORIES):
            total = weights = 0.0
            for i in range(10, count):
                difference, weight = 0.0, np.exp((i + 1 - count) * lag / 2 / memory)
                for j in range(6):
                    difference += _DIFFERENCE[j] * twice[i - 2 * j]
                total, weights = total + weight * difference**2, weights + weight
            power[m, k] = total / weights / (_WHITE_RESPONSE * lag**3)
    return power


@kernel
def _spreads(readings: Floats2, reach: int) -> tuple[Array, Array, Array]:
    """Return each axis's RMS about a moving mean, that of its steps, and that of its means over parts of the window."""
    count, spreads, sums = len(readings), np.zeros((3, 6)), np.zeros(len(readings) + 1)
    reach = min(reach, count // 4)
    for k in range(6):
        for n in range(count):
            sums[n + 1] = sums[n] + readings[n, k]
        for n in range(reach, count - reach):
            mean = (sums[n + reach + 1] - sums[n - reach]) / (2 * reach + 1)
            spreads[0, k] += (readings[n, k] - mean) ** 2 / (count - 2 * reach)
            spreads[1, k] += (readings[n + 1, k] - readings[n, k]) ** 2 / (count - 2 * reach)
        for part in range(_PARTS):
            first, end = part * count // _PARTS, (part + 1) * count // _PARTS
            spreads[2, k] += ((sums[end] - sums[first]) / (end - first) - sums[count] / count) ** 2 / _PARTS
        for i in range(3):
            spreads[i, k] = np.sqrt(spreads[i, k])
    return spreads[0], spreads[1], spreads[2]


def _clipped_share(sizes: Array) -> float:
    at_limit = (sizes > _LEAST_CLIP) & (sizes == sizes.max(axis=0))
    return float(at_limit[:, (at_limit.sum(axis=0) > 2) & (at_limit.mean(axis=0) < 0.9)].any(axis=1).mean())
