"""This flight's keyframes in the map's frame, and their landmarks."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, heading_of
from pfslam_ros.core.tables import pair_ids
from pfslam_ros.estimation.filter.map_link.keyframes import KEY_POINT, Keyframe
from pfslam_ros.estimation.inertial.joining import JoinedMotion, join
from pfslam_ros.estimation.mapping.places import OBSERVATION, OPTICS, Map, Place, observed
from pfslam_ros.estimation.mapping.triangulation import Points, triangulate
from pfslam_ros.estimation.state.navigation import NAV_SIZE, RIG, TIME_OFFSET, WARMING, NavState
from pfslam_ros.estimation.state.rig import RigPrior

_TRIANGULATED_FROM = 15  # keyframes


@dataclass(eq=False)
class Node:
    serial: int  # among all keyframes of the flight
    keyframe: Keyframe
    nav: NavState  # in the map's frame
    T_map_cam: Pose
    observations: Array  # of OBSERVATION: its own tracks
    linked: bool  # whether IMU motion connects it to the previous node
    last_place: Place | None  # the last place created or revisited before this node
    T_before_imu: Pose | None = None  # from the node before, where those between have been removed
    place: Place | None = None  # made of this keyframe
    closed_with: Place | None = None
    closure_observations: Array = field(default_factory=lambda: np.zeros(0, OBSERVATION))

    @property
    def T_map_imu(self) -> Pose:
        return Pose(self.nav.R_world_imu, self.nav.p_world_imu)

    @property
    def scene_distance(self) -> float:
        return self.keyframe.scene_distance or 1.0

    @cached_property
    def motion(self) -> JoinedMotion:
        return join(self.keyframe.motion, self.keyframe.estimate.nav.bias)

    @cached_property
    def excitation(self) -> Array:
        """The mean IMU reading over the motion, which the scale and misalignment matrices multiply."""
        nav, motion = self.keyframe.estimate.nav, self.keyframe.motion
        return np.average([nav.excitation(piece) for piece in motion], 0, [piece.seconds for piece in motion])


def landmarks_in(nodes: Iterable[Node]) -> Array:
    """Return the landmark index of every track observation in the nodes, with repeats."""
    return np.concatenate([node.observations["landmark"] for node in nodes])


class FlightGraph:
    def __init__(self, world_map: Map, prior: RigPrior | None = None) -> None:
        self.map, self.prior = world_map, prior or RigPrior()
        self.saved_landmarks = len(world_map.positions)  # these and their places never move
        self.nodes: list[Node] = []
        self.added = 0
        # The calibration errors, ordered as in the navigation state. All keyframes share the filter's latest estimate
        # until a refinement replaces it. Only a refinement estimates the warm-up drift since the first keyframe.
        self.rig = np.zeros(NAV_SIZE)
        self._free_landmarks: list[int] = []  # rows of the map's positions; the last is used next
        self._last_points = np.zeros(0, KEY_POINT)

    def add(self, keyframe: Keyframe, T_map_world: Pose) -> Node:
        last = self.nodes[-1] if self.nodes else None
        linked = bool(last and keyframe.motion and keyframe.motion[0].start_ns == last.keyframe.stamp_ns)
        observations = observed(keyframe, *(keyframe.points[name] for name in ("ray", "whitening", "row")))
        self.rig[RIG.start : WARMING.start] = keyframe.estimate.nav.rig[: WARMING.start - RIG.start]
        self.rig[TIME_OFFSET] = keyframe.estimate.nav.time_offset
        if last and linked:
            before, now = pair_ids(self._last_points, keyframe.points)
            observations["landmark"][now] = last.observations["landmark"][before]
        new = observations["landmark"] < 0
        observations["landmark"][new] = self._new_landmarks(int(new.sum()))
        if last:
            self._locate(np.setdiff1d(last.observations["landmark"], observations["landmark"]))
        nav = keyframe.estimate.moved(T_map_world).nav
        slim = replace(keyframe, points=keyframe.points[:0], view=None)
        last_place = (last.place or last.closed_with or last.last_place) if last else None
        self.nodes.append(
            Node(self.added, slim, nav, T_map_world @ keyframe.T_world_cam, observations, linked, last_place)
        )
        self._last_points, self.added = keyframe.points, self.added + 1
        return self.nodes[-1]

    def remove(self, numbers: Sequence[int]) -> None:
        """Drop the nodes with these sorted numbers, but not the first, and the landmarks that only they have seen."""
        gone, start = set(numbers), numbers[0] - 1
        kept = [node for number, node in enumerate(self.nodes[start:], start) if number not in gone]
        unseen = np.setdiff1d(landmarks_in(self.nodes[number] for number in numbers), landmarks_in(kept))
        self.map.positions[unseen] = np.nan
        self._free_landmarks += unseen[::-1].tolist()
        for before, node in pairwise(kept):
            if node.serial > before.serial + 1:
                node.linked, node.T_before_imu = False, before.T_map_imu.inverse() @ node.T_map_imu
        self.nodes[start:] = kept

    def move(self, T_new_old: Pose) -> None:
        """Move the whole flight, once it is known where it lies in a saved map."""
        for node in self.nodes:
            node.nav, node.T_map_cam = node.nav.moved(T_new_old), T_new_old @ node.T_map_cam
        self.update_map()

    def bend(self, T_new_old: Pose, since_ns: int) -> None:
        """Apply the transform to the newest keyframe, and to those since `since_ns` in proportion to their drift."""
        first = max(0, bisect_right(self.nodes, since_ns, key=lambda node: node.keyframe.stamp_ns) - 1)
        drift = np.array([node.keyframe.drift[0] for node in self.nodes[first:]])
        newest = self.nodes[-1].nav.p_world_imu
        turn, shift = np.array([0.0, 0.0, heading_of(T_new_old.R)]), T_new_old.apply(newest) - newest
        for node, share in zip(self.nodes[first:], (drift - drift[0] + 1e-12) / (np.ptp(drift) + 1e-12), strict=True):
            R = exp(share * turn)
            part = Pose(R, newest + share * shift - R @ newest)
            node.nav, node.T_map_cam = node.nav.moved(part), part @ node.T_map_cam
        self.update_map(first)

    def triangulated(self, first: int = 0) -> Points:
        """Triangulate the flight's own landmarks from the current poses of the keyframes from `first` on."""
        nodes = self.nodes[first:]
        cameras, distances = [node.T_map_cam for node in nodes], [node.scene_distance for node in nodes]
        # The distances are capped: from a guess that is much too far, the optimiser steps behind the camera.
        distances = np.minimum(distances, np.median(distances)).tolist()
        return triangulate(cameras, [node.observations for node in nodes], distances, self.rig[OPTICS])

    def update_map(self, first: int = 0) -> None:
        """Update the landmarks and places after the keyframes from `first` on have moved."""
        points = self.triangulated(max(0, first - _TRIANGULATED_FROM))
        moved = np.isin(points.landmarks, landmarks_in(self.nodes[first:]))
        self.map.positions[points.landmarks[moved]] = np.where(points.sound[:, None], points.positions, np.nan)[moved]
        for node in self.nodes[first:]:
            if node.place:
                node.place.T_map_cam = node.T_map_cam

    def _new_landmarks(self, count: int) -> list[int]:
        if count > len(self._free_landmarks):
            rows = len(self.map.positions)
            self.map.positions = np.vstack([self.map.positions, np.full((rows + count, 3), np.nan)])
            self._free_landmarks[:0] = range(len(self.map.positions) - 1, rows - 1, -1)
        return [self._free_landmarks.pop() for _ in range(count)]

    def _locate(self, landmarks: Array) -> None:
        """Give a position to the landmarks whose tracks have just ended."""
        recent = self.nodes[-_TRIANGULATED_FROM:]
        ended = np.zeros(len(self.map.positions), bool)
        ended[landmarks] = True
        seen = [node.observations.compress(ended[node.observations["landmark"]]) for node in recent]
        points = triangulate([node.T_map_cam for node in recent], seen, optics=self.rig[OPTICS])
        self.map.positions[points.landmarks[points.sound]] = points.positions[points.sound]
