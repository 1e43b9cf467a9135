"""Stacks of 2x2 matrices. NumPy's linear algebra spends most of its time on each one's way in and out."""

import numpy as np

from pfslam_ros.core.arrays import Array, Floats3
from pfslam_ros.core.compiled import kernel


@kernel
def inverses(matrices: Floats3) -> Array:
    result = np.empty((len(matrices), 2, 2))
    for n in range(len(matrices)):
        a, b, c, d = matrices[n, 0, 0], matrices[n, 0, 1], matrices[n, 1, 0], matrices[n, 1, 1]
        over = 1 / (a * d - b * c)
        result[n, 0, 0], result[n, 0, 1], result[n, 1, 0], result[n, 1, 1] = d * over, -b * over, -c * over, a * over
    return result


@kernel
def warped(covariances: Floats3, warps: Floats3) -> Array:
    """W C W'"""
    result = np.zeros((len(warps), 2, 2))
    for n in range(len(warps)):
        for i in range(2):
            for k in range(2):
                half = warps[n, i, 0] * covariances[n, 0, k] + warps[n, i, 1] * covariances[n, 1, k]
                result[n, i, 0] += half * warps[n, 0, k]
                result[n, i, 1] += half * warps[n, 1, k]
    return result


@kernel
def whitened(jacobians: Floats3, covariances: Floats3, scale: float, floor: float) -> Array:
    """Jacobians (n, 2, 3) of pixels, in standard deviations. These are first scaled and given a floor."""
    result = np.empty((len(jacobians), 2, 3))
    for n in range(len(jacobians)):
        first = np.sqrt(scale**2 * covariances[n, 0, 0] + floor**2)
        shared = scale**2 * covariances[n, 1, 0] / first
        second = np.sqrt(scale**2 * covariances[n, 1, 1] + floor**2 - shared**2)
        for k in range(3):
            result[n, 0, k] = jacobians[n, 0, k] / first
            result[n, 1, k] = (jacobians[n, 1, k] - shared * result[n, 0, k]) / second
    return result
