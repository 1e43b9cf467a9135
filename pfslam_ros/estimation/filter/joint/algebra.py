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
    """lower @ dense, where the first is triangular. It overwrites the second."""
    return blas.dtrmm(1.0, lower, dense.T, side=1, lower=True, trans_a=True, overwrite_b=True).T


def less_square(symmetric: Array, root: Array) -> Array:
    """symmetric - root.T @ root, in the upper triangle only."""
    return blas.dsyrk(-1.0, root.T, beta=1.0, c=symmetric.T, lower=True).T


@kernel
def mirror(upper: Dense2) -> None:
    """Four columns at a time, so that each line of the cache is fetched less often."""
    size = len(upper)
    for i in range(0, size - 3, 4):
        a, b, c, d = upper[i], upper[i + 1], upper[i + 2], upper[i + 3]
        for j in range(i):
            source = upper[j]
            a[j], b[j], c[j], d[j] = source[i], source[i + 1], source[i + 2], source[i + 3]
    for i in range(size):
        for j in range(i // 4 * 4 if i < size // 4 * 4 else 0, i):
            upper[i, j] = upper[j, i]


@kernel
def transform_upper(upper: Dense2, added: Floats1, stretch: Floats1, shift: Floats2, reading: Floats2) -> None:
    """The upper triangle of P becomes that of T (P + added added') T', where T = diag(stretch) + shift @ reading.

    `reading` has four rows, and is mostly zeros.
    """
    size = len(upper)
    read, corner = np.zeros((4, size)), np.zeros((4, 4))
    for k in range(4):
        for i in range(size):
            for j in range(size if reading[k, i] else 0):
                read[k, j] += reading[k, i] * (upper[min(i, j), max(i, j)] + added[i] * added[j])
        for n in range(4):
            for j in range(size):
                corner[k, n] += read[k, j] * reading[n, j]
    # The result is D P D + the sum of left[k]' right[k], which is symmetric.
    left, right, factors = np.empty((9, size)), np.empty((9, size)), stretch.copy()
    for j in range(size):
        for k in range(4):
            half = read[k, j] * stretch[j]
            for n in range(4):
                half += corner[k, n] / 2 * shift[j, n]
            left[k, j] = right[4 + k, j] = half
            right[k, j] = left[4 + k, j] = shift[j, k]
        left[8, j] = right[8, j] = added[j] * stretch[j]
    for i in range(size):
        out, factor, weights = upper[i], factors[i], left[:, i].copy()
        for j in range(np.uint64(i), np.uint64(size)):
            total = factor * factors[j] * out[j]
            for k in range(9):
                total += weights[k] * right[k, j]
            out[j] = total
