"""The prior and the estimate of the rig's calibration, and the Jacobians of rays by the lens's errors.

The lens has six errors, which are added to the calibration: of both focal lengths, of the vertical one alone, and of
the centre, all as shares of the focal length; then of the first two radial coefficients, which both lens models have.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.lenses import pixel_gradients, pixel_of
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.geometry.small import added, dot, row, set_column, times
from pfslam_ros.core.samples import GRAVITY_WORLD
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import (
    EXTRINSIC,
    GRAVITY,
    GYRO_SMOOTHING,
    IMU_MATRICES,
    LENS,
    LEVER_ARM,
    NAV_SIZE,
    READOUT,
    TIME_OFFSET,
    WARMING,
)

LENS_SIZE = LENS.stop - LENS.start
# The reported sigmas are inflated by this margin, since some track errors leave no residual and the file stores no
# correlations. On rendered flights, the lens's RMS error is up to this many of the filter's sigmas.
_FOUND_MARGIN, _WIDEST_OFFSET_SIGMA = 2.5, 0.02


def usual_sigmas() -> Array:
    """Return prior sigmas for a quick chessboard calibration, a camera mounted by eye and an uncalibrated MEMS IMU."""
    sigmas = np.zeros(NAV_SIZE)
    sigmas[EXTRINSIC], sigmas[LEVER_ARM], sigmas[READOUT] = 0.02, 0.03, 0.012
    sigmas[LENS] = 0.015, 0.001, 0.012, 0.012, 0.02, 0.015
    sigmas[IMU_MATRICES] = np.tile(np.where(np.eye(3), 0.007, 0.004).ravel(), 2)
    sigmas[GRAVITY], sigmas[WARMING] = 0.015, np.repeat([0.003, 0.07], 3)
    sigmas[GYRO_SMOOTHING] = 5e-5  # sampling at 50 Hz alone gives 3e-5
    return sigmas


@dataclass
class RigPrior:
    """Means and sigmas are ordered as the navigation state's errors are."""

    mean: Array = field(default_factory=lambda: np.zeros(NAV_SIZE))
    sigmas: Array = field(default_factory=usual_sigmas)
    camera: Camera | None = None  # the model that converted the pixels to rays; the lens is fixed while it is None

    def under(self, settings: Settings) -> "RigPrior":
        mean, sigmas = self.mean.copy(), self.sigmas.copy()
        mean[READOUT] = settings.readout_time or mean[READOUT]
        if settings.gravity_m_s2:
            mean[GRAVITY], sigmas[GRAVITY] = settings.gravity_m_s2 + GRAVITY_WORLD[2], 0.001
        return replace(self, mean=mean, sigmas=sigmas)


@dataclass(frozen=True)
class FoundRig:
    """Errors and sigmas are ordered as the navigation state's, and are against the calibration that was given."""

    prior: RigPrior
    given_camera: Camera
    given_T_imu_cam: Pose
    errors: Array
    sigmas: Array
    on_gimbal: bool

    @property
    def camera(self) -> Camera:
        given, (focal, vertical, right, down, k1, k2) = self.given_camera, self.errors[LENS].tolist()
        return replace(
            given,
            fx=given.fx * (1 + focal),
            fy=given.fy * (1 + focal + vertical),
            cx=given.cx + right * given.fx,
            cy=given.cy + down * given.fy,
            distortion=(given.distortion[0] + k1, given.distortion[1] + k2, *given.distortion[2:]),
        )

    @property
    def T_imu_cam(self) -> Pose:
        given = self.given_T_imu_cam
        return Pose(given.R @ exp(self.errors[EXTRINSIC]), given.p + self.errors[LEVER_ARM])

    def refined(self, errors: Array) -> "FoundRig":
        """Return the rig with the refinement's errors, and sigmas widened by their difference from the filter's."""
        sigmas = np.minimum(np.hypot(self.sigmas, errors - self.errors), np.maximum(self.prior.sigmas, self.sigmas))
        return replace(self, errors=errors, sigmas=sigmas)


def found_rig(prior: RigPrior, T_imu_cam: Pose, estimate: Estimate) -> FoundRig | None:
    if prior.camera is None:
        return None
    nav, sigmas = estimate.nav, np.sqrt(np.abs(estimate.covariance.diagonal()))
    before = np.maximum(np.where(prior.sigmas > 0, prior.sigmas, _WIDEST_OFFSET_SIGMA), sigmas)
    errors = np.r_[np.zeros(TIME_OFFSET), nav.time_offset, nav.rig]
    return FoundRig(
        prior,
        prior.camera,
        T_imu_cam,
        errors,
        np.minimum(_FOUND_MARGIN * sigmas, before),
        bool(nav.metadata.gimbal_sigma),
    )


def lens_jacobians(camera: Camera | None, rays: Array) -> Array:
    """Return the Jacobians (n, 3, 6) of each ray by the lens's errors, with the ray's pixel held fixed."""
    if camera is None:
        return np.zeros((len(rays), 3, LENS_SIZE))
    return _lens_jacobians(camera.numbers, rays)


@kernel
def _lens_jacobians(camera: Floats1, rays: Floats2) -> Array:
    """Solve [u; v] @ result = -by_lens with least norm, where u and v are the pixel's gradients by the ray."""
    result, by_lens, fx, fy = np.empty((len(rays), 3, 6)), np.zeros((2, 6)), camera[0], camera[1]
    for n in range(len(rays)):
        x, y, z = row(rays, n)
        across = np.sqrt(x * x + y * y) + 1e-12
        ideal = np.arctan2(across, z) / across if camera[4] else 1 / max(z, 1e-6)
        r2 = (across * ideal) ** 2
        over = 1.0 if camera[4] else 1 / (1 + r2 * (camera[10] + r2 * (camera[11] + r2 * camera[12])))
        (pixel_u, pixel_v), (u, v) = pixel_of(camera, x, y, z), pixel_gradients(camera, (x, y, z))
        by_lens[0, 0], by_lens[0, 2] = pixel_u - camera[2], fx
        by_lens[1, 0], by_lens[1, 1], by_lens[1, 3] = pixel_v - camera[3], pixel_v - camera[3], fy
        by_lens[0, 4], by_lens[1, 4] = fx * x * ideal * r2 * over, fy * y * ideal * r2 * over
        by_lens[0, 5], by_lens[1, 5] = by_lens[0, 4] * r2, by_lens[1, 4] * r2
        uu, vv, uv = dot(u, u), dot(v, v), dot(u, v)
        for k in range(6):
            of_u, of_v = vv * by_lens[0, k] - uv * by_lens[1, k], uu * by_lens[1, k] - uv * by_lens[0, k]
            set_column(result[n], 0, k, times(-1 / (uu * vv - uv * uv), added(times(of_u, u), of_v, v)))
    return result
