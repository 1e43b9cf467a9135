"""Whole simulated flights through all three stages, with the default settings."""

from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from pfslam_ros.evaluation.flight_log import posed
from pfslam_ros.geometry.camera import EQUIDISTANT, Camera
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import exp, from_quaternion
from pfslam_ros.inertial.samples import ImuSample
from pfslam_ros.sim.flight import simulate
from pfslam_ros.sim.scenarios import Leg, downward_mounting
from support import SHORT_FLIGHT, blanked, fly, score, true_positions

LONGER_FLIGHT = replace(SHORT_FLIGHT, legs=(Leg(2), Leg(3, 5), Leg(9, 5, 180), Leg(12, 5, -300)))
VARIATIONS = {
    "hover at 15 m": {},
    "hover at 3 m": {"start_height": 3.0, "relief": 1.0, "legs": (Leg(2), Leg(3, 2), Leg(7, 2, 120))},
    "hover at 90 m": {"start_height": 90.0, "legs": (Leg(2), Leg(3, 9), Leg(7, 9, 120))},
    "from the ground": {"start_height": 0.25, "legs": (Leg(3), Leg(5, climb=8), Leg(4, 4, 60))},
    "after a long wait, with a long lever arm": {
        "start_height": 0.25,
        "legs": (Leg(12), Leg(5, climb=8), Leg(4, 4, 60)),
        "T_imu_cam": replace(downward_mounting(), p=np.array([0.3, 0.1, -0.1])),
    },
    "tilted camera": {"T_imu_cam": downward_mounting(35.0)},
    "fisheye": {"camera": Camera(400, 300, 190.0, 190.0, 200.0, 150.0, EQUIDISTANT, (-0.02, 0.01, 0.0, 0.0))},
}


def errors_from_the_start(frames, truth):
    """With no alignment but the first heading: the error that the covariance speaks of."""
    true = true_positions(truth, frames["stamp_ns"])
    first = np.searchsorted(truth.stamps_ns, frames["stamp_ns"][0])
    turn = from_quaternion(truth.quaternions[first]) @ from_quaternion(frames["quaternion"][0]).T
    heading = exp(np.array([0, 0, np.arctan2(turn[1, 0], turn[0, 0])]))
    origin = truth.positions[np.searchsorted(truth.stamps_ns, truth.stamps_ns[0] + 200_000_000)]  # after levelling
    return np.linalg.norm(frames["position"] @ heading.T - (true - origin), axis=1)


def assert_honest(pipeline, truth):
    frames = posed(pipeline.log.frames())
    bound = 3 * np.linalg.norm(frames["position_sigma"], axis=1) + 0.05
    assert (errors_from_the_start(frames, truth) < bound).mean() > 0.95


def health_sequence(pipeline):
    return [state for state, _ in groupby(pipeline.log.frames()["health"])]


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


@pytest.mark.parametrize("late_ms", [-20, 20])
def test_a_small_offset_of_the_image_stamps_is_tolerated_and_has_the_documented_sign(late_ms):
    recording, truth = simulate(SHORT_FLIGHT, seed=2)
    pipeline = fly(
        recording, lambda _, r: r if isinstance(r, ImuSample) else replace(r, stamp_ns=r.stamp_ns + late_ms * 10**6)
    )
    assert 0.4 < pipeline.log.frames()["time_offset"][-1] / (-late_ms / 1000) < 1.1  # gyro vibration shrinks it
    assert score(pipeline, truth)["rmse_m"] < 0.01 * truth.length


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


@pytest.mark.parametrize("fault", ["blank images", "no images", "no imu"])
def test_after_a_long_outage_it_is_lost_then_starts_again_and_owns_up_to_the_offset(fault):
    def outage(seconds, reading):
        if not 8 < seconds < 16 or isinstance(reading, ImuSample) != (fault == "no imu"):
            return reading
        return blanked(reading) if fault == "blank images" else None

    recording, truth = simulate(LONGER_FLIGHT, seed=7)
    pipeline = fly(recording, outage)
    assert "lost" in health_sequence(pipeline) and health_sequence(pipeline)[-1] == "tracking"
    assert pipeline.filter.restarts == 1
    assert_honest(pipeline, truth)


def test_with_a_wrong_mounting_it_does_not_claim_to_track():
    recording, _ = simulate(LONGER_FLIGHT, seed=8)
    wrong = recording.T_imu_cam @ Pose(exp(np.array([0, 0, np.pi / 2])), np.zeros(3))
    frames = fly(replace(recording, T_imu_cam=wrong)).log.frames()
    assert (frames["health"][60:] == "tracking").mean() < 0.1
