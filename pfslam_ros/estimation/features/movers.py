"""Separates the ground from a large moving object with two homographies, while the filter's scale is unknown.

An IMU cannot tell the ground from an object at constant velocity. The group of points that is spread more widely, or
that moves much less, is taken for the ground.
"""

import cv2
import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.rotations import unit
from pfslam_ros.core.tables import among, pair_ids

_FEWEST_POINTS = 8
_ON_THE_PLANE, _OFF_THE_PLANE = 0.0012, 0.003  # radians
_STILLER = 0.3  # a hover over the ground is likelier than a flight in step with a mover
_STILL_BONUS = 3.0


class MoverWatch:
    def __init__(self) -> None:
        self._moving_ids = np.zeros(0, np.uint32)

    def moving(self, before: Array, now: Array, R_now_before: Array, may_find_new: bool, shake: float) -> Array:
        """Which points of `now` (FEATURE rows) are on a mover. Once found, it is followed while it stays in view."""
        known = among(now["id"], self._moving_ids)
        if may_find_new or known.sum() >= _FEWEST_POINTS:
            last, paired = pair_ids(before, now)
            ahead = np.minimum(before["ray"][last, 2], now["ray"][paired, 2]) > 0.2
            last, paired = last[ahead], paired[ahead]
            known[paired] |= _on_a_mover(before["ray"][last], now["ray"][paired], known[paired], R_now_before, shake)
        self._moving_ids = now["id"][known]
        return known


def _on_a_mover(before: Array, now: Array, known: Array, R_now_before: Array, shake: float) -> Array:
    none, on = np.zeros(len(now), bool), float(np.hypot(_ON_THE_PLANE, 3 * shake))
    off = on * _OFF_THE_PLANE / _ON_THE_PLANE
    if (first := _misses_of_a_plane(before, now, ~none, on)) is None:
        return none
    if (second := _misses_of_a_plane(before, now, first > off, on)) is None:
        return none
    groups = [(own < on) & (other > off) for own, other in ((first, second), (second, first))]
    if min(group.sum() for group in groups) < _FEWEST_POINTS:
        return none
    if known.sum() >= _FEWEST_POINTS:
        mover = max(groups, key=lambda group: known[group].mean())
        return mover if known[mover].mean() > 0.5 else none
    flows = [np.median(np.linalg.norm(now[group] - before[group] @ R_now_before.T, axis=1)) for group in groups]
    extents = [
        np.sqrt(np.linalg.det(np.cov(now[group, :2].T)) + 1e-12) * (_STILL_BONUS if flow < _STILLER * max(flows) else 1)
        for group, flow in zip(groups, flows, strict=True)
    ]
    return groups[int(np.argmin(extents))]


def _misses_of_a_plane(before: Array, now: Array, which: Array, tolerance: float) -> Array | None:
    """How far each pair is from the homography that most of the chosen ones follow."""
    if which.sum() < _FEWEST_POINTS:
        return None
    planes = (rays[which, :2] / rays[which, 2:] for rays in (before, now))
    homography, _ = cv2.findHomography(*planes, cv2.RANSAC, tolerance, maxIters=150)
    return None if homography is None else np.linalg.norm(unit(before @ homography.T) - now, axis=1)
