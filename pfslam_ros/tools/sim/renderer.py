"""What a camera sees of the ground."""

from collections.abc import Sequence

import cv2
import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.tools.sim.flaws import MovingGround
from pfslam_ros.tools.sim.ground import Ground
from pfslam_ros.tools.sim.hazards import Light, Ripples
from pfslam_ros.tools.sim.scenarios import Mover

# Rays are cast on a grid this coarse; the terrain is smooth enough to interpolate between them.
_GRID, _QUICK_GRID = 4, 8
_SHALLOWEST_DESCENT = 0.1
_SKY = 225.0
_SENSOR_NOISE = 2.0
_POOLED_IMAGES = 32


class Renderer:
    def __init__(
        self,
        camera: Camera,
        ground: Ground,
        rng: np.random.Generator,
        movers: Sequence[Mover] = (),
        airframe_in_view: bool = False,
        quick: bool = False,
        moving: MovingGround | None = None,
        ripples: Ripples | None = None,
        light: Light | None = None,
    ) -> None:
        """A `quick` renderer casts fewer rays, and takes each image's noise from a precomputed pool."""
        self._grid = grid = _QUICK_GRID if quick else _GRID
        self._moving, pixels = moving, camera.width * camera.height
        self._ripples, self._light = ripples, light
        self._noise_pool = rng.standard_normal(_POOLED_IMAGES * pixels, np.float32) if quick else None
        self._camera, self._ground, self._rng, self._movers = camera, ground, rng, movers
        self._airframe = _airframe(camera) if airframe_in_view else np.zeros((0, 0))
        # The nodes lie where cv2.resize expects them, with a spare one on each side.
        xs, ys = ((np.arange(-1, -(-side // grid) + 1) + 0.5) * grid - 0.5 for side in (camera.width, camera.height))
        self._shape = len(ys), len(xs)
        self._rays = np.nan_to_num(camera.unproject(np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)))
        self._rows = np.repeat(ys / camera.height - 0.5, len(xs))[:, None]
        self._vignette = self._enlarged(0.7 + 0.3 * self._rays[:, 2] ** 2)

    def render(
        self, T_world_cam: Pose, exposure: float = 1.0, t: float = 0.0, T_world_last_row: Pose | None = None
    ) -> Array:
        """Render an image. T_world_cam is the pose at the middle row; `T_world_last_row` adds a rolling shutter."""
        origin, directions = T_world_cam.p, self._rays @ T_world_cam.R.T
        origins = np.broadcast_to(origin, directions.shape)
        if T_world_last_row:
            origins = origin + 2 * self._rows * (T_world_last_row.p - origin)
            directions = directions + 2 * self._rows * (self._rays @ T_world_last_row.R.T - directions)
        spread = directions[:, :2] / np.maximum(-directions[:, 2:], _SHALLOWEST_DESCENT)
        clearance = float(origin[2] - self._ground.height(origin[:2]))
        drop = np.full(len(spread), clearance)
        for _ in range(6):
            drop = origins[:, 2] - self._ground.height(origins[:, :2] + spread * drop[:, None])
        places = origins[:, :2] + spread * drop[:, None]
        places += self._moving.shifts(places, clearance, t) if self._moving else 0.0
        x, y = (self._enlarged(axis) for axis in places.T)
        footprint = max(clearance, 0.01) / self._camera.fx
        image = self._ground.brightness(x, y, footprint)
        if self._ripples:
            self._ripples.paint(image, x, y, t)
        for mover in self._movers:
            u, v = (
                axis - np.float32(at + t * speed)
                for axis, at, speed in zip((x, y), mover.start, mover.velocity, strict=True)
            )
            if (covered := (np.abs(u) < mover.size[0] / 2) & (np.abs(v) < mover.size[1] / 2)).any():
                image[covered] = 1.3 * self._ground.brightness(2 * v, 2 * u, 2 * footprint)[covered]
        if self._light:
            image = self._light.recorded(image, x, y, T_world_cam, max(clearance, 0.01), t)
        if (sky := -directions[:, 2] < 2 * _SHALLOWEST_DESCENT).any():
            image += (_SKY - image) * self._enlarged(sky)
        image[: self._airframe.shape[0], : self._airframe.shape[1]] = self._airframe
        image = cv2.GaussianBlur(image, (0, 0), 0.6) * self._vignette * exposure
        image += (
            _SENSOR_NOISE
            * (self._light.noise_gain if self._light else 1)
            * self._noise(image.size).reshape(image.shape)
        )
        return np.clip(image + 0.5, 0, 255).astype(np.uint8)

    def _noise(self, count: int) -> Array:
        if self._noise_pool is None:
            return self._rng.standard_normal(count, np.float32)
        return self._noise_pool[self._rng.integers(len(self._noise_pool) - count) :][:count]

    def _enlarged(self, at_nodes: Array) -> Array:
        grid = self._grid
        full = cv2.resize(at_nodes.reshape(self._shape).astype(np.float32), None, fx=grid, fy=grid)
        return np.ascontiguousarray(full[grid : grid + self._camera.height, grid : grid + self._camera.width])


def _airframe(camera: Camera) -> Array:
    """Return the airframe's texture for a corner of the image. It is easier to track than the ground."""
    noise = np.random.default_rng(0).normal(size=(camera.height // 3, camera.width // 2))
    return 110 + 160 * cv2.GaussianBlur(noise, (0, 0), 1.5)
