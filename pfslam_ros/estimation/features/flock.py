"""Choosing new points as a flock (Liu, Wang and Chen 2017, algorithm 1 and equations 14 and 15)."""

import numpy as np

from pfslam_ros.core.arrays import Array, Floats2
from pfslam_ros.core.compiled import kernel


@kernel
def select_flock(members: Floats2, candidates: Floats2, wanted: int, spacing: float, reach: float) -> Array:
    """Indices of up to `wanted` candidates, tried in order, that would hardly drift in the flock of `members`.

    Cohesion pulls a candidate towards the centre of all other points, and members closer than `spacing` push it
    away. Both are scaled to a threshold of one: the pull reaches it at `reach`, a single push at `spacing`.
    """
    flock = np.empty((len(members) + max(wanted, 0), 2))
    sum_x, sum_y = 0.0, 0.0
    for k in range(len(members)):
        flock[k, 0], flock[k, 1] = members[k, 0], members[k, 1]
        sum_x, sum_y = sum_x + members[k, 0], sum_y + members[k, 1]
    for k in range(len(candidates)):
        sum_x, sum_y = sum_x + candidates[k, 0], sum_y + candidates[k, 1]
    others = len(members) + len(candidates) - 1
    chosen, count = np.empty(max(wanted, 0), np.int64), 0
    for k in range(len(candidates)):
        if count >= wanted:
            break
        x, y = candidates[k, 0], candidates[k, 1]
        drift_x = ((sum_x - x) / others - x) / reach if others else 0.0
        drift_y = ((sum_y - y) / others - y) / reach if others else 0.0
        nearest = spacing
        for j in range(len(members) + count):
            dx, dy = x - flock[j, 0], y - flock[j, 1]
            if dx * dx + dy * dy < spacing * spacing:
                distance = np.sqrt(dx * dx + dy * dy) + 1e-9
                drift_x, drift_y = drift_x + spacing * dx / distance**2, drift_y + spacing * dy / distance**2
                nearest = min(nearest, distance)
        # Pushes from opposite sides cancel, so the drift alone would admit a point into a tight gap.
        if np.hypot(drift_x, drift_y) < 1 and nearest > spacing / 2:
            flock[len(members) + count, 0], flock[len(members) + count, 1] = x, y
            chosen[count] = k
            count += 1
    return chosen[:count]
