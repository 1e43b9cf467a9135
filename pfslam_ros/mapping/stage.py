"""The mapper stage: keyframes in; fixes for the filter, a refined flight and a map out."""

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.config import Settings
from pfslam_ros.errors import PfslamError
from pfslam_ros.filter.keyframes import Keyframe
from pfslam_ros.filter.object_rows import merged_objects, no_objects
from pfslam_ros.filter.placement import Fix
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.mapping.confirmation import Closure, Confirmation
from pfslam_ros.mapping.effort import FINAL_ROUNDS, LIVE, Effort
from pfslam_ros.mapping.fixes import fix_at, fix_from_revisit
from pfslam_ros.mapping.flight_graph import FlightGraph, Node
from pfslam_ros.mapping.frame_poses import frame_poses
from pfslam_ros.mapping.map_file import load_map
from pfslam_ros.mapping.places import CLOSURE, Map, Place
from pfslam_ros.mapping.recognition import Query, Revisit
from pfslam_ros.mapping.retirement import Retirement
from pfslam_ros.mapping.schedule import Schedule
from pfslam_ros.mapping.search import RevisitSearch

NO_GTSAM = "GTSAM is missing, so there is no mapper: no loop closure, refinement or saved map. `pip install gtsam`."

_BEND_SHARE = 0.02  # of the distance to the scene


class MapperStage:
    """Follows one run of the filter."""

    def __init__(self, saved: Map | None = None, extend: bool = True) -> None:
        from pfslam_ros.mapping.refinement import refine  # GTSAM is optional

        self._refine = refine
        self._saved, self._extend = saved, extend or saved is None
        self.map = Map(list(saved.places), saved.positions.copy()) if saved else Map()
        self.objects = no_objects()  # as the filter has placed them in this flight
        self.flight = FlightGraph(self.map)
        self._confirmation, self._retirement = Confirmation(), Retirement(self.flight)
        self._search = RevisitSearch(self.map, self._confirmation, saved_only=not self._extend)
        self.placed = saved is None  # whether the flight is in the map's frame
        self._T_map_world = Pose.identity()
        self._schedule, self._failed_refinements = Schedule(self.flight), 0

    def afresh(self) -> "MapperStage":
        """For a new run of the filter."""
        return MapperStage(self._saved, self._extend)

    def add_keyframe(self, keyframe: Keyframe) -> list[Fix]:
        query = Query(keyframe, keyframe.view) if keyframe.view else None
        if not keyframe.tracking:
            revisit = query and self._search.in_saved_map(query)
            return [fix_from_revisit(keyframe, revisit, self.map)] if revisit else []
        if not self.flight.nodes:  # a mapper that joins a flight goes on in the frame that the filter reports in
            self._T_map_world = keyframe.T_map_world
        node = self.flight.add(keyframe, self._T_map_world)
        if query is None:
            return []
        revisit = self._search.around(query, node) if self.placed else self._search.in_saved_map(query)
        fixes = [self._follow_revisit(keyframe, node, revisit)] if revisit else []
        if not self.map.covers(node.T_map_cam, keyframe.scene_distance, own_only=not self.placed):
            landmarks, rays = node.sightings["landmark"], node.sightings["ray"]
            node.place = Place(query.view, node.T_map_cam, landmarks, rays, node.keyframe)
            self.map.places.append(node.place)
        return fixes

    def refine_if_due(self) -> list[Fix]:
        """The filter is told only after a new revisit. Without one, it knows its pose as well, from every frame."""
        fixes = []
        if self._schedule.is_due_for_closure(self._confirmation.last_ns):
            fixes = self._run_refinement(LIVE)
        elif self._schedule.is_due_for_landmarks():
            self._run_refinement(LIVE)
        if spare := self._retirement.due():
            self._run_refinement(LIVE, first=spare[0])
            self._retirement.retire(spare)
        return fixes

    def finish(self) -> list[Fix]:
        """The final pass."""
        if len(self.flight.nodes) < 2 or not self.placed:
            return []
        return [fix for effort in FINAL_ROUNDS for fix in self._run_refinement(effort)][-1:]

    def poses(self) -> dict[int, Pose]:
        """T_map_imu of every frame, by stamp."""
        return dict(sorted((self._retirement.poses() | frame_poses(self.flight.nodes)).items())) if self.placed else {}

    def counts(self) -> dict[str, int]:
        return {
            "keyframes": self.flight.added,
            "keyframes_kept": len(self.flight.nodes),
            "refinements_failed": self._failed_refinements,
        }

    def closures(self) -> Array:
        closed = [(node, node.revisited) for node in self.flight.nodes if node.revisited]
        rows = [(node.keyframe.stamp_ns, old.view.stamp_ns, node.T_map_cam.p, old.T_map_cam.p) for node, old in closed]
        return np.array(rows, CLOSURE)

    def current_map(self) -> Map:
        """What is worth saving. A flight that has not been found in the saved map cannot join it."""
        places = [place for place in self.map.places if place.saved or (self.placed and self._extend)]
        earlier = self._saved.objects if self._saved else no_objects()
        objects = merged_objects(earlier, self.objects) if self._extend else earlier
        return Map(places, self.map.positions, self.closures(), objects)

    def _follow_revisit(self, keyframe: Keyframe, node: Node, revisit: Revisit) -> Fix:
        closure = Closure(node, revisit, fix_from_revisit(keyframe, revisit, self.map))
        sure_at_ns = max(self._confirmation.last_ns, revisit.place.keyframe.stamp_ns if revisit.place.keyframe else 0)
        if confirmed := self._confirmation.offer(closure):
            for one in confirmed:
                one.node.revisited, one.node.revisit_sightings = one.revisit.place, one.revisit.sightings
            self._move_flight(closure, sure_at_ns)
        return closure.fix

    def _move_flight(self, closure: Closure, since_ns: int) -> None:
        """Refinement may be a while off. Until then the flight must lie well enough to find the next places."""
        fix, revisit = closure.fix, closure.revisit
        correction = fix.T_map_world @ self._T_map_world.inverse()
        shift = np.linalg.norm(revisit.T_map_cam.p - closure.node.T_map_cam.p)
        if not self.placed:
            self.flight.move(correction)
        elif shift > _BEND_SHARE * revisit.scene_distance + 2 * np.sqrt(fix.variances[0]):
            self.flight.bend(correction, since_ns)
        else:
            return
        self.placed, self._T_map_world = True, fix.T_map_world

    def _run_refinement(self, effort: Effort, first: int = 0) -> list[Fix]:
        if not self._refine(self.flight, effort, first, follow_filter=bool(len(self.objects))):
            self._failed_refinements += 1
            return []
        node = self.flight.nodes[-1]
        fix = fix_at(node.keyframe, node.T_map_cam, np.zeros(2), self._confirmation.map_variances(node.keyframe))
        self._T_map_world = fix.T_map_world
        return [fix]


def make_mapper(settings: Settings) -> MapperStage | None:
    """None where the settings want none, or GTSAM is missing and no saved map needs it."""
    if not settings.maps:
        return None
    saved = load_map(settings.map) if settings.map else None
    try:
        return MapperStage(saved, settings.extend_map)
    except ImportError:
        if saved:
            raise PfslamError(NO_GTSAM) from None
        return None
