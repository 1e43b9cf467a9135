"""Map corrections, which tell the filter a keyframe's pose in the map."""

from dataclasses import replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import heading_part
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.filter.map_link.map_to_odom import DEPTH, MapCorrection
from pfslam_ros.estimation.mapping.loop_closure.recognition import LoopClosure
from pfslam_ros.estimation.mapping.places import Map

_DEPTH_NEIGHBOURHOOD = 0.12  # radians


def correction_at(keyframe: Keyframe, T_map_cam: Pose, variances: Array, map_variances: Array) -> MapCorrection:
    T_map_imu, T_world_imu = T_map_cam @ keyframe.T_imu_exposure.inverse(), keyframe.estimate.T_world_imu
    R_map_world = heading_part(T_map_imu.R @ T_world_imu.R.T)
    return MapCorrection(
        run_ns=keyframe.run_ns,
        stamp_ns=keyframe.stamp_ns,
        T_map_world=Pose(R_map_world, T_map_imu.p - R_map_world @ T_world_imu.p),
        p_world_imu=T_world_imu.p,
        drift=keyframe.drift,
        variances=variances,
        map_variances=map_variances,
        tracking=keyframe.tracking,
    )


def correction_from_closure(keyframe: Keyframe, closure: LoopClosure, world_map: Map) -> MapCorrection:
    if own := closure.place.keyframe:
        return correction_at(keyframe, closure.T_map_cam, closure.variances, own.variances)
    correction = correction_at(keyframe, closure.T_map_cam, closure.variances, np.zeros(2))
    return replace(correction, depths=_depths(keyframe, closure, world_map.positions))


def _depths(keyframe: Keyframe, closure: LoopClosure, positions: Array) -> Array:
    """Return the distances to those of the keyframe's tracks that lie close to a recognised landmark."""
    apart = np.linalg.norm(keyframe.points["ray"][:, None] - closure.observations["ray"], axis=2)
    close, nearest = apart.min(axis=1) < _DEPTH_NEIGHBOURHOOD, apart.argmin(axis=1)
    depths = np.zeros(close.sum(), DEPTH)
    towards = positions[closure.observations["landmark"][nearest[close]]] - closure.T_map_cam.p
    depths["id"], depths["distance"] = keyframe.points["id"][close], np.linalg.norm(towards, axis=1)
    return depths
