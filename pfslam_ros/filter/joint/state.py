"""The mean of a joint particle, and how it moves under a correction.

The error vector holds the navigation state, then six values for each anchor (the camera pose from which some
landmarks were first seen), then three for each landmark: two offsets from its first ray, and its inverse depth.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.filter.navigation import ACCEL_BIAS, NAV_SIZE, POSITION, ROTATION, VELOCITY, NavState
from pfslam_ros.geometry.rotations import exp, skew

_LARGEST_FACTOR = 2.5
_TILT = slice(0, 2)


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
        anchor_errors = error[NAV_SIZE : self.first_landmark].reshape(-1, 6)
        return JointState(
            self.nav.plus(error),
            exp(anchor_errors[:, ROTATION]) @ self.R_world_anchors,
            self.p_world_anchors + anchor_errors[:, POSITION],
            self.landmarks + error[self.first_landmark :].reshape(-1, 3),
        )

    def unseen_directions(self, centre: Array, p_imu_cam: Array) -> Array:
        """The errors (size, 4) that turn the world about each axis through `centre`, and that scale it.

        No image can tell them from zero. It is the camera's path that scales; the lever arm keeps its length.
        """
        directions = np.zeros((self.size, 4))
        anchors = directions[NAV_SIZE : self.first_landmark].reshape(-1, 6, 4)
        directions[ROTATION, :3] = anchors[:, ROTATION, :3] = np.eye(3)
        for rows, vectors in (
            (directions[POSITION], self.nav.p_world_imu - centre),
            (directions[VELOCITY], self.nav.v_world),
            (anchors[:, POSITION], self.p_world_anchors - centre),
        ):
            rows[..., :3], rows[..., 3] = -skew(vectors), vectors
        directions[POSITION, 3] += self.nav.R_world_imu @ p_imu_cam
        directions[self.inverse_depths, 3] = -self.landmarks[:, 2]
        return directions

    def scale_reading(self, covariance: Array) -> Array:
        """The row that reads from an error vector by what share it enlarges the scene."""
        inverse_depths = self.landmarks[:, 2]
        weights = inverse_depths / covariance.diagonal()[self.inverse_depths]
        reading = np.zeros(self.size)
        reading[self.inverse_depths] = -weights / (weights @ inverse_depths)
        return reading

    def scaled(self, factor: float, centre: Array, p_imu_cam: Array) -> JointState:
        lever_world = self.nav.R_world_imu @ p_imu_cam
        p_world_imu = centre + factor * (self.nav.p_world_imu + lever_world - centre) - lever_world
        return replace(
            self,
            nav=replace(self.nav, p_world_imu=p_world_imu, v_world=factor * self.nav.v_world),
            p_world_anchors=centre + factor * (self.p_world_anchors - centre),
            landmarks=self.landmarks / [1, 1, factor],
        )

    def length_powers(self) -> Array:
        """For each error, the power of length in its unit."""
        powers = np.zeros(self.size)
        powers[POSITION] = powers[VELOCITY] = 1
        powers[NAV_SIZE : self.first_landmark].reshape(-1, 6)[:, POSITION] = 1
        powers[self.inverse_depths] = -1
        return powers


class Correction:
    """A state moved by an error vector, with the linear map T that carries errors from the old state to the new.

    Over the scale s, the IMU's equation is linear: p"/s = a/s - bias/s - g tilt/s. So a step is taken, and the
    covariance is held, in 1/s and in the lengths, accelerometer bias and tilt over s. A plain Kalman filter keeps its
    covariance while the mean moves, and comes to believe that images have measured heading and scale.
    T = diag(stretch) + shift @ reading.
    """

    def __init__(self, before: JointState, error: Array, covariance: Array, p_imu_cam: Array) -> None:
        centre = before.p_world_anchors[0]
        self._reading = np.zeros((4, before.size))
        self._reading[:3, ROTATION] = np.eye(3)
        self._reading[3] = before.scale_reading(covariance)

        directions = before.unseen_directions(centre, p_imu_cam)
        enlarged = float(self._reading[3] @ error)
        self.scale_factor = factor = 1 / float(np.clip(1 - enlarged, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR))
        rest = error - enlarged * directions[:, 3]
        rest[ACCEL_BIAS] *= factor
        rest += (factor - 1) * directions[:, _TILT] @ rest[_TILT]
        self.state = before.plus(rest).scaled(factor, centre, p_imu_cam)

        self._stretch = factor ** before.length_powers()
        self._stretch[ACCEL_BIAS] = factor
        after = self.state.unseen_directions(centre, p_imu_cam)
        after[:, 3] += after[:, _TILT] @ rest[_TILT]
        after[ACCEL_BIAS, 3] += rest[ACCEL_BIAS]
        self._shift = after * [factor, factor, 1.0, factor] - self._stretch[:, None] * directions

    def pull_back(self, jacobian: Array) -> Array:
        """A Jacobian at the new state, as one in the errors of the old."""
        return jacobian * self._stretch + (jacobian @ self._shift) @ self._reading

    def carry(self, covariance: Array) -> Array:
        """T @ covariance @ T.T"""
        read = covariance @ self._reading.T
        half = self._stretch[:, None] * read + self._shift @ (self._reading @ read) / 2
        carried = np.hstack([half, self._shift]) @ np.hstack([self._shift, half]).T
        carried += covariance * self._stretch * self._stretch[:, None]
        return carried
