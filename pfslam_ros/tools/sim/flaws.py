"""The imperfections of real rigs and real ground. Error sizes are standard deviations, sampled for each flight."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp

_WARMING_SECONDS = 70.0, 140.0  # the range of the bias's warm-up time constant
_TREMOR_HERTZ, _TREMOR_WAVES = (3.0, 10.0), 4
_PLANT_METRES, _PLANT_HERTZ, _PLANT_WAVES = (3.0, 9.0), (0.4, 1.2), 3
_DOWNWASH_REACH = 3.0  # metres above the ground


@dataclass(frozen=True)
class Flaws:
    # Errors of the calibration that the recording states.
    focal: float = 0.0  # relative
    centre: float = 0.0  # a fraction of the focal length
    distortion: float = 0.0  # relative
    rotation_degrees: float = 0.0
    lever_arm: float = 0.0  # metres
    # The IMU. Pairs are of gyro and accelerometer.
    imu_scale: float = 0.0  # relative
    imu_axes_degrees: float = 0.0
    warming: tuple[float, float] = (0.0, 0.0)  # the bias's warm-up drift, in rad/s and m/s²
    gravity: float = 0.0  # m/s²
    imu_low_pass_hertz: float = 0.0
    imu_every: int = 1  # only every n-th sample is delivered
    imu_jitter: float = 0.0  # seconds
    # The images.
    image_delay: float = 0.0  # seconds by which every stamp is late
    image_jitter: float = 0.0
    dropped: float = 0.0  # the fraction of images lost
    readout: float = 0.0  # seconds, where the scenario has no rolling shutter of its own
    tremor_degrees: float = 0.0  # of the whole vehicle, at a few hertz
    plants: float = 0.0  # sway, in metres
    downwash: float = 0.0  # flutter of the grass, in metres

    def stated_camera(self, true: Camera, rng: np.random.Generator) -> Camera:
        focal, distortion = 1 + rng.normal(0, [self.focal, self.distortion])
        right, down = rng.normal(0, self.centre * true.fx, 2).tolist()
        return replace(
            true,
            fx=float(true.fx * focal),
            fy=float(true.fy * focal),
            cx=true.cx + right,
            cy=true.cy + down,
            distortion=tuple(float(term * distortion) for term in true.distortion),
        )

    def stated_extrinsics(self, T_imu_cam: Pose, rng: np.random.Generator) -> Pose:
        turn = exp(rng.normal(0, np.radians(self.rotation_degrees), 3))
        return Pose(T_imu_cam.R @ turn, T_imu_cam.p + rng.normal(0, self.lever_arm, 3))

    def imu_readings(self, t: Array, readings: Array, up_imu: Array, rng: np.random.Generator) -> Array:
        """Apply the IMU's flaws to evenly spaced readings (n, 6)."""
        readings = readings + np.hstack([np.zeros_like(up_imu), rng.normal(0, self.gravity) * up_imu])
        sigmas = np.kron(np.eye(2), np.where(np.eye(3), self.imu_scale, np.radians(self.imu_axes_degrees)))
        readings += readings @ rng.normal(0, sigmas).T
        readings -= np.outer(np.expm1(-t / rng.uniform(*_WARMING_SECONDS)), rng.normal(0, np.repeat(self.warming, 3)))
        if not self.imu_low_pass_hertz:
            return readings
        kept = np.exp(-2 * np.pi * self.imu_low_pass_hertz * (t[1] - t[0]))
        return readings[0] + lfilter([1 - kept], [1, -kept], readings - readings[0], axis=0)


class Tremor:
    def __init__(self, degrees: float, rng: np.random.Generator) -> None:
        self._rates = 2 * np.pi * rng.uniform(*_TREMOR_HERTZ, (3, _TREMOR_WAVES))
        self._phases = rng.uniform(0, 2 * np.pi, (3, _TREMOR_WAVES))
        self._sizes = np.radians(degrees) * self._rates.min() / self._rates / np.sqrt(_TREMOR_WAVES / 2)

    def turns(self, t: Array) -> Array:
        """Rotation vectors (n, 3) in the body's frame."""
        return (self._sizes * np.sin(t[:, None, None] * self._rates + self._phases)).sum(axis=2)


class MovingGround:
    """Plants in the wind, and grass under the rotors."""

    def __init__(self, flaws: Flaws, rng: np.random.Generator) -> None:
        self._flaws, self._rng, shape = flaws, rng, (2, _PLANT_WAVES)
        self._wave_numbers = 2 * np.pi * np.exp(2j * np.pi * rng.random(shape)) / rng.uniform(*_PLANT_METRES, shape)
        self._rates = 2 * np.pi * rng.uniform(*_PLANT_HERTZ, shape)

    def shifts(self, places: Array, clearance: float, t: float) -> Array:
        """Return the ground's displacements (n, 2): by downwash at low height, and by swaying plants higher up."""
        phases = ((places @ [1, -1j])[:, None, None] * self._wave_numbers).real
        height = min(clearance / _DOWNWASH_REACH, 1.0)
        swaying = self._flaws.plants * height**2 * (np.sin(phases) * np.sin(self._rates * t)).sum(axis=2)
        return swaying + self._flaws.downwash * (1 - height) * self._rng.standard_normal(places.shape)


FLAWS = {
    "none": Flaws(),
    # A global shutter, a good calibration, and an IMU that is read directly.
    "careful": Flaws(
        focal=0.004,
        centre=0.004,
        distortion=0.04,
        rotation_degrees=0.3,
        lever_arm=0.005,
        imu_scale=0.004,
        imu_axes_degrees=0.15,
        warming=(0.002, 0.04),
        gravity=0.015,
        image_delay=0.005,
        tremor_degrees=0.2,
        plants=0.015,
    ),
    # A rolling shutter, a quick calibration, a camera mounted by eye, and an autopilot's IMU over a serial link.
    "hobby": Flaws(
        focal=0.015,
        centre=0.01,
        distortion=0.15,
        rotation_degrees=1.2,
        lever_arm=0.02,
        imu_scale=0.007,
        imu_axes_degrees=0.3,
        warming=(0.004, 0.08),
        gravity=0.015,
        imu_low_pass_hertz=30.0,
        imu_every=4,
        imu_jitter=0.0006,
        image_delay=0.03,
        image_jitter=0.0012,
        dropped=0.03,
        readout=0.02,
        tremor_degrees=0.3,
        plants=0.02,
        downwash=0.001,
    ),
}
# As careful, over a link that passes every second sample and so aliases vibration.
FLAWS["skipping"] = replace(FLAWS["careful"], imu_every=2)
