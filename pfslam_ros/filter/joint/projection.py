"""The measurement model: where anchored inverse-depth landmarks should appear."""

from functools import cached_property

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.filter.joint.state import JointState
from pfslam_ros.filter.landmarks import MAP_POINT, Sightings
from pfslam_ros.filter.navigation import NAV_SIZE, POSITION, READOUT, camera_pose, ray_rates
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import rotate, skew


class Projection:
    """The landmarks in `slots` as the state's camera sees them."""

    def __init__(self, state: JointState, table: Array, slots: Array, T_imu_cam: Pose) -> None:
        self._state, self._slots, self._anchors = state, slots, table["anchor"][slots]
        self._T_world_cam, self._camera_jacobian = camera_pose(state.nav, T_imu_cam)
        self._R_world_ray, self._ray_world = _first_rays(state, table, slots)
        self._inverse_depth = state.landmarks[slots, 2:]
        self._baseline = state.p_world_anchors[self._anchors] - self._T_world_cam.p
        # From the camera to the landmark, times its inverse depth: finite even for a point at infinity.
        self._towards_world = self._ray_world + self._inverse_depth * self._baseline
        towards_cam = self._towards_world @ self._T_world_cam.R
        self._length = np.linalg.norm(towards_cam, axis=1, keepdims=True)
        self.rays = towards_cam / self._length

    @property
    def inverse_distances(self) -> Array:
        return (self._inverse_depth / self._length)[:, 0]

    def innovations(self, sightings: Sightings) -> Array:
        """Measured less predicted (n, 2), in standard deviations of the track."""
        rolled = self._state.nav.part(READOUT) * sightings.rows[:, None] * self._ray_rates
        return rotate(sightings.whitening, sightings.rays - self.rays - rolled)

    @cached_property
    def _ray_rates(self) -> Array:
        return ray_rates(self._state.nav, self._T_world_cam.R, self.rays, self.inverse_distances)

    def jacobian(self, sightings: Sightings) -> Array:
        """Of the whitened prediction (2 n, size)."""
        by_towards = self._by_towards(sightings)
        by_baseline = by_towards * self._inverse_depth[:, :, None]
        by_camera = np.concatenate([by_towards @ skew(self._towards_world), -by_baseline], axis=2)
        by_anchor = np.concatenate([-by_towards @ skew(self._ray_world), by_baseline], axis=2)
        by_landmark = by_towards @ np.concatenate([self._R_world_ray[:, :, :2], self._baseline[:, :, None]], axis=2)

        H = np.zeros((len(sightings), 2, self._state.size))
        rows = np.arange(len(sightings))[:, None]
        H[:, :, :NAV_SIZE] = by_camera @ self._camera_jacobian
        H[:, :, READOUT] = rotate(sightings.whitening, self._ray_rates) * sightings.rows[:, None]
        H[rows, :, NAV_SIZE + 6 * self._anchors[:, None] + np.arange(6)] = by_anchor.transpose(0, 2, 1)
        H[rows, :, _landmark_columns(self._state, self._slots)] = by_landmark.transpose(0, 2, 1)
        return H.reshape(-1, self._state.size)

    def second_order_noise(self, sightings: Sightings, covariance: Array) -> Array:
        """Covariance (n, 2, 2) of the product of the errors in inverse depth and baseline, which H leaves out.

        It matters while both are poorly known. Errors of common scale cancel in the product and are left out.
        """
        state = self._state
        anchors = NAV_SIZE + 6 * np.arange(len(state.p_world_anchors))[:, None] + np.arange(3, 6)
        scale = state.scale_reading(covariance)
        baselines = -(state.p_world_anchors - self._T_world_cam.p)[:, :, None] * scale
        baselines[:, :, :NAV_SIZE] -= self._camera_jacobian[POSITION]
        baselines[np.arange(len(anchors))[:, None], np.arange(3), anchors] += 1
        baseline_covariance = (baselines.reshape(-1, state.size) @ covariance).reshape(
            baselines.shape
        ) @ baselines.transpose(0, 2, 1)

        with_scale, inverse_depth = covariance @ scale, self._inverse_depth[:, 0]
        columns = _landmark_columns(state, self._slots)[:, 2]
        depth_variance = (
            covariance[columns, columns]
            + 2 * inverse_depth * with_scale[columns]
            + inverse_depth**2 * (scale @ with_scale)
        )
        by_towards = self._by_towards(sightings)
        spread = by_towards @ baseline_covariance[self._anchors] @ by_towards.transpose(0, 2, 1)
        return np.maximum(depth_variance, 0)[:, None, None] * spread

    def _by_towards(self, sightings: Sightings) -> Array:
        across = sightings.whitening - rotate(sightings.whitening, self.rays)[:, :, None] * self.rays[:, None, :]
        return across @ self._T_world_cam.R.T / self._length[:, :, None]


def map_points(state: JointState, covariance: Array, table: Array, slots: Array, worst_depth_error: float) -> Array:
    """MAP_POINT rows for the landmarks whose depth is known to within that share of itself."""
    sigma = np.sqrt(covariance.diagonal()[state.inverse_depths][slots])
    slots = slots[sigma < worst_depth_error * state.landmarks[slots, 2]]
    R_world_ray, ray_world = _first_rays(state, table, slots)
    depth = 1 / state.landmarks[slots, 2:]
    jacobian = np.concatenate([R_world_ray[:, :, :2], -(ray_world * depth)[:, :, None]], axis=2) * depth[:, :, None]
    columns = _landmark_columns(state, slots)
    points = np.zeros(len(slots), MAP_POINT)
    points["position"] = state.p_world_anchors[table["anchor"][slots]] + ray_world * depth
    points["covariance"] = jacobian @ covariance[columns[:, :, None], columns[:, None, :]] @ jacobian.transpose(0, 2, 1)
    points["id"], points["grey"] = table["id"][slots], table["grey"][slots]
    return points


def _first_rays(state: JointState, table: Array, slots: Array) -> tuple[Array, Array]:
    R_world_ray = state.R_world_anchors[table["anchor"][slots]] @ table["R_anchor_ray"][slots]
    return R_world_ray, rotate(R_world_ray[:, :, :2], state.landmarks[slots, :2]) + R_world_ray[:, :, 2]


def _landmark_columns(state: JointState, slots: Array) -> Array:
    return state.first_landmark + 3 * slots[:, None] + np.arange(3)
