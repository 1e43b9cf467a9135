"""The mapper stage: keyframes in; map corrections for the filter, a refined flight and a map out."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.filter.map_link.map_to_odom import MapCorrection
from pfslam_ros.estimation.mapping.corrections import correction_at, correction_from_closure
from pfslam_ros.estimation.mapping.flight_graph import FlightGraph, Node
from pfslam_ros.estimation.mapping.frame_poses import frame_poses
from pfslam_ros.estimation.mapping.loop_closure.confirmation import Candidate, Confirmation
from pfslam_ros.estimation.mapping.loop_closure.recognition import LoopClosure, Query
from pfslam_ros.estimation.mapping.loop_closure.search import LoopSearch
from pfslam_ros.estimation.mapping.places import CLOSURE, Map, Place
from pfslam_ros.estimation.mapping.refinement.effort import FINAL_ROUNDS, LIVE, Effort
from pfslam_ros.estimation.mapping.refinement.retirement import Retirement
from pfslam_ros.estimation.mapping.refinement.schedule import Schedule
from pfslam_ros.estimation.state.object_rows import merged_objects, no_objects
from pfslam_ros.estimation.state.rig import RigPrior

_BEND_SHARE = 0.02  # of the distance to the scene
_LEAST_SPREAD = 0.2  # radians, of the rays to a keyframe's landmarks about their mean


class MapperStage:
    """The mapper for one run of the filter."""

    def __init__(self, saved: Map | None = None, extend: bool = True, prior: RigPrior | None = None) -> None:
        from pfslam_ros.estimation.mapping.refinement.bundle_adjustment import refine  # GTSAM is optional

        self._refine = refine
        self._saved, self._extend = saved, extend or saved is None
        self.map = Map(list(saved.places), saved.positions.copy()) if saved else Map()
        self.objects = no_objects()  # as the filter has placed them in this flight
        self.flight = FlightGraph(self.map, prior)
        self._confirmation, self._retirement = Confirmation(), Retirement(self.flight)
        self._search = LoopSearch(self.map, self._confirmation, saved_only=not self._extend)
        self.placed = saved is None  # whether the flight is in the map's frame
        self._T_map_world = Pose.identity()
        self._clock_steps = [(0, 0)]  # (since when, the IMU clock's largest step so far)
        self._schedule, self._failed_refinements = Schedule(self.flight), 0

    def afresh(self) -> "MapperStage":
        """Return a new mapper with the same saved map and prior, for a new run of the filter."""
        return MapperStage(self._saved, self._extend, self.flight.prior)

    def add_keyframe(self, keyframe: Keyframe) -> list[MapCorrection]:
        for piece in keyframe.motion:
            if piece.clock_step_ns > self._clock_steps[-1][1]:
                self._clock_steps.append((piece.end_ns, piece.clock_step_ns))
        query = Query(keyframe, keyframe.view) if keyframe.view else None
        if not keyframe.tracking:
            closure = query and self._search.in_saved_map(query)
            return [correction_from_closure(keyframe, closure, self.map)] if closure else []
        if not self.flight.nodes:  # a mapper that joins a flight goes on in the frame that the filter reports in
            self._T_map_world = keyframe.T_map_world
        node = self.flight.add(keyframe, self._T_map_world)
        if query is None:
            return []
        closure = self._search.around(query, node) if self.placed else self._search.in_saved_map(query)
        corrections = [self._follow_closure(keyframe, node, closure)] if closure else []
        if not self.map.covers(node.T_map_cam, keyframe.scene_distance, own_only=not self.placed):
            landmarks, rays = node.observations["landmark"], node.observations["ray"]
            node.place = Place(query.view, node.T_map_cam, landmarks, rays, node.keyframe)
            self.map.places.append(node.place)
        return corrections

    def refine_if_due(self) -> list[MapCorrection]:
        """Refine if due. Return a correction only after a new loop closure; otherwise the filter's pose is as good."""
        corrections = []
        if self._schedule.is_due_for_closure(self._confirmation.last_ns):
            corrections = self._run_refinement(LIVE)
        elif self._schedule.is_due_for_landmarks():
            self._run_refinement(LIVE)
        if spare := self._retirement.due():
            self._run_refinement(LIVE, first=spare[0])
            self._retirement.retire(spare)
        return corrections

    def finish(self) -> list[MapCorrection]:
        """Run the final refinement, and return its correction."""
        if len(self.flight.nodes) < 2 or not self.placed:
            return []
        return [correction for effort in FINAL_ROUNDS for correction in self._run_refinement(effort)][-1:]

    def poses(self) -> dict[int, Pose]:
        """T_map_imu of every frame, by the stamp that it has in the trajectory files."""
        poses = sorted((self._retirement.poses() | frame_poses(self.flight.nodes)).items()) if self.placed else []
        return {ns + max(step_ns for since_ns, step_ns in self._clock_steps if since_ns <= ns): T for ns, T in poses}

    def counts(self) -> dict[str, int]:
        return {
            "keyframes": self.flight.added,
            "keyframes_kept": len(self.flight.nodes),
            "refinements_failed": self._failed_refinements,
        }

    def closures(self) -> Array:
        closed = [(node, node.closed_with) for node in self.flight.nodes if node.closed_with]
        rows = [(node.keyframe.stamp_ns, old.view.stamp_ns, node.T_map_cam.p, old.T_map_cam.p) for node, old in closed]
        return np.array(rows, CLOSURE)

    def current_map(self) -> Map:
        """Return the map to save. This flight's places are left out if it was never located in the saved map."""
        places = [place for place in self.map.places if place.saved or (self.placed and self._extend)]
        earlier = self._saved.objects if self._saved else no_objects()
        objects = merged_objects(earlier, self.objects) if self._extend else earlier
        return Map(places, self.map.positions, self.closures(), objects)

    def _follow_closure(self, keyframe: Keyframe, node: Node, closure: LoopClosure) -> MapCorrection:
        candidate = Candidate(node, closure, correction_from_closure(keyframe, closure, self.map))
        sure_at_ns = max(self._confirmation.last_ns, closure.place.keyframe.stamp_ns if closure.place.keyframe else 0)
        if confirmed := self._confirmation.offer(candidate):
            for one in confirmed:
                one.node.closed_with, one.node.closure_observations = one.closure.place, one.closure.observations
            self._move_flight(candidate, sure_at_ns)
        return candidate.correction

    def _move_flight(self, candidate: Candidate, since_ns: int) -> None:
        """Apply a closure to the keyframes at once, so that the search by pose works until the next refinement."""
        correction, closure = candidate.correction, candidate.closure
        T_new_old = correction.T_map_world @ self._T_map_world.inverse()
        shift = np.linalg.norm(closure.T_map_cam.p - candidate.node.T_map_cam.p)
        if not self.placed:
            self.flight.move(T_new_old)
        elif shift > _BEND_SHARE * closure.scene_distance + 2 * np.sqrt(correction.variances[0]):
            self.flight.bend(T_new_old, since_ns)
        else:
            return
        self.placed, self._T_map_world = True, correction.T_map_world

    def _is_over_blank_ground(self, first: int) -> bool:
        """Whether most keyframes from that one on have their landmarks in one small part of the view, if any."""
        known = np.isfinite(self.map.positions[:, 0])
        seen = (node.observations["ray"][known[node.observations["landmark"]]] for node in self.flight.nodes[first:])
        return bool(np.median([np.sqrt(rays.var(axis=0).sum()) if len(rays) else 0 for rays in seen]) < _LEAST_SPREAD)

    def _run_refinement(self, effort: Effort, first: int = 0) -> list[MapCorrection]:
        if len(self.objects) and self._is_over_blank_ground(first):
            return []  # the graph has no object measurements, so it would be less accurate than the filter
        if not self._refine(self.flight, effort, first, follow_filter=bool(len(self.objects))):
            self._failed_refinements += 1
            return []
        node = self.flight.nodes[-1]
        correction = correction_at(
            node.keyframe, node.T_map_cam, np.zeros(2), self._confirmation.map_variances(node.keyframe)
        )
        self._T_map_world = correction.T_map_world
        return [correction]
