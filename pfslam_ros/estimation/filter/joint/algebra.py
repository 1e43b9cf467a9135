"""Operations on a particle's covariance, which is large and dense, with Jacobians, which are mostly zeros."""

import numpy as np
from scipy.linalg import blas

from pfslam_ros.core.arrays import Array, Dense2, Floats1, Floats2, Floats3, Integers
from pfslam_ros.core.compiled import kernel


@kernel
def sparse_product(sparse: Floats2, dense: Dense2) -> Array:
    """sparse @ dense. A track's row of the Jacobian has 30 entries, however many landmarks there are."""
    result = np.zeros((len(sparse), dense.shape[1]))
    columns, entries = np.zeros(len(dense) + 4, np.int64), np.zeros(len(dense) + 4)
    for i in range(len(sparse)):
        count, out = 0, result[i]
        for k in range(len(dense)):
            if sparse[i, k] != 0:
                columns[count], entries[count] = k, sparse[i, k]
                count += 1
        entries[count : count + 4] = 0.0
        for k in range(0, count, 4):
            a, b, c, d = dense[columns[k]], dense[columns[k + 1]], dense[columns[k + 2]], dense[columns[k + 3]]
            of_a, of_b, of_c, of_d = entries[k], entries[k + 1], entries[k + 2], entries[k + 3]
            for j in range(len(out)):
                out[j] += of_a * a[j] + of_b * b[j] + of_c * c[j] + of_d * d[j]
    return result


@kernel
def add_blocks(matrix: Dense2, first: int, blocks: Floats3) -> None:
    """Add square blocks along the diagonal, from that row on."""
    side = blocks.shape[1]
    for n in range(len(blocks)):
        for i in range(side):
            for j in range(side):
                matrix[first + side * n + i, first + side * n + j] += blocks[n, i, j]


@kernel
def submatrix(matrix: Dense2, kept: Integers) -> Array:
    result = np.empty((len(kept), len(kept)))
    for i in range(len(kept)):
        source, out = matrix[kept[i]], result[i]
        for j in range(len(kept)):
            out[j] = source[np.uint64(kept[j])]
    return result


def lower_product(lower: Array, dense: Array) -> Array:
    """lower @ dense, where the first is triangular."""
    return blas.dtrmm(1.0, lower, dense.T, side=1, lower=True, trans_a=True).T


def plus_square(symmetric: Array, factor: float, root: Array) -> Array:
    """symmetric + factor root.T @ root, exactly symmetric."""
    result = blas.dsyrk(factor, root.T, beta=1.0, c=symmetric.T, lower=True).T
    _mirror(result)
    return result


@kernel
def _mirror(matrix: Dense2) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i]


@kernel
def stretched_plus_pairs(symmetric: Dense2, stretch: Floats1, left: Dense2, right: Dense2) -> Array:
    """D symmetric D + left.T @ right + right.T @ left, where D = diag(stretch) and the others have four rows."""
    result, stretch = np.empty_like(symmetric), stretch.copy()
    for i in range(len(result)):
        source, out, of_left, of_right = symmetric[i], result[i], left[:, i].copy(), right[:, i].copy()
        for j in range(len(out)):
            total = stretch[i] * stretch[j] * source[j]
            for k in range(4):
                total += of_left[k] * right[k, j] + of_right[k] * left[k, j]
            out[j] = total
    return result
