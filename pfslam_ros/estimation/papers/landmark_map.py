"""Matching, updating, removing and adding the independent particles' landmarks (paper 1, section 3.5)."""

from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.rotations import frames_along, rotate, unit
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features import descriptors
from pfslam_ros.estimation.features.frame import descriptor_bytes
from pfslam_ros.estimation.features.selection import Selector
from pfslam_ros.estimation.papers import births, kernels
from pfslam_ros.estimation.papers.births import Cameras
from pfslam_ros.estimation.papers.kernels import (
    ANCHOR,
    COVARIANCE,
    MATCHED_AT,
    MATCHES,
    MEAN,
    MISSES,
    REMOVED,
)
from pfslam_ros.estimation.papers.store import LandmarkStore
from pfslam_ros.estimation.state.landmarks import MAP_POINT

_LEAST_PARALLAX = np.radians(1.0)
_SEARCH_MARGIN = 0.2  # radians beyond the edge of the view, for drift
# A particle removes a landmark that it has missed this often, and more than twice as often as it has matched it.
_MISSES_TO_REMOVE = 4
_NEIGHBOURS = 20
_WORST_MAPPED_ERROR = 0.15  # the largest sigma of a mapped point, as a fraction of its distance


@dataclass(frozen=True)
class Matches:
    """Landmarks that a frame's points match by descriptor, before any gate."""

    slots: Array
    point_index: Array
    rays: Array
    whitening: Array
    bases: Array
    rows: Array  # (matches, particles, ROW)

    @property
    def held(self) -> Array:
        return self.rows[..., REMOVED] == 0


