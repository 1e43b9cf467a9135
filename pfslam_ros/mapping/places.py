"""What a map is made of."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.features.views import View
from pfslam_ros.filter.object_rows import no_objects
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import unit
from pfslam_ros.mapping.appearance import Appearance, describe_view

# A landmark as one camera saw it. `landmark` is a row of the map's positions. `rolling` is how far a rolling
# shutter has moved the ray, for each second of its readout.
SIGHTING = np.dtype([("landmark", "<i8"), ("ray", "<f8", 3), ("whitening", "<f8", (2, 3)), ("rolling", "<f8", 3)])
# The stamps and camera positions of a keyframe and of the place that it saw again.
CLOSURE = np.dtype([("stamp_ns", "<i8"), ("place_stamp_ns", "<i8"), ("p_map_cam", "<f8", 3), ("p_map_place", "<f8", 3)])


def unrolled(sightings: Array, readout: float) -> Array:
    """As a global shutter would have seen them."""
    straight = sightings.copy()
    straight["ray"] = unit(sightings["ray"] - readout * sightings["rolling"])
    return straight


@dataclass(eq=False)
class Place:
    """A keyframe that is kept to be recognised."""

    view: View
    T_map_cam: Pose
    landmarks: Array  # rows of the map's positions
    rays: Array
    keyframe: int | None = None  # its number in this flight; None in a saved map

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
