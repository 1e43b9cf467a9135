"""The covariance's kernels against plain products."""

import numpy as np
import pytest
from scipy.linalg import block_diag, cholesky

from pfslam_ros.core.geometry.rotations import frames_along, unit
from pfslam_ros.estimation.filter.joint import algebra, births, gating
from pfslam_ros.estimation.state.navigation import LENS, NAV_SIZE, RIG, SHUTTER


@pytest.mark.parametrize("seed", range(10))
def test_each_is_its_plain_product(seed):
    rng = np.random.default_rng(seed)
    size, rows = rng.integers(7, 40), rng.integers(1, 12)
    root, dense = rng.normal(size=(size, size)), rng.normal(size=(rows, size))
    symmetric, sparse = root @ root.T, dense * (rng.random(dense.shape) < seed / 9)
    given, kept = symmetric.copy(), rng.permutation(size)[:5]

    assert np.allclose(algebra.sparse_product(sparse, given), sparse @ symmetric)
    assert algebra.variance_of(sparse[0], given) == pytest.approx(sparse[0] @ symmetric @ sparse[0])
    assert np.array_equal(algebra.submatrix(given, kept), symmetric[np.ix_(kept, kept)])

    (added, stretch), shift = rng.normal(size=(2, size)), rng.normal(size=(size, 4))
    reading, result = rng.normal(size=(4, size)) * (rng.random((4, size)) < 0.3), dense.T @ dense
    T = np.diag(stretch) + shift @ reading
    algebra.downdate_and_transform(given, result, added, stretch, shift, reading)
    assert np.allclose(result, T @ (symmetric - dense.T @ dense + np.outer(added, added)) @ T.T)
    assert np.array_equal(result, result.T)
    assert np.array_equal(given, symmetric)  # particles share their covariances

    blocks = rng.normal(size=(3, 2, 2))
    algebra.add_track_noise(given, blocks)
    assert np.allclose(given, symmetric + block_diag(*(blocks + np.eye(2)), np.zeros((size - 6,) * 2)))


@pytest.mark.parametrize(("old", "first_landmark", "new"), [(9, 9, 6), (15, 6, 12), (21, 12, 9)])
def test_a_new_anchor_goes_ahead_of_the_old_landmarks(old, first_landmark, new):
    root = np.random.default_rng(old).normal(size=(old + new, old + new))
    whole, order = root @ root.T, np.r_[:first_landmark, old : old + 6, first_landmark:old, old + 6 : old + new]
    parts = (part.copy() for part in (whole[:old, :old], whole[old:, :old], whole[old:, old:]))
    assert np.array_equal(algebra.augmented(*parts, first_landmark), whole[np.ix_(order, order)])


@pytest.mark.parametrize("seed", range(6))
def test_the_whitener_is_lapacks_even_for_a_filter_that_has_just_started(seed):
    rng = np.random.default_rng(seed)
    root, rows = rng.normal(size=(60, 8)) * 10.0**seed, np.sort(rng.permutation(60)[:45])
    covariance = root @ root.T + np.eye(60)
    W = gating.whitener(covariance, rows)
    assert W @ cholesky(covariance[np.ix_(rows, rows)], lower=True) == pytest.approx(np.eye(45), abs=1e-4)
    whitened = rng.normal(size=45)
    density = -(np.linalg.slogdet(covariance[np.ix_(rows, rows)])[1] + whitened @ whitened) / 2
    assert gating.log_likelihood(W, whitened) == pytest.approx(density, abs=1e-3)


@pytest.mark.parametrize("flaw", [-1.0, 0.0, np.nan])
def test_a_covariance_that_is_not_positive_has_no_whitener(flaw):
    with pytest.raises(np.linalg.LinAlgError):
        gating.whitener(np.diag([1.0, flaw, 2.0]))


@pytest.mark.parametrize("seed", range(20))
def test_the_joint_gate_takes_its_short_cut_only_when_all_agree(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(0, 5, (24, 3))
    covariance = root @ root.T + np.eye(24)
    innovations = (root @ rng.normal(size=3) + rng.normal(0, 1 + seed / 15, 24)).reshape(-1, 2)
    accepted, W = gating.gate_jointly(innovations, covariance, np.ones(12, bool))
    assert np.array_equal(accepted, gating.agree_with_the_rest(innovations, np.linalg.inv(covariance)))
    assert len(W) == 2 * accepted.sum()


def test_new_depths_are_weighted_means_whose_jacobian_keeps_the_scale_unobserved():
    rng = np.random.default_rng(0)
    rays, peer_rays = (unit(rng.normal(0, 0.3, (count, 3)) + np.array([0, 0, 1])) for count in (4, 6))
    nearness, landmarks, peers = rng.uniform(0.02, 0.05, 6), rng.uniform(0.02, 0.05, (9, 3)), rng.permutation(9)[:6]
    guesses, jacobian, covariance = births.guess_depths(rays, peer_rays, nearness, peers, landmarks, 0.5)
    weights = (((rays[:, None] - peer_rays) ** 2).sum(axis=2) + 0.2**2) ** -2
    assert guesses == pytest.approx(weights @ nearness / weights.sum(axis=1))
    assert jacobian @ landmarks[:, 2] == pytest.approx(guesses)
    assert covariance == pytest.approx(np.diag((0.6 * np.maximum(guesses, nearness.mean())) ** 2))

    guesses, jacobian, covariance = births.guess_depths(rays, peer_rays[:0], nearness[:0], peers[:0], landmarks, 0.5)
    assert (guesses == 0.5).all() and not jacobian.any()
    assert covariance == pytest.approx(0.5**2 * (0.5**2 + 0.6**2 * np.eye(4)))


def test_a_new_landmarks_offsets_hold_the_lens_the_shutter_and_the_tracks_noise():
    rng = np.random.default_rng(1)
    rays, rig = unit(rng.normal(size=(3, 3))), rng.normal(size=RIG.stop - RIG.start)
    whitening, by_shutter, by_lens = rng.normal(size=(3, 2, 3)), rng.normal(size=(3, 3, 7)), rng.normal(size=(3, 3, 6))
    depths = np.ones(3), rng.normal(size=(3, 2)), np.eye(3)
    landmarks, by_state, covariance = births.linearised(
        rays, whitening, by_shutter, by_lens, rig, np.ones((6, NAV_SIZE)), *depths, NAV_SIZE + 6
    )
    errors = np.r_[np.zeros(RIG.start), rig, np.zeros(6)]
    for n, across in enumerate(frames_along(rays)[:, :, :2]):
        own, correction = slice(6 + 3 * n, 8 + 3 * n), by_lens[n] @ errors[LENS] - by_shutter[n] @ errors[SHUTTER]
        assert np.allclose([landmarks[n, :2], by_state[own] @ errors], correction @ across)
        assert covariance[own, own] == pytest.approx(np.linalg.inv((whitening[n] @ across).T @ (whitening[n] @ across)))
    assert np.array_equal(by_state[8::3, NAV_SIZE + 2 :: 3], depths[1])
