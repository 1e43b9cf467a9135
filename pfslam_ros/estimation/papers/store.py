"""The two landmark stores of paper 1, section 3.5: what all particles share, and what each has for itself."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.papers.kernels import ROW

_MOST_BYTES = 250_000_000
_FEWEST_SLOTS, _MOST_SLOTS = 1000, 20_000


class LandmarkStore:
    """Stores the landmarks so that resampling copies none of them.

    A landmark's rows stay in the particle order of the generation that last wrote them. An ancestry table maps each
    current particle to its ancestor in every such generation.
    """

    def __init__(self, particles: int, descriptor_bytes: int) -> None:
        capacity = int(np.clip(_MOST_BYTES // (8 * ROW * particles), _FEWEST_SLOTS, _MOST_SLOTS))
        shared = [
            ("used", "?"),
            ("id", "u4"),
            ("descriptor", "u1", descriptor_bytes),
            ("grey", "f4"),
            ("R_world_ray", "f8", (3, 3)),  # z is the first ray
            ("place", "f8", 4),  # homogeneous, from the best particle; used to predict whether it is in view
            ("matched_at", "f8"),
        ]
        self.shared = np.zeros(capacity, shared)
        self._rows = np.zeros((capacity, particles, ROW))  # memory pages are committed only when first written
        self._generations = np.zeros(capacity, int)
        self._ancestors = np.arange(particles)[None]

    def read(self, slots: Array) -> Array:
        """A copy of the rows (slots, particles, ROW), in the present particles' order."""
        return self._rows[slots[:, None], self._ancestors[self._generations[slots]]]

    def read_particle(self, slots: Array, particle: int) -> Array:
        return self._rows[slots, self._ancestors[self._generations[slots], particle]]

    def write(self, slots: Array, rows: Array) -> None:
        self._rows[slots], self._generations[slots] = rows, len(self._ancestors) - 1

    def resample(self, parents: Array) -> None:
        used = self.shared["used"]
        alive, self._generations[used] = np.unique(self._generations[used], return_inverse=True)
        self._ancestors = np.vstack([self._ancestors[alive][:, parents], np.arange(len(parents))])

    def allocate(self, count: int) -> Array:
        """Reserve and return `count` slots. If too few are free, evict the landmarks unseen for longest."""
        slots = np.argsort(np.where(self.shared["used"], self.shared["matched_at"], -np.inf), kind="stable")[:count]
        self.shared["used"][slots] = True
        return slots
