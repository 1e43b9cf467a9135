"""Whether the vehicle stands on the ground."""

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.features.frame import pair_ids

_FEWEST_POINTS = 6
_STILL_IMAGE = 0.001  # radians
_WATCH_NS = 400_000_000
_FASTEST_WHEN_BLIND = 0.5  # m/s


class RestDetector:
    """To an IMU a smooth cruise is rest too. So the image must be still, or a blind vehicle must have stopped."""

    def __init__(self) -> None:
        self.at_rest = False
        self._watched: tuple[int, Array] | None = None

    def update(self, stamp_ns: int, imu_still: bool, points: Array, speed: float) -> bool:
        if not imu_still:
            self._watched, self.at_rest = None, False
            return False
        since_ns, before = self._watched = self._watched or (stamp_ns, points)
        last, now = pair_ids(before, points)
        if len(now) < _FEWEST_POINTS:
            still = len(points) < _FEWEST_POINTS and speed < _FASTEST_WHEN_BLIND
        else:
            still = bool(np.median(np.linalg.norm(points["ray"][now] - before["ray"][last], axis=1)) < _STILL_IMAGE)
        if stamp_ns - since_ns >= _WATCH_NS or not still:
            self._watched, self.at_rest = (stamp_ns, points), still
        return self.at_rest
