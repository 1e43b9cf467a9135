"""The start's keyframes and landmarks: the unknowns of its batch solve."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, frames_along
from pfslam_ros.core.tables import among, joined, pair_ids
from pfslam_ros.estimation.filter.joint.births import guess_depths
from pfslam_ros.estimation.filter.joint.projection import Projection
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.state.exposure import camera_pose
from pfslam_ros.estimation.state.landmarks import LANDMARK, new_landmarks
from pfslam_ros.estimation.state.navigation import JITTER, POSITION, RIG, ROTATION, VELOCITY, NavState, advance

# The relative sigma of a landmark's inverse depth, straight below. Towards the horizon it grows, as depths spread.
_RELIEF, _LEAST_DOWNWARD = 0.3, 0.2
_NEAREST_SHARE = 0.25  # of the scene's distance, that is assumed to remain after a blind descent


@dataclass
class Node:
    nav: NavState
    motion: Motion  # from the node before
    points: Array  # FEATURE rows of its landmarks


class Window:
    """Each landmark is anchored at the oldest node that sees it."""

    def __init__(self, nav: NavState, points: Array, scene_distance: float, T_imu_cam: Pose) -> None:
        self.nodes, self.T_imu_cam = [Node(nav, (), points)], T_imu_cam
        self.table, self.landmarks = np.zeros(0, LANDMARK), np.zeros((0, 3))
        self.expected = np.zeros((0, 2))  # each inverse depth as its neighbours gave it, and the sigma of that
        self.first_distance = self.scene_distance = scene_distance  # at the first node and at the newest
        self._adopt(points)

    def states(self) -> list[JointState]:
        """Return each node's state, with all nodes' cameras as anchors."""
        cameras = [camera_pose(node.nav, self.T_imu_cam)[0] for node in self.nodes]
        anchors = np.array([camera.R for camera in cameras]), np.array([camera.p for camera in cameras])
        return [JointState(node.nav, *anchors, self.landmarks) for node in self.nodes]

    def add(self, motion: Motion, points: Array) -> None:
        last = self.nodes[-1].nav
        carried, rig = reduce(advance, motion, last), last.rig.copy()
        rig[JITTER.start - RIG.start : JITTER.stop - RIG.start] = 0.0
        nav = replace(carried, bias=last.bias, rig=rig, metadata=motion[-1].metadata)
        climbed = float(nav.p_world_imu[2] - last.p_world_imu[2])
        self.scene_distance = max(self.scene_distance + climbed, _NEAREST_SHARE * self.scene_distance)
        self.nodes.append(Node(nav, motion, points))
        self._adopt(points)

    def forget(self, ids: Array) -> None:
        """Drop these landmarks, and those that only one old node has seen."""
        seen_ids = np.concatenate([node.points["id"] for node in self.nodes] + [self.nodes[-1].points["id"]])
        seen_ids, times = np.unique(seen_ids, return_counts=True)
        keep = among(self.table["id"], seen_ids[times > 1]) & ~among(self.table["id"], ids)
        self.table, self.landmarks, self.expected = self.table[keep], self.landmarks[keep], self.expected[keep]
        for node in self.nodes:
            node.points = node.points.compress(among(node.points["id"], self.table["id"]))

    def drop(self, index: int) -> None:
        """Drop a node. The next one takes over its motion and the landmarks that it anchors."""
        (orphans,) = (self.table["anchor"] == index).nonzero()
        seen = Projection(self.states()[index + 1], self.table, orphans, self.T_imu_cam)
        self.expected[orphans] *= np.abs(seen.inverse_distances / self.landmarks[orphans, 2])[:, None]
        self.landmarks[orphans, :2], self.landmarks[orphans, 2] = 0.0, seen.inverse_distances
        self.table["R_anchor_ray"][orphans] = frames_along(seen.rays)
        self.table["anchor"] -= self.table["anchor"] > index
        dropped = self.nodes.pop(index)
        self.nodes[index].motion = dropped.motion + self.nodes[index].motion if index else ()

    def distances(self) -> Array:
        """Return each node's rough distance to the scene."""
        heights = np.array([node.nav.p_world_imu[2] for node in self.nodes])
        return np.maximum(self.scene_distance + heights - heights[-1], 0.1)

    def intervals(self) -> Array:
        return np.array([sum(piece.seconds for piece in node.motion) for node in self.nodes[1:]])

    def correct(self, errors: Array, landmark_errors: Array, growth: float, centre: int) -> None:
        """Apply the nodes' errors (n, NAV_SIZE), and the landmarks'.

        Their part that turns and scales the world about that node is applied exactly, since no image objects to it.
        """
        turn, origin, factor = errors[centre, ROTATION].copy(), self.nodes[centre].nav.p_world_imu, np.exp(growth)
        R, linear = exp(turn), growth * np.eye(3) + np.cross(np.eye(3), turn)
        for node, error in zip(self.nodes, errors, strict=True):
            error[ROTATION] -= turn
            error[POSITION] -= linear @ (node.nav.p_world_imu - origin)
            error[VELOCITY] -= linear @ node.nav.v_world
            nav = node.nav.plus(error)
            p_world_imu = origin + factor * R @ (nav.p_world_imu - origin)
            node.nav = nav.placed(R @ nav.R_world_imu, p_world_imu, factor * R @ nav.v_world)
        self.landmarks = self.landmarks * [1.0, 1.0, 1 + growth] + landmark_errors
        self.landmarks[:, 2] /= factor
        self.expected, self.scene_distance = self.expected / factor, self.scene_distance * factor
        self.first_distance *= factor

    def move_origin(self) -> None:
        origin = self.nodes[-1].nav.p_world_imu
        for node in self.nodes:
            node.nav = node.nav.moved(Pose(np.eye(3), -origin))

    def _adopt(self, points: Array) -> None:
        peers, _ = pair_ids(self.table, points)
        peers, new = peers[self.landmarks[peers, 2] > 0], points.compress(~among(points["id"], self.table["id"]))
        seen = Projection(self.states()[-1], self.table, peers, self.T_imu_cam)
        if len(peers):
            self.scene_distance = 1 / float(np.median(seen.inverse_distances))
        neighbours = seen.rays, seen.inverse_distances, peers, self.landmarks
        guesses = guess_depths(new["ray"], *neighbours, 1 / self.scene_distance)[0]
        downward = np.maximum(-new["ray"] @ camera_pose(self.nodes[-1].nav, self.T_imu_cam)[0].R[2], _LEAST_DOWNWARD)
        if len(new) and not len(peers):
            guesses *= downward / np.median(downward)
        self.table = joined(self.table, new_landmarks(new, len(self.nodes) - 1, 0))
        self.landmarks = np.vstack([self.landmarks, guesses[:, None] * [0.0, 0.0, 1.0]])
        self.expected = np.vstack([self.expected, np.column_stack([guesses, guesses * _RELIEF / downward])])
