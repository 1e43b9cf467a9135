"""No pose is given from a hypothesis that has run away."""

from types import SimpleNamespace

import numpy as np
import pytest

from pfslam_ros.estimation.filter.estimate import Estimate
from pfslam_ros.estimation.filter.health import Health, HealthMonitor
from pfslam_ros.estimation.filter.navigation import NAV_SIZE, NavState


@pytest.mark.parametrize(("scale", "health"), [(1, Health.TRACKING), *[(10.0**k, Health.LOST) for k in (4, 9, 40)]])
def test_a_hover_is_believed_only_at_a_possible_scale(scale, health):
    nav = NavState(np.eye(3), np.zeros(3), scale * np.array([0.1, 0, 0]), np.zeros(6), 0.0, np.zeros(3))
    estimate = Estimate(0, nav, np.eye(NAV_SIZE) * (0.05 * scale) ** 2)
    step = SimpleNamespace(
        estimate=estimate, matches=40, offered=40, at_rest=False, scale_known=False, scene_distance=20 * scale
    )
    assert HealthMonitor().judge(step, 0.1) is health
