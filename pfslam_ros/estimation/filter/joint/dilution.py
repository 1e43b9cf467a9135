"""Regression dilution of the scale, and its correction.

The filter regresses the acceleration that the images show on the one that the accelerometer reads, and the slope is
the inverse of the scale. The reading holds noise, which passes for acceleration that the images lack: the scale grows,
and seems better known than it is. The corrected score (Nakamura 1990) takes that noise's information back out.
docs/calibration.md has the derivation.
"""

import numpy as np

from pfslam_ros.core.arrays import Array, Floats2
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.small import product, row, store
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.filter.navigation import ACCEL_MATRIX, POSITION, VELOCITY
from pfslam_ros.estimation.inertial.preintegration import Preintegrated

MOTION = slice(POSITION.start, VELOCITY.stop)
_LARGEST_GAIN = 3.0  # beyond it, the innovation is mostly the tracks' noise and says little of the IMU's
_LARGEST_SHARE = 0.2  # of the scale's information, in one update
_OPEN_SCALE = 0.4  # a sigma; one that is wider has nothing to give back


def carried_noise(noise: Array, piece: Preintegrated, R_world_imu: Array) -> Array:
    """The covariance (6, 6) that the IMU has added to position and velocity, after one more piece."""
    return _carried(noise, piece.covariance[MOTION, MOTION], R_world_imu, piece.seconds)


@kernel
def _carried(noise: Floats2, added: Floats2, R_world_imu: Floats2, seconds: float) -> Array:
    to_world, coast = np.zeros((6, 6)), np.zeros((6, 6))
    for i in range(6):
        coast[i, i], coast[i % 3, 3 + i % 3] = 1.0, seconds
        store(to_world[i], i // 3 * 3, row(R_world_imu, i % 3))
    result, turned = product(coast, product(coast, noise).T), product(to_world, product(to_world, added).T)
    for i in range(6):
        for j in range(6):
            result[i, j] += turned[i, j]
    return result


def noise_information(noise: Array, by_motion: Array, innovations: Array) -> float:
    """The IMU's noise that one update finds, in squared standard deviations. Its arguments are whitened by S.

    The update sees a share t of the last step's noise. With what it finds of earlier steps', a filter of position and
    velocity in its steady state finds 1.12 t + 0.465 t^(1/4).
    """
    pull, share = innovations @ by_motion, ((by_motion @ noise) * by_motion).sum() / 3
    return float(pull @ noise @ pull) * min(_LARGEST_GAIN, 1.12 + 0.465 * (share + 1e-9) ** -0.75)


def undiluted(state: JointState, covariance: Array, gain_root: Array, information: float) -> tuple[Array, Array]:
    """Remove that information from an update: return a step, and a vector whose outer product adds to P."""
    reading = -state.scale_reading(covariance)
    reading[ACCEL_MATRIX][::4] = -1 / 3  # an accelerometer that reads too much also makes the scale too large
    with_scale = covariance @ reading - (gain_root @ reading) @ gain_root
    variance = float(reading @ with_scale)
    information = min(information, _LARGEST_SHARE / variance)
    information /= 1 - information * variance
    return information * with_scale, np.sqrt(information * (variance < _OPEN_SCALE**2)) * with_scale
