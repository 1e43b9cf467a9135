"""The accuracy that the README promises, on flights that the product's own simulator had no part in."""

import subprocess
import sys

import numpy as np
import pytest

import pfslam_ros
from pfslam_ros.io.map_file import load_map
from pfslam_ros.io.results.trajectory import Trajectory

pytestmark = pytest.mark.slow


def scored(shared, flight, file):
    command = [sys.executable, shared / "flights/score.py", flight / "groundtruth.tum", file]
    words = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    figures = dict(zip(words[::2], map(float, words[1::2]), strict=True))
    assert figures["coverage"] >= 0.9
    return figures["ate"]


def check(shared, flight, out, live, refined):
    summary = pfslam_ros.run(flight, out)
    assert summary["errors"]["rmse_m"] == pytest.approx(scored(shared, flight, out / "trajectory.tum"), abs=1e-3)
    assert summary["errors"]["rmse_m"] <= live and scored(shared, flight, out / "trajectory_refined.tum") <= refined
    assert not summary["counts"]["restarts"]
    return summary


def test_the_real_flight(shared, tmp_path):
    check(shared, shared / "real/euroc-mh05", tmp_path, 0.15, 0.07)


def test_the_matrice_100_bag(shared, tmp_path):
    subprocess.run([sys.executable, shared / "flights/make_flight.py", "m100", tmp_path], check=True)
    subprocess.run([sys.executable, shared / "flights/to_bag.py", tmp_path, tmp_path / "m100.bag"], check=True)
    closures = np.array(pfslam_ros.run(tmp_path / "m100.bag", tmp_path)["map"]["closures"]) % 100
    for second, earlier in ((30, 11), (36, 4)):  # the crossing, and the return to the start
        assert (np.abs(closures - [second, earlier]) < 2).all(axis=1).any()
    assert scored(shared, tmp_path, tmp_path / "trajectory.tum") <= 0.4


# The other rendered flights are left out to keep the suite short.
def test_four_loops_over_hills(shared, tmp_path):
    flight = tmp_path / "hills"
    subprocess.run([sys.executable, shared / "flights/make_flight.py", "hills", flight], check=True)
    assert check(shared, flight, tmp_path, 0.4, 0.15)["map"]["loops"] >= 4
    closures, truth = load_map(tmp_path / "map.pfmap").closures, Trajectory.read_tum(flight / "groundtruth.tum")
    true = truth.positions_at(closures["stamp_ns"]) - truth.positions_at(closures["place_stamp_ns"])
    found = closures["p_map_cam"] - closures["p_map_place"]
    assert np.abs(np.linalg.norm(true, axis=1) - np.linalg.norm(found, axis=1)).max(initial=0) < 0.3
