"""Data association between silhouettes and objects, and the insertion and removal of objects in a filter's state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import to_quaternion
from pfslam_ros.estimation.objects.pose.faults import Inspection, inspect
from pfslam_ros.estimation.objects.pose.first_sight import convincing
from pfslam_ros.estimation.objects.pose.fit import Belief, Edge, Fit, fit_outline, spread_about
from pfslam_ros.estimation.objects.pose.hypotheses import WANDER, Hypotheses
from pfslam_ros.estimation.objects.pose.search import Search
from pfslam_ros.estimation.objects.shape.known import KnownObject
from pfslam_ros.estimation.objects.shape.outline import NEAREST
from pfslam_ros.estimation.objects.shape.silhouette import Silhouette
from pfslam_ros.estimation.state.object_rows import MAP_OBJECT, merged_objects, name_field, no_objects

# A new object's sigmas: radians, then the paper's 5 and 20 cm at a metre, across and along the line of sight.
_FIRST_SPREAD = 0.1, 0.05, 0.2
_MOST_IN_STATE = 4
# While another object is trusted, a new one is on trial until its position has stayed fixed through this parallax. A
# look-alike of another size fails that test.
_TRIAL_SWEEP, _TRIAL_SHIFT = np.radians(15), 0.04  # the shift is a share of the distance
_TRUSTED_FOR_NS = 3_000_000_000
_GATE = 3.0  # standard deviations
_MOST_SURPRISE = 25.0
_DOUBTFUL_SUPPORT, _MOST_DOUBTS = 0.6, 5
_FEWEST_OBSERVATIONS = 3  # for an object to be reported
_LOST_WITHIN = 20.0  # cells; with a wider spread, the fit starts from the silhouette's centre


class Carrier(Protocol):
    """A filter whose state holds the poses of objects, numbered in the order of their insertion."""

    def camera(self) -> Pose:
        """Return T_world_cam."""

    def object_pose(self, slot: int) -> Pose:
        """Return T_world_object."""

    def belief(self, slot: int, R_cam_view: Array) -> Belief: ...

    def insert(self, belief: Belief, R_cam_view: Array) -> None: ...

    def remove(self, slot: int) -> None: ...

    def loosen(self, slot: int, angle: float) -> None:
        """Add noise to the object's orientation."""


@dataclass(eq=False)
class Landmark:
    kind: int
    known: KnownObject
    hypotheses: Hypotheses
    seen_ns: int
    trial: tuple[Array, Array] | None  # its first position and viewing ray; None once it is trusted
    observations: int = 0
    allowance: float = 0.0  # how far its IoU may fall below the threshold, as in `Sight`
    doubts: int = 0  # frames in a row in which it fitted badly
    sigma: float = 0.0


@dataclass(frozen=True)
class Observation:
    landmark: Landmark
    edge: Edge
    fit: Fit
    inspection: Inspection

    @property
    def R_cam_view(self) -> Array:
        return self.edge.silhouette.R_cam_view

    @property
    def usable(self) -> bool:
        return self.inspection.usable and self.fit.surprise < _MOST_SURPRISE


