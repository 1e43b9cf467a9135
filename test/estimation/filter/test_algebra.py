"""The covariance's kernels against plain products."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from pfslam_ros.estimation.filter.joint import algebra


@pytest.mark.parametrize("seed", range(10))
def test_each_is_its_plain_product(seed):
    rng = np.random.default_rng(seed)
    size, rows = rng.integers(7, 40), rng.integers(1, 12)
    root, dense = rng.normal(size=(size, size)), rng.normal(size=(rows, size))
    symmetric, sparse = root @ root.T, dense * (rng.random(dense.shape) < seed / 9)
    given, lower, kept = symmetric.copy(), np.tril(rng.normal(size=(rows, rows))), rng.permutation(size)[:5]

    assert np.allclose(algebra.sparse_product(sparse, given), sparse @ symmetric)
    assert np.allclose(algebra.lower_product(lower, dense.copy()), lower @ dense)
    assert np.array_equal(algebra.submatrix(given, kept), symmetric[np.ix_(kept, kept)])
    reduced = algebra.less_square(given, dense)
    algebra.mirror(reduced)
    assert np.allclose(reduced, symmetric - dense.T @ dense) and np.array_equal(reduced, reduced.T)
    assert np.array_equal(given, symmetric)  # particles share their covariances

    blocks = rng.normal(size=(2, 3, 3))
    algebra.add_blocks(given, size - 6, blocks)
    assert np.allclose(given, symmetric + block_diag(np.zeros((size - 6,) * 2), *blocks))
