"""Whether the vehicle stands on the ground."""

import numpy as np

from pfslam_ros.core.arrays import Array, pair_ids, quantile

_FEWEST_POINTS = 6
_STILL_IMAGE = 0.001  # radians
_WATCH_NS = 400_000_000
_FASTEST_WHEN_BLIND = 0.5  # m/s


class StillImage:
    def __init__(self) -> None:
        self._watched: tuple[int, Array] | None = None
        self._still = False

    def update(self, stamp_ns: int, points: Array) -> bool:
        """Whether the points have stood for a while."""
        since_ns, before = self._watched = self._watched or (stamp_ns, points)
        last, now = pair_ids(before, points)
        steps = np.linalg.norm(points["ray"][now] - before["ray"][last], axis=1)
        still = len(steps) >= _FEWEST_POINTS and quantile(steps) < _STILL_IMAGE
        if stamp_ns - since_ns >= _WATCH_NS or not still:
            self._watched, self._still = (stamp_ns, points), still
        return self._still


class RestDetector:
    """To an IMU a smooth cruise is rest too. So the image must be still, or a blind vehicle must have stopped."""

    def __init__(self) -> None:
        self.at_rest, self._image = False, StillImage()

    def update(self, stamp_ns: int, imu_still: bool, points: Array, speed: float) -> bool:
        stopped = len(points) < _FEWEST_POINTS and speed < _FASTEST_WHEN_BLIND
        self.at_rest = bool((self._image.update(stamp_ns, points) or stopped) and imu_still)
        return self.at_rest
