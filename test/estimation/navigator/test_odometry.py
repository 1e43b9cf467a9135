import numpy as np
import pytest

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.estimation.navigator.odometry import OdomFrame, base_state
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import NAV_SIZE, POSITION, YAW, NavState

VELOCITY = np.array([10.0, 0, 0])


def estimate_at(seconds, position, covariance=None):
    nav = NavState(np.eye(3), np.array(position, float), VELOCITY, np.zeros(6), 0.0, np.zeros(3))
    return Estimate(round(seconds * 1e9), nav, 1e-6 * np.eye(NAV_SIZE) if covariance is None else covariance)


def test_a_jump_of_the_estimate_is_made_slowly_and_the_covariance_covers_what_is_left_of_it():
    odom, times = OdomFrame(0.5), np.arange(300) * 0.02
    wanted = np.outer(times, VELOCITY) + np.outer(times > 0.2, [0, 2.0, 0])
    states = [odom.follow(estimate_at(t, p), Pose.identity()) for t, p in zip(times, wanted, strict=True)]
    path, sigmas = np.array([s.T_world_base.p for s in states]), np.sqrt([s.pose_covariance[1, 1] for s in states])
    assert np.abs(np.diff(path, axis=0) - VELOCITY * 0.02).max() < 0.0101
    assert sigmas == pytest.approx(wanted[:, 1] - path[:, 1], abs=0.002) and sigmas.max() > 1.9 > 0.002 > sigmas[-1]


def test_no_path_is_assumed_across_a_silence():
    odom = OdomFrame(0.5)
    odom.follow(estimate_at(0, [0, 0, 0]), Pose.identity())
    assert odom.follow(estimate_at(5, [3, 30, 0]), Pose.identity()).T_world_base.p == pytest.approx([3, 30, 0])


@pytest.mark.parametrize("sigma", [0.05, 0.3, 1.0])
def test_an_unsure_heading_bends_the_way_and_the_covariance_covers_the_bend(sigma):
    flown, by_heading = np.array([100.0, 0, 0]), np.zeros(NAV_SIZE)
    by_heading[YAW], by_heading[POSITION] = sigma, sigma * np.cross([0, 0, 1], flown)
    covariance = base_state(estimate_at(0, flown, np.outer(by_heading, by_heading)), Pose.identity()).pose_covariance
    for error in np.linspace(-3, 3, 13) * sigma:
        miss = exp(np.array([0, 0, error])) @ flown - flown
        assert (np.abs(miss[:2]) <= 3 * np.sqrt(covariance.diagonal()[:2]) + 1e-9).all()
