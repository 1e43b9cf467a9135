"""What all particles share about the landmarks in the state, and which tracks become landmarks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from pfslam_ros.core.arrays import Array, Floats2, Floats3
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import frames_along
from pfslam_ros.core.geometry.small import Vector, added, dot, row
from pfslam_ros.estimation.state.rig import lens_jacobians

LANDMARK = np.dtype(
    [
        ("id", "u4"),  # of its track
        ("anchor", "i8"),
        ("R_anchor_ray", "f8", (3, 3)),  # z is the first ray, so the offsets are regular in every direction
        ("seen_ns", "i8"),
        ("ray", "f8", 3),  # when last seen
        ("grey", "f4"),
        ("squares", "f8"),  # these three are for `TrackNoise`
        ("frames", "f8"),
        ("residual", "f8", 2),
    ]
)
Landmarks = Annotated[Array, LANDMARK, 1, "dense"]

# A landmark as it is shown and saved. The covariance is relative to the anchor: the map's local precision.
MAP_POINT = np.dtype([("position", "<f8", 3), ("covariance", "<f8", (3, 3)), ("id", "<u4"), ("grey", "<f4")])
MapPoints = Annotated[Array, MAP_POINT, 1, "dense"]


@dataclass(frozen=True)
class Observations:
    """The points of one frame that belong to landmarks."""

    slots: Array  # rows of the landmark table
    rays: Array
    whitening: Array
    rows: Array
    camera: Camera | None = None  # the model that converted the pixels to rays

    @cached_property
    def by_lens(self) -> Array:
        return lens_jacobians(self.camera, self.rays)

    def __len__(self) -> int:
        return len(self.slots)


def new_landmarks(points: Array, anchor: int, stamp_ns: int) -> Array:
    table = np.zeros(len(points), LANDMARK)
    for name in ("id", "ray", "grey"):
        table[name] = points[name]
    table["anchor"], table["R_anchor_ray"], table["seen_ns"] = anchor, frames_along(points["ray"]), stamp_ns
    return table


def choose_points(candidates: Array, taken_rays: Array, wanted: int) -> Array:
    """Choose up to `wanted` candidates (FEATURE rows) that are precise, and far from the landmarks and each other."""
    if len(candidates) <= wanted:
        return candidates
    return candidates.take(_far_apart(candidates["ray"], candidates["whitening"], taken_rays, wanted))


@kernel
def _far_apart(rays: Floats2, whitening: Floats3, taken_rays: Floats2, wanted: int) -> Array:
    room, chosen = np.ones(len(rays)), np.empty(max(wanted, 0), np.int64)
    merit = np.empty(len(rays))
    for n in range(len(rays)):
        merit[n] = np.sqrt(np.sqrt(precision_of(whitening[n])))
    for k in range(len(taken_rays)):
        _crowd(room, rays, row(taken_rays, k))
    for k in range(wanted):
        best = 0
        for n in range(len(rays)):
            best = n if room[n] * merit[n] > room[best] * merit[best] else best
        _crowd(room, rays, row(rays, best))
        chosen[k], room[best] = best, -1.0
    return chosen


@inlined
def precision_of(whitening: Array) -> float:
    """Return the trace of a point's information matrix, in 1/rad²."""
    return dot(row(whitening, 0), row(whitening, 0)) + dot(row(whitening, 1), row(whitening, 1))


@inlined
def _crowd(room: Array, rays: Array, taken: Vector) -> None:
    for n in range(len(rays)):
        apart = added(row(rays, n), -1.0, taken)
        room[n] = min(room[n], np.sqrt(dot(apart, apart)))


def latest_of_each(points: Array) -> Array:
    """Return the latest MAP_POINT row of each id. A recovered track can have been a landmark twice."""
    _, from_the_end = np.unique(points["id"][::-1], return_index=True)
    return points[len(points) - 1 - from_the_end]


def moved_points(points: Array, T_new_old: Pose) -> Array:
    """Return the MAP_POINT rows in another frame."""
    moved = points.copy()
    moved["position"] = T_new_old.apply(points["position"])
    moved["covariance"] = T_new_old.R @ points["covariance"] @ T_new_old.R.T
    return moved


def position_sigmas(points: Array) -> Array:
    """Return the position sigma of each MAP_POINT row, in metres."""
    return np.sqrt(np.trace(points["covariance"], axis1=1, axis2=2))
