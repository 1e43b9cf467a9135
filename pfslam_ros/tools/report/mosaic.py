"""The map's pictures laid on the ground and seen from above. Where the map is wrong, roads break at the seams."""

from dataclasses import dataclass

import cv2
import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.mapping.places import Map, Place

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
        y, x = (cell * (axis + 0.5) for axis in np.ogrid[window])
        offsets = low[0] - centre[0] + x, low[1] - centre[1] + y, terrain[window] - place.T_map_cam.p[2]
        picture, cost = _draped(place, [offset.astype(np.float32) for offset in offsets], cell / heights[place])
        better, shared = cost < best[window], np.isfinite(cost + best[window])
        if shared.any():  # the exposure changes
            picture *= (grey[window][shared].mean() / (picture[shared].mean() + 1.0)) ** 0.8
        np.copyto(grey[window], picture, where=better)
        np.copyto(best[window], cost, where=better)
    return Mosaic(grey, (low[0], low[0] + columns * cell, low[1], low[1] + rows * cell))


def _draped(place: Place, offsets: list[Array], radians_per_cell: float) -> tuple[Array, Array]:
    """The place's picture at the points with those x, y and z from its camera, and how poorly it sees each."""
    camera, image = place.view.camera, place.view.grey().astype(np.float32)
    if (blur := 0.4 * radians_per_cell * camera.fx) > 0.5:
        image = cv2.GaussianBlur(image, (0, 0), min(blur, 20.0))
    (x, y, z), R_cam_map = offsets, place.T_map_cam.R.T.astype(np.float32)
    right, down, ahead = (row[0] * x + row[1] * y + row[2] * z for row in R_cam_map)
    zoom = float(camera.fx) / np.maximum(ahead, 1e-6)
    u, v = right * zoom + float(camera.cx), down * zoom + float(camera.cy)
    inside = (u > 1) & (u < camera.width - 2) & (v > 1) & (v < camera.height - 2) & (ahead > 0)
    cost = np.sqrt(x * x + y * y) + 0.1 * np.abs(z)
    return cv2.remap(image, u, v, cv2.INTER_LINEAR), np.where(inside, cost, np.inf)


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
