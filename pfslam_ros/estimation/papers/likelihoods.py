"""Gates and weightings, over arrays (landmarks, particles)."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.rotations import skew
from pfslam_ros.estimation.filter.weighting import INCORRECT_ASSOCIATION
from pfslam_ros.estimation.papers.births import Cameras
from pfslam_ros.estimation.papers.kernels import SPREAD

GATE = 3.0**2  # paper 2, equation 7
_TRUNCATION = 3.0  # paper 3, equation 29
_MOST_EPIPOLAR_PIXELS = 6.0


def squared_distances(innovations: Array, results: Array) -> Array:
    """Return the squared Mahalanobis distances of innovations (landmarks, particles, 2), using `results`."""
    x, y, (xx, xy, yy) = innovations[..., 0], innovations[..., 1], _spread(results)
    return (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)


def gate(weighting: str, distances: Array, held: Array) -> Array:
    """Return a mask of the matches that each particle accepts, among the landmarks that it has not removed."""
    return held & (np.isfinite(distances) if weighting == "no_gating" else distances < GATE)


def log_likelihoods(weighting: str, distances: Array, held: Array, results: Array, pixel_sigma: float) -> Array:
    """Return each particle's log likelihood. Stratification, if chosen, is applied later by the particle loop."""
    if weighting == "truncated":
        return -np.where(held, np.fmin(distances, _TRUNCATION), _TRUNCATION).sum(axis=0) / 2
    accepted = gate(weighting, distances, held)
    counts, (xx, xy, yy) = accepted.sum(axis=0), _spread(results)
    # The density is in pixels, as in equation 23: every match makes the product smaller.
    each = -np.log(2 * np.pi * pixel_sigma**2) - np.log(np.maximum(xx * yy - xy * xy, 1.0)) / 2 - distances / 2
    if weighting == "lowest_common":
        return np.sort(np.where(accepted, each, -np.inf), axis=0)[len(each) - counts.min() :].sum(axis=0)
    total = np.where(accepted, each, 0.0).sum(axis=0)
    if weighting == "penalty":  # equation 24
        total += counts * np.log1p(-INCORRECT_ASSOCIATION) + (counts.max() - counts) * np.log(INCORRECT_ASSOCIATION)
    return total


def epipolar_log_likelihoods(before: Array, now: Array, cameras_before: Cameras, cameras_now: Cameras) -> Array:
    """Return log likelihoods by paper 3, equations 28 and 30, for pairs of FEATURE rows whitened in pixels."""
    (R_before, p_before), (R_now, p_now) = cameras_before, cameras_now
    essential = R_now.transpose(0, 2, 1) @ skew(p_now - p_before) @ R_before
    distances = np.zeros((len(essential), len(now)))
    for seen, lines in ((now, before["ray"] @ essential.transpose(0, 2, 1)), (before, now["ray"] @ essential)):
        pixel_size = np.sqrt(2) / np.linalg.norm(seen["whitening"], axis=(1, 2))
        sines = np.abs((lines * seen["ray"]).sum(axis=2)) / (np.linalg.norm(lines, axis=2) + 1e-30)
        distances += sines / pixel_size
    return -np.minimum(distances, _MOST_EPIPOLAR_PIXELS).sum(axis=1) / 2


def _spread(results: Array) -> tuple[Array, Array, Array]:
    return results[..., SPREAD], results[..., SPREAD + 1], results[..., SPREAD + 2]
