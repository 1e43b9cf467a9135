"""Flights with the flaws of real rigs: calibration in flight, and whether the covariance is true."""

from dataclasses import replace

import numpy as np
import pytest

from contract import FaultyNodes
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.rotations import log
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.core.settings import make_settings
from pfslam_ros.estimation.inertial.camera_clock import CameraClock
from pfslam_ros.estimation.start.timing import Timing
from pfslam_ros.estimation.state.navigation import EXTRINSIC, LENS, TIME_OFFSET
from pfslam_ros.estimation.state.rig import usual_sigmas
from pfslam_ros.io.calibration.learned import calibration_text, load_rig_prior
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.tools.calibrate import calibrate
from pfslam_ros.tools.report.calibration import calibration_changes
from pfslam_ros.tools.sim.flaws import FLAWS, Flaws
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg
from pfslam_ros.tools.sim.varied import varied_flight
from support import SHORT_FLIGHT, SMALL_CAMERA, assert_honest, blanked, fly, score, tracked, write_euroc

WINDING = replace(SHORT_FLIGHT, legs=(Leg(2), Leg(3, 5), Leg(6, 5, 180, 3), Leg(2, 1), Leg(5, 6, -150, -2)))
TAKE_OFF = replace(SHORT_FLIGHT, start_height=0.25, legs=(Leg(3), Leg(5, climb=8), Leg(6, 4, 90)))
WRONG_LENS = replace(SMALL_CAMERA, fx=1.02 * SMALL_CAMERA.fx, fy=1.02 * SMALL_CAMERA.fy, cx=SMALL_CAMERA.cx + 3)


@pytest.mark.parametrize("lens", ["radial-tangential", "equidistant"])
def test_a_wrong_lens_is_found_and_reported(lens):
    recording, truth = simulate(replace(WINDING, camera=replace(SMALL_CAMERA, lens=lens)), seed=1)
    pipeline = fly(replace(recording, camera=replace(WRONG_LENS, lens=lens)))
    found = pipeline.calibration()
    assert found.camera.fx == pytest.approx(SMALL_CAMERA.fx, rel=0.004) and abs(found.camera.cx - SMALL_CAMERA.cx) < 1
    focal = calibration_changes(found)[0]
    assert focal["shown"] and focal["change"][0] == pytest.approx(-2, abs=0.4)
    assert score(pipeline, truth)["rmse_m"] < 0.25
    assert_honest(pipeline, truth)


def test_a_level_flight_over_flat_ground_leaves_the_focal_length_at_its_prior():
    level = replace(SHORT_FLIGHT, legs=(Leg(2), Leg(3, 5), Leg(7, 5, 120)), relief=0.0, stabilised=True)
    straight_down = replace(level.T_imu_cam, R=level.T_imu_cam.R.round())
    found = fly(simulate(replace(level, T_imu_cam=straight_down), seed=1)[0]).calibration()
    assert found.sigmas[LENS][0] > 0.8 * usual_sigmas()[LENS][0] > abs(found.errors[LENS][0])


@pytest.mark.slow
@pytest.mark.parametrize("rig", ["careful", "hobby"])
def test_position_attitude_and_velocity_are_neither_too_sure_nor_too_vague(rig):
    ratios = []
    for seed in range(3):
        recording, truth = simulate(replace(WINDING, flaws=FLAWS[rig]), seed)
        stream = FaultyNodes(tracked(recording), []).stream()
        settled = stream.stamps_ns > truth.stamps_ns[0] + 5 * 10**9
        ratios.append((stream.errors(truth)[settled] / stream.sigmas[settled]).reshape(-1, 3, 3))
    ratios = np.concatenate(ratios)
    inside, nees = (np.abs(ratios) < 3).all(axis=2).mean(axis=0), (ratios**2).sum(axis=2).mean(axis=0)
    assert (inside > 0.95).all() and (nees > 0.3).all() and (nees < 9).all(), (inside, nees)


@pytest.mark.parametrize("seed", range(3))
def test_the_start_does_not_bend_the_lens_to_fit_a_wrong_scale(seed):
    recording, _ = simulate(replace(WINDING, flaws=FLAWS["hobby"]), seed, duration=6)
    found = fly(recording).calibration()
    assert abs(found.camera.fx / SMALL_CAMERA.fx - 1) < 2 * found.sigmas[LENS][0]


