"""What a map is made of."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import unit
from pfslam_ros.estimation.features.views import View
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.filter.object_rows import no_objects
from pfslam_ros.estimation.mapping.appearance import Appearance, describe_view

# A landmark as one camera saw it. `landmark` is a row of the map's positions. `rolling` is how far a rolling
# shutter has moved the ray, for each second of its readout.
OBSERVATION = np.dtype([("landmark", "<i8"), ("ray", "<f8", 3), ("whitening", "<f8", (2, 3)), ("rolling", "<f8", 3)])
# The stamps and camera positions of a keyframe and of the place that it saw again.
CLOSURE = np.dtype([("stamp_ns", "<i8"), ("place_stamp_ns", "<i8"), ("p_map_cam", "<f8", 3), ("p_map_place", "<f8", 3)])
# A place stands for the views within this share of the distance to the scene, and this cosine between optical axes.
_PLACE_SPACING, _SAME_DIRECTION = 0.2, 0.95


def unrolled(observations: Array, readout: float) -> Array:
    """As a global shutter would have seen them."""
    straight = observations.copy()
    straight["ray"] = unit(observations["ray"] - readout * observations["rolling"])
    return straight


@dataclass(eq=False)
class Place:
    """A keyframe that is kept to be recognised."""

    view: View
    T_map_cam: Pose
    landmarks: Array  # rows of the map's positions
    rays: Array
    keyframe: Keyframe | None = None  # of this flight; None in a saved map

    @property
    def saved(self) -> bool:
        return self.keyframe is None

    @cached_property
    def appearance(self) -> Appearance:
        return describe_view(self.view.grey())


@dataclass
class Map:
    places: list[Place] = field(default_factory=list)
    positions: Array = field(default_factory=lambda: np.zeros((0, 3)))  # of the landmarks; NaN while unknown
    closures: Array = field(default_factory=lambda: np.zeros(0, CLOSURE))  # of the flight that saved it
    objects: Array = field(default_factory=no_objects)

    def landmarks_of(self, place: Place) -> tuple[Array, Array]:
        """The numbers and rays of those whose position is known."""
        known = np.isfinite(self.positions[place.landmarks, 0])
        return place.landmarks[known], place.rays[known]

    def distances_from(self, T_map_cam: Pose) -> Array:
        """To each place."""
        return np.linalg.norm(np.reshape([place.T_map_cam.p for place in self.places], (-1, 3)) - T_map_cam.p, axis=1)

    def covers(self, T_map_cam: Pose, scene_distance: float, own_only: bool) -> bool:
        """Whether a place has about that view. The saved ones say nothing of a pose that is not yet in their frame."""
        near = (
            self.places[k] for k in np.flatnonzero(self.distances_from(T_map_cam) < _PLACE_SPACING * scene_distance)
        )
        axes = (place.T_map_cam.R[:, 2] for place in near if not (own_only and place.saved))
        return any(axis @ T_map_cam.R[:, 2] > _SAME_DIRECTION for axis in axes)