class ObjectTracker:
    def __init__(self, search: Search, carrier: Carrier) -> None:
        self._search, self._carrier = search, carrier
        self.landmarks: list[Landmark] = []
        self._retired = no_objects()

    def observe(self, stamp_ns: int, silhouettes: Sequence[Silhouette]) -> list[Observation]:
        """Update the objects, and return the observations of trusted ones, new ones included, best IoU first."""
        matched, strangers = self._associate(silhouettes)
        found = [self._follow(seen, stamp_ns) for seen in matched] + self._discover(strangers, stamp_ns)
        for seen in sorted(found, key=lambda seen: (seen.landmark.trial is not None, -seen.inspection.iou)):
            (self._try if seen.landmark.trial else self._count)(seen, stamp_ns)
        while len(self.landmarks) > _MOST_IN_STATE:
            self._retire(min(reversed(self.landmarks), key=lambda landmark: landmark.seen_ns))
        trusted = [seen for seen in found if seen.landmark in self.landmarks and not seen.landmark.trial]
        return sorted(trusted, key=lambda seen: -seen.inspection.iou)

    def slot(self, landmark: Landmark) -> int:
        return self.landmarks.index(landmark)

    def move_origin(self, p_world_origin: Array) -> None:
        self._retired["position"] -= p_world_origin
        for landmark in self.landmarks:
            landmark.trial = landmark.trial and (landmark.trial[0] - p_world_origin, landmark.trial[1])

    def objects(self) -> Array:
        """MAP_OBJECT rows in the filter's frame."""
        return merged_objects(self._retired, self._rows(self.landmarks))

    def _associate(self, silhouettes: Sequence[Silhouette]) -> tuple[list[Observation], list[Silhouette]]:
        found: dict[Landmark, Observation] = {}
        strangers = []
        for silhouette in silhouettes:
            near = self._near(silhouette)
            if not near:
                strangers.append(silhouette)
            elif free := next((one for one in near if one not in found or not found[one].usable), None):
                seen = self._observation(free, Edge(silhouette))
                found[free] = seen if seen.usable else found.get(free, seen)
        return list(found.values()), strangers

    def _discover(self, strangers: Sequence[Silhouette], stamp_ns: int) -> list[Observation]:
        found = []
        for silhouette in strangers:
            # It may be another fragment of an object that has just been added.
            if not self._near(silhouette) and (sights := self._search.sights(silhouette, stamp_ns)):
                T_world_view = self._carrier.camera() @ Pose(silhouette.R_cam_view, np.zeros(3))
                trial = T_world_view.apply(sights[0].fit.T_view_object.p), T_world_view.R[:, 2]
                known, hypotheses = self._search.known[silhouette.kind], Hypotheses(sights, T_world_view.R)
                landmark = Landmark(silhouette.kind, known, hypotheses, stamp_ns, trial)
                landmark.allowance = max(sights[0].allowance, 0.0)
                found.append(self._insert(landmark, Edge(silhouette)))
        return found

    def _try(self, seen: Observation, stamp_ns: int) -> None:
        """Accept an object on trial, drop it, or wait. With no trusted object in view, one good fit suffices."""
        landmark, fit = seen.landmark, seen.fit
        fits = convincing(landmark.known, fit, seen.inspection.iou, self._search.least_iou, landmark.allowance)
        if landmark.trial is None or not fits:
            landmark.doubts += 1
            if landmark.doubts >= _MOST_DOUBTS:
                self._remove(landmark)
            return
        (p_world_first, ray_world_first), landmark.doubts = landmark.trial, 0
        T_world_view = self._carrier.camera() @ Pose(seen.R_cam_view, np.zeros(3))
        if any(not one.trial and stamp_ns - one.seen_ns < _TRUSTED_FOR_NS for one in self.landmarks):
            if T_world_view.R[:, 2] @ ray_world_first > np.cos(_TRIAL_SWEEP):
                return
            shift = np.linalg.norm(T_world_view.apply(fit.T_view_object.p) - p_world_first)
            if shift > _TRIAL_SHIFT * fit.T_view_object.p[2]:
                return self._remove(landmark)
        landmark.trial = None
        self._count(seen, stamp_ns)

    def _count(self, seen: Observation, stamp_ns: int) -> None:
        landmark = seen.landmark
        landmark.doubts = 0 if seen.usable and seen.fit.support > _DOUBTFUL_SUPPORT else landmark.doubts + 1
        if seen.usable:
            landmark.seen_ns, landmark.observations = stamp_ns, landmark.observations + 1
            landmark.sigma = float(np.sqrt(np.trace(seen.fit.covariance[3:, 3:])))

    def _near(self, silhouette: Silhouette) -> list[Landmark]:
        """Return the objects of the silhouette's kind whose predicted positions pass its gate, nearest first."""
        scored = []
        for slot, landmark in enumerate(self.landmarks):
            if landmark.kind == silhouette.kind:
                belief, radius = self._carrier.belief(slot, silhouette.R_cam_view), landmark.known.mesh.radius
                aside, spread = belief.T_view_object.p[:2], belief.covariance[3:5, 3:5] * _GATE**2
                gap = float(aside @ np.linalg.solve(spread + radius**2 * np.eye(2), aside))
                scored += [(gap, slot)] if gap < 1 and belief.T_view_object.p[2] > NEAREST * radius else []
        return [self.landmarks[slot] for _, slot in sorted(scored)]

    def _follow(self, seen: Observation, stamp_ns: int) -> Observation:
        """Reinitialise an object if its leading orientation changes, or if it has fitted badly for several frames."""
        landmark, edge = seen.landmark, seen.edge
        hypotheses, R_world_view = landmark.hypotheses, self._carrier.camera().R @ edge.silhouette.R_cam_view
        if not hypotheses.settled:  # the leader may be wrong, so it must not constrain the camera's attitude
            self._carrier.loosen(self.slot(landmark), WANDER)
        if landmark.doubts >= _MOST_DOUBTS and (sights := self._search.sights(edge.silhouette, stamp_ns, landmark)):
            landmark.hypotheses = Hypotheses(sights, R_world_view)
        elif len(hypotheses) == 1 or not hypotheses.follow(
            landmark.known.mesh, edge, R_world_view, seen.fit.T_view_object.p
        ):
            return seen
        self._remove(landmark)
        return self._insert(landmark, edge)

    def _observation(self, landmark: Landmark, edge: Edge, start: Pose | None = None) -> Observation:
        silhouette = edge.silhouette
        belief = self._carrier.belief(self.slot(landmark), silhouette.R_cam_view)
        predicted = belief.T_view_object
        spread = float(np.sqrt(np.trace(belief.covariance[3:5, 3:5]))) * silhouette.focal / predicted.p[2]
        centred = Pose(predicted.R, np.array([0.0, 0.0, np.linalg.norm(predicted.p)]))
        starts = [start] if start else [predicted, centred] if spread > _LOST_WITHIN / 2 else [predicted]
        reach, outlines = min(4 + 2 * spread, _LOST_WITHIN), 2 + len(starts) // 2
        fits = [fit_outline(landmark.known.mesh, edge, belief, pose, reach, outlines) for pose in starts]
        fit = max(fits, key=lambda fit: fit.support)
        return Observation(landmark, edge, fit, inspect(silhouette, fit))

    def _insert(self, landmark: Landmark, edge: Edge) -> Observation:
        T_view_object = landmark.hypotheses.leading_fit.T_view_object
        self._carrier.insert(spread_about(T_view_object, *_FIRST_SPREAD), edge.silhouette.R_cam_view)
        self.landmarks.append(landmark)
        return self._observation(landmark, edge, T_view_object)

    def _remove(self, landmark: Landmark) -> None:
        self._carrier.remove(self.slot(landmark))
        self.landmarks.remove(landmark)

    def _retire(self, landmark: Landmark) -> None:
        self._retired = merged_objects(self._retired, self._rows([landmark]))
        self._remove(landmark)

    def _rows(self, landmarks: Sequence[Landmark]) -> Array:
        rows = []
        for one in landmarks:
            if one.observations >= _FEWEST_OBSERVATIONS:
                pose, counts = self._carrier.object_pose(self.slot(one)), (one.observations, len(one.hypotheses))
                name, radius = name_field(one.known.name), one.known.mesh.radius
                rows.append((name, pose.p, to_quaternion(pose.R), radius, one.sigma, *counts))
        return np.array(rows, MAP_OBJECT)
