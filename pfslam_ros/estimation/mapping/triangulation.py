"""Landmarks' positions from their rays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import unit
from pfslam_ros.estimation.mapping.places import true_rays

_LEAST_PARALLAX = 0.015  # radians, as the standard deviation of a landmark's rays
_LARGEST_MISS = 0.006  # radians, RMS
_NEAREST_SHARE = 0.1  # of the distance to the scene, for a landmark without parallax


@dataclass(frozen=True)
class Points:
    landmarks: Array  # sorted
    positions: Array
    distances: Array  # from the cameras
    has_parallax: Array
    misses: Array  # radians, RMS; infinite for a landmark seen once

    @property
    def sound(self) -> Array:
        return self.has_parallax & (self.misses < _LARGEST_MISS)


def triangulate(
    cameras: Sequence[Pose], observations: Sequence[Array], distances: Sequence[float] = (), optics: Array | None = None
) -> Points:
    """Each camera has its OBSERVATION rows. A landmark without parallax is put no farther than `distances`."""
    counts = [len(seen) for seen in observations]
    landmarks, index = np.unique(np.concatenate([seen["landmark"] for seen in observations]), return_inverse=True)
    rays = np.vstack([true_rays(seen, optics) @ camera.R.T for camera, seen in zip(cameras, observations, strict=True)])
    origins = np.repeat([camera.p for camera in cameras], counts, axis=0)
    times_seen = np.bincount(index, minlength=len(landmarks))

    def mean(values: Array) -> Array:
        sums = np.zeros((len(landmarks), *values.shape[1:]))
        np.add.at(sums, index, values)
        return (sums.T / times_seen).T

    across = np.eye(3) - rays[:, :, None] * rays[:, None, :]
    pulls = mean(across @ origins[:, :, None])
    positions = np.linalg.solve(mean(across) + 1e-12 * np.eye(3), pulls)[:, :, 0]
    has_parallax = 1 - (mean(rays) ** 2).sum(axis=1) > _LEAST_PARALLAX**2
    if len(distances):
        # From more than twice too far, a step of the refinement ends behind the camera.
        origin, ray, usual = mean(origins), mean(rays), mean(np.repeat(distances, counts))
        found = ((positions - origin) * ray).sum(axis=1)
        guesses = np.where(found > 0, np.clip(found, _NEAREST_SHARE * usual, usual), usual)
        positions[~has_parallax] = (origin + ray * guesses[:, None])[~has_parallax]
    misses = np.sqrt(mean(((unit(positions[index] - origins + 1e-12) - rays) ** 2).sum(axis=1)))
    ranges = mean(np.linalg.norm(positions[index] - origins, axis=1))
    return Points(landmarks, positions, ranges, has_parallax, np.where(times_seen > 1, misses, np.inf))
