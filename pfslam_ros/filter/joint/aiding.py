"""Measurements other than tracks, as whitened Jacobians and innovations."""

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.filter.joint.particle import JointParticle
from pfslam_ros.filter.joint.projection import Projection
from pfslam_ros.filter.navigation import camera_pose
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import skew

_MAP_SCALE_SIGMA, _MAP_TILT_SIGMA = 0.02, 0.01


def map_measurement(
    particle: JointParticle,
    table: Array,
    slots: Array,
    distances: Array,
    seconds_ago: float,
    up_imu: Array,
    T_imu_cam: Pose,
) -> tuple[Array, Array]:
    """The landmarks' distances from where the camera was a moment ago, and the present direction of gravity."""
    state, nav = particle.state, particle.state.nav
    seen = Projection(state, table, slots, T_imu_cam)
    flown_cam = nav.v_world @ camera_pose(nav, T_imu_cam)[0].R * seconds_ago
    nearness = np.maximum(seen.inverse_distances, 0.1 * particle.scene_inverse_depth)
    then = np.linalg.norm(seen.rays / nearness[:, None] + flown_cam, axis=1)
    H = np.zeros((3, state.size))
    H[0], H[[1, 2], [0, 1]] = state.scale_reading(particle.covariance) / _MAP_SCALE_SIGMA, 1 / _MAP_TILT_SIGMA
    tilt = skew(nav.R_world_imu @ up_imu)[:2, 2]
    return H, np.r_[np.median(np.log(distances / then)) / _MAP_SCALE_SIGMA, tilt / _MAP_TILT_SIGMA]
