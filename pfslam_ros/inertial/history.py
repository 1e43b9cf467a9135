"""A vector over the last half minute."""

from bisect import bisect_left, bisect_right

import numpy as np

from pfslam_ros.arrays import Array

_KEPT_NS = 30_000_000_000


class History:
    def __init__(self) -> None:
        self.stamps_ns: list[int] = []
        self.values: list[Array] = []

    def add(self, stamp_ns: int, value: Array) -> None:
        """Stamps must rise."""
        self.stamps_ns.append(stamp_ns)
        self.values.append(value)
        if stamp_ns - self.stamps_ns[0] > 1.2 * _KEPT_NS:
            old = bisect_left(self.stamps_ns, stamp_ns - _KEPT_NS)
            del self.stamps_ns[:old], self.values[:old]

    def since(self, stamp_ns: int) -> tuple[Array, Array]:
        first = bisect_left(self.stamps_ns, stamp_ns)
        return np.array(self.stamps_ns[first:], np.int64), np.array(self.values[first:])

    def around(self, stamp_ns: int) -> tuple[int, int, float]:
        """The entries on either side, and the share of the way between them. Past the ends, the end twice."""
        after = bisect_right(self.stamps_ns, stamp_ns)
        before, after = max(after - 1, 0), min(after, len(self.stamps_ns) - 1)
        span_ns = self.stamps_ns[after] - self.stamps_ns[before]
        return before, after, (stamp_ns - self.stamps_ns[before]) / span_ns if span_ns else 0.0

    def at(self, stamp_ns: int) -> Array:
        before, after, share = self.around(stamp_ns)
        return self.values[before] + share * (self.values[after] - self.values[before])

    def slope(self, stamp_ns: int, reach_ns: int) -> Array:
        """Per second, over as much of that reach to either side as there is."""
        start_ns, end_ns = max(stamp_ns - reach_ns, self.stamps_ns[0]), min(stamp_ns + reach_ns, self.stamps_ns[-1])
        return (self.at(end_ns) - self.at(start_ns)) * (1e9 / max(end_ns - start_ns, 1))
