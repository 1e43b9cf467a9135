"""Mahalanobis gates over the innovations (n, 2) of one frame and their joint covariance (2 n, 2 n)."""

import numpy as np
from scipy.linalg import lapack

from pfslam_ros.core.arrays import Array, Floats2
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.estimation.filter.joint.algebra import submatrix

GATE = 13.8  # chi-square with two degrees of freedom, 99.9%


def whitener(covariance: Array) -> Array:
    """The lower triangular W with W.T @ W the inverse of the covariance."""
    lower, failed = lapack.dpotrf(covariance.T, lower=True, clean=True)
    if failed:
        raise np.linalg.LinAlgError("the innovation covariance is not positive definite")
    return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]


def rows_of(which: Array) -> Array:
    """The rows of the joint covariance that belong to the chosen innovations."""
    return which.repeat(2).nonzero()[0]


def gate_jointly(innovations: Array, covariance: Array, plausible: Array) -> tuple[Array, Array]:
    """The plausible innovations that agree with each other, and the whitener of their covariance."""

    def whitener_of(which: Array) -> Array:
        return whitener(submatrix(covariance, rows_of(which))) if which.any() else np.zeros((0, 0))

    W, accepted = whitener_of(plausible), plausible.copy()
    accepted[plausible] = agreeing = agree_with_the_rest(innovations[plausible], W.T @ W)
    return accepted, W if agreeing.all() else whitener_of(accepted)


@kernel
def distances_alone(innovations: Floats2, covariance: Floats2) -> Array:
    """Each innovation's squared Mahalanobis distance from its own 2x2 block."""
    distances = np.empty(len(innovations))
    for n in range(len(innovations)):
        x, y = innovations[n, 0], innovations[n, 1]
        solved_x, solved_y = _solved(covariance, n, x, y)
        distances[n] = x * solved_x + y * solved_y
    return distances


@kernel
def agree_with_the_rest(innovations: Floats2, information: Floats2) -> Array:
    """Which innovations pass the gate given all the others, dropping the worst until all do.

    While the pose is uncertain, a gate on each innovation alone is wide enough to let most wrong matches in.
    """
    kept, left, misses = np.ones(len(innovations), np.bool_), information.copy(), innovations.copy().ravel()
    while True:
        worst, farthest = -1, GATE
        for n in range(len(kept)):
            pull_x = pull_y = 0.0
            for k in range(len(misses)):
                pull_x, pull_y = pull_x + left[2 * n, k] * misses[k], pull_y + left[2 * n + 1, k] * misses[k]
            solved_x, solved_y = _solved(left, n, pull_x, pull_y)
            if kept[n] and not pull_x * solved_x + pull_y * solved_y <= farthest:
                worst, farthest = n, pull_x * solved_x + pull_y * solved_y
        if worst < 0:
            return kept
        kept[worst], misses[2 * worst], misses[2 * worst + 1] = False, 0.0, 0.0
        for i in range(len(misses)):  # marginalise it
            if kept[i // 2]:
                by_x, by_y = _solved(left, worst, left[i, 2 * worst], left[i, 2 * worst + 1])
                for k in range(len(misses)):
                    left[i, k] -= by_x * left[2 * worst, k] + by_y * left[2 * worst + 1, k]


@inlined
def _solved(matrix: Array, block: int, x: float, y: float) -> tuple[float, float]:
    """x, y times the inverse of a 2x2 block on the diagonal."""
    xx, xy, yy = matrix[2 * block, 2 * block], matrix[2 * block, 2 * block + 1], matrix[2 * block + 1, 2 * block + 1]
    return (yy * x - xy * y) / (xx * yy - xy * xy), (xx * y - xy * x) / (xx * yy - xy * xy)
