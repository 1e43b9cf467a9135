"""No pose is given while the velocity may be far off."""

from types import SimpleNamespace

import numpy as np
import pytest

from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.navigator.health import HealthMonitor
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import NAV_SIZE, VELOCITY, YAW, NavState

SEEING = {"matches": 40, "offered": 40, "at_rest": False, "scale_known": False}


def step(speed, sigma, distance=20.0, scale_sigma=0.02):
    covariance = np.zeros((NAV_SIZE, NAV_SIZE))
    covariance[VELOCITY, VELOCITY] = np.eye(3) * sigma**2 / 3
    nav = NavState(np.eye(3), np.zeros(3), np.array([speed, 0, 0]), np.zeros(6), 0.0, np.zeros(3))
    estimate = Estimate(0, nav, covariance)
    return SimpleNamespace(estimate=estimate, scene_distance=distance, scale_sigma=scale_sigma, **SEEING)


def monitor_after(*steps):
    monitor = HealthMonitor(Settings(), 0)
    for one in steps:
        monitor.add(one, 0.1)
    return monitor


@pytest.mark.parametrize("scale", [1, 1e4, 1e9, 1e40])
def test_a_hover_is_believed_only_at_a_possible_scale(scale):
    monitor = monitor_after(step(0.1 * scale, 0.1 * scale, 20 * scale, 1.6))
    assert monitor.started == (scale == 1) != ("run away" in monitor.failure)


@pytest.mark.parametrize(
    ("image_rate", "scale_sigma", "believed"), [(0.3, 0.1, True), (0.3, 0.6, False), (0.02, 0.6, True)]
)
def test_a_low_speed_in_cruise_is_not_believed_while_the_scale_is_open(image_rate, scale_sigma, believed):
    monitor = monitor_after(*[step(0.3 * image_rate, 0.02, 0.3, scale_sigma)] * 50)
    assert monitor.started == believed and not monitor.failure


@pytest.mark.parametrize("speed", [1.0, 10.0, 30.0])
def test_a_vague_velocity_stops_the_stream_and_it_does_not_flicker_back(speed):
    limit = max(0.6, 0.06 * speed)
    steps = [step(speed, share * limit) for share in (0.5, 0.9, 1.1, 0.9, 0.7)]
    assert [monitor_after(*steps[:k]).precise for k in range(1, 6)] == [True, True, False, False, True]


def test_a_stream_that_keeps_stopping_needs_more_to_resume():
    marginal = [step(1.0, sigma) for sigma in (0.45, 0.65)] * 3
    assert [monitor_after(*marginal[:k]).precise for k in (1, 3, 5)] == [True, True, False]
    assert monitor_after(*marginal, step(1.0, 0.3)).precise


def test_an_unknown_heading_does_not_make_the_vehicles_own_velocity_vague():
    turned, by_yaw = step(8.0, 0.1), np.zeros(NAV_SIZE)
    by_yaw[YAW], by_yaw[VELOCITY] = 1.0, [0.0, 8.0, 0.0]
    turned.estimate.covariance[:] += 0.5**2 * np.outer(by_yaw, by_yaw)
    assert turned.estimate.velocity_sigma > 4 and turned.estimate.own_velocity_sigma == pytest.approx(0.1)
