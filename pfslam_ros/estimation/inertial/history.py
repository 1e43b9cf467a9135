"""A vector over the last half minute."""

from bisect import bisect_left, bisect_right

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.small import eliminate

_KEPT_NS = 30_000_000_000
_LONGEST_REACH_NS = 45_000_000
_RIDGE = 0.0, 1e-4, 1e-3, 1e-3  # keeps entries that came in a bunch from bending the curve


class History:
    def __init__(self) -> None:
        self.stamps_ns: list[int] = []
        self._stamps_ns, self._values = np.zeros(0, np.int64), np.zeros(0)  # with room for more

    @property
    def values(self) -> Array:
        return self._values[: len(self.stamps_ns)]

    def add(self, stamp_ns: int, value: Array | tuple[float, ...]) -> None:
        """Stamps must rise."""
        if len(self.stamps_ns) == len(self._values):
            self._make_room(stamp_ns - _KEPT_NS, np.shape(value))
        count = len(self.stamps_ns)
        self._stamps_ns[count], self._values[count] = stamp_ns, value
        self.stamps_ns.append(stamp_ns)

    def since(self, stamp_ns: int) -> tuple[Array, Array]:
        kept = slice(bisect_left(self.stamps_ns, stamp_ns), len(self.stamps_ns))
        return self._stamps_ns[kept], self._values[kept]

    def _make_room(self, oldest_ns: int, shape: tuple[int, ...]) -> None:
        stamps_ns, values = self.since(oldest_ns)
        room = len(stamps_ns) // 4 + 16
        self._stamps_ns = np.concatenate([stamps_ns, np.zeros(room, np.int64)])
        self._values = np.concatenate([values.reshape(-1, *shape), np.zeros((room, *shape))])
        self.stamps_ns = stamps_ns.tolist()

    def around(self, stamp_ns: int) -> tuple[int, int, float]:
        """The entries on either side, and the share of the way between them. Past the ends, the end twice."""
        after = bisect_right(self.stamps_ns, stamp_ns)
        before, after = max(after - 1, 0), min(after, len(self.stamps_ns) - 1)
        span_ns = self.stamps_ns[after] - self.stamps_ns[before]
        return before, after, (stamp_ns - self.stamps_ns[before]) / span_ns if span_ns else 0.0

    def at(self, stamp_ns: int) -> Array:
        before, after, share = self.around(stamp_ns)
        return self._values[before] + share * (self._values[after] - self._values[before])

    def slope(self, stamp_ns: int, reach_ns: int) -> Array:
        """Per second, over as much of that reach to either side as there is."""
        start_ns, end_ns = max(stamp_ns - reach_ns, self.stamps_ns[0]), min(stamp_ns + reach_ns, self.stamps_ns[-1])
        return (self.at(end_ns) - self.at(start_ns)) * (1e9 / max(end_ns - start_ns, 1))

    def reach_ns(self, least_ns: int) -> int:
        """Half the width of a window with two entries on either side of its centre, and at least `least_ns`."""
        last = self.stamps_ns[-9:]
        return min(max(least_ns, 2 * (last[-1] - last[0]) // max(len(last) - 1, 1)), _LONGEST_REACH_NS)

    def value_and_slope(self, stamp_ns: int, reach_ns: int) -> tuple[Array, Array]:
        """Of a cubic through the entries within reach. A straight line would flatten a tremor of a few hertz."""
        near = slice(
            bisect_left(self.stamps_ns, stamp_ns - reach_ns), bisect_right(self.stamps_ns, stamp_ns + reach_ns)
        )
        x = (self._stamps_ns[near] - stamp_ns) / reach_ns
        if len(x) < 3 or x[0] > -0.2 or x[-1] < 0.2:
            return self.at(stamp_ns), np.zeros_like(self._values[0])
        terms = _cubic(x, self._values[near])
        return terms[0], terms[1] * (1e9 / reach_ns)


@kernel
def _cubic(x: Floats1, values: Floats2) -> Array:
    """The coefficients (4, columns), by least squares."""
    normal = np.zeros((4, 4 + values.shape[1]))
    for i in range(4):
        normal[i, i] = _RIDGE[i]
        for n in range(len(x)):
            for j in range(normal.shape[1]):
                normal[i, j] += x[n] ** i * (x[n] ** j if j < 4 else values[n, j - 4])
    eliminate(normal)
    return normal[:, 4:].copy()
