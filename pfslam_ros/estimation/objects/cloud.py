"""Particles over the states of the vehicle and the objects, each stored as its error from their mean.

A row is ordered as in `navigation`, followed by a rotation and a translation in the world frame for each object.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, rotate
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.inertial.joining import join
from pfslam_ros.estimation.objects.pose.fit import Belief
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.exposure import camera_pose
from pfslam_ros.estimation.state.navigation import (
    BIAS,
    JITTER,
    NAV_SIZE,
    POSITION,
    ROTATION,
    VELOCITY,
    advance,
    at_new_image,
)

_KERNEL = 0.5  # the regularisation kernel's bandwidth, as a fraction of the particles' standard deviation
_BELIEF_SAMPLE = 400


class Cloud:
    def __init__(self, start: Estimate, count: int, T_imu_cam: Pose, rng: np.random.Generator) -> None:
        self._T_imu_cam, self._rng = T_imu_cam, rng
        self.stamp_ns, self.nav = start.stamp_ns, start.nav
        self._T_world_objects: list[Pose] = []
        self.errors = self._draw(start.covariance, count)

    def __len__(self) -> int:
        return len(self.errors)

    def propose(self, motion: Motion) -> None:
        """Each particle integrates the IMU with its own biases and its own draw of the noise."""
        before, after, errors = self.nav, reduce(advance, motion, self.nav), self.errors
        piece = join(motion, before.bias).whole
        turn, delta_p, delta_v = piece.R_start_end, piece.delta_p, piece.delta_v
        own = errors[:, BIAS] @ piece.bias_jacobian.T + self._draw(piece.covariance, len(self))
        R = exp(errors[:, ROTATION]) @ before.R_world_imu
        errors[:, POSITION] += errors[:, VELOCITY] * piece.seconds
        errors[:, POSITION] += rotate(R, delta_p + own[:, POSITION]) - before.R_world_imu @ delta_p
        errors[:, VELOCITY] += rotate(R, delta_v + own[:, VELOCITY]) - before.R_world_imu @ delta_v
        errors[:, ROTATION] = _logs(R @ exp(own[:, ROTATION]) @ (turn @ after.R_world_imu.T))
        errors[:, BIAS] += self._draw(np.diag(piece.bias_variance), len(self))
        fresh = np.zeros((NAV_SIZE, NAV_SIZE))
        self.stamp_ns, self.nav = piece.end_ns, at_new_image(after, fresh, motion[-1].metadata)
        errors[:, JITTER] = self._draw(fresh[JITTER, JITTER], len(self))

    def move_origin(self) -> None:
        """Move each particle's origin to its own position of the vehicle."""
        origin, own = self.nav.p_world_imu, self.errors[:, POSITION].copy()
        self.nav, self.errors[:, POSITION] = replace(self.nav, p_world_imu=np.zeros(3)), 0.0
        for slot, pose in enumerate(self._T_world_objects):
            self._T_world_objects[slot] = Pose(pose.R, pose.p - origin)
            self.errors[:, _columns(slot)][:, POSITION] -= own

    def relative(self, slot: int, R_cam_view: Array, which: Array | slice) -> tuple[Pose, Array]:
        """Return the mean T_view_object, and the errors from it (as defined in `fit`) of the particles `which`."""
        T_world_cam, cameras = self._cameras(which)
        T_view_world = Pose(T_world_cam.R @ R_cam_view, T_world_cam.p).inverse()
        mean, own = T_view_world @ self._T_world_objects[slot], self.errors[which, _columns(slot)]
        back, apart = exp(-cameras[:, ROTATION]), self._T_world_objects[slot].p - T_world_cam.p
        shifts = rotate(back, apart + own[:, POSITION] - cameras[:, POSITION]) - apart
        return mean, np.hstack([_logs(back @ exp(own[:, ROTATION])) @ T_view_world.R.T, shifts @ T_view_world.R.T])

    def resample(self, seen: Array, copies: Array) -> None:
        """Resample `seen`, the part that the image depends on, and move the rest of each state by regression on it.

        Copying whole particles would soon leave a single sample of the biases and the map (sample impoverishment). The
        copies are shrunk towards their mean by √(1 - h²) and get noise of h² times their covariance, with h = _KERNEL,
        which preserves both the mean and the covariance.
        """
        chosen = self._rng.permutation(np.repeat(seen, copies, axis=0))
        centre = chosen.mean(axis=0)
        chosen = (
            centre + np.sqrt(1 - _KERNEL**2) * (chosen - centre) + _KERNEL * self._draw(np.cov(chosen.T), len(self))
        )
        centred = seen - seen.mean(axis=0)
        gain = np.linalg.solve(centred.T @ centred, centred.T @ self.errors)
        self.errors += (chosen - seen) @ gain
        self._recentre()

    def camera(self) -> Pose:
        return camera_pose(self.nav, self._T_imu_cam)[0]

    def object_pose(self, slot: int) -> Pose:
        return self._T_world_objects[slot]

    def belief(self, slot: int, R_cam_view: Array) -> Belief:
        mean, errors = self.relative(slot, R_cam_view, slice(_BELIEF_SAMPLE))
        return Belief(mean, errors.T @ errors / len(errors))

    def insert(self, belief: Belief, R_cam_view: Array) -> None:
        (T_world_cam, cameras), drawn = self._cameras(slice(None)), self._draw(belief.covariance, len(self))
        R_world_view, turns = T_world_cam.R @ R_cam_view, exp(cameras[:, ROTATION])
        apart = R_world_view @ belief.T_view_object.p
        shifts = cameras[:, POSITION] + rotate(turns, apart + drawn[:, POSITION] @ R_world_view.T) - apart
        self.errors = np.hstack([self.errors, _logs(turns @ exp(drawn[:, ROTATION] @ R_world_view.T)), shifts])
        self._T_world_objects.append(Pose(R_world_view @ belief.T_view_object.R, T_world_cam.p + apart))

    def remove(self, slot: int) -> None:
        self.errors = np.delete(self.errors, _columns(slot), axis=1)
        del self._T_world_objects[slot]

    def loosen(self, slot: int, angle: float) -> None:
        self.errors[:, _columns(slot)][:, ROTATION] += self._draw(angle**2 * np.eye(3), len(self))

    def _cameras(self, which: Array | slice) -> tuple[Pose, Array]:
        T_world_cam, jacobian = camera_pose(self.nav, self._T_imu_cam)
        return T_world_cam, self.errors[which, :NAV_SIZE] @ jacobian.T

    def _recentre(self) -> None:
        mean = self.errors.mean(axis=0)
        self.errors -= mean
        self.nav = self.nav.plus(mean[:NAV_SIZE])
        self._T_world_objects = [
            Pose(exp(shift[ROTATION]) @ pose.R, pose.p + shift[POSITION])
            for pose, shift in zip(self._T_world_objects, mean[NAV_SIZE:].reshape(-1, 6), strict=True)
        ]

    def _draw(self, covariance: Array, count: int) -> Array:
        """Draw Gaussian samples and subtract their sample mean, which would otherwise bias the estimate."""
        variances, axes = np.linalg.eigh(covariance)
        drawn = self._rng.standard_normal((count, len(covariance)))
        return (drawn - drawn.mean(axis=0)) @ (axes * np.sqrt(np.maximum(variances, 0))).T


def _columns(slot: int) -> slice:
    return slice(NAV_SIZE + 6 * slot, NAV_SIZE + 6 * slot + 6)


def _logs(R: Array) -> Array:
    """Return the rotation vectors of a stack of rotations by less than 180°."""
    sines = (R[:, [2, 0, 1], [1, 2, 0]] - R[:, [1, 2, 0], [2, 0, 1]]) / 2
    sine = np.sqrt(np.einsum("ij,ij->i", sines, sines)) + 1e-30
    return sines * (np.arctan2(sine, (R[:, 0, 0] + R[:, 1, 1] + R[:, 2, 2] - 1) / 2) / sine)[:, None]
