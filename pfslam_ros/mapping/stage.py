"""The mapper stage: keyframes in; fixes for the filter, a refined flight and a map out."""

from collections.abc import Callable

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.config import Settings
from pfslam_ros.errors import PfslamError
from pfslam_ros.filter.keyframes import Keyframe
from pfslam_ros.filter.object_rows import merged_objects, no_objects
from pfslam_ros.filter.placement import DEPTH, Fix
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import heading_of, heading_part
from pfslam_ros.mapping.flight_graph import FlightGraph, Node
from pfslam_ros.mapping.frame_poses import frame_poses
from pfslam_ros.mapping.map_file import load_map
from pfslam_ros.mapping.places import CLOSURE, Map, Place
from pfslam_ros.mapping.recognition import Query, Recogniser, Revisit

NO_GTSAM = "GTSAM is missing, so there is no mapper: no loop closure, refinement or saved map. `pip install gtsam`."

_YOUNGEST_PLACE_NS = 5_000_000_000
# A revisit must lie within this many standard deviations of the drift, plus this share of the distance to the scene.
_GATE_SIGMAS, _GATE_SHARE, _HEADING_GATE = 4.0, 0.25, 0.1
_CONFIRM_WITHIN_NS = 3_000_000_000
_CONFIRM_SHARE, _BEND_SHARE = 0.03, 0.02
# Refining costs as much as the flight is long, so it is done each time that has grown by a factor.
_FIRST_REFINEMENT, _REFINE_GROWTH = 16, 1.6
_LIVE_ITERATIONS, _FINAL_ITERATIONS = 4, 15
# A keyframe is not kept as a place when one within this share of the height, at about that height, exists.
_PLACE_SPACING = 0.2
_DEPTH_NEIGHBOURHOOD = 0.12  # radians


