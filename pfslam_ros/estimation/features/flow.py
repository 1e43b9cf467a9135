"""How far the tracks move between two images, and how much of that is not the camera's doing."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.tables import pair_ids, quantile

_FEWEST_POINTS = 12


def flow_and_flutter(before: Array, now: Array) -> tuple[float, float]:
    """Return the points' median motion in radians, and what a plane's flow leaves. With too few, they are inf and 0."""
    last, paired = pair_ids(before, now)
    if len(paired) < _FEWEST_POINTS:
        return np.inf, 0.0
    rays = now["ray"][paired]
    flow, terms = rays - before["ray"][last], np.hstack([rays, rays[:, :2] * rays[:, :1]])
    left = flow - terms @ np.linalg.lstsq(terms, flow, rcond=None)[0]
    return quantile(np.linalg.norm(flow, axis=1)), quantile(np.linalg.norm(left, axis=1))
