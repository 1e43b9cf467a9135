"""`pfslam check` names each mistake, and the setting that it gives mends it."""

import json
import re
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, from_quaternion, log
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import GRAVITY_WORLD, ImuSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.inertial.input_correction import FLU_FRD, R_LINK_OPTICAL
from pfslam_ros.io.calibration.files import load_calibration
from pfslam_ros.tools.checks.recording import check_recording
from pfslam_ros.tools.cli import main
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg, downward_extrinsics
from support import SHORT_FLIGHT, blanked, kept, write_euroc

# A plain downward mounting is its own inverse.
EXTRINSIC = downward_extrinsics(25.0) @ Pose(exp(np.array([0.0, 0.0, 0.9])), np.zeros(3))
FLIGHT = replace(
    SHORT_FLIGHT, legs=(Leg(2), Leg(2, 4), Leg(3, 4, 70), Leg(3, 2, -70)), T_imu_cam=EXTRINSIC, attitude_error=0.001
)


@pytest.fixture(scope="module")
def flight():
    recording, truth = simulate(FLIGHT, seed=1)
    return kept(recording), truth


@pytest.fixture
def written(flight, tmp_path):
    def write(imu=lambda one: one, image=lambda one: one, **fields):
        recording, truth = flight
        arrivals = [
            (ns, new)
            for ns, one in recording.arrivals()
            if (new := (imu if isinstance(one, ImuSample) else image)(one))
        ]
        write_flight(tmp_path / "bag", replace(recording, stream=lambda: iter(arrivals), **fields), truth)
        return tmp_path / "bag"

    return write


def filtered(change):
    return lambda one: replace(one, data=cv2.imencode(".jpg", change(one.grey()))[1].ravel())


def unrelated(grey):
    noise = np.random.default_rng(int(grey.sum())).normal(size=grey.shape)
    return np.clip(128 + 150 * cv2.GaussianBlur(noise, (0, 0), 1.5), 0, 255).astype(np.uint8)


def shifted(seconds):
    return lambda one: replace(one, stamp_ns=one.stamp_ns + round(seconds * 1e9))


MISTAKES = {
    "accel_unit=g": {"imu": lambda one: replace(one, accel=one.accel / 9.81)},
    "gyro_unit=deg/s": {"imu": lambda one: replace(one, gyro=np.degrees(one.gyro))},
    "add_gravity=true": {
        "imu": lambda one: replace(one, accel=one.accel + GRAVITY_WORLD @ from_quaternion(one.orientation))
    },
    "imu_axes=frd": {"imu": lambda one: replace(one, gyro=FLU_FRD @ one.gyro, accel=FLU_FRD @ one.accel)},
    "accel_scale=-1.0": {"imu": lambda one: replace(one, accel=-one.accel)},
    "camera_axes=link": {"T_imu_cam": EXTRINSIC @ Pose(R_LINK_OPTICAL.T, np.zeros(3))},
    "invert_extrinsic=true": {"T_imu_cam": EXTRINSIC.inverse()},
}
ONE_OF_EACH_KIND = "gyro_unit=deg/s", "accel_scale=-1.0", "camera_axes=link"


def test_a_sound_recording_raises_no_alarm(written, capsys):
    assert main(["check", str(written())]) == 0
    text = capsys.readouterr().out
    assert all(
        part in text for part in ("/imu/data: 2000 Imu at 200 Hz", "from CameraInfo", "from TF", "Findings\n  none")
    )


@pytest.mark.parametrize(
    "setting", [pytest.param(one, marks=() if one in ONE_OF_EACH_KIND else pytest.mark.slow) for one in MISTAKES]
)
def test_a_mistake_is_named_with_the_setting_that_mends_it(written, setting, capsys, tmp_path):
    bag = str(written(**MISTAKES[setting]))
    assert main(["check", bag, "--json"]) == 1
    report = json.loads(capsys.readouterr().out)
    assert not report["usable"] and [setting in finding["fix"] for finding in report["findings"]] == [True]
    assert report["findings"][0]["remedy"] and "With the remedy: poses for" in report["findings"][0]["text"]
    assert report["flown"]["with_remedy"]["posed_share"] > 0.8 and report["flown"]["with_remedy"]["restarts"] == 0
    assert main(["run", bag, "--out", str(tmp_path / "out"), "--no-refine", "--set", setting]) == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["errors"]["rmse_m"] < 0.3


@pytest.mark.slow
def test_a_run_with_a_weak_gyro_ends_with_the_cause_and_a_setting_that_works(written, tmp_path, capsys):
    bag = written(imu=lambda one: replace(one, gyro=0.872 * one.gyro))
    run = ["run", str(bag), "--out", str(tmp_path / "out"), "--no-refine"]
    assert main(run) == 1
    setting = re.search(r"gyro reads 1\d% too low.*(gyro_scale=1\.\d+).*pfslam check", capsys.readouterr().err)[1]
    assert 'class="verdict bad"' in (tmp_path / "out/report.html").read_text()
    assert main([*run, "--set", setting]) == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["errors"]["rmse_m"] < 0.3 and summary["failure"] is None


