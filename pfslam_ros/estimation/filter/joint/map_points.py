"""A joint particle's landmarks as points of the map."""

import numpy as np

from pfslam_ros.core.arrays import Array, Dense2, Floats2, Floats3, Integers
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.small import added, column, product, row, set_column, store, times, turned
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.state.landmarks import MAP_POINT, Landmarks, MapPoints


def map_points(state: JointState, covariance: Array, table: Array, slots: Array, worst_depth_error: float) -> Array:
    """Return MAP_POINT rows for the landmarks whose relative depth sigma is below `worst_depth_error`."""
    geometry = state.R_world_anchors, state.p_world_anchors, state.landmarks
    points = np.zeros(len(slots), MAP_POINT)
    return points[: _fill(points, *geometry, covariance, table, slots, worst_depth_error)]


@kernel
def _fill(
    points: MapPoints,
    R_world_anchors: Floats3,
    p_world_anchors: Floats2,
    landmarks: Floats2,
    covariance: Dense2,
    table: Landmarks,
    slots: Integers,
    worst_depth_error: float,
) -> int:
    count, jacobian = 0, np.empty((3, 3))
    for slot in slots:
        first, landmark = len(covariance) - 3 * (len(landmarks) - slot), table[slot]
        offset_x, offset_y, inverse_depth = row(landmarks, slot)
        if not np.sqrt(covariance[first + 2, first + 2]) < worst_depth_error * inverse_depth:
            continue
        point, R_world_ray = points[count], product(R_world_anchors[landmark.anchor], landmark.R_anchor_ray)
        from_anchor = times(1 / inverse_depth, turned(R_world_ray, (offset_x, offset_y, 1.0)))
        for k in range(2):
            set_column(jacobian, 0, k, times(1 / inverse_depth, column(R_world_ray, 0, k)))
        set_column(jacobian, 0, 2, times(-1 / inverse_depth, from_anchor))
        own = covariance[first : first + 3, first : first + 3]
        for i in range(3):
            store(point.covariance[i], 0, turned(jacobian, turned(own, row(jacobian, i))))
        store(point.position, 0, added(row(p_world_anchors, landmark.anchor), 1.0, from_anchor))
        point.id, point.grey, count = landmark.id, landmark.grey, count + 1
    return count
