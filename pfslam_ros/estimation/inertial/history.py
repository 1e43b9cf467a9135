"""A time series of vectors that covers the last 30 seconds."""

from bisect import bisect_left, bisect_right

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.small import eliminate

_KEPT_NS = 30_000_000_000
_LONGEST_REACH_NS = 80_000_000
_RIDGE = 0.0, 1e-4, 1e-3, 1e-3  # regularises the cubic fit where the stamps are bunched


class History:
    def __init__(self) -> None:
        self.stamps_ns: list[int] = []
        self._arrays = np.zeros(0, np.int64), np.zeros(0)  # stamps and values, with room for more
        self._pending: list[Array | tuple[float, ...]] = []  # values that are not in the array yet

    @property
    def values(self) -> Array:
        return self._filled()[1][: len(self.stamps_ns)]

    def add(self, stamp_ns: int, value: Array | tuple[float, ...]) -> None:
        """Stamps must rise. Values are copied to the array in batches, which costs less than one by one."""
        self.stamps_ns.append(stamp_ns)
        self._pending.append(value)
        if len(self.stamps_ns) > len(self._arrays[0]):
            self._make_room(stamp_ns - _KEPT_NS)

    def since(self, stamp_ns: int) -> tuple[Array, Array]:
        kept, (stamps_ns, values) = slice(bisect_left(self.stamps_ns, stamp_ns), len(self.stamps_ns)), self._filled()
        return stamps_ns[kept], values[kept]

    def _filled(self) -> tuple[Array, Array]:
        if self._pending:
            new = slice(len(self.stamps_ns) - len(self._pending), len(self.stamps_ns))
            self._arrays[0][new], self._arrays[1][new], self._pending = self.stamps_ns[new], self._pending, []
        return self._arrays

    def _make_room(self, oldest_ns: int) -> None:
        first, new, self._pending = bisect_left(self.stamps_ns, oldest_ns), np.array(self._pending), []
        old = self._arrays[1][: len(self.stamps_ns) - len(new)].reshape(-1, *new.shape[1:])
        self.stamps_ns = self.stamps_ns[first:]
        room = len(self.stamps_ns) // 4 + 16
        values = np.concatenate([old, new, np.zeros((room, *new.shape[1:]))])[first:]
        self._arrays = np.array(self.stamps_ns + [0] * room, np.int64), values

    def around(self, stamp_ns: int) -> tuple[int, int, float]:
        """Return the indices on either side and the interpolation fraction. Outside the range, both are the end's."""
        after = bisect_right(self.stamps_ns, stamp_ns)
        before, after = max(after - 1, 0), min(after, len(self.stamps_ns) - 1)
        span_ns = self.stamps_ns[after] - self.stamps_ns[before]
        return before, after, (stamp_ns - self.stamps_ns[before]) / span_ns if span_ns else 0.0

    def at(self, stamp_ns: int) -> Array:
        before, after, share = self.around(stamp_ns)
        values = self.values
        return values[before] + share * (values[after] - values[before])

    def slope(self, stamp_ns: int, reach_ns: int) -> Array:
        """Return the change per second, over as much of that reach to either side as the history covers."""
        start_ns, end_ns = max(stamp_ns - reach_ns, self.stamps_ns[0]), min(stamp_ns + reach_ns, self.stamps_ns[-1])
        return (self.at(end_ns) - self.at(start_ns)) * (1e9 / max(end_ns - start_ns, 1))

    def reach_ns(self, least_ns: int, entries: float) -> int:
        """Half the width of a window with so many entries on either side of its centre, and at least `least_ns`."""
        last = self.stamps_ns[-9:]
        return min(max(least_ns, int(entries * (last[-1] - last[0])) // max(len(last) - 1, 1)), _LONGEST_REACH_NS)

    def value_and_slope(self, stamp_ns: int, reach_ns: int) -> tuple[Array, Array]:
        """Fit a cubic to the entries within reach. A straight line would flatten a tremor of a few hertz."""
        near = slice(
            bisect_left(self.stamps_ns, stamp_ns - reach_ns), bisect_right(self.stamps_ns, stamp_ns + reach_ns)
        )
        stamps_ns, values = self._filled()
        x = (stamps_ns[near] - stamp_ns) / reach_ns
        if len(x) < 3 or x[0] > -0.2 or x[-1] < 0.2:
            return self.at(stamp_ns), np.zeros_like(values[0])
        terms = _cubic(x, values[near])
        return terms[0], terms[1] * (1e9 / reach_ns)


@kernel
def _cubic(x: Floats1, values: Floats2) -> Array:
    """The coefficients (4, columns), by least squares."""
    normal = np.zeros((4, 4 + values.shape[1]))
    for i in range(4):
        normal[i, i] = _RIDGE[i]
    for n in range(len(x)):
        powers = 1.0, x[n], x[n] * x[n], x[n] * x[n] * x[n]
        for i in range(4):
            for j in range(normal.shape[1]):
                normal[i, j] += powers[i] * (powers[j] if j < 4 else values[n, j - 4])
    eliminate(normal)
    return normal[:, 4:].copy()
