"""The vibration of four unbalanced rotors, at the frequencies and sizes that Pixhawks log."""

from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array

_ROTORS, _TRIM = 4, 0.025  # their speeds differ by this sigma, to balance the vehicle
_THROTTLE_HERTZ, _THROTTLE_WAVES = (0.05, 0.4), 6


@dataclass(frozen=True)
class Rotors:
    amplitudes: tuple[float, float] = (0.06, 2.5)  # rad/s and m/s², of a single sine with the same power
    hertz: tuple[float, float] = (60.0, 110.0)  # the range from which a flight's mean speed is drawn
    wander: float = 3.0  # the sigma in Hz by which the throttle moves it

    def vibration(self, t: Array, rng: np.random.Generator) -> Array:
        """Return what gyro and accelerometer feel (n, 6). Nothing filters it, so slow sampling aliases it."""
        rates = 2 * np.pi * rng.uniform(*_THROTTLE_HERTZ, _THROTTLE_WAVES)
        throttle = np.sin(np.outer(t, rates) + rng.uniform(0, 2 * np.pi, _THROTTLE_WAVES)) / rates
        turns = rng.uniform(*self.hertz) * t + self.wander * np.sqrt(2 / _THROTTLE_WAVES) * throttle.sum(axis=1)
        imbalances = np.exp(2j * np.pi * np.outer(turns, rng.normal(1, _TRIM, _ROTORS)))
        couplings = np.exp(2j * np.pi * rng.random((_ROTORS, 6))) / np.sqrt(_ROTORS)
        return np.repeat(self.amplitudes, 3) * (imbalances @ couplings).real
