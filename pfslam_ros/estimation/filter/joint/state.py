"""The mean of a joint particle.

The error vector holds the navigation state, then six values for each anchor (the camera pose from which some
landmarks were first seen), then three for each landmark: two offsets from its first ray, and its inverse depth.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array, Dense2, Floats1, Floats2, Floats3
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.core.geometry.small import Vector, added, as_array, axis, cross, row, spin, store, times, turned, vector
from pfslam_ros.estimation.state.navigation import NAV_SIZE, POSITION, VELOCITY, NavState, lever_arm

_POSITION, _VELOCITY = POSITION.start, VELOCITY.start


@dataclass(frozen=True)
class JointState:
    nav: NavState
    R_world_anchors: Array  # (anchors, 3, 3)
    p_world_anchors: Array  # (anchors, 3)
    landmarks: Array  # (landmarks, 3)

    @property
    def first_landmark(self) -> int:
        return NAV_SIZE + 6 * len(self.p_world_anchors)

    @property
    def size(self) -> int:
        return self.first_landmark + 3 * len(self.landmarks)

    @property
    def inverse_depths(self) -> slice:
        """Where the inverse depths are in the error vector."""
        return slice(self.first_landmark + 2, None, 3)

    def plus(self, error: Array) -> JointState:
        moved = _plus(self.R_world_anchors, self.p_world_anchors, self.landmarks, error[NAV_SIZE:])
        return JointState(self.nav.plus(error), *moved)

    def unobservable_subspace(self, centre: Array, p_imu_cam: Array) -> Array:
        """The errors (size, 4) that turn the world about each axis through `centre`, and that scale it.

        They are unobservable from images, being in the null space of every observation's Jacobian.
        It is the camera's path that scales; the lever arm keeps its length.
        """
        return _unobservable_subspace(centre, p_imu_cam, *self._geometry()).T

    def scale_reading(self, covariance: Array) -> Array:
        """Return the row r for which r @ error is the relative growth of the scene.

        A growth g changes each inverse depth d by -g d. The least-squares estimate of g, weighted by 1 / variance,
        gives r = -(d / variance) / sum(d² / variance).
        """
        return _scale_reading(self.landmarks, covariance)

    def scaled(self, factor: float, centre: Array, p_imu_cam: Array) -> JointState:
        p_world_imu, v_world, p_world_anchors, landmarks = _scaled(factor, centre, p_imu_cam, *self._geometry())
        nav = self.nav.placed(self.nav.R_world_imu, p_world_imu, v_world)
        return JointState(nav, self.R_world_anchors, p_world_anchors, landmarks)

    def _geometry(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        nav = self.nav
        return nav.R_world_imu, nav.p_world_imu, nav.v_world, nav.rig, self.p_world_anchors, self.landmarks


@kernel
def rotated_errors(errors: Floats2, R: Floats2, first_landmark: int) -> Array:
    """Rotate, in each row, the errors that are in the world frame: the vehicle's pose and velocity, and the anchors."""
    result = errors.copy()
    _rotate_rows(result, R, first_landmark)
    return result


@kernel
def rotate_covariance(covariance: Dense2, R: Floats2, first_landmark: int) -> None:
    """Rotate the same errors in their covariance, in place."""
    for first in range(0, first_landmark, 3):
        if _is_in_world(first):
            x, y, z = covariance[first], covariance[first + 1], covariance[first + 2]
            for j in range(len(covariance)):
                x[j], y[j], z[j] = turned(R, (x[j], y[j], z[j]))
    _rotate_rows(covariance, R, first_landmark)


@inlined
def _rotate_rows(errors: Array, R: Array, first_landmark: int) -> None:
    for out in errors:
        for first in range(0, first_landmark, 3):
            if _is_in_world(first):
                store(out, first, turned(R, vector(out, first)))


@inlined
def _is_in_world(index: int) -> bool:
    return index <= _VELOCITY or index >= NAV_SIZE


@kernel
def _plus(R_anchors: Floats3, p_anchors: Floats2, landmarks: Floats2, error: Floats1) -> tuple[Array, Array, Array]:
    R, p, moved = R_anchors.copy(), p_anchors.copy(), landmarks.copy()
    for a in range(len(p)):
        spin(vector(error, 6 * a), R[a])
        store(p[a], 0, added(row(p, a), 1.0, vector(error, 6 * a + 3)))
    for n in range(len(moved)):
        store(moved[n], 0, added(row(moved, n), 1.0, vector(error, 6 * len(p) + 3 * n)))
    return R, p, moved


@kernel
def _scaled(
    factor: float,
    centre: Floats1,
    p_imu_cam: Floats1,
    R_world_imu: Floats2,
    p_world_imu: Floats1,
    v_world: Floats1,
    rig: Floats1,
    p_anchors: Floats2,
    landmarks: Floats2,
) -> tuple[Array, Array, Array, Array]:
    p, anchors, points, origin = vector(p_world_imu, 0), p_anchors.copy(), landmarks.copy(), vector(centre, 0)
    p = added(p, factor - 1, added(added(p, -1.0, origin), 1.0, turned(R_world_imu, lever_arm(p_imu_cam, rig))))
    for a in range(len(anchors)):
        store(anchors[a], 0, added(origin, factor, added(row(anchors, a), -1.0, origin)))
    for n in range(len(points)):
        points[n, 2] /= factor
    return as_array(p), as_array(times(factor, vector(v_world, 0))), anchors, points


@kernel
def _unobservable_subspace(
    centre: Floats1,
    p_imu_cam: Floats1,
    R_world_imu: Floats2,
    p_world_imu: Floats1,
    v_world: Floats1,
    rig: Floats1,
    p_anchors: Floats2,
    landmarks: Floats2,
) -> Array:
    first_landmark = NAV_SIZE + 6 * len(p_anchors)
    directions = np.zeros((4, first_landmark + 3 * len(landmarks)))
    for a in range(-1, len(p_anchors)):  # the vehicle's pose is laid out as an anchor's is
        first, place = (0, vector(p_world_imu, 0)) if a < 0 else (NAV_SIZE + 6 * a, row(p_anchors, a))
        directions[0, first] = directions[1, first + 1] = directions[2, first + 2] = 1.0
        _turn_and_scale(directions, first + _POSITION, added(place, -1.0, vector(centre, 0)))
    _turn_and_scale(directions, _VELOCITY, vector(v_world, 0))
    store(
        directions[3],
        _POSITION,
        added(vector(directions[3], _POSITION), 1.0, turned(R_world_imu, lever_arm(p_imu_cam, rig))),
    )
    for n in range(len(landmarks)):
        directions[3, first_landmark + 3 * n + 2] = -landmarks[n, 2]
    return directions


@inlined
def _turn_and_scale(directions: Array, first: int, v: Vector) -> None:
    for k in range(3):
        store(directions[k], first, cross(axis(k), v))
    store(directions[3], first, v)


@kernel
def _scale_reading(landmarks: Floats2, covariance: Floats2) -> Array:
    reading, total = np.zeros(len(covariance)), 0.0
    depths = range(len(covariance) - 3 * len(landmarks) + 2, len(covariance), 3)
    for n, index in enumerate(depths):
        reading[index] = landmarks[n, 2] / covariance[index, index]
        total += reading[index] * landmarks[n, 2]
    for index in depths:
        reading[index] /= -total
    return reading
