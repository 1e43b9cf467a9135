"""The mean of a joint particle.

The error vector holds the navigation state, then six values for each anchor (the camera pose from which some
landmarks were first seen), then three for each landmark: two offsets from its first ray, and its inverse depth.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2, Floats3
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.core.geometry.small import Vector, added, axis, cross, row, spin, store, vector
from pfslam_ros.estimation.filter.navigation import LEVER_ARM, NAV_SIZE, POSITION, VELOCITY, NavState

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

        No image can tell them from zero: they are in the null space of every observation's Jacobian.
        It is the camera's path that scales; the lever arm keeps its length.
        """
        nav = self.nav
        vectors = nav.p_world_imu, nav.v_world, self._lever_world(p_imu_cam)
        return _unobservable_subspace(centre, *vectors, self.p_world_anchors, self.landmarks).T

    def scale_reading(self, covariance: Array) -> Array:
        """The row that reads from an error vector by what share it enlarges the scene."""
        return _scale_reading(self.landmarks, covariance)

    def scaled(self, factor: float, centre: Array, p_imu_cam: Array) -> JointState:
        lever_world = self._lever_world(p_imu_cam)
        p_world_imu = centre + factor * (self.nav.p_world_imu + lever_world - centre) - lever_world
        nav = self.nav.placed(self.nav.R_world_imu, p_world_imu, factor * self.nav.v_world)
        p_world_anchors = centre + factor * (self.p_world_anchors - centre)
        return JointState(nav, self.R_world_anchors, p_world_anchors, self.landmarks / (1.0, 1.0, factor))

    def _lever_world(self, calibrated_p_imu_cam: Array) -> Array:
        return self.nav.R_world_imu @ (calibrated_p_imu_cam + self.nav.part(LEVER_ARM))

    def stretch(self, factor: float) -> Array:
        """What each error is multiplied by when all lengths are."""
        stretch = np.ones(self.size)
        stretch[POSITION] = stretch[VELOCITY] = factor
        stretch[NAV_SIZE : self.first_landmark].reshape(-1, 6)[:, POSITION] = factor
        stretch[self.inverse_depths] = 1 / factor
        return stretch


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
def _unobservable_subspace(
    centre: Floats1,
    p_world_imu: Floats1,
    v_world: Floats1,
    lever_world: Floats1,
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
    store(directions[3], _POSITION, added(vector(directions[3], _POSITION), 1.0, vector(lever_world, 0)))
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
