"""The measurement model: where anchored inverse-depth landmarks should appear."""

from functools import cached_property

import numpy as np

from pfslam_ros.core.arrays import Array, Dense2, Floats1, Floats2, Floats3, Integers
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.core.geometry import small
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import rotate
from pfslam_ros.core.geometry.small import Vector, added, cross, dot, row, store, times, turned
from pfslam_ros.estimation.filter.exposure import camera_pose, ray_rates
from pfslam_ros.estimation.filter.joint.algebra import sparse_product
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.filter.landmarks import Observations
from pfslam_ros.estimation.filter.navigation import GYRO_SMOOTHING, LENS, NAV_SIZE, POSITION, READOUT
from pfslam_ros.estimation.filter.rig import lens_jacobians

# What is kept of each landmark, as rows in the world frame: the axes of its two offsets, its first ray, the way from
# the camera to its anchor, and the way to itself times its inverse depth, which is finite even at infinity.
_OFFSET_X, _OFFSET_Y, _FIRST_RAY, _BASELINE, _TOWARDS = range(5)
_LENS, _CAMERA_ERRORS = LENS.start, GYRO_SMOOTHING + 1  # no later error moves the camera


class Projection:
    """The landmarks in `slots` as the state's camera sees them."""

    def __init__(self, state: JointState, table: Array, slots: Array, T_imu_cam: Pose) -> None:
        self._state, self._slots, self._anchors = state, slots, table["anchor"]
        self._T_world_cam, self._camera_jacobian = camera_pose(state.nav, T_imu_cam)
        anchors, camera = (state.R_world_anchors, state.p_world_anchors), (self._T_world_cam.R, self._T_world_cam.p)
        self.rays, self.inverse_distances, self._vectors = _project(
            *camera, *anchors, state.landmarks, self._anchors, table["R_anchor_ray"], slots
        )

    def innovations(self, observations: Observations) -> Array:
        """Measured less predicted (n, 2), in standard deviations of the track."""
        rolled = self._state.nav.part(READOUT) * self._rolling(observations)
        measured = observations.rays + observations.by_lens @ self._state.nav.part(LENS)
        return rotate(observations.whitening, measured - self.rays - rolled)

    def jacobian(self, observations: Observations) -> Array:
        """Of the whitened prediction (2 n, size)."""
        # At the predicted pixel. The measured one holds the noise, and a longer focal length would win by shrinking it.
        rolling, nav = self._rolling(observations), self._state.nav
        predicted = self.rays + nav.part(READOUT) * rolling - observations.by_lens @ nav.part(LENS)
        return _jacobian(
            self._T_world_cam.R,
            self._camera_jacobian,
            self._vectors,
            observations.whitening,
            rolling,
            lens_jacobians(observations.camera, predicted),
            self._state.landmarks,
            self._anchors,
            self._slots,
            self._state.first_landmark,
        )

    def second_order_noise(self, observations: Observations, covariance: Array) -> Array:
        """Covariance (n, 2, 2) of the product of the errors in inverse depth and baseline, which H leaves out.

        It matters while both are poorly known. Errors of common scale cancel in the product and are left out.
        """
        state, scale = self._state, self._state.scale_reading(covariance)
        with_scale = sparse_product(scale[None], covariance)[0]
        baselines, scale_variance = state.p_world_anchors - self._T_world_cam.p, float(scale @ with_scale)
        spreads = _baseline_spreads(baselines, self._camera_jacobian[POSITION], covariance, with_scale, scale_variance)
        depths, inverse_depths = state.inverse_depths, state.landmarks[:, 2]
        variances = covariance.diagonal()[depths] + inverse_depths * (
            2 * with_scale[depths] + inverse_depths * scale_variance
        )
        return _product_noise(
            self._T_world_cam.R, self._vectors, observations.whitening, spreads, variances, self._anchors, self._slots
        )

    def _rolling(self, observations: Observations) -> Array:
        return self._ray_rates * observations.rows[:, None]

    @cached_property
    def _ray_rates(self) -> Array:
        return ray_rates(self._state.nav, self._T_world_cam.R, self.rays, self.inverse_distances)


