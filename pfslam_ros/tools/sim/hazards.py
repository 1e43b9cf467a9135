"""What makes a sortie's images hard to use: water, the vehicle's shadow, the near ground and failing light."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose

_WATER_GREY, _RIPPLE_CONTRAST, _RIPPLE_CELL = 75.0, 10.0, 0.08  # the cell is in metres
_RIPPLE_SHAPE, _SLICES_A_LIFE = (32, 256, 256), 4
_SHADOW_PIXELS, _SHADOW_CELL, _SHADOW_DEPTH = 200, 0.008, 0.55
_PENUMBRA = 0.004  # the sigma of a shadow's edge for each metre of height, from the sun's angular size


@dataclass(frozen=True)
class River:
    """Water that flows along y, between two values of x."""

    banks: tuple[float, float]
    current: float  # m/s
    ripple_life: float = 1.5  # seconds in which the pattern's correlation falls to 1/e


@dataclass(frozen=True)
class Hazards:
    river: River | None = None
    shadow: tuple[float, float] | None = None  # where the vehicle's shadow falls, for each metre of its height
    defocus: float = 0.0  # the blur's sigma in pixels at 1 m, for a lens focused at infinity
    dark_within: float = 0.0  # metres from the ground, within which the airframe keeps most light out
    exposure_jumps: tuple[float, float] | None = None  # the seconds between them, and their factor
    noise_gain: float = 1.0


class Ripples:
    """Smooth noise in time and space, which the current carries along."""

    def __init__(self, river: River, rng: np.random.Generator) -> None:
        noise = gaussian_filter(rng.standard_normal(_RIPPLE_SHAPE, np.float32), _SLICES_A_LIFE / 2, mode="wrap")
        self._river, self._slices = river, _WATER_GREY + noise * (_RIPPLE_CONTRAST / noise.std())

    def paint(self, image: Array, x: Array, y: Array, t: float) -> None:
        river = self._river
        if not (wet := (river.banks[0] < x) & (x < river.banks[1])).any():
            return
        index, share = divmod(float(t) / river.ripple_life * _SLICES_A_LIFE, 1)
        earlier, later = self._slices.take([int(index), int(index) + 1], axis=0, mode="wrap")
        u, v = x / _RIPPLE_CELL, (y - np.float32(river.current * t)) / _RIPPLE_CELL
        water = cv2.remap(earlier + share * (later - earlier), u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        image[wet] = water[wet]


class Light:
    """The light on the ground, and how much of it the camera records."""

    def __init__(self, hazards: Hazards, duration: float, rng: np.random.Generator) -> None:
        self._hazards, self._silhouette = hazards, _quadcopter_silhouette()
        self._hold, factor = hazards.exposure_jumps or (np.inf, 1.0)
        # Three levels, and never the same one twice in a row.
        self._gains = factor ** (rng.integers(1, 3, int(duration / self._hold) + 1).cumsum() % 3 - 1.0)
        self.noise_gain = hazards.noise_gain

    def recorded(self, image: Array, x: Array, y: Array, T_world_cam: Pose, clearance: float, t: float) -> Array:
        """`x` and `y` are the places on the ground that the image's pixels show."""
        hazards, gain = self._hazards, self._gains[int(t / self._hold)]
        if hazards.shadow:
            image = image * (1 - self._shadow(x, y, T_world_cam, clearance))
        if hazards.defocus:
            image = cv2.GaussianBlur(image, (0, 0), hazards.defocus / clearance)
        if hazards.dark_within:
            gain *= -np.expm1(-((clearance / hazards.dark_within) ** 2))
        return image * np.float32(gain)

    def _shadow(self, x: Array, y: Array, T_world_cam: Pose, clearance: float) -> Array:
        centre = T_world_cam.p[:2] + clearance * np.array(self._hazards.shadow)
        yaw = np.arctan2(T_world_cam.R[1, 0], T_world_cam.R[0, 0])
        cos, sin = np.float32(np.cos(yaw) / _SHADOW_CELL), np.float32(np.sin(yaw) / _SHADOW_CELL)
        east, north = x - np.float32(centre[0]), y - np.float32(centre[1])
        u, v = cos * east + sin * north + _SHADOW_PIXELS // 2, cos * north - sin * east + _SHADOW_PIXELS // 2
        soft = cv2.GaussianBlur(self._silhouette, (0, 0), 0.5 + _PENUMBRA * clearance / _SHADOW_CELL)
        return _SHADOW_DEPTH * cv2.remap(soft, u, v, cv2.INTER_LINEAR)


def _quadcopter_silhouette() -> Array:
    """Opacity from above, of a frame half a metre across. Spinning rotors let half of the light through."""
    opacity, middle = np.zeros((_SHADOW_PIXELS, _SHADOW_PIXELS), np.float32), _SHADOW_PIXELS // 2
    for right, down in ((-22, -22), (-22, 22), (22, -22), (22, 22)):
        cv2.circle(opacity, (middle + right, middle + down), 15, 0.5, -1)
        cv2.line(opacity, (middle, middle), (middle + right, middle + down), 1.0, 4)
    return cv2.ellipse(opacity, (middle, middle), (9, 14), 0, 0, 360, 1.0, -1)
