"""Whole sorties of the built-in simulator, judged by the stream that an autopilot would get."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from contract import FaultyNodes
from pfslam_ros.estimation.navigator.odometry import margin
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.rotors import Rotors
from pfslam_ros.tools.sim.sorties import RIGS, sortie
from support import fly, tracked

pytestmark = pytest.mark.slow
OVER_LAND = "takeoff", "reland", "hover", "cruise", "gloom"


@cache
def flown(kind, rig):
    seed = RIGS.index(rig)
    recording, truth = simulate(sortie(kind, rig, seed), seed)
    return FaultyNodes(tracked(recording), []), truth


def assert_never_misleads(stream, truth):
    errors = stream.errors(truth)
    limits = np.maximum(1.0, 0.1 * np.linalg.norm(stream.velocities - errors[:, 6:], axis=1))
    wrong = np.linalg.norm(errors[:, 6:], axis=1) > limits
    assert stream.excesses(truth)[0] <= 0.3 and wrong.sum() * np.median(np.diff(stream.stamps_ns)) < 0.5e9


@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("kind", [*OVER_LAND, "river"])
def test_a_sortie_is_flown_to_its_end_in_one_frame(kind, rig):
    nodes, truth = flown(kind, rig)
    stream = nodes.stream()
    assert_never_misleads(stream, truth)
    assert not nodes.navigator.reset_count and truth.stamps_ns[-1] - stream.stamps_ns[-1] < 0.3e9
    if kind in ("takeoff", "reland"):
        assert stream.stamps_ns[0] - nodes.first_ns < 2e9 and np.diff(stream.stamps_ns).max() < 0.3e9


def test_the_filters_own_covariance_is_neither_too_small_nor_too_large():
    nees = []
    for nodes, truth in (flown(kind, rig) for kind in OVER_LAND for rig in RIGS):
        stream = nodes.stream()
        ratios = (
            margin(nodes.inertial.vibration.rate) * stream.errors(truth)[:, :3] / np.maximum(stream.sigmas[:, :3], 1e-3)
        )
        nees.append((ratios**2).sum(axis=1).mean())
    assert 1 < np.median(nees) < 6, nees


@pytest.mark.parametrize("rig", RIGS[:2])
def test_after_a_start_on_a_moving_deck_the_land_brings_a_counted_reset(rig):
    nodes, truth = flown("deck", rig)
    assert nodes.navigator.reset_count == 1 and nodes.navigator.mavros_held
    if nodes.sent[-1][1].reset_count:  # the flight may end before the new start knows its velocity
        assert_never_misleads(nodes.stream(1), truth)


@pytest.mark.parametrize("rig", ["careful", "skipping"])
def test_only_an_imu_that_aliases_its_rotors_is_told_the_rate_that_it_needs(rig):
    scenario = replace(sortie("hover", rig, 0), rotors=Rotors(hertz=(95.0, 95.0)))
    fixes = [one.fix for one in fly(simulate(scenario, 0, duration=8)[0]).findings() if one.kind == "aliasing"]
    assert ["200 Hz or more" in fix for fix in fixes] == [True] * (rig == "skipping")
