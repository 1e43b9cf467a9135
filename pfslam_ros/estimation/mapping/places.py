"""The map's data types: observations, places and landmarks."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import unit
from pfslam_ros.estimation.features.views import View
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.mapping.appearance import Appearance, describe_view
from pfslam_ros.estimation.state.navigation import LENS, READOUT, RIG
from pfslam_ros.estimation.state.object_rows import no_objects
from pfslam_ros.estimation.state.rig import lens_jacobians

# An observation of a landmark by one camera. `landmark` is a row of the map's positions. `by_optics` is the ray's
# Jacobian by the errors in OPTICS: those of the lens, and a rolling shutter's readout time.
OPTICS = np.r_[LENS, READOUT]
OBSERVATION = np.dtype(
    [("landmark", "<i8"), ("ray", "<f8", 3), ("whitening", "<f8", (2, 3)), ("by_optics", "<f4", (3, len(OPTICS)))]
)
# The stamps and camera positions of a keyframe and of the place that it saw again.
CLOSURE = np.dtype([("stamp_ns", "<i8"), ("place_stamp_ns", "<i8"), ("p_map_cam", "<f8", 3), ("p_map_place", "<f8", 3)])
# A place stands for the views within this share of the distance to the scene, and this cosine between optical axes.
_PLACE_SPACING, _SAME_DIRECTION = 0.2, 0.95


def observed(keyframe: Keyframe, rays: Array, whitening: Array, rows: Array) -> Array:
    """Return OBSERVATION rows with no landmark set. `rows` run from -0.5 at the top of the image to 0.5."""
    observations = np.zeros(len(rays), OBSERVATION)
    observations["landmark"], observations["ray"], observations["whitening"] = -1, rays, whitening
    observations["by_optics"][:, :, :-1] = lens_jacobians(keyframe.lens, rays)
    observations["by_optics"][:, :, -1] = -keyframe.ray_rates(rays) * rows[:, None]
    return observations


def optics_of(keyframe: Keyframe) -> Array:
    """Return the filter's estimate of the OPTICS errors at the keyframe."""
    return keyframe.estimate.nav.rig[OPTICS - RIG.start]


def true_rays(observations: Array, optics: Array | None) -> Array:
    """Return the rays corrected for the lens's errors and the rolling shutter."""
    return observations["ray"] if optics is None else unit(observations["ray"] + observations["by_optics"] @ optics)


@dataclass(eq=False)
class Place:
    """A keyframe that is kept for place recognition."""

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
        """Return the indices and rays of the place's landmarks whose position is known."""
        known = np.isfinite(self.positions[place.landmarks, 0])
        return place.landmarks[known], place.rays[known]

    def distances_from(self, T_map_cam: Pose) -> Array:
        """Return the distance from the camera to each place."""
        return np.linalg.norm(np.reshape([place.T_map_cam.p for place in self.places], (-1, 3)) - T_map_cam.p, axis=1)

    def covers(self, T_map_cam: Pose, scene_distance: float, own_only: bool) -> bool:
        """Whether a place already has about this view. Set `own_only` until the pose is in the saved map's frame."""
        near = (
            self.places[k] for k in np.flatnonzero(self.distances_from(T_map_cam) < _PLACE_SPACING * scene_distance)
        )
        axes = (place.T_map_cam.R[:, 2] for place in near if not (own_only and place.saved))
        return any(axis @ T_map_cam.R[:, 2] > _SAME_DIRECTION for axis in axes)
