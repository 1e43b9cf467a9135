"""The unscented Kalman filter that proposes each particle's pose (paper 3, equations 3 to 11)."""

from collections.abc import Callable

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.papers.kernels import SPREAD
from pfslam_ros.estimation.papers.likelihoods import GATE, squared_distances
from pfslam_ros.estimation.papers.poses import Poses, square_root

# Equation 4 with alpha 1, beta 0 and gamma 2. The paper's alpha of 0 would put every sigma point on the mean.
_SIZE, _GAMMA = 9, 2.0
_WEIGHTS = np.r_[_GAMMA, np.full(2 * _SIZE, 0.5)] / (_SIZE + _GAMMA)


def predict(poses: Poses, covariances: Array, advance: Callable[[Poses], Poses], noise: Array) -> tuple[Poses, Array]:
    """Predict the poses and covariances by equations 7 and 8, with the process noise added."""
    moved = advance(poses[:, None].plus(_sigma_offsets(covariances)))
    errors = moved.minus(moved[:, :1])
    mean = _WEIGHTS @ errors
    errors -= mean[:, None]
    return moved[:, 0].plus(mean), errors.transpose(0, 2, 1) * _WEIGHTS @ errors + noise


def correct(
    poses: Poses, covariances: Array, offsets_from: Callable[[Poses], Array], results: Array, held: Array
) -> tuple[Poses, Array]:
    """Apply equations 9 to 11 to all matches at once. `results` hold each match's noise, with its landmark's."""
    offsets = _sigma_offsets(covariances)
    predicted = offsets_from(poses[:, None].plus(offsets))  # (particles, sigma points, landmarks, 2)
    mean = np.tensordot(_WEIGHTS, predicted, axes=(0, 1))
    Z = (predicted - mean[:, None]) * np.sqrt(_WEIGHTS)[:, None, None]

    with_pose = results[..., : SPREAD + 3].copy()
    for entry, (i, j) in enumerate(((0, 0), (0, 1), (1, 1))):
        with_pose[..., SPREAD + entry] += (Z[..., i] * Z[..., j]).sum(axis=1).T
    used = (held & (squared_distances(mean.transpose(1, 0, 2), with_pose) < GATE)).T

    # With whitened measurement deviations A and state deviations X, the gain Xᵀ A (Aᵀ A + I)⁻¹ equals Xᵀ (I + A Aᵀ)⁻¹
    # A. That inverse has the size of the sigma points, so the cost is linear in the matches.
    xx, xy, yy = results[..., SPREAD : SPREAD + 3].transpose(2, 1, 0)[:, :, None]
    both = np.concatenate([Z, -mean[:, None]], axis=1) * used[:, None, :, None]
    first = both[..., 0] / np.sqrt(xx)
    second = (both[..., 1] - both[..., 0] * xy / xx) / np.sqrt(np.maximum(yy - xy * xy / xx, 1.0))
    whitened = np.concatenate([first, second], axis=2)
    A, innovation = whitened[:, :-1], whitened[:, -1, :, None]
    X = offsets * np.sqrt(_WEIGHTS)[:, None]
    shrunk = np.linalg.solve(np.eye(len(_WEIGHTS)) + A @ A.transpose(0, 2, 1), X).transpose(0, 2, 1)
    return poses.plus((shrunk @ (A @ innovation))[:, :, 0]), shrunk @ X


def _sigma_offsets(covariances: Array) -> Array:
    columns = np.sqrt(_SIZE + _GAMMA) * square_root(covariances).transpose(0, 2, 1)
    return np.concatenate([np.zeros_like(columns[:, :1]), columns, -columns], axis=1)