class MapperStage:
    """Follows one run of the filter."""

    def __init__(self, saved: Map | None = None, extend: bool = True) -> None:
        from pfslam_ros.mapping.refinement import refine  # GTSAM is optional

        self._refine = refine
        self._saved, self._extend = saved, extend or saved is None
        self.map = Map(list(saved.places), saved.positions.copy()) if saved else Map()
        self.objects = no_objects()  # as the filter has placed them in this flight
        self.flight = FlightGraph(self.map)
        self._recogniser = Recogniser(self.map)
        self.relocalised_ns: int | None = None
        self.failed_refinements = 0
        self._T_map_world, self._last_closing = Pose.identity(), 0
        self._last_confirmed: tuple[Fix, Place] | None = None
        self._unconfirmed: tuple[Fix, Node, Revisit] | None = None
        self._refine_at, self._refined_to = _FIRST_REFINEMENT, 0
        if saved and saved.places:
            self._recogniser.index()

    def afresh(self) -> "MapperStage":
        """For a new run of the filter."""
        return MapperStage(self._saved, self._extend)

    @property
    def placed(self) -> bool:
        """Whether the flight is in the map's frame."""
        return self._saved is None or self.relocalised_ns is not None

    def add_keyframe(self, keyframe: Keyframe) -> list[Fix]:
        query = Query(keyframe, keyframe.view) if keyframe.view else None
        if not keyframe.tracking:
            revisit = self._recogniser.anywhere(query, _is_saved) if query and self._saved else None
            return [self._fix_from(keyframe, revisit)] if revisit else []
        if not self.flight.nodes:  # a mapper that joins a flight goes on in the frame that the filter reports in
            self._T_map_world = keyframe.T_map_world
        node = self.flight.add(keyframe, self._T_map_world)
        fixes = []
        if query and (revisit := self._recognise(query, node)):
            fixes.append(self._fix_from(keyframe, revisit))
            self._confirm(fixes[0], node, revisit)
        if query and self._extend and self._is_new_place(node):
            landmarks, rays = node.sightings["landmark"], node.sightings["ray"]
            self.map.places.append(Place(query.view, node.T_map_cam, landmarks, rays, len(self.flight.nodes) - 1))
        return fixes

    def refine_if_due(self) -> list[Fix]:
        """Without a new revisit it would do no better than the filter, which has seen every frame."""
        if len(self.flight.nodes) < self._refine_at or self._last_closing <= self._refined_to:
            return []
        self._refined_to = len(self.flight.nodes) - 1
        self._refine_at = int(_REFINE_GROWTH * len(self.flight.nodes))
        return self._run_refinement(_LIVE_ITERATIONS)

    def finish(self) -> list[Fix]:
        """The final pass. Its second round takes in the landmarks that the first has made fit."""
        if len(self.flight.nodes) < 2 or not self.placed:
            return []
        self._run_refinement(_FINAL_ITERATIONS)
        return self._run_refinement(_FINAL_ITERATIONS)

    def poses(self) -> dict[int, Pose]:
        """T_map_imu of every frame, by stamp."""
        return frame_poses(self.flight.nodes) if self.placed else {}

    def counts(self) -> dict[str, int]:
        return {"keyframes": len(self.flight.nodes), "refinements_failed": self.failed_refinements}

    def closures(self) -> Array:
        closed = [(node, node.revisited) for node in self.flight.nodes if node.revisited]
        rows = [(node.keyframe.stamp_ns, old.view.stamp_ns, node.T_map_cam.p, old.T_map_cam.p) for node, old in closed]
        return np.array(rows, CLOSURE)

    def current_map(self) -> Map:
        """What is worth saving. A flight that has not been found in the saved map cannot join it."""
        places = [place for place in self.map.places if self.placed or _is_saved(place)]
        earlier = self._saved.objects if self._saved else no_objects()
        objects = merged_objects(earlier, self.objects) if self._extend else earlier
        return Map(places, self.map.positions, self.closures(), objects)

    def _run_refinement(self, iterations: int) -> list[Fix]:
        if not self._refine(self.flight, iterations):
            self.failed_refinements += 1
            return []
        node = self.flight.nodes[-1]
        fix = _fix(node.keyframe, node.T_map_cam, np.zeros(2), self._map_variances(node.keyframe))
        self._T_map_world = fix.T_map_world
        return [fix]

    def _recognise(self, query: Query, node: Node) -> Revisit | None:
        if not self.placed:
            return self._recogniser.anywhere(query, _is_saved)
        keyframe, scene = query.keyframe, query.keyframe.scene_distance
        is_old = self._old_places(node)
        positions = np.array([place.T_map_cam.p for place in self.map.places]).reshape(-1, 3)
        apart = np.linalg.norm(positions - node.T_map_cam.p, axis=1)
        nearby = [place for number in np.flatnonzero(apart < 3 * scene) if is_old(place := self.map.places[number])]
        revisit = self._recogniser.near(query, node.T_map_cam, nearby)
        if revisit is None and _GATE_SIGMAS * np.sqrt(self._drift(keyframe, None)[0]) > _GATE_SHARE * scene:
            revisit = self._recogniser.anywhere(query, is_old)
        if revisit is None:
            return None
        position_sigma, heading_sigma = np.sqrt(self._drift(keyframe, revisit.place) + revisit.variances)
        shift = np.linalg.norm(revisit.T_map_cam.p - node.T_map_cam.p)
        turn = abs(heading_of(revisit.T_map_cam.R @ node.T_map_cam.R.T))
        plausible = shift < _GATE_SIGMAS * position_sigma + _GATE_SHARE * revisit.scene_distance
        return revisit if plausible and turn < _GATE_SIGMAS * heading_sigma + _HEADING_GATE else None

    def _old_places(self, node: Node) -> Callable[[Place], bool]:
        """A place is seen again only after its tracks have ended."""
        tracked = node.sightings["landmark"]
        first_tracked = tracked.min() if len(tracked) else np.inf

        def is_old(place: Place) -> bool:
            if _is_saved(place):
                return True
            shared = np.isin(place.landmarks, tracked).mean() if (place.landmarks >= first_tracked).any() else 0.0
            return node.keyframe.stamp_ns - place.view.stamp_ns > _YOUNGEST_PLACE_NS and shared < 0.2

        return is_old

    def _drift(self, keyframe: Keyframe, place: Place | None) -> Array:
        """Variances between the keyframe and the place, or any place: along the flight, or by the last revisit."""

        def wander_at(one: Place | None) -> Array:
            return np.zeros(2) if one is None or one.keyframe is None else self._keyframe_of(one).wander

        direct = keyframe.wander - wander_at(place)
        if self._last_confirmed is None:
            return direct
        fix, fixed_place = self._last_confirmed
        between = np.abs(wander_at(fixed_place) - wander_at(place)) if place else 0.0
        return np.minimum(direct, keyframe.wander - fix.wander + between)

    def _confirm(self, fix: Fix, node: Node, revisit: Revisit) -> None:
        """A revisit joins the graph when another, shortly before or after it, says the same."""

        def agrees(other: Fix) -> bool:
            shift = np.linalg.norm(other.T_map_world.apply(fix.p_world_imu) - fix.T_map_world.apply(fix.p_world_imu))
            sigma = np.sqrt(fix.wander[0] - other.wander[0] + fix.variances[0] + other.variances[0])
            near = shift < _CONFIRM_SHARE * revisit.scene_distance + _GATE_SIGMAS * sigma
            return bool(near) and fix.stamp_ns - other.stamp_ns < _CONFIRM_WITHIN_NS

        confirmed = [(node, revisit)]
        if self._unconfirmed and agrees(self._unconfirmed[0]):
            confirmed.append(self._unconfirmed[1:])
        elif not (self._last_confirmed and agrees(self._last_confirmed[0])):
            self._unconfirmed = fix, node, revisit
            return
        for closing, seen in confirmed:
            closing.revisited, closing.revisit_sightings = seen.place, seen.sightings
        self._move_flight(fix, revisit)
        self._last_confirmed, self._unconfirmed = (fix, revisit.place), None
        self._last_closing = len(self.flight.nodes) - 1

    def _move_flight(self, fix: Fix, revisit: Revisit) -> None:
        """Refinement may be a while off. Until then the flight must lie well enough to find the next places."""
        correction = fix.T_map_world @ self._T_map_world.inverse()
        shift = np.linalg.norm(revisit.T_map_cam.p - self.flight.nodes[-1].T_map_cam.p)
        if not self.placed:
            self.flight.move(correction)
            self.relocalised_ns = fix.stamp_ns
        elif shift > _BEND_SHARE * revisit.scene_distance + 2 * np.sqrt(fix.variances[0]):
            self.flight.bend(correction, max(self._last_closing, revisit.place.keyframe or 0))
        else:
            return
        self._T_map_world = fix.T_map_world

    def _is_new_place(self, node: Node) -> bool:
        places = [place for place in self.map.places if self.placed or not _is_saved(place)]
        if not places:
            return True
        apart = np.linalg.norm(np.array([place.T_map_cam.p for place in places]) - node.T_map_cam.p, axis=1)
        alike = np.array([place.T_map_cam.R[:, 2] for place in places]) @ node.T_map_cam.R[:, 2] > 0.95
        return not (alike & (apart < _PLACE_SPACING * node.keyframe.scene_distance)).any()

    def _keyframe_of(self, place: Place) -> Keyframe:
        assert place.keyframe is not None
        return self.flight.nodes[place.keyframe].keyframe

    def _map_variances(self, keyframe: Keyframe) -> Array:
        if self._last_confirmed is None:
            return keyframe.variances
        fix, _ = self._last_confirmed
        return fix.map_variances + fix.variances + keyframe.wander - fix.wander

    def _fix_from(self, keyframe: Keyframe, revisit: Revisit) -> Fix:
        place = revisit.place
        if not _is_saved(place):
            own = self._keyframe_of(place)
            return _fix(keyframe, revisit.T_map_cam, revisit.variances, own.variances)
        depths = _depths(keyframe, revisit, self.map.positions)
        return _fix(keyframe, revisit.T_map_cam, revisit.variances, np.zeros(2), depths)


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


def _is_saved(place: Place) -> bool:
    return place.keyframe is None


def _fix(
    keyframe: Keyframe, T_map_cam: Pose, variances: Array, map_variances: Array, depths: Array | None = None
) -> Fix:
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
        depths=np.zeros(0, DEPTH) if depths is None else depths,
        R_map_imu=T_map_imu.R,
    )


def _depths(keyframe: Keyframe, revisit: Revisit, positions: Array) -> Array:
    """The distances to those of the keyframe's tracks that lie close to a recognised landmark."""
    apart = np.linalg.norm(keyframe.points["ray"][:, None] - revisit.sightings["ray"], axis=2)
    close, nearest = apart.min(axis=1) < _DEPTH_NEIGHBOURHOOD, apart.argmin(axis=1)
    depths = np.zeros(close.sum(), DEPTH)
    towards = positions[revisit.sightings["landmark"][nearest[close]]] - revisit.T_map_cam.p
    depths["id"], depths["distance"] = keyframe.points["id"][close], np.linalg.norm(towards, axis=1)
    return depths
