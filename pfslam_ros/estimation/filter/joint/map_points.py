"""A joint particle's landmarks as points of the map."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.rotations import rotate
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.filter.landmarks import MAP_POINT


def map_points(state: JointState, covariance: Array, table: Array, slots: Array, worst_depth_error: float) -> Array:
    """MAP_POINT rows for the landmarks whose depth is known to within that share of itself."""
    sigma = np.sqrt(covariance.diagonal()[state.inverse_depths][slots])
    slots = slots[sigma < worst_depth_error * state.landmarks[slots, 2]]
    if not len(slots):
        return np.zeros(0, MAP_POINT)
    R_world_ray = state.R_world_anchors[table["anchor"][slots]] @ table["R_anchor_ray"][slots]
    ray_world = rotate(R_world_ray[:, :, :2], state.landmarks[slots, :2]) + R_world_ray[:, :, 2]
    depth = 1 / state.landmarks[slots, 2:]
    jacobian = np.concatenate([R_world_ray[:, :, :2], -(ray_world * depth)[:, :, None]], axis=2) * depth[:, :, None]
    columns = state.first_landmark + 3 * slots[:, None] + np.arange(3)
    points = np.zeros(len(slots), MAP_POINT)
    points["position"] = state.p_world_anchors[table["anchor"][slots]] + ray_world * depth
    points["covariance"] = jacobian @ covariance[columns[:, :, None], columns[:, None, :]] @ jacobian.transpose(0, 2, 1)
    points["id"], points["grey"] = table["id"][slots], table["grey"][slots]
    return points
