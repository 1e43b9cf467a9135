"""Gating, weighting, resampling, splitting and merging."""

from dataclasses import replace

import numpy as np
import pytest

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, unit
from pfslam_ros.estimation.filter.joint import gating
from pfslam_ros.estimation.filter.joint.particle import JointParticle
from pfslam_ros.estimation.filter.joint.particles import JointParticles
from pfslam_ros.estimation.filter.resampling import effective_sample_size, systematic_copies
from pfslam_ros.estimation.filter.weighting import stratify
from pfslam_ros.estimation.inertial.preintegration import preintegrate
from pfslam_ros.estimation.state.estimate import Estimate, mix
from pfslam_ros.estimation.state.navigation import NAV_SIZE, NavState
from support import features_along

AT_REST = NavState(np.eye(3), np.zeros(3), np.zeros(3), np.zeros(6), 0.0, np.zeros(3))


def gate_slowly(innovations, S):
    kept = list(range(len(innovations)))
    while kept:
        distances = []
        for one in kept:
            own, rest = [2 * one, 2 * one + 1], [row for k in kept if k != one for row in (2 * k, 2 * k + 1)]
            gain = S[np.ix_(own, rest)] @ np.linalg.inv(S[np.ix_(rest, rest)])
            miss = innovations[one] - gain @ innovations.ravel()[rest]
            distances.append(miss @ np.linalg.solve(S[np.ix_(own, own)] - gain @ S[np.ix_(rest, own)], miss))
        if max(distances) <= gating.GATE:
            break
        kept.pop(int(np.argmax(distances)))
    return kept


@pytest.mark.parametrize("seed", range(8))
def test_the_joint_gate_is_leave_one_out_and_catches_what_the_single_gate_lets_in(seed):
    rng = np.random.default_rng(seed)
    shared = 30 * rng.normal(size=(40, 6))
    S = shared @ shared.T + np.eye(40)
    innovations = (0.5 * shared @ rng.normal(size=6) + 0.7 * rng.normal(size=40)).reshape(-1, 2)
    innovations[:3] += 12
    assert (gating.distances_alone(innovations, S)[:3] < gating.GATE).all()
    kept = np.flatnonzero(gating.agree_with_the_rest(innovations, np.linalg.inv(S))).tolist()
    assert kept == gate_slowly(innovations, S) == list(range(3, 20))


@pytest.mark.parametrize("seed", range(20))
def test_strata_never_overlap_and_keep_their_ratios(seed):
    rng = np.random.default_rng(seed)
    matches = rng.integers(20, 26, 30)
    log_weights = rng.normal(0, 10, 30) - 5 * matches  # more matches mean more factors below one
    result = stratify(log_weights, matches)
    assert (result[:, None] > result)[matches[:, None] > matches].all()
    same = matches[:, None] == matches
    assert np.allclose((result[:, None] - result)[same], (log_weights[:, None] - log_weights)[same])


def test_systematic_resampling_is_unbiased_and_never_off_by_more_than_one():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(12, 0.5))
    copies = np.array([systematic_copies(weights, 12, rng) for _ in range(3000)])
    assert (copies.sum(axis=1) == 12).all() and (np.abs(copies - 12 * weights) < 1).all()
    assert np.allclose(copies.mean(axis=0), 12 * weights, atol=0.04)
    assert effective_sample_size(np.array([0.5, 0.5, 0.0])) == 2


def test_disagreeing_particles_widen_the_covariance():
    apart = [Estimate(0, replace(AT_REST, p_world_imu=np.array([x, 0, 0])), np.eye(NAV_SIZE)) for x in (0.0, 8.0)]
    mixed = mix(apart, np.array([0.75, 0.25]))
    assert mixed.nav.p_world_imu[0] == pytest.approx(2) and mixed.covariance[3, 3] == pytest.approx(1 + 12)


def particles_over_ground(depths, points, most=8):
    covariance = np.diag(
        np.r_[np.full(9, 1e-8), np.full(3, 0.3**2), np.full(NAV_SIZE - 12, 1e-8)]
    )  # the turn rate is unknown
    particles = JointParticles(
        [JointParticle.start(AT_REST, covariance, d) for d in depths], 0, Pose.identity(), most, 50
    )
    particles.manage_landmarks(points, 0)
    particles.propose((preintegrate(np.array([0, 10**8]), np.tile([0, 0, 0, 0, 0, 9.81], (2, 1)), *np.zeros((2, 6))),))
    return particles


@pytest.mark.parametrize(("movers", "most", "expected"), [(0, 8, [40]), (3, 8, [37]), (16, 8, [24, 16]), (16, 1, [24])])
def test_a_particle_splits_only_when_a_large_group_of_points_tells_another_story(movers, most, expected):
    evidence = seen_with_movers(movers, most)
    assert evidence.matches.tolist() == expected
    assert np.argmax(evidence.strata) == 0 and len(set(evidence.strata)) == len(expected)


def test_a_particle_that_the_initialiser_will_replace_does_not_split():
    assert seen_with_movers(16, 8, seeded=True).matches.tolist() == [24]


def seen_with_movers(movers, most, seeded=False):
    rays = unit(np.random.default_rng(0).uniform([-0.6, -0.6, 1], [0.6, 0.6, 1], (40, 3)))
    particles = particles_over_ground([20.0], features_along(rays), most)
    particles.is_seeded = seeded
    rays[:movers] = rays[:movers] @ exp(np.array([0.03, 0.0, 0.0]))
    return particles.update(features_along(rays), np.zeros(40, bool), np.ones(1))


def test_twins_merge_and_different_heights_do_not():
    rays = unit(np.random.default_rng(0).uniform([-0.6, -0.6, 1], [0.6, 0.6, 1], (40, 3)))
    particles = particles_over_ground([20.0, 60.0, 21.0], features_along(rays))
    assert particles.consolidate(np.array([0.3, 0.4, 0.3])).tolist() == pytest.approx([0.4, 0.6])
