"""Poses for the frames between refined keyframes."""

from collections.abc import Sequence
from functools import reduce

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, log
from pfslam_ros.estimation.mapping.flight_graph import Node
from pfslam_ros.estimation.state.navigation import advance, retreat


def frame_poses(nodes: Sequence[Node]) -> dict[int, Pose]:
    """Return T_map_imu of each frame, by stamp."""
    return {ns: pose for k, node in enumerate(nodes) for ns, pose in frames_up_to(node, nodes[k - 1]).items()}


def frames_up_to(node: Node, before: Node) -> dict[int, Pose]:
    """Return the frames' poses between two keyframes, by IMU propagation with its end error spread linearly in time."""
    poses, motion = {}, node.keyframe.motion
    if motion:
        states = [before.nav if node.linked else reduce(retreat, motion[::-1], node.nav)]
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