@pytest.mark.parametrize("setting", ["accel_unit=g", "add_gravity=true"])
def test_run_makes_the_cheap_checks_before_it_starts(written, setting, capsys, tmp_path):
    assert main(["run", str(written(**MISTAKES[setting])), "--out", str(tmp_path / "out")]) == 1
    assert setting in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize("given", [True, False], ids=["wrong axes", "not given"])
def test_the_rotation_is_estimated_and_can_be_pasted(flight, tmp_path, given):
    wrong = EXTRINSIC @ Pose(exp(np.array([0, 0, np.pi / 2])), np.zeros(3))
    sensor = write_euroc(tmp_path, replace(flight[0], T_imu_cam=wrong)) / "mav0/cam0/sensor.yaml"
    sensor.write_text(
        yaml.safe_dump({k: v for k, v in yaml.safe_load(sensor.read_text()).items() if given or k != "T_BS"})
    )
    (finding,) = check_recording(tmp_path, Settings()).findings
    (tmp_path / "pasted.yaml").write_text(finding.fix[finding.fix.index("T_imu_cam") :])
    assert (
        finding.fatal
        and np.linalg.norm(log(load_calibration(tmp_path / "pasted.yaml").T_imu_cam.R.T @ EXTRINSIC.R)) < 0.1
    )
    assert not check_recording(tmp_path, Settings(calibration=str(tmp_path / "pasted.yaml"))).findings


@pytest.mark.parametrize(
    ("changes", "kind", "fatal", "words"),
    [
        ({"image": shifted(0.15)}, "time_offset", False, r"1[456]0 ms late.*time_offset=-0.1"),
        ({"image": shifted(-1.0)}, "time_offset", True, r"early.*clock_gap=(1.0|0.9)"),
        ({"imu": lambda one: None if 4.0 < one.stamp_ns * 1e-9 % 10 < 4.5 else one}, "gaps", False, "0.5. s at most"),
        ({"imu": lambda one: None if one.stamp_ns % 10**8 else one}, "rate", True, "10.0 Hz"),
        ({"image": filtered(lambda grey: grey * 0 + 90)}, "texture", True, "little texture"),
        ({"image": filtered(lambda grey: cv2.GaussianBlur(grey, (0, 0), 4))}, "blur", False, "blurred"),
        (
            {"image": filtered(unrelated)},
            "overlap",
            True,
            "overlap too little",
        ),
        (
            {"image": lambda one: replace(one, data=one.data[:2000]) if one.stamp_ns % 10**9 < 10**8 else one},
            "images",
            False,
            "10 image",
        ),
        ({"camera": replace(FLIGHT.camera, cx=640.0, cy=360.0)}, "intrinsics", True, "principal point"),
        ({"camera": FLIGHT.camera.resized(800, 600)}, "input", False, "rescaled.*400x300.*800x600"),
        ({"camera": FLIGHT.camera.resized(640, 360)}, "input", True, "400x300.*640x360"),
    ],
)
def test_other_faults(written, changes, kind, fatal, words):
    findings = check_recording(written(**changes), Settings()).findings
    assert [one.fatal for one in findings if one.kind == kind and re.search(words, str(one))] == [fatal], findings


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"image": shifted(-1_749_999_000)},
            r"camera's clock read 1000\.\d+ s when the IMU's read 1750000000\..*gap of 1749999000",
        ),
        (
            {side: lambda one: replace(one, stamp_ns=0) for side in ("imu", "image")},
            "stamps on /imu/data are zero, so arrival times",
        ),
    ],
    ids=["boot time", "zero"],
)
def test_other_clocks_are_announced_and_flown(written, changes, words, capsys, tmp_path):
    bag = str(written(**changes))
    assert main(["check", bag]) == 0 and re.search(words, capsys.readouterr().out)
    assert main(["run", bag, "--out", str(tmp_path / "out")]) == 0 and re.search(words, capsys.readouterr().err)
    assert json.loads((tmp_path / "out/summary.json").read_text())["errors"]["rmse_m"] < 0.3


def test_a_folder_on_two_clocks_names_both_and_the_setting(flight, tmp_path, capsys):
    arrivals = [
        (ns, shifted(-1_749_999_000)(one) if isinstance(one, EncodedImage) else one) for ns, one in flight[0].arrivals()
    ]
    run = [
        "run",
        str(write_euroc(tmp_path, replace(flight[0], stream=lambda: iter(arrivals)))),
        "--out",
        str(tmp_path / "out"),
    ]
    assert main(run) == 1
    setting = re.search(
        r"images begin at 1000\.0.*IMU at 1750000000\.0.*(clock_gap=\d+\.\d+)", capsys.readouterr().err
    )[1]
    assert main([*run, "--set", setting]) == 0


def test_blank_images_for_a_while_are_no_reason_to_refuse(written):
    def blank(one):
        return filtered(lambda _: blanked(one).grey())(one) if 4 < one.stamp_ns * 1e-9 % 10 < 6 else one

    assert not check_recording(written(image=blank), Settings()).findings
