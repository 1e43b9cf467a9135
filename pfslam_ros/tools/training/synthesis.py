"""Training pictures: the mesh in random poses and light, among random clutter, through a random camera."""

import cv2
import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.rotations import from_quaternion, unit
from pfslam_ros.estimation.objects.shape.mesh import Mesh
from pfslam_ros.estimation.objects.shape.raster import rasterise, shaded
from pfslam_ros.tools.training.solids import KINDS, solid

SIDE = 96
_RADII = (18.0, 130.0)  # pixels; the sizes at which the object is learnt
_CROWDED_SIDE, _CROWDED_RADII = 160, (22.0, 70.0)
_CLUTTER_PICTURES = 400


class Synthesiser:
    def __init__(self, mesh: Mesh, grey: bool, rng: np.random.Generator) -> None:
        """A mesh with NaN for colours gets a new colour in each picture."""
        self._mesh, self._grey, self._rng = mesh, grey, rng
        self._clutter = [self._clutter_shades() for _ in range(_CLUTTER_PICTURES)]
        self._noise = rng.standard_normal((4 * SIDE, 4 * SIDE, 3), np.float32)

    def sample(self) -> tuple[Array, Array]:
        """A picture (SIDE, SIDE, 3) in 8-bit BGR, and where the object shows in it."""
        rng, picture, mask = self._rng, self._background(SIDE), np.zeros((SIDE, SIDE), bool)
        for _ in range(rng.integers(4)):
            self._add_clutter(picture)
        if rng.random() < 0.8:
            radius = float(np.exp(rng.uniform(*np.log(_RADII))))
            mask = self._add_object(picture, radius, SIDE / 2 + rng.uniform(-1, 1, 2) * (20 + radius / 2))
        if rng.random() < 0.35:
            mask = mask & ~self._add_clutter(picture)
        return self._photographed(picture), mask

    def crowded_sample(self) -> tuple[Array, Array]:
        """The same, but with the whole object in view, or with things of its colour in its place."""
        rng, side = self._rng, _CROWDED_SIDE
        picture, mask, present = self._background(side), np.zeros((side, side), bool), rng.random() < 0.5
        for _ in range(2):
            tints = self._tints()
            alike = rng.random() < (0.1 if present else 0.7)
            self._add_clutter(picture, tints[rng.integers(len(tints))] + rng.normal(0, 10, 3) if alike else None)
        if present:
            mask = self._add_object(picture, rng.uniform(*_CROWDED_RADII), side / 2 + rng.uniform(-25, 25, 2))
        if rng.random() < 0.6:
            mask = mask & ~self._add_clutter(picture)
        return self._photographed(picture), mask

    def _add_object(self, picture: Array, radius: float, centre: Array) -> Array:
        rng = self._rng
        colours, mask = self._draw(self._mesh, self._tints(), radius, centre, len(picture))
        if rng.random() < 0.5:
            shadow = np.roll(mask, rng.integers(-15, 16, 2), (0, 1)).astype(np.float32)
            picture *= 1 - rng.uniform(0.1, 0.6) * cv2.blur(shadow, (5, 5))[..., None]
        np.copyto(picture, colours, where=mask[..., None])
        return mask

    def _tints(self) -> Array:
        mesh, rng = self._mesh, self._rng
        colours = np.where(np.isnan(mesh.colours), self._colour(), mesh.colours)
        greys = colours @ np.full((3, 1), 1 / 3)
        colours = (greys + (colours - greys) * rng.uniform(0.7, 1.2)) * rng.uniform(0.7, 1.45)
        return np.maximum(colours + rng.normal(0, 5, 3), 0)

    def _draw(self, mesh: Mesh, tints: Array, radius: float, centre: Array, side: int) -> tuple[Array, Array]:
        """Colours, and where they cover."""
        rng = self._rng
        R_cam_mesh, distance = from_quaternion(rng.standard_normal(4)), mesh.radius * rng.uniform(3, 12)
        points = mesh.vertices @ R_cam_mesh.T + [0, 0, distance]
        pixels = points[:, :2] / points[:, 2:] * (radius * distance / mesh.radius) + centre
        nearest, _ = rasterise(pixels, points[:, 2], mesh.faces, side, side)
        light_mesh = unit(rng.standard_normal(3) - [0, 0, 0.8]) @ R_cam_mesh
        ambient, gloss = rng.uniform(0.3, 0.9), rng.uniform(0, 0.6) ** 2
        colours = shaded(mesh, tints, -distance * R_cam_mesh[2], light_mesh, ambient, gloss)
        return colours.take(nearest, axis=0), nearest >= 0

    def _colour(self) -> Array:
        """Most things in a real scene are dull."""
        colour = self._rng.uniform(0, 255, 3)
        grey = self._rng.uniform(10, 250)
        return grey + (colour - grey) * min(1.0, self._rng.uniform(0, 1.6))

    def _clutter_shades(self) -> Array:
        """A solid's brightness, and zero around it."""
        rng = self._rng
        mesh = solid(KINDS[rng.integers(len(KINDS))], rng.uniform(0.15, 1, 3), (0, 0, 0), (255, 255, 255))
        shades, covered = self._draw(mesh, mesh.colours, rng.uniform(12, SIDE / 2), np.full(2, SIDE / 2), SIDE)
        return shades[..., 0] / 255 * covered

    def _add_clutter(self, picture: Array, colour: Array | None = None) -> Array:
        rng, side = self._rng, len(picture)
        shades = self._clutter[rng.integers(len(self._clutter))]
        placing = cv2.getRotationMatrix2D((SIDE / 2, SIDE / 2), rng.uniform(0, 360), rng.uniform(0.7, 1.8))
        placing[:, 2] += rng.uniform(-SIDE / 2, SIDE / 2, 2) + (side - SIDE) / 2
        shades = cv2.warpAffine(shades, placing, (side, side), flags=cv2.INTER_NEAREST)[..., None]
        np.copyto(picture, shades * (self._colour() if colour is None else colour).astype(np.float32), where=shades > 0)
        return shades[..., 0] > 0

    def _background(self, side: int) -> Array:
        rng = self._rng
        picture = np.tile(self._colour().astype(np.float32), (side, side, 1))
        for _ in range(int(rng.uniform(0, 3.5) ** 2)):
            corners = (rng.uniform(0, side, 2) + rng.normal(0, rng.uniform(3, 50), (4, 2))).astype(np.int32)
            if rng.random() < 0.6:
                cv2.fillPoly(picture, [corners], self._colour().tolist())
            else:
                cv2.polylines(picture, [corners], False, self._colour().tolist(), int(rng.integers(1, 6)))
        for _ in range(2):
            cells = np.exp(rng.uniform(0.7, 4, 2)).astype(int)
            blotches = rng.standard_normal((*cells, 1)) + rng.uniform(0, 0.5) * rng.standard_normal((*cells, 3))
            picture += cv2.resize((blotches * rng.uniform(0, 5) ** 2).astype(np.float32), (side, side))
        return picture

    def _photographed(self, picture: Array) -> Array:
        rng, side = self._rng, len(picture)
        top, left = rng.integers(len(self._noise) - side, size=2)
        gains = (rng.uniform(0.75, 1.2) * rng.uniform(0.92, 1.08, 3)).astype(np.float32)
        picture = cv2.GaussianBlur(picture, (5, 5), rng.uniform(0.3, 1.2)) * gains
        picture += rng.uniform(0, 5) * self._noise[top : top + side, left : left + side]
        image = np.clip(picture, 0, 255).astype(np.uint8)
        if self._grey:
            image = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
        jpeg = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(60, 100))])[1]
        return cv2.imdecode(jpeg, cv2.IMREAD_COLOR)
