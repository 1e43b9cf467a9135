"""The measurement model: where anchored inverse-depth landmarks should appear."""

import numpy as np

from pfslam_ros.core.arrays import Array, Dense2, Floats1, Floats2, Floats3, Integers
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.core.geometry import small
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.small import Vector, added, cross, dot, row, store, times, turned
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.state.exposure import camera_pose, shutter_jacobians
from pfslam_ros.estimation.state.landmarks import Observations
from pfslam_ros.estimation.state.navigation import GYRO_SMOOTHING, LENS, NAV_SIZE, RIG, SHUTTER
from pfslam_ros.estimation.state.rig import lens_jacobians

# The vectors kept for each landmark, in the world frame: the axes of its two offsets, its first ray, the baseline from
# the camera to its anchor, and the vector from the camera to it times its inverse depth, which is finite at infinity.
_OFFSET_X, _OFFSET_Y, _FIRST_RAY, _BASELINE, _TOWARDS = range(5)
_RIG = RIG.start
_LENS, _CAMERA_ERRORS = LENS.start, GYRO_SMOOTHING + 1  # later error states do not affect the camera's pose


class Projection:
    """The landmarks in `slots` as the state's camera sees them."""

    def __init__(self, state: JointState, table: Array, slots: Array, T_imu_cam: Pose) -> None:
        self._state, self._slots, self._anchors = state, slots, table["anchor"]
        self._T_world_cam, self._camera_jacobian = camera_pose(state.nav, T_imu_cam)
        anchors, camera = (state.R_world_anchors, state.p_world_anchors), (self._T_world_cam.R, self._T_world_cam.p)
        self.rays, self.inverse_distances, self._vectors = _project(
            *camera, *anchors, state.landmarks, self._anchors, table["R_anchor_ray"], slots
        )
        self._measured: Array | None = None

    def innovations(self, observations: Observations) -> Array:
        """Return measured minus predicted (n, 2), in standard deviations of the track."""
        return _innovations(self._as_measured(observations), observations.rays, observations.whitening)

    def jacobian(self, observations: Observations) -> Array:
        """Return the Jacobian (2 n, size) of the whitened prediction."""
        # The lens's part is taken at the predicted pixel. At the measured one, which holds the noise, a longer focal
        # length would seem to fit better merely because it shrinks that noise.
        predicted = self._as_measured(observations)
        return _jacobian(
            self._T_world_cam.R,
            self._camera_jacobian,
            self._vectors,
            observations.whitening,
            self._by_shutter,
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
        state, camera = self._state, (self._T_world_cam.R, self._T_world_cam.p, self._camera_jacobian)
        belief = state.p_world_anchors, state.landmarks, covariance, state.scale_reading(covariance)
        return _product_noise(*camera, *belief, self._vectors, observations.whitening, self._anchors, self._slots)

    def _as_measured(self, observations: Observations) -> Array:
        """Return the rays at the times of their rows' exposure, as the uncorrected lens model would give them."""
        if self._measured is None:
            nav, R_world_cam = self._state.nav, self._T_world_cam.R
            self._by_shutter = shutter_jacobians(nav, R_world_cam, self.rays, self.inverse_distances, observations.rows)
            self._measured = _as_measured(self.rays, nav.rig, self._by_shutter, observations.by_lens)
        return self._measured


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


@kernel
def _innovations(predicted: Floats2, measured: Floats2, whitening: Floats3) -> Array:
    innovations = np.empty((len(predicted), 2))
    for n in range(len(predicted)):
        miss = added(row(measured, n), -1.0, row(predicted, n))
        innovations[n, 0], innovations[n, 1] = dot(row(whitening[n], 0), miss), dot(row(whitening[n], 1), miss)
    return innovations


@kernel
def _as_measured(rays: Floats2, rig: Floats1, by_shutter: Floats3, by_lens: Floats3) -> Array:
    predicted = np.empty((len(rays), 3))
    for n in range(len(rays)):
        ray = row(rays, n)
        for k in range(len(SHUTTER)):
            ray = added(ray, rig[SHUTTER[k] - _RIG], small.column(by_shutter[n], 0, k))
        for k in range(by_lens.shape[2]):
            ray = added(ray, -rig[_LENS - _RIG + k], small.column(by_lens[n], 0, k))
        store(predicted[n], 0, ray)
    return predicted


@inlined
def _by_towards(R_world_cam: Array, whitening: Vector, towards: Vector) -> Vector:
    """Return the gradient of one whitened coordinate by the vector towards the landmark."""
    in_world, square = turned(R_world_cam, whitening), dot(towards, towards)
    return times(1 / np.sqrt(square), added(in_world, -dot(in_world, towards) / square, towards))


@kernel
def _jacobian(
    R_world_cam: Floats2,
    camera_jacobian: Floats2,
    vectors: Floats3,
    whitening: Floats3,
    by_shutter: Floats3,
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
        for k in range(len(SHUTTER)):
            out[SHUTTER[k]] = dot(white, small.column(by_shutter[n], 0, k))
        for k in range(by_lens.shape[2]):
            out[_LENS + k] = -dot(white, small.column(by_lens[n], 0, k))
        anchor, landmark = NAV_SIZE + 6 * anchors[slots[n]], first_landmark + 3 * slots[n]
        store(out, anchor, cross(row(own, _FIRST_RAY), by_towards))
        store(out, anchor + 3, by_baseline)
        out[landmark], out[landmark + 1] = dot(by_towards, row(own, _OFFSET_X)), dot(by_towards, row(own, _OFFSET_Y))
        out[landmark + 2] = dot(by_towards, row(own, _BASELINE))
    return H


@inlined
def _baseline_spreads(
    p_world_anchors: Array,
    p_world_cam: Array,
    camera_shift: Array,
    covariance: Array,
    with_scale: Array,
    scale_variance: float,
) -> Array:
    """Return the covariance of each anchor's position relative to the camera, without the part due to the scale."""
    with_camera, spreads = small.product(camera_shift, covariance), np.empty((len(p_world_anchors), 3, 3))
    of_camera, by_scale = small.product(camera_shift, with_camera.T), np.empty(3)
    for a in range(len(p_world_anchors)):
        first, baseline = NAV_SIZE + 6 * a + 3, added(row(p_world_anchors, a), -1.0, small.vector(p_world_cam, 0))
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
    p_world_cam: Floats1,
    camera_jacobian: Floats2,
    p_world_anchors: Floats2,
    landmarks: Floats2,
    covariance: Dense2,
    scale_reading: Floats1,
    vectors: Floats3,
    whitening: Floats3,
    anchors: Integers,
    slots: Integers,
) -> Array:
    with_scale, noise = small.weighted_rows(scale_reading, covariance), np.empty((len(slots), 2, 2))
    scale_variance = small.inner(scale_reading, with_scale)
    spreads = _baseline_spreads(
        p_world_anchors, p_world_cam, camera_jacobian[3:], covariance, with_scale, scale_variance
    )
    for n in range(len(slots)):
        index, inverse_depth = len(covariance) - 3 * (len(landmarks) - slots[n]) + 2, landmarks[slots[n], 2]
        variance = covariance[index, index] + inverse_depth * (2 * with_scale[index] + inverse_depth * scale_variance)
        spread, variance = spreads[anchors[slots[n]]], max(variance, 0.0)
        x = _by_towards(R_world_cam, row(whitening[n], 0), row(vectors[n], _TOWARDS))
        y = _by_towards(R_world_cam, row(whitening[n], 1), row(vectors[n], _TOWARDS))
        noise[n, 0, 0], noise[n, 1, 1] = variance * dot(x, turned(spread, x)), variance * dot(y, turned(spread, y))
        noise[n, 0, 1] = noise[n, 1, 0] = variance * dot(x, turned(spread, y))
    return noise
