"""The filter judges: advice is what it has seen to help, and a stretch on which it fails is never called usable."""

import re
from dataclasses import replace

import numpy as np
import pytest

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import GimbalSample, HeightSample, ImuSample, RangeSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.calibration.files import load_calibration
from pfslam_ros.tools.bench import checker
from pfslam_ros.tools.bench.checker import MISTAKES, sound_flight
from pfslam_ros.tools.checks.failed_run import failure_of
from pfslam_ros.tools.checks.recording import check_recording, examine
from pfslam_ros.tools.checks.report import Report
from pfslam_ros.tools.checks.survey import Survey
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg, downward_extrinsics
from support import GIMBAL_FLIGHT, SHORT_FLIGHT, fly, score


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


@pytest.fixture(scope="module")
def flight():
    return sound_flight(102)


def planted(flight, name):
    return MISTAKES[name].plant(flight[0], np.random.default_rng(0))


def report_on(recording):
    examine(recording, Settings(), report := Report(""))
    return report


def altered(recording, change):
    arrivals = [(ns, change(one)) for ns, one in recording.stream()]
    return replace(recording, stream=lambda: iter(arrivals))


@pytest.mark.parametrize(
    "name", ["gyro all zero", "accelerometer all zero", "readings held for 0.1 s", slow("gyro negated")]
)
def test_a_sensor_that_is_dead_held_or_negated_is_the_one_error(flight, name):
    (error,) = (one for one in report_on(planted(flight, name)).findings if one.fatal)
    assert re.search(MISTAKES[name].named_by, f"{error.kind}: {error}")


@pytest.mark.parametrize(
    "name", [slow("focal length 20 to 60% off"), "crop taken for a resize", slow("placeholder intrinsics")]
)
@pytest.mark.slow
def test_a_wrong_lens_is_blamed_and_the_pasted_one_is_near_the_true_one(flight, name, tmp_path):
    (error,) = (one for one in report_on(planted(flight, name)).findings if one.fatal)
    assert re.search(MISTAKES[name].named_by, f"{error.kind}: {error}") and "With the remedy: poses for" in error.text
    (tmp_path / "lens.yaml").write_text(error.fix[error.fix.index("{") :])
    assert load_calibration(tmp_path / "lens.yaml").camera.fx == pytest.approx(flight[0].camera.fx, rel=0.04)


@pytest.mark.slow
def test_the_inverse_of_a_mounting_that_is_nearly_its_own_inverse():
    T_imu_cam = downward_extrinsics(0.0) @ Pose(exp(np.radians([9, -9, 0])) @ exp(np.radians([0, 0, 5])), np.zeros(3))
    recording, _ = simulate(replace(SHORT_FLIGHT, T_imu_cam=T_imu_cam, camera=SHORT_FLIGHT.camera.resized(320, 240)))
    report = report_on(replace(recording, T_imu_cam=T_imu_cam.inverse()))
    assert [one.remedy for one in report.findings] == [(("invert_extrinsic", True),)]
    assert report.flown["with_remedy"]["restarts"] == 0 and report.flown["with_remedy"]["posed_share"] > 0.8


@pytest.mark.slow
def test_a_gyro_in_raw_counts_gets_one_factor(flight):
    counts = altered(flight[0], lambda one: replace(one, gyro=940 * one.gyro) if isinstance(one, ImuSample) else one)
    (error,) = (one for one in report_on(counts).findings if one.fatal)
    assert dict(error.remedy) == {"gyro_scale": pytest.approx(1 / 940, rel=0.03)}


@pytest.mark.filterwarnings("ignore:overflow")
def test_readings_past_any_scale_get_no_remedy(flight):
    huge = altered(flight[0], lambda one: replace(one, accel=1e300 * one.accel) if isinstance(one, ImuSample) else one)
    examine(huge, Settings(), report := Report(""), start=12.0)
    assert not report.usable and not any(one.remedy for one in report.findings)


def test_a_fault_without_a_remedy_is_an_error_without_advice(flight):
    def swapped(one):
        return replace(one, accel=one.accel[[2, 1, 0]] * [1, 3, 1]) if isinstance(one, ImuSample) else one

    report = report_on(altered(flight[0], swapped))
    assert [(one.kind, one.remedy) for one in report.findings if one.fatal] == [("filter", ())]


@pytest.mark.slow
def test_a_run_whose_gimbal_angles_are_missing_does_not_blame_the_lens():
    recording, _ = simulate(replace(GIMBAL_FLIGHT, camera=SHORT_FLIGHT.camera.resized(320, 240)), seed=1)
    arrivals = [(ns, one) for ns, one in recording.stream() if not isinstance(one, GimbalSample)]
    recording = replace(recording, stream=lambda: iter(arrivals), found={})
    failure = failure_of(fly(recording), recording, Settings(), 0.0)
    assert failure.kind == "gimbal" and not failure.remedy and "pfslam check" in failure.fix


def test_a_run_that_restarts_for_what_happens_late_in_the_flight_blames_no_calibration(flight):
    def blinded(seconds, one):
        return None if isinstance(one, EncodedImage) and 9 < seconds < 11 else one

    pipeline = fly(flight[0], blinded, max_blind_s=0.5)
    failure = failure_of(pipeline, flight[0], Settings(), 0.0)
    assert pipeline.navigator.restarts and (failure.kind, failure.fatal) == ("filter", False)


def test_a_wait_on_the_ground_is_passed_over():
    waiting = replace(SHORT_FLIGHT, legs=(Leg(70), Leg(5, climb=9), Leg(9, 5, 120), Leg(9, 2, -90)), start_height=0.25)
    recording, _ = simulate(replace(waiting, camera_rate=0.02))
    assert 50 < Survey(recording, Settings(), 0).first_lively(25) < 70


def test_optional_sensors_in_feet_are_dropped_and_do_no_harm():
    climbing = replace(SHORT_FLIGHT, legs=(Leg(1), Leg(3, 5), Leg(9, 5, 120, 18)), barometer=True, rangefinder=True)
    recording, truth = simulate(replace(climbing, camera=climbing.camera.resized(320, 240)), seed=1)
    pipeline = fly(
        recording,
        lambda _, one: replace(one, metres=3.28 * one.metres) if isinstance(one, HeightSample | RangeSample) else one,
    )
    assert {one.kind for one in pipeline.findings()} == {"height", "range"} and score(pipeline, truth)["rmse_m"] < 0.5


@pytest.mark.parametrize("name", ["euroc-mh01", slow("euroc-mh05"), slow("umd-square")])
@pytest.mark.slow
def test_a_real_recording_gets_no_error(shared, name):
    report = check_recording(shared / "real" / name, Settings())
    assert report.usable and not any(one.kind in ("extrinsic", "calibration") for one in report.findings)


@pytest.mark.slow
def test_the_benchmark_counts_what_is_named_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(checker, "MISTAKES", {name: MISTAKES[name] for name in ["gyro all zero"]})
    table = checker.run(tmp_path, 1)
    assert "| gyro all zero | 1 of 1 | 0 |" in table and "false error: 0 of 1" in table
    monkeypatch.delattr(checker, "trial")
    assert checker.run(tmp_path, 1) == table
