"""Whole simulated flights through all three stages, with the default settings."""

from dataclasses import replace

import numpy as np
import pytest

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.filter.joint.particles import JointParticles
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg, downward_extrinsics
from support import SHORT_FLIGHT, assert_honest, blanked, fly, health_sequence, score, tracked

LONGER_FLIGHT = replace(SHORT_FLIGHT, legs=(Leg(2), Leg(3, 5), Leg(9, 5, 180), Leg(12, 5, -300)))
VARIATIONS = {
    "hover at 3 m": {"start_height": 3.0, "relief": 1.0, "legs": (Leg(2), Leg(3, 2), Leg(7, 2, 120))},
    "from the ground": {"start_height": 0.25, "legs": (Leg(3), Leg(5, climb=8), Leg(4, 4, 60))},
    "after a long wait, with a long lever arm": {
        "start_height": 0.25,
        "legs": (Leg(12), Leg(5, climb=8), Leg(4, 4, 60)),
        "T_imu_cam": replace(downward_extrinsics(), p=np.array([0.3, 0.1, -0.1])),
    },
    "tilted camera": {"T_imu_cam": downward_extrinsics(35.0)},
}


@pytest.mark.parametrize("variation", VARIATIONS)
def test_it_starts_by_itself_and_finds_the_scale(variation):
    recording, truth = simulate(replace(SHORT_FLIGHT, **VARIATIONS[variation]), seed=1)
    pipeline = fly(recording)
    figures = score(pipeline, truth)
    assert figures["rmse_m"] < 0.01 * truth.length and abs(figures["scale"] - 1) < 0.03 and figures["coverage"] > 0.9
    assert health_sequence(pipeline) == ["starting", "tracking"]
    assert pipeline.log.frames()["particles"][-1] <= 2  # of the eight at the start
    assert_honest(pipeline, truth)


@pytest.mark.parametrize("turn", [(np.pi, 0, 0), (0, np.pi / 2, 0), (1.0, -2.0, 0.5)])
def test_the_imu_may_be_mounted_any_way_up(turn):
    recording, truth = simulate(SHORT_FLIGHT, seed=2)
    R = exp(np.array(turn, float))

    def turned(_, reading):
        is_imu = isinstance(reading, ImuSample)
        return replace(reading, gyro=R @ reading.gyro, accel=R @ reading.accel) if is_imu else reading

    pipeline = fly(replace(recording, T_imu_cam=Pose(R, np.zeros(3)) @ recording.T_imu_cam), turned)
    assert score(pipeline, truth)["rmse_m"] < 0.3


def test_the_map_lies_on_the_ground():
    recording, _ = simulate(replace(SHORT_FLIGHT, relief=0.0), seed=4)
    heights = fly(recording).log.landmarks()["position"][:, 2]
    assert len(heights) > 100 and np.median(np.abs(heights + 15)) < 0.5


def test_a_start_in_a_banked_turn_gives_no_pose_until_it_is_right():
    recording, truth = simulate(LONGER_FLIGHT, seed=5)
    pipeline = fly(recording, lambda seconds, reading: reading if seconds > 7 else None)
    figures = score(pipeline, truth)
    assert figures["rmse_m"] < 0.01 * truth.length and abs(figures["scale"] - 1) < 0.03 and figures["coverage"] > 0.4


def test_a_short_blindness_is_coasted_through():
    recording, truth = simulate(SHORT_FLIGHT, seed=6)
    pipeline = fly(recording, lambda t, r: blanked(r) if 8 < t < 9 and not isinstance(r, ImuSample) else r)
    assert health_sequence(pipeline) == ["starting", "tracking", "coasting", "tracking"]
    assert pipeline.features.found_again > 0 and score(pipeline, truth)["rmse_m"] < 0.3


def test_with_a_wrong_mounting_it_does_not_claim_to_track():
    recording, _ = simulate(LONGER_FLIGHT, seed=8, duration=15)
    wrong = recording.T_imu_cam @ Pose(exp(np.array([0, 0, np.pi / 2])), np.zeros(3))
    frames = fly(replace(recording, T_imu_cam=wrong)).log.frames()
    assert (frames["health"][60:] == "tracking").mean() < 0.1


@pytest.fixture(scope="module")
def high_flight():
    recording, truth = simulate(replace(SHORT_FLIGHT, camera_rate=20.0), seed=6)
    return tracked(recording), truth


def test_deferred_updates_leave_each_frame_an_honest_pose(high_flight, monkeypatch):
    (recording, truth), updates, update = high_flight, [], JointParticles.update
    monkeypatch.setattr(JointParticles, "update", lambda *arguments: updates.append(0) or update(*arguments))
    every, count = fly(recording, update_rate=0), len(updates)
    deferring = fly(recording)
    assert len(updates) - count < 0.65 * count
    assert deferring.log.frames()["health"].tolist() == every.log.frames()["health"].tolist()
    assert score(deferring, truth)["rmse_m"] < 0.01 * truth.length
    assert_honest(deferring, truth)


@pytest.mark.parametrize("frames_later", range(4))
def test_a_blind_frame_is_never_deferred(high_flight, frames_later):
    def blinded(seconds, reading):
        blind = isinstance(reading, FeatureFrame) and seconds > 8.02 + frames_later / 20
        return None if seconds > 8.6 else replace(reading, points=reading.points[:0]) if blind else reading

    frames = fly(high_flight[0], blinded).log.frames()
    first = np.flatnonzero(frames["features"])[-1] + 1
    assert frames["health"][first - 1 : first + 1].tolist() == ["tracking", "coasting"]
