"""Revisits as hypotheses."""

from dataclasses import replace

import numpy as np
import pytest

from pfslam_ros.filter.estimate import Estimate
from pfslam_ros.filter.navigation import NAV_SIZE, NavState
from pfslam_ros.filter.placement import Fix, Placement
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import exp

HERE, WANDER = np.array([40.0, 0.0, 0.0]), np.array([0.5, 0.01]) ** 2
ESTIMATE = Estimate(
    0, NavState(np.eye(3), HERE, np.array([5.0, 0, 0]), np.zeros(6), 0.0, np.zeros(3)), np.eye(NAV_SIZE)
)


def offered(placement, *shifts, heading=0.0):
    for shift in shifts:
        R = exp(np.array([0, 0, heading]))
        stamp_ns = 1 + placement.accepted + placement.rejected
        T_map_world = Pose(R, HERE + np.array([0, shift, 0]) - R @ HERE)
        placement.offer(Fix(0, stamp_ns, T_map_world, HERE, WANDER, np.array([0.05, 0.002]) ** 2, np.zeros(2)))
    return placement.in_map(ESTIMATE, WANDER)


def test_a_revisit_within_the_drift_is_accepted_at_once_and_shrinks_the_covariance():
    estimate = offered(Placement(False), 0.8)
    assert estimate.nav.p_world_imu[1] == pytest.approx(0.8, abs=0.03) and estimate.position_sigma < 0.2


@pytest.mark.parametrize("far", [5.0, 30.0, 1000.0])
def test_a_far_revisit_is_rejected_alone_but_wins_when_others_agree(far):
    placement = Placement(False)
    doubting = offered(placement, far)
    assert doubting.nav.p_world_imu[1] == 0 and doubting.position_sigma > ESTIMATE.position_sigma
    assert offered(placement, far, far).nav.p_world_imu[1] == pytest.approx(far, abs=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_scattered_false_revisits_among_true_ones_never_move_the_pose(seed):
    rng, placement = np.random.default_rng(seed), Placement(False)
    for false in rng.uniform(8, 200, 20):
        for shift in (rng.normal(0.5, 0.03), false):
            assert offered(placement, shift).nav.p_world_imu[1] == pytest.approx(0.5, abs=0.1)


def test_a_saved_map_is_entered_only_when_two_revisits_agree():
    placement = Placement(True)
    assert offered(placement) is None and offered(placement, 100.0, -50.0, 20.0, heading=2.0) is None
    estimate = offered(placement, 20.0, heading=2.0)
    assert estimate.nav.p_world_imu == pytest.approx([40, 20, 0]) and estimate.nav.v_world[1] == pytest.approx(
        5 * np.sin(2)
    )
    assert np.linalg.eigvalsh(estimate.covariance).min() > 0
    estimate = offered(placement, 20.0, heading=2.0)
    later = replace(ESTIMATE, nav=replace(ESTIMATE.nav, p_world_imu=3 * HERE))
    assert placement.in_map(later, 2 * WANDER).position_sigma > 1 > estimate.position_sigma


def test_a_filter_that_is_surer_than_the_map_covers_the_correction_with_its_covariance():
    placement, sure = Placement(False), replace(ESTIMATE, covariance=1e-4 * np.eye(NAV_SIZE))
    offered(placement, 0.8)
    assert placement.in_map(sure, WANDER).position_sigma > 0.75
