"""Revisits as hypotheses."""

from dataclasses import replace

import numpy as np
import pytest

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.estimation.filter.map_link.map_to_odom import MapCorrection, MapToOdom
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import NAV_SIZE, NavState

HERE, WANDER = np.array([40.0, 0.0, 0.0]), np.array([0.5, 0.01]) ** 2
ESTIMATE = Estimate(
    0, NavState(np.eye(3), HERE, np.array([5.0, 0, 0]), np.zeros(6), 0.0, np.zeros(3)), np.eye(NAV_SIZE)
)


def offered(map_to_odom, *shifts, heading=0.0):
    for shift in shifts:
        R = exp(np.array([0, 0, heading]))
        stamp_ns = 1 + map_to_odom.accepted + map_to_odom.rejected
        T_map_world = Pose(R, HERE + np.array([0, shift, 0]) - R @ HERE)
        map_to_odom.offer(
            MapCorrection(0, stamp_ns, T_map_world, HERE, WANDER, np.array([0.05, 0.002]) ** 2, np.zeros(2))
        )
    return map_to_odom.in_map(ESTIMATE, WANDER)


def test_a_revisit_within_the_drift_is_accepted_at_once_and_shrinks_the_covariance():
    estimate = offered(MapToOdom(False), 0.8)
    assert estimate.nav.p_world_imu[1] == pytest.approx(0.8, abs=0.03) and estimate.position_sigma < 0.2


@pytest.mark.parametrize("far", [5.0, 30.0, 1000.0])
def test_a_far_revisit_is_rejected_alone_but_wins_when_others_agree(far):
    map_to_odom = MapToOdom(False)
    doubting = offered(map_to_odom, far)
    assert doubting.nav.p_world_imu[1] == 0 and doubting.position_sigma > ESTIMATE.position_sigma
    assert offered(map_to_odom, far, far).nav.p_world_imu[1] == pytest.approx(far, abs=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_scattered_false_revisits_among_true_ones_never_move_the_pose(seed):
    rng, map_to_odom = np.random.default_rng(seed), MapToOdom(False)
    for false in rng.uniform(8, 200, 20):
        for shift in (rng.normal(0.5, 0.03), false):
            assert offered(map_to_odom, shift).nav.p_world_imu[1] == pytest.approx(0.5, abs=0.1)


def test_a_saved_map_is_entered_only_when_two_revisits_agree():
    map_to_odom = MapToOdom(True)
    assert offered(map_to_odom) is None and offered(map_to_odom, 100.0, -50.0, 20.0, heading=2.0) is None
    estimate = offered(map_to_odom, 20.0, heading=2.0)
    assert estimate.nav.p_world_imu == pytest.approx([40, 20, 0]) and estimate.nav.v_world[1] == pytest.approx(
        5 * np.sin(2)
    )
    assert np.linalg.eigvalsh(estimate.covariance).min() > 0
    estimate = offered(map_to_odom, 20.0, heading=2.0)
    later = replace(ESTIMATE, nav=replace(ESTIMATE.nav, p_world_imu=3 * HERE))
    assert map_to_odom.in_map(later, 2 * WANDER).position_sigma > 1 > estimate.position_sigma


def test_a_filter_that_is_surer_than_the_map_covers_the_correction_with_its_covariance():
    map_to_odom, sure = MapToOdom(False), replace(ESTIMATE, covariance=1e-4 * np.eye(NAV_SIZE))
    offered(map_to_odom, 0.8)
    assert map_to_odom.in_map(sure, WANDER).position_sigma > 0.75