@kernel
def _project(
    R_world_cam: Floats2,
    p_world_cam: Floats1,
    R_world_anchors: Floats3,
    p_world_anchors: Floats2,
    landmarks: Floats2,
    anchors: Integers,
    R_anchor_rays: Floats3,
    slots: Integers,
) -> tuple[Array, Array, Array]:
    rays, inverse_distances, vectors = np.empty((len(slots), 3)), np.empty(len(slots)), np.empty((len(slots), 5, 3))
    for n in range(len(slots)):
        R_world_anchor, R_anchor_ray = R_world_anchors[anchors[slots[n]]], R_anchor_rays[slots[n]]
        offset_x, offset_y, inverse_depth = row(landmarks, slots[n])
        first_ray = turned(R_world_anchor, turned(R_anchor_ray, (offset_x, offset_y, 1.0)))
        baseline = added(row(p_world_anchors, anchors[slots[n]]), -1.0, small.vector(p_world_cam, 0))
        towards = added(first_ray, inverse_depth, baseline)
        for k in (_OFFSET_X, _OFFSET_Y):
            store(vectors[n, k], 0, turned(R_world_anchor, small.column(R_anchor_ray, 0, k)))
        store(vectors[n, _FIRST_RAY], 0, first_ray)
        store(vectors[n, _BASELINE], 0, baseline)
        store(vectors[n, _TOWARDS], 0, towards)
        length = np.sqrt(dot(towards, towards))
        store(rays[n], 0, small.turned_back(R_world_cam, times(1 / length, towards)))
        inverse_distances[n] = inverse_depth / length
    return rays, inverse_distances, vectors


@inlined
def _by_towards(R_world_cam: Array, whitening: Vector, towards: Vector) -> Vector:
    """The derivative of one whitened coordinate by the way to the landmark."""
    in_world, square = turned(R_world_cam, whitening), dot(towards, towards)
    return times(1 / np.sqrt(square), added(in_world, -dot(in_world, towards) / square, towards))


@kernel
def _jacobian(
    R_world_cam: Floats2,
    camera_jacobian: Floats2,
    vectors: Floats3,
    whitening: Floats3,
    rolling: Floats2,
    by_lens: Floats3,
    landmarks: Floats2,
    anchors: Integers,
    slots: Integers,
    first_landmark: int,
) -> Array:
    H = np.zeros((2 * len(slots), first_landmark + 3 * len(landmarks)))
    for index in range(len(H)):
        n, out = index // 2, H[index]
        own, white = vectors[n], row(whitening[n], index % 2)
        by_towards = _by_towards(R_world_cam, white, row(own, _TOWARDS))
        by_turn, by_baseline = cross(by_towards, row(own, _TOWARDS)), times(landmarks[slots[n], 2], by_towards)
        for k in range(_CAMERA_ERRORS):
            turn, shift = small.column(camera_jacobian, 0, k), small.column(camera_jacobian, 3, k)
            out[k] = dot(by_turn, turn) - dot(by_baseline, shift)
        out[READOUT] = dot(white, row(rolling, n))
        for k in range(by_lens.shape[2]):
            out[_LENS + k] = -dot(white, small.column(by_lens[n], 0, k))
        anchor, landmark = NAV_SIZE + 6 * anchors[slots[n]], first_landmark + 3 * slots[n]
        store(out, anchor, cross(row(own, _FIRST_RAY), by_towards))
        store(out, anchor + 3, by_baseline)
        out[landmark], out[landmark + 1] = dot(by_towards, row(own, _OFFSET_X)), dot(by_towards, row(own, _OFFSET_Y))
        out[landmark + 2] = dot(by_towards, row(own, _BASELINE))
    return H


@kernel
def _baseline_spreads(
    baselines: Floats2, camera_shift: Floats2, covariance: Dense2, with_scale: Floats1, scale_variance: float
) -> Array:
    """For each anchor, the covariance of its error less the camera's, and less what a change of scale explains."""
    with_camera, spreads = small.product(camera_shift, covariance), np.empty((len(baselines), 3, 3))
    of_camera, by_scale = small.product(camera_shift, with_camera.T), np.empty(3)
    for a in range(len(baselines)):
        first, baseline = NAV_SIZE + 6 * a + 3, baselines[a]
        for i in range(3):
            by_scale[i] = with_scale[first + i] - scale_variance * baseline[i] / 2
            for k in range(NAV_SIZE):
                by_scale[i] -= camera_shift[i, k] * with_scale[k]
        for i in range(3):
            for j in range(3):
                own = covariance[first + i, first + j] - with_camera[i, first + j] - with_camera[j, first + i]
                spreads[a, i, j] = own + of_camera[i, j] - baseline[i] * by_scale[j] - by_scale[i] * baseline[j]
    return spreads


@kernel
def _product_noise(
    R_world_cam: Floats2,
    vectors: Floats3,
    whitening: Floats3,
    spreads: Floats3,
    depth_variances: Floats1,
    anchors: Integers,
    slots: Integers,
) -> Array:
    noise = np.empty((len(slots), 2, 2))
    for n in range(len(slots)):
        spread, variance = spreads[anchors[slots[n]]], max(depth_variances[slots[n]], 0.0)
        x = _by_towards(R_world_cam, row(whitening[n], 0), row(vectors[n], _TOWARDS))
        y = _by_towards(R_world_cam, row(whitening[n], 1), row(vectors[n], _TOWARDS))
        noise[n, 0, 0], noise[n, 1, 1] = variance * dot(x, turned(spread, x)), variance * dot(y, turned(spread, y))
        noise[n, 0, 1] = noise[n, 1, 0] = variance * dot(x, turned(spread, y))
    return noise
