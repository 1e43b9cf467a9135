"""What the mapper tells the filter of a keyframe's pose in the map."""

from dataclasses import replace

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.filter.keyframes import Keyframe
from pfslam_ros.filter.placement import DEPTH, Fix
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import heading_part
from pfslam_ros.mapping.places import Map
from pfslam_ros.mapping.recognition import Revisit

_DEPTH_NEIGHBOURHOOD = 0.12  # radians


def fix_at(keyframe: Keyframe, T_map_cam: Pose, variances: Array, map_variances: Array) -> Fix:
    T_map_imu, T_world_imu = T_map_cam @ keyframe.T_imu_exposure.inverse(), keyframe.estimate.T_world_imu
    R_map_world = heading_part(T_map_imu.R @ T_world_imu.R.T)
    return Fix(
        run_ns=keyframe.run_ns,
        stamp_ns=keyframe.stamp_ns,
        T_map_world=Pose(R_map_world, T_map_imu.p - R_map_world @ T_world_imu.p),
        p_world_imu=T_world_imu.p,
        wander=keyframe.wander,
        variances=variances,
        map_variances=map_variances,
        tracking=keyframe.tracking,
        R_map_imu=T_map_imu.R,
    )


def fix_from_revisit(keyframe: Keyframe, revisit: Revisit, world_map: Map) -> Fix:
    if own := revisit.place.keyframe:
        return fix_at(keyframe, revisit.T_map_cam, revisit.variances, own.variances)
    fix = fix_at(keyframe, revisit.T_map_cam, revisit.variances, np.zeros(2))
    return replace(fix, depths=_depths(keyframe, revisit, world_map.positions))


def _depths(keyframe: Keyframe, revisit: Revisit, positions: Array) -> Array:
    """The distances to those of the keyframe's tracks that lie close to a recognised landmark."""
    apart = np.linalg.norm(keyframe.points["ray"][:, None] - revisit.sightings["ray"], axis=2)
    close, nearest = apart.min(axis=1) < _DEPTH_NEIGHBOURHOOD, apart.argmin(axis=1)
    depths = np.zeros(close.sum(), DEPTH)
    towards = positions[revisit.sightings["landmark"][nearest[close]]] - revisit.T_map_cam.p
    depths["id"], depths["distance"] = keyframe.points["id"][close], np.linalg.norm(towards, axis=1)
    return depths
