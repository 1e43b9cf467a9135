"""A steady wind with gusts."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from pfslam_ros.core.arrays import Array


@dataclass(frozen=True)
class Wind:
    """The gusts are a first-order Gauss-Markov process on each axis, as strong on the ground as aloft."""

    mean_speed: float = 3.0  # m/s, from a random direction
    gust_rms: tuple[float, float, float] = (1.5, 1.5, 0.75)  # m/s
    correlation_time: float = 4.0  # seconds

    def velocities_world(self, count: int, step: float, rng: np.random.Generator) -> Array:
        direction, kept = rng.uniform(0, 2 * np.pi), np.exp(-step / self.correlation_time)
        shocks = rng.standard_normal((count, 3))
        shocks[1:] *= np.sqrt(1 - kept**2)
        gusts = lfilter([1.0], [1.0, -kept], shocks, axis=0) * self.gust_rms
        return gusts + self.mean_speed * np.array([np.cos(direction), np.sin(direction), 0.0])