@pytest.mark.parametrize("useless", ["blank", "fluttering"])
def test_a_take_off_through_useless_images_needs_no_restart(useless):
    def spoilt(seconds, reading):
        blank = useless == "blank" and 2.5 < seconds < 4.5 and not isinstance(reading, ImuSample)
        return blanked(reading) if blank else reading

    recording, truth = simulate(replace(TAKE_OFF, flaws=Flaws(downwash=0.003 * (useless == "fluttering"))), seed=2)
    pipeline = fly(recording, spoilt)
    assert not pipeline.navigator.restarts and score(pipeline, truth)["rmse_m"] < 0.5
    assert_honest(pipeline, truth)


@pytest.mark.parametrize("seed", range(3))
def test_grass_that_flutters_before_take_off_teaches_nothing_of_the_time_offset(seed):
    pipeline = fly(simulate(replace(TAKE_OFF, flaws=Flaws(downwash=0.003)), seed, duration=1.5)[0])
    estimate, first_sigma = pipeline.navigator.filter.loop.estimate, Timing(0.0).offset_sigma
    assert abs(estimate.nav.time_offset) < first_sigma / 5
    assert estimate.covariance[TIME_OFFSET, TIME_OFFSET] > (0.9 * first_sigma) ** 2


@pytest.mark.parametrize("seed", [7, 17], ids=["hover at 36 m", "cruise at 73 m"])
def test_a_start_in_the_air_does_not_become_sure_of_a_wrong_mounting(seed):
    scenario = varied_flight(seed, hard=False)
    recording, _ = simulate(scenario, seed, duration=2)
    loop = fly(recording).navigator.filter.loop
    best, true = loop.particles.pose(loop.best), log(recording.T_imu_cam.R.T @ scenario.T_imu_cam.R)
    assert ((best.nav.part(EXTRINSIC) - true) ** 2 < 4**2 * best.covariance.diagonal()[EXTRINSIC]).all()


@pytest.mark.slow
def test_a_second_flight_is_better_for_the_first_ones_calibration(tmp_path):
    def flight(seed, scenario):
        recording, truth = simulate(scenario, seed)
        return write_euroc(tmp_path / str(seed), replace(recording, camera=WRONG_LENS)), truth

    first = open_recording(flight(0, WINDING)[0], make_settings({}))
    (file := tmp_path / "calibration.yaml").write_text(calibration_text(fly(first).calibration(), first.imu_noise))
    assert load_rig_prior(make_settings({"calibration": str(file)})).sigmas[LENS][0] < usual_sigmas()[LENS][0] / 2
    errors = []
    for folder, truth in (flight(seed, SHORT_FLIGHT) for seed in (1, 2, 3)):
        runs = (
            fly(open_recording(folder, make_settings(given)), **given) for given in ({}, {"calibration": str(file)})
        )
        errors.append([score(pipeline, truth)["rmse_m"] for pipeline in runs])
    without, learnt = np.mean(errors, axis=0)
    assert learnt < without, errors


def uncalibrated(folder, scenario):
    write_euroc(folder, simulate(scenario, seed=1)[0])
    (folder / "mav0/cam0/sensor.yaml").unlink()
    return folder


@pytest.mark.slow
def test_calibrate_needs_no_first_guess(tmp_path):
    flight = uncalibrated(tmp_path / "flight", replace(WINDING, flaws=Flaws(image_delay=0.03, readout=0.015)))
    calibrate(flight, tmp_path / "found.yaml", make_settings({}), "")
    settings = make_settings({"calibration": str(tmp_path / "found.yaml")})
    found = open_recording(flight, settings)
    assert found.camera.fx == pytest.approx(SMALL_CAMERA.fx, rel=0.01)
    assert np.degrees(np.linalg.norm(log(found.T_imu_cam.R.T @ WINDING.T_imu_cam.R))) < 0.5


def test_calibrate_names_the_manoeuvre_that_is_missing(tmp_path):
    flight = uncalibrated(tmp_path / "flight", replace(SHORT_FLIGHT, legs=(Leg(7, 5),), stabilised=True))
    with pytest.raises(PfslamError, match="so that the vehicle tilts both ways"):
        calibrate(flight, tmp_path / "found.yaml", make_settings({}), "")
    assert not (tmp_path / "found.yaml").exists()


@pytest.mark.parametrize("dropped", [0.05, 0.3, 0.6])
@pytest.mark.parametrize("jitter", [0.0, 0.002])
def test_dropped_frames_are_not_jitter(dropped, jitter):
    rng, clock, found = np.random.default_rng(1), CameraClock(0.0, 0.0), []
    for seconds in np.flatnonzero(rng.random(600) > dropped) / 30:
        clock.cut_for(round(1e9 * (1 + seconds + rng.normal(0, jitter))))
        found.append(clock.jitter)
    assert np.median(found) == pytest.approx(jitter, abs=0.001)
