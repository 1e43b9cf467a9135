"""Regression dilution of the scale, and its correction.

The filter regresses the acceleration seen in the images on the accelerometer's reading, and the slope is the inverse of
the scale. Noise in the reading biases that slope towards zero, so the scale grows and its variance is too small. On a
noisy axis the smoothed reading serves as an instrumental variable. For the rest, the corrected score (Nakamura 1990)
subtracts the information due to the noise. docs/calibration.md has the derivation.
"""

import numpy as np

from pfslam_ros.core.arrays import Array, Dense1, Dense2, Floats1, Floats2
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.small import column, inner, product, set_column, times, turned, vector, weighted_rows
from pfslam_ros.estimation.state.navigation import ACCEL_MATRIX, POSITION, VELOCITY

MOTION = slice(POSITION.start, VELOCITY.stop)
_ACCEL_MATRIX = ACCEL_MATRIX.start
_SIGNAL, _SMOOTHING = 0.15, 1.0  # the density (m/s²/√Hz) of the thrust's changes, and the seconds that they last
_LARGEST_SHARE = 0.2  # of the scale's information, in one update
_OPEN_SCALE = 0.4  # a relative sigma; above it, the covariance is not corrected


@kernel
def carry(
    noise: Dense2, unexplained: Dense1, smooth: Dense1, force: Floats1, added: Floats2, R: Floats2, seconds: float
) -> None:
    """Carry three things through one more piece, whose mean force is `force` and whose covariance is `added`.

    They are the covariance (6, 6) of the noise in the regressor's position and velocity, the part of those that is
    left out of the regressor, and the smoothed force. R is R_world_imu.
    """
    to_world, coast, left_out = np.zeros((6, 6)), np.zeros((6, 6)), np.empty(3)
    for k in range(3):
        share = 1 / (1 + added[3 + k, 3 + k] / seconds / _SIGNAL**2)
        left_out[k] = (1 - share) * (force[k] - smooth[k]) * seconds
        smooth[k] += (force[k] - smooth[k]) * min(1.0, seconds / _SMOOTHING / (1 - share))
        for first in (0, 3):
            set_column(to_world, first, first + k, times(np.sqrt(share), column(R, 0, k)))
        coast[k, k], coast[3 + k, 3 + k], coast[k, 3 + k] = 1.0, 1.0, seconds
    sped = turned(R, vector(left_out, 0))
    coasted, fresh = product(coast, product(coast, noise).T), product(to_world, product(to_world, added).T)
    for k in range(3):
        unexplained[k] += (unexplained[3 + k] + sped[k] / 2) * seconds
        unexplained[3 + k] += sped[k]
    for i in range(6):
        for j in range(6):
            noise[i, j] = coasted[i, j] + fresh[i, j]


def leave_out(covariance: Array, unexplained: Array, scale_reading: Array) -> None:
    """Let that part of position and velocity grow with the scene, so that it says nothing of the scale."""
    covariance[MOTION] += np.outer(unexplained, scale_reading @ covariance)
    covariance[:, MOTION] += np.outer(covariance @ scale_reading, unexplained)


@kernel
def noise_information(noise: Floats2, by_motion: Floats2, innovations: Floats1) -> float:
    """Return how much of the IMU's noise one update explains, in squared standard deviations.

    The Jacobian and the innovations are whitened by S. The update observes a share t of the last step's noise. With
    that of earlier steps, a filter of position and velocity in its steady state observes 1.12 t + 0.465 t^(1/4).
    """
    pull, with_noise, share = weighted_rows(innovations, by_motion), product(by_motion, noise), 0.0
    for i in range(len(by_motion)):
        share += inner(with_noise[i], by_motion[i]) / 3
    return inner(weighted_rows(pull, noise), pull) * (1.12 + 0.465 * (share + 1e-6) ** -0.75)


@kernel
def undiluted(scale_reading: Floats1, covariance: Dense2, gain_root: Dense2, information: float) -> tuple[Array, Array]:
    """Remove that information from an update: return a step, and a vector whose outer product adds to P."""
    reading, on_scale = scale_reading.copy(), np.empty(len(gain_root))
    for k in range(3):  # an accelerometer that reads too much also makes the scale too large
        reading[_ACCEL_MATRIX + 4 * k] = 1 / 3
    for i in range(len(gain_root)):
        on_scale[i] = inner(gain_root[i], reading)
    step, held = weighted_rows(reading, covariance), weighted_rows(on_scale, gain_root)
    variance = inner(reading, step) - inner(on_scale, on_scale)
    information = min(information, _LARGEST_SHARE / variance)
    information /= 1 - information * variance
    root = np.sqrt(information * (variance < _OPEN_SCALE**2))
    for j in range(len(step)):
        with_inverse_scale = held[j] - step[j]
        step[j], held[j] = information * with_inverse_scale, root * with_inverse_scale
    return step, held
