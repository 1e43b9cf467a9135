"""The time offset from the images' turning, on a vehicle that sways."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from pfslam_ros.core.geometry.rotations import exp, unit
from pfslam_ros.estimation.inertial.history import History
from pfslam_ros.estimation.inertial.turning import ImageTurns
from support import features_along

STEP_NS, STEPS = 10_000_000, 1800


def found_offset(offset, flow_gain=0.0, flow_lag=0, flow_steps=STEPS):
    """The ground's flow follows the tilt by `flow_lag` steps, and is the stronger the nearer the ground is."""
    rng = np.random.default_rng(0)
    rates = gaussian_filter1d(rng.normal(0, 0.003, (STEPS, 3)), 30, axis=0)
    flow = flow_gain * np.roll(rates, flow_lag, axis=0) * (np.arange(STEPS) < flow_steps)[:, None]
    felt, seen = np.cumsum(rates, axis=0), np.cumsum(rates + flow, axis=0)
    gyro, images = History(), ImageTurns()
    rays = np.array([unit(np.r_[xy, 1]) for xy in rng.uniform(-0.6, 0.6, (20, 2))])
    for k in range(STEPS):
        gyro.add(10**9 + k * STEP_NS, felt[k])
        if k % 7 == 0:
            points = features_along(rays @ exp(seen[k] + rng.normal(0, 1e-4, 3)))
            images.add(10**9 + k * STEP_NS - round(offset * 1e9), points)
    return images.compare(gyro, 0.4).found_offset


@pytest.mark.parametrize("gain", [2.5, -5.0, 20.0])
@pytest.mark.parametrize("lag", [-20, 12])
def test_flow_over_near_ground_is_not_taken_for_an_offset(gain, lag):
    assert not found_offset(0.0, gain, lag).any()


@pytest.mark.parametrize("offset", [-0.2, 0.0, 0.1])
@pytest.mark.parametrize("take_off_steps", [0, 300])
def test_it_is_found_with_or_without_a_take_off_before(offset, take_off_steps):
    found, sigma = found_offset(offset, 20.0, 12, take_off_steps)
    assert sigma and found == pytest.approx(offset, abs=0.02)
