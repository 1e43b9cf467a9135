"""Poses for the frames between refined keyframes."""

from collections.abc import Sequence

import numpy as np

from pfslam_ros.filter.navigation import NavState, advance
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import exp, log
from pfslam_ros.inertial.samples import GRAVITY_WORLD
from pfslam_ros.mapping.flight_graph import Node


def frame_poses(nodes: Sequence[Node]) -> dict[int, Pose]:
    """T_map_imu by stamp. The IMU leads from one keyframe to the next, and its small miss is spread over the way."""
    poses = {}
    for number, node in enumerate(nodes):
        motion = node.keyframe.motion
        if motion:
            start = nodes[number - 1].nav if node.linked else _start_of(node)
            states = [start]
            for piece in motion:
                states.append(advance(states[-1], piece))
            turn = log(node.nav.R_world_imu @ states[-1].R_world_imu.T)
            shift = node.nav.p_world_imu - states[-1].p_world_imu
            for piece, state in zip(motion, states[1:], strict=True):
                if piece.end_ns in node.keyframe.frames_ns:
                    share = (piece.end_ns - motion[0].start_ns) / (motion[-1].end_ns - motion[0].start_ns)
                    poses[piece.end_ns] = Pose(exp(share * turn) @ state.R_world_imu, state.p_world_imu + share * shift)
        poses[node.keyframe.stamp_ns] = node.T_map_imu
    return poses


def _start_of(node: Node) -> NavState:
    """Where its motion began, when the keyframe before it never arrived."""
    nav, dt = node.nav, node.motion.whole.seconds
    turn, delta_p, delta_v = node.motion.corrected(nav.bias)
    R = nav.R_world_imu @ turn.T
    v = nav.v_world - GRAVITY_WORLD * dt - R @ delta_v
    return NavState(
        R, nav.p_world_imu - v * dt - GRAVITY_WORLD * dt**2 / 2 - R @ delta_p, v, nav.bias, 0.0, np.zeros(3)
    )
