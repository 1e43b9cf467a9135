"""What breaks visual-inertial SLAM in the field, each made by changing a short flight."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from pfslam_ros.core.geometry.camera import EQUIDISTANT, Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import GimbalSample, HeightSample, ImuSample, RangeSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.navigator.odometry import margin
from pfslam_ros.io.results.flight_log import posed, trajectory_of
from pfslam_ros.tools.offline import play
from pfslam_ros.tools.report.metrics import errors_from_first_pose
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg, Mover
from support import SHORT_FLIGHT, assert_honest, blanked, fly, health_sequence, kept, score, tracked

pytestmark = pytest.mark.slow
WINDING = replace(SHORT_FLIGHT, legs=(Leg(2), Leg(3, 5), Leg(4, 5, 90), Leg(4, 4, -90), Leg(9, 5, 200)))


@pytest.fixture(scope="module")
def winding():
    recording, truth = simulate(WINDING, seed=3)
    return kept(recording), truth


@pytest.fixture(scope="module")
def winding_tracked(winding):
    return tracked(winding[0]), winding[1]


def assert_flown_well(pipeline, truth, share=0.01):
    assert score(pipeline, truth)["rmse_m"] < share * truth.length and not pipeline.navigator.restarts
    assert_honest(pipeline, truth)


@pytest.mark.parametrize("height", [5, 30, 70, 120])
def test_one_configuration_serves_every_height(height):
    recording, truth = simulate(replace(SHORT_FLIGHT, start_height=height, relief=2.0), seed=1)
    assert_flown_well(fly(recording), truth)


def test_on_a_long_straight_the_uncertainty_grows_with_the_error_and_height_sensors_bound_both():
    straight = replace(SHORT_FLIGHT, legs=(Leg(60, 4),), camera_rate=5.0, sway=0.012, barometer=True, rangefinder=True)
    recording, truth = simulate(straight, seed=2)
    recording, ends = tracked(recording), {}
    for name, dropped in (("none", HeightSample | RangeSample), ("barometer", RangeSample), ("range", HeightSample)):
        pipeline = fly(recording, lambda _, reading, dropped=dropped: None if isinstance(reading, dropped) else reading)
        frames = posed(pipeline.log.frames())
        assert_honest(pipeline, truth)
        along = frames["position_sigma"][50::50, 0]  # it dips where the sway has shown a little more of the scale
        assert (along[1:] > 0.9 * along[:-1]).all() and along[-1] > 1.5 * along[0]
        ends[name] = frames["position_sigma"][-1], np.abs(errors_from_first_pose(trajectory_of(frames), truth)[-1])
    assert ends["range"][0][0] < 0.7 * ends["none"][0][0] and ends["range"][1][0] < 0.01 * truth.length
    assert ends["barometer"][0][2] < min(ends["none"][0][2], 0.5 * margin(200.0)) and ends["barometer"][1][2] < 1


def test_a_barometer_that_jumps_and_a_rangefinder_that_looks_elsewhere_do_no_harm():
    def wrong(seconds, reading):
        if isinstance(reading, HeightSample) and seconds > 6:
            return replace(reading, metres=reading.metres - 400)
        return replace(reading, metres=4.0) if isinstance(reading, RangeSample) and seconds > 6 else reading

    recording, truth = simulate(replace(SHORT_FLIGHT, barometer=True, rangefinder=True), seed=2)
    assert_flown_well(fly(recording, wrong), truth)


@pytest.mark.parametrize("second", range(11))
def test_it_starts_at_any_second_and_never_wrongly(winding_tracked, second):
    recording, truth = winding_tracked
    pipeline = fly(recording, lambda seconds, reading: reading if second <= seconds < second + 10 else None)
    assert health_sequence(pipeline) == ["starting", "tracking"] and len(posed(pipeline.log.frames())) > 30
    assert_flown_well(pipeline, truth)


def test_a_smooth_cruise_is_not_taken_for_rest():
    smooth = replace(SHORT_FLIGHT, legs=(Leg(8, 4),), sway=0.0, vibration=(0.0, 0.0))
    pipeline = fly(simulate(smooth, seed=1)[0])
    assert pipeline.inertial.vibration.still and not pipeline.log.frames()["at_rest"].any()
    assert not len(posed(pipeline.log.frames()))  # nothing tells its scale


def test_two_minutes_of_hover_with_a_full_turn_stay_in_place():
    hover = replace(SHORT_FLIGHT, legs=(Leg(50), Leg(20, turn=360), Leg(50)), camera_rate=5.0)
    recording, truth = simulate(hover, seed=1)
    pipeline = fly(recording)
    assert health_sequence(pipeline) == ["starting", "tracking"]
    errors = np.linalg.norm(errors_from_first_pose(trajectory_of(pipeline.log.frames()), truth), axis=1)
    assert errors[25:].max() < 0.25  # the sway takes a few seconds to tell the height
    assert_honest(pipeline, truth)


def test_a_landing_with_a_bump_a_blind_wait_and_a_second_take_off():
    legs = (Leg(2), Leg(4, 2, 60), Leg(5, climb=-4.5), Leg(3, climb=-0.37), Leg(12), Leg(5, climb=4), Leg(3, 2))
    recording, truth = simulate(
        replace(SHORT_FLIGHT, legs=legs, start_height=5.0, relief=0.0, rotors_above=0.14), seed=1
    )
    assert truth.positions[:, 2].min() == pytest.approx(0.13, abs=0.01)  # the camera is 5 cm lower

    def landed(seconds, reading):
        if isinstance(reading, ImuSample) and 15 <= seconds < 15.1:
            return replace(reading, accel=reading.accel + np.array([0, 0, 25 * np.sin(40 * np.pi * (seconds - 15))]))
        return blanked(reading) if isinstance(reading, EncodedImage) and 17 < seconds < 25 else reading

    pipeline = fly(recording, landed)
    frames = pipeline.log.frames()
    assert frames["at_rest"][175:235].all() and not frames["at_rest"][:120].any() and not frames["at_rest"][280:].any()
    assert "lost" not in health_sequence(pipeline) and frames["health"][-1] == "tracking"
    assert score(pipeline, truth)["max_m"] < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("velocity", [(-0.8, 0.24), (0.0, 0.8)])
def test_a_slow_mover_does_not_pass_for_noisy_tracks(velocity):
    legs, mover = (Leg(2), Leg(3, 3), Leg(11, 3)), Mover((32.0, -12 * velocity[1]), velocity, (18.0, 12.0))
    recording, truth = simulate(replace(SHORT_FLIGHT, legs=legs, movers=(mover,)), seed=1)
    assert score(fly(recording), truth)["max_m"] < 0.6


def test_slow_images_that_move_far_are_tracked():
    # At the top speed, 110 pixels from one image to the next.
    fast = replace(
        SHORT_FLIGHT, legs=(Leg(2), Leg(3, 4), Leg(3, 8), Leg(6, 8, 60)), start_height=5.0, relief=0.5, camera_rate=5.0
    )
    recording, truth = simulate(replace(fast, camera=fast.camera.resized(572, 429), stabilised=True), seed=1)
    pipeline = fly(recording)
    assert health_sequence(pipeline) == ["starting", "tracking"]
    assert_flown_well(pipeline, truth, 0.02)


@pytest.mark.parametrize("fault", ["blank", "frozen", "missing"])
def test_ten_blind_seconds_are_owned_up_to_and_the_frame_is_kept(winding, fault):
    (recording, truth), last = winding, []

    def blind(seconds, reading):
        if not isinstance(reading, EncodedImage) or not 7 < seconds < 17:
            last[:] = [reading] if isinstance(reading, EncodedImage) else last
            return reading
        return {"blank": blanked(reading), "frozen": replace(last[0], stamp_ns=reading.stamp_ns), "missing": None}[
            fault
        ]

    pipeline = fly(recording, blind)
    frames = posed(pipeline.log.frames())
    assert health_sequence(pipeline) == ["starting", "tracking", "coasting", "lost", "tracking"]
    assert (np.diff(np.linalg.norm(frames["position_sigma"][frames["health"] == "coasting"][3:], axis=1)) > 0).all()
    assert np.diff(frames["stamp_ns"]).max() > 4e9
    assert_flown_well(pipeline, truth, 0.02)


@pytest.mark.parametrize("masked", [False, True])
def test_the_airframe_is_left_out_with_a_mask_or_without(tmp_path, masked):
    recording, truth = simulate(replace(SHORT_FLIGHT, airframe_in_view=True, relief=0.0), seed=1)
    cv2.imwrite(
        str(tmp_path / "mask.png"), np.array([[0, 255], [255, 255], [255, 255]], np.uint8).repeat(20, 0).repeat(20, 1)
    )
    on_it = [
        ((frame.points["pixel"] < (190, 90)).all(axis=1) & (frame.points["age"] > 0)).sum()
        for _, frame in tracked(recording, mask=str(tmp_path / "mask.png") * masked).arrivals()
        if hasattr(frame, "points")
    ]
    assert not any(on_it[0 if masked else 25 :])
    pipeline = fly(recording, mask=str(tmp_path / "mask.png") * masked)
    assert_flown_well(pipeline, truth)
    assert np.abs(pipeline.log.landmarks()["position"][:, 2] + 15).max() < 3


@pytest.mark.parametrize(
    "mover",
    [Mover((0, 0), (2.0, 0.5), (16, 15)), Mover((22, -16), (0.0, 2.5), (16, 18))],
    ids=["from the start", "crossing"],
)
def test_a_mover_over_half_the_image_misleads_neither_the_pose_nor_the_map(mover):
    recording, truth = simulate(replace(SHORT_FLIGHT, movers=(mover,), relief=0.0), seed=1)
    pipeline = fly(recording)
    assert_flown_well(pipeline, truth)
    assert np.mean(np.abs(pipeline.log.landmarks()["position"][:, 2] + 15) > 2) < 0.02


def test_vibration_and_clipping_are_measured_allowed_for_and_reported():
    def clipped(_, reading):
        return (
            replace(reading, accel=np.clip(reading.accel, -12.8, 12.8)) if isinstance(reading, ImuSample) else reading
        )

    recording, truth = simulate(replace(SHORT_FLIGHT, vibration=(0.05, 3.0)), seed=1)
    pipeline = fly(recording, clipped)
    assert pipeline.inertial.vibration.sigmas[3] == pytest.approx(3 / np.sqrt(2), rel=0.4)
    assert pipeline.inertial.integrator.least_density[3] > 5 * recording.imu_noise.accelerometer_noise_density
    assert "vibrates" in " ".join(pipeline.warnings()) and "clips" in " ".join(pipeline.warnings())
    assert_flown_well(pipeline, truth, 0.02)


def test_a_gimbal_works_and_without_its_angles_the_cause_is_named():
    recording, truth = simulate(replace(SHORT_FLIGHT, gimbal=True), seed=1)
    recording = tracked(recording)
    with_angles = fly(recording)
    assert_flown_well(with_angles, truth)
    without = fly(recording, lambda _, reading: None if isinstance(reading, GimbalSample) else reading)
    assert not with_angles.warnings() and "does not turn with the IMU" in " ".join(without.warnings())


@pytest.mark.parametrize("late_ms", [-300, -100, -20, 20, 100, 300])
def test_late_and_jittery_stamps_give_an_offset_of_the_opposite_sign(winding_tracked, late_ms):
    (recording, truth), rng = winding_tracked, np.random.default_rng(0)

    def late(one):
        return replace(one, stamp_ns=one.stamp_ns + round(1e6 * (late_ms + rng.uniform(-26, 26))))

    early_part = (arrival for arrival in recording.arrivals() if arrival[0] - truth.stamps_ns[0] < 15e9)
    arrivals = [(at_ns, one if isinstance(one, ImuSample) else late(one)) for at_ns, one in early_part]
    pipeline = play(replace(recording, stream=lambda: iter(arrivals)), Settings())
    assert pipeline.log.frames()["time_offset"][-1] == pytest.approx(-late_ms / 1000, abs=0.007)
    assert pipeline.inertial.clock.jitter == pytest.approx(0.015, rel=0.4)
    assert_flown_well(pipeline, truth)


@pytest.mark.parametrize("seed", [3, pytest.param(5, marks=pytest.mark.slow)])
def test_without_a_second_pass_a_large_offset_is_found_in_flight(winding_tracked, seed):
    recording = winding_tracked[0] if seed == 3 else simulate(WINDING, seed=seed)[0]
    pipeline = fly(
        recording,
        lambda _, one: one if isinstance(one, ImuSample) else replace(one, stamp_ns=one.stamp_ns + 250_000_000),
    )
    last = pipeline.log.frames()[-1]
    assert last["health"] == "tracking" and last["time_offset"] == pytest.approx(-0.25, abs=0.003)


def test_a_mounting_that_is_three_degrees_off_is_refined(winding_tracked):
    (recording, truth), turn = winding_tracked, np.radians([2.0, -1.5, 1.7])
    pipeline = fly(replace(recording, T_imu_cam=recording.T_imu_cam @ Pose(exp(turn), np.zeros(3))))
    assert pipeline.log.frames()["mounting_error"][-1] == pytest.approx(-turn, abs=np.radians(0.3))
    assert score(pipeline, truth)["rmse_m"] < 0.01 * truth.length


def test_a_rolling_shutter_is_measured():
    recording, truth = simulate(replace(SHORT_FLIGHT, readout=0.03), seed=1)
    pipeline = fly(recording)
    assert pipeline.log.frames()["readout"][-1] == pytest.approx(0.03, abs=0.003)
    assert_flown_well(pipeline, truth)


def test_a_lens_of_160_degrees():
    focal = 200 / np.radians(80)
    recording, truth = simulate(
        replace(SHORT_FLIGHT, camera=Camera(400, 300, focal, focal, 200.0, 150.0, EQUIDISTANT)), seed=1
    )
    assert_flown_well(fly(recording), truth)


def test_repeated_swapped_and_far_future_stamps_are_dropped_and_block_nothing(winding_tracked):
    (recording, truth), rng, arrivals = winding_tracked, np.random.default_rng(0), []
    for k, (at_ns, reading) in enumerate(recording.arrivals()):
        stray = k in (1500, 1501 + 200) or (k > 2000 and hasattr(reading, "points") and k < 2022)
        arrivals.append((at_ns, replace(reading, stamp_ns=reading.stamp_ns + 10**15) if stray else reading))
        if isinstance(reading, ImuSample) and (chance := rng.uniform()) < 0.03:
            arrivals[-2:] = [*arrivals[-2:], arrivals[-1]] if chance < 0.02 else arrivals[:-3:-1]
    pipeline = fly(replace(recording, stream=lambda: iter(arrivals)))
    assert 100 < pipeline.counts()["imu_dropped"] < 170 and pipeline.runs == 1
    assert len(posed(pipeline.log.frames())) > 210
    assert_flown_well(pipeline, truth)


@pytest.mark.parametrize("hole", [0.1, 0.5, 3.0])
def test_an_imu_hole_is_bridged(winding_tracked, hole):
    recording, truth = winding_tracked
    pipeline = fly(
        recording, lambda t, reading: None if isinstance(reading, ImuSample) and 8 < t < 8 + hole else reading
    )
    assert (pipeline.navigator.restarts, pipeline.counts()["imu_gaps"]) == (0, 1)
    assert health_sequence(pipeline)[-1] == "tracking"
    assert_honest(pipeline, truth)


def test_a_recording_played_in_a_loop_starts_a_new_run(winding_tracked):
    recording, truth = winding_tracked
    once = [arrival for arrival in recording.arrivals() if arrival[0] - truth.stamps_ns[0] < 7e9]
    pipeline = fly(replace(recording, stream=lambda: iter(once + once)))
    assert pipeline.runs == 2 and 60 < len(posed(pipeline.log.frames())) < 70
    assert_flown_well(pipeline, truth)
