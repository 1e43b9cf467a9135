"""The accuracy that the README promises, on flights that the product's own simulator had no part in."""

import subprocess
import sys

import numpy as np
import pytest

import pfslam_ros
from contract import Stream
from pfslam_ros.core.settings import make_settings
from pfslam_ros.estimation.navigator.odometry import margin
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.tools.offline import run_recording
from support import fly

pytestmark = pytest.mark.slow


def figures_of(script, flight, file):
    command = [sys.executable, script, flight / "groundtruth.tum", file]
    words = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return dict(zip(words[::2], map(float, words[1::2]), strict=True))


def scored(shared, flight, file):
    figures = figures_of(shared / "flights/score.py", flight, file)
    assert figures["coverage"] >= 0.9
    return figures["ate"]


def assert_stream_is_honest(shared, flight, out):
    stream = figures_of(shared / "flights/score_odometry.py", flight, out / "odometry.csv")
    assert stream["inside"] >= 0.95 and 0.3 <= stream["nees"] <= 9, stream


def test_the_real_flight(shared, tmp_path):
    flight = shared / "real/euroc-mh05"
    summary = pfslam_ros.run(flight, tmp_path)
    live, refined = (scored(shared, flight, tmp_path / name) for name in ("trajectory.tum", "trajectory_refined.tum"))
    assert summary["errors"]["rmse_m"] == pytest.approx(live, abs=1e-3)
    assert live <= 0.15 and refined <= 0.07 and not summary["counts"]["restarts"]
    assert_stream_is_honest(shared, flight, tmp_path)


def test_a_start_on_a_broken_imu_stream_is_not_sure_of_a_wrong_scale(shared, tmp_path):
    flight = shared / "real/umd-square"
    summary = run_recording(flight, tmp_path, make_settings({"refine": False}), start=6)
    assert summary["errors"]["rmse_m"] <= 0.3
    assert_stream_is_honest(shared, flight, tmp_path)


@pytest.mark.parametrize("name", ["euroc-mh05", "umd-circle"])
def test_the_filters_own_covariance_holds_on_real_recordings(shared, tmp_path, name):
    flight = shared / "real" / name
    pipeline = fly(open_recording(flight, make_settings({})))
    (file := tmp_path / "odometry.csv").write_bytes(pipeline.recorder.odometry_csv())
    stream = figures_of(shared / "flights/score_odometry.py", flight, file)
    assert 0.3 < stream["nees"] * margin(pipeline.inertial.vibration.rate) ** 2 <= 9 and stream["rmse"] <= 0.3


@pytest.mark.parametrize(("name", "start"), [("gazebo-town", 0.0), ("gazebo-town", 0.5), ("gazebo-standing", 0.0)])
def test_a_sortie_from_another_simulator_has_an_unbroken_stream_and_no_finding(shared, tmp_path, name, start):
    flight = shared / "real" / name
    summary = run_recording(flight, tmp_path, make_settings({"refine": False}), start)
    truth_t, t = (
        np.loadtxt(flight / "groundtruth.tum")[:, 0],
        Stream.read_csv(tmp_path / "odometry.csv").stamps_ns / 1e9,
    )
    assert t[0] - truth_t[0] < start + 2 and np.diff([*t, truth_t[-1]]).max() < 0.3
    assert all("too few landmarks matched" in text for text in summary["warnings"]), summary["warnings"]
    assert_stream_is_honest(shared, flight, tmp_path)


def test_the_matrice_100_bag(shared, tmp_path):
    subprocess.run([sys.executable, shared / "flights/make_flight.py", "m100", tmp_path], check=True)
    subprocess.run([sys.executable, shared / "flights/to_bag.py", tmp_path, tmp_path / "m100.bag"], check=True)
    closures = np.array(pfslam_ros.run(tmp_path / "m100.bag", tmp_path)["map"]["closures"]) % 100
    for second, earlier in ((30, 11), (36, 4)):  # the crossing, and the return to the start
        assert (np.abs(closures - [second, earlier]) < 2).all(axis=1).any()
    assert scored(shared, tmp_path, tmp_path / "trajectory.tum") <= 0.4
