"""The map's pictures laid on the ground and seen from above. Where the map is wrong, roads break at the seams."""

from dataclasses import dataclass

import cv2
import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.mapping.places import Map, Place

_LONGEST_SIDE = 1400
_FEWEST_LANDMARKS = 10
_LEAST_DOWNWARD = 0.5  # cosine between the optical axis and straight down
_REACH = 1.3  # how far from below the camera a picture is used, over its height


@dataclass(frozen=True)
class Mosaic:
    grey: Array  # NaN where nothing was seen; the first row has the least y
    extent: tuple[float, float, float, float]  # least and most x, then y


def make_mosaic(world_map: Map) -> Mosaic | None:
    """Each spot comes from the picture that saw it best. Blending would hide the seams that show an error."""
    grounds = {place: world_map.positions[world_map.landmarks_of(place)[0]] for place in world_map.places}
    heights = {
        place: float(place.T_map_cam.p[2] - np.median(ground[:, 2]))
        for place, ground in grounds.items()
        if len(ground) >= _FEWEST_LANDMARKS and -place.T_map_cam.R[2, 2] > _LEAST_DOWNWARD
    }
    places = [place for place, height in heights.items() if height > 0]
    if not places:
        return None
    centres = np.array([place.T_map_cam.p[:2] for place in places])
    reaches = _REACH * np.array([[heights[place]] for place in places])
    low, high = (centres - reaches).min(axis=0), (centres + reaches).max(axis=0)
    cell = (high - low).max() / _LONGEST_SIDE
    columns, rows = np.ceil((high - low) / cell).astype(int)
    terrain = _terrain(np.vstack([grounds[place] for place in places]), low, cell, (rows, columns))
    grey, best = np.full((rows, columns), np.nan, np.float32), np.full((rows, columns), np.inf, np.float32)
    for place, centre, reach in zip(places, centres, reaches, strict=True):
        (left, bottom), (right, top) = (((centre + side * reach - low) / cell).astype(int) for side in (-1, 1))
        window = slice(max(bottom, 0), min(top + 1, rows)), slice(max(left, 0), min(right + 1, columns))
        y, x = np.mgrid[window].astype(np.float32) + 0.5
        ground = np.dstack([low[0] + cell * x, low[1] + cell * y, terrain[window]])
        picture, cost = _draped(place, ground, cell / heights[place])
        better, shared = cost < best[window], np.isfinite(cost + best[window])
        if shared.any():  # the exposure changes
            picture *= (grey[window][shared].mean() / (picture[shared].mean() + 1.0)) ** 0.8
        grey[window][better], best[window][better] = picture[better], cost[better]
    return Mosaic(grey, (low[0], low[0] + columns * cell, low[1], low[1] + rows * cell))


def _draped(place: Place, ground: Array, radians_per_cell: float) -> tuple[Array, Array]:
    """The place's picture at those points, and how poorly it sees each."""
    camera, image = place.view.camera, place.view.grey().astype(np.float32)
    if (blur := 0.4 * radians_per_cell * camera.fx) > 0.5:
        image = cv2.GaussianBlur(image, (0, 0), min(blur, 20.0))
    towards = (ground - place.T_map_cam.p).astype(np.float32)
    seen = towards @ place.T_map_cam.R.astype(np.float32)
    pixels = (seen[..., :2] / np.maximum(seen[..., 2:], 1e-6) * camera.fx + (camera.cx, camera.cy)).astype(np.float32)
    inside = ((pixels > 1) & (pixels < (camera.width - 2, camera.height - 2))).all(axis=2) & (seen[..., 2] > 0)
    cost = np.hypot(towards[..., 0], towards[..., 1]) + 0.1 * np.abs(towards[..., 2])
    picture = cv2.remap(image, pixels, None, cv2.INTER_LINEAR)
    return picture, np.where(inside, cost, np.inf)


def _terrain(points: Array, low: Array, cell: float, shape: tuple[int, int]) -> Array:
    """Heights on the grid: a mean of the landmarks nearby, or of those farther off where there are none."""
    coarse = shape[0] // 8 + 1, shape[1] // 8 + 1
    columns, rows = np.clip((points[:, :2] - low) / (8 * cell), 0, np.subtract(coarse[::-1], 1)).astype(int).T
    sums = np.zeros((*coarse, 2))
    np.add.at(sums, (rows, columns), np.column_stack([points[:, 2], np.ones(len(points))]))
    blurs = (1.2, 1.0), (4.0, 0.05), (16.0, 1e-3)
    mixed = np.sum([weight * cv2.GaussianBlur(sums, (0, 0), sigma) for sigma, weight in blurs], axis=0)
    heights = (mixed[..., 0] + 1e-12 * np.median(points[:, 2])) / (mixed[..., 1] + 1e-12)
    return cv2.resize(heights.astype(np.float32), None, fx=8, fy=8)[: shape[0], : shape[1]]