class LandmarkMap:
    def __init__(self, settings: Settings, scene_distance: float) -> None:
        self._settings, self._as_points = settings, settings.landmark_model == "triangulated"
        self.store = LandmarkStore(settings.particles, descriptor_bytes(settings.detector))
        self._selector = Selector(settings.selection, settings.seed)
        self._inverse_distance = np.full(settings.particles, 1 / scene_distance)
        self._half_view, self._image_size = np.zeros(2), np.ones(2)
        self._in_view = np.zeros(0, int)
        self._next_id = 2**31  # above the track ids, which joint particles may already have put in the map

    def match(self, points: Array, R_world_cam: Array, p_world_cam: Array) -> Matches:
        """Match points by descriptor alone, against all landmarks that may be in this camera's view."""
        self._half_view = np.maximum(self._half_view, _angles(points["ray"]).max(axis=0, initial=0.0))
        self._image_size = np.maximum(self._image_size, points["pixel"].max(axis=0, initial=0.0))
        shared, used = self.store.shared, np.flatnonzero(self.store.shared["used"])
        beyond = (_angles(self._towards(used, p_world_cam) @ R_world_cam) - self._half_view).max(axis=1)
        self._in_view, near = used[beyond < 0], used[beyond < _SEARCH_MARGIN]
        found, point_index = descriptors.match(shared["descriptor"][near], points["descriptor"])
        slots, whitening = near[found], points["whitening"][point_index] / self._settings.pixel_sigma
        rays = np.ascontiguousarray(points["ray"][point_index])
        return Matches(slots, point_index, rays, whitening, shared["R_world_ray"][slots], self.store.read(slots))

    def innovate(self, matches: Matches, cameras: Cameras) -> Array:
        unscented = self._settings.landmark_update == "unscented"
        return kernels.innovate(
            matches.rows, matches.bases, self._as_points, unscented, *cameras, matches.rays, matches.whitening
        )

    def offsets_from(self, matches: Matches, cameras: Cameras) -> Array:
        return kernels.offsets_from(
            matches.rows, matches.bases, self._as_points, *cameras, matches.rays, matches.whitening
        )

    def update(self, matches: Matches, results: Array, accepted: Array, now: float, saw_anything: bool) -> None:
        kernels.update(matches.rows, results, accepted, _LEAST_PARALLAX, now)
        self.store.shared["matched_at"][matches.slots[accepted.any(axis=1)]] = now
        self._count_misses(matches.slots, matches.rows, ~accepted)
        if saw_anything:
            unmatched = np.setdiff1d(self._in_view, matches.slots)
            rows = self.store.read(unmatched)
            self._count_misses(unmatched, rows, np.ones(rows.shape[:2], bool))

    def add(
        self, candidates: Array, members: Array, before: Array, views: tuple[Cameras, Cameras], best: int, now: float
    ) -> None:
        """Add landmarks to the matched `members`, up to the limit. `before` holds the candidates one frame ago."""
        chosen = self._selector.choose(
            members, candidates["pixel"], self._settings.max_landmarks, self._image_size.tolist()
        )
        points, (R_world_cam, _) = self._with_assumed_noise(candidates[chosen]), views[1]
        bases = frames_along(points["ray"] @ R_world_cam[best].T)
        if self._as_points:
            earlier = self._with_assumed_noise(before[chosen])
            rows, ahead = births.triangulated_rows(earlier, points, *views)
            rows[..., REMOVED] = ~ahead
            parallax = np.linalg.norm(earlier["ray"] @ views[0][0][best].T - bases[:, :, 2], axis=1)
            good = ahead[:, best] & (parallax > _LEAST_PARALLAX)
            points, bases, rows = points[good], bases[good], rows[good]
        else:
            rows = births.inverse_depth_rows(
                points, views[1], bases, self._neighbours_depths(points["ray"], views[1], best)
            )
        rows[..., MATCHED_AT] = now
        slots, shared = self.store.allocate(len(points)), self.store.shared
        shared["descriptor"][slots], shared["grey"][slots] = points["descriptor"], points["grey"]
        shared["R_world_ray"][slots], shared["matched_at"][slots] = bases, now
        shared["id"][slots] = np.arange(self._next_id, self._next_id + len(slots))
        self._next_id += len(slots)
        self.store.write(slots, rows)
        self._in_view = np.union1d(self._in_view, slots)

    def follow(self, best: int) -> None:
        """Copy the positions of the landmarks in view from the best particle to the shared store."""
        slots = self._in_view = self._in_view[self.store.shared["used"][self._in_view]]
        self.store.shared["place"][slots] = self._places(slots, self.store.read_particle(slots, best))

    def scene(self, R_world_cam: Array, p_world_cam: Array) -> tuple[Array, Array]:
        towards = self._towards(self._in_view, p_world_cam)
        return unit(towards) @ R_world_cam, self.store.shared["place"][self._in_view, 3] / np.linalg.norm(
            towards, axis=1
        )

    def map_points(self, particle: int) -> Array:
        slots = np.flatnonzero(self.store.shared["used"])
        rows = self.store.read_particle(slots, particle)
        places = self._places(slots, rows)
        keep = (rows[:, REMOVED] == 0) & (rows[:, MATCHES] > 0) & (places[:, 3] > 0)
        slots, rows, places = slots[keep], rows[keep], places[keep]
        points = np.zeros(len(slots), MAP_POINT)
        points["position"], covariance = (
            places[:, :3] / places[:, 3:],
            rows[:, COVARIANCE : COVARIANCE + 9].reshape(-1, 3, 3),
        )
        from_anchor = points["position"] - rows[:, ANCHOR : ANCHOR + 3]
        if not self._as_points:
            J = np.dstack([self.store.shared["R_world_ray"][slots, :, :2], -from_anchor]) / places[:, 3:, None]
            covariance = J @ covariance @ J.transpose(0, 2, 1)
        points["covariance"], points["id"], points["grey"] = (
            covariance,
            self.store.shared["id"][slots],
            self.store.shared["grey"][slots],
        )
        return points[np.trace(covariance, axis1=1, axis2=2) < _WORST_MAPPED_ERROR**2 * (from_anchor**2).sum(axis=1)]

    def _count_misses(self, slots: Array, rows: Array, missed: Array) -> None:
        rows[..., MISSES] += missed
        rows[..., REMOVED][(rows[..., MISSES] >= _MISSES_TO_REMOVE) & (rows[..., MISSES] > 2 * rows[..., MATCHES])] = 1
        self.store.write(slots, rows)
        self.store.shared["used"][slots[rows[..., REMOVED].all(axis=1)]] = False

    def _neighbours_depths(self, rays: Array, cameras: Cameras, best: int) -> Array:
        """Return inverse distances (rays, particles) to a fronto-parallel plane at the best landmarks' depth."""
        sure = self._in_view[self.store.shared["used"][self._in_view]]
        matches = self.store.read_particle(sure, best)[:, MATCHES]
        sure = sure[np.argsort(-matches, kind="stable")[: min(_NEIGHBOURS, int((matches > 1).sum()))]]
        if len(sure) >= 3:
            places, (R_world_cam, p_world_cam) = self._places(sure[:, None], self.store.read(sure)), cameras
            along_the_axis = ((places[..., :3] - places[..., 3:] * p_world_cam) * R_world_cam[:, :, 2]).sum(axis=-1)
            typical = np.median(places[..., 3] / along_the_axis, axis=0)
            self._inverse_distance = np.where(typical > 0, typical, self._inverse_distance)
        return np.maximum(rays[:, 2:], 0.2) * self._inverse_distance

    def _with_assumed_noise(self, points: Array) -> Array:
        points["whitening"] /= self._settings.pixel_sigma
        return points

    def _places(self, slots: Array, rows: Array) -> Array:
        """Return the landmarks in homogeneous coordinates, which can also represent points at infinity."""
        mean = rows[..., MEAN : MEAN + 3]
        if self._as_points:
            return np.concatenate([mean, np.ones_like(mean[..., :1])], axis=-1)
        bases = self.store.shared["R_world_ray"][slots]
        ray = rotate(bases[..., :2], mean[..., :2]) + bases[..., 2]
        return np.concatenate([ray + mean[..., 2:] * rows[..., ANCHOR : ANCHOR + 3], mean[..., 2:]], axis=-1)

    def _towards(self, slots: Array, p_world_cam: Array) -> Array:
        places = self.store.shared["place"][slots]
        return places[:, :3] - places[:, 3:] * p_world_cam


def _angles(rays: Array) -> Array:
    return np.abs(np.arctan2(rays[:, :2], rays[:, 2:]))
