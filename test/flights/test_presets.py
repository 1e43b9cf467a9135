"""The papers' filters on whole flights."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.io.config import load_settings
from pfslam_ros.io.results.flight_log import posed, trajectory_of
from pfslam_ros.io.text_files import read_yaml
from pfslam_ros.tools.bench.loops import loop_windows, loops_closed
from pfslam_ros.tools.cli import main
from pfslam_ros.tools.report.metrics import errors_from_first_pose
from pfslam_ros.tools.sim.flight import simulate, stored_start
from pfslam_ros.tools.sim.scenarios import SCENARIOS
from support import SHORT_FLIGHT, SMALL_CAMERA, fly, score

pytestmark = pytest.mark.slow
LOOPS = replace(SCENARIOS["paper-loops"], camera=SMALL_CAMERA)


@cache
def rendered(seconds):
    recording, truth = simulate(LOOPS, 1, seconds)
    arrivals = list(recording.arrivals())
    return replace(recording, stream=lambda: iter(arrivals)), truth


@pytest.mark.parametrize("preset", ["stratified", "homography"])
def test_the_first_loop_closes_and_the_covariance_covers_the_error(preset):
    recording, truth = rendered(21)
    pipeline = fly(recording, preset=preset, max_features=300, **stored_start(LOOPS, 1))
    frames = pipeline.log.frames()
    errors = np.linalg.norm(errors_from_first_pose(trajectory_of(frames), truth), axis=1)
    assert loops_closed(frames, loop_windows(truth)) == [True] and not frames["loop_matches"][:50].any()
    assert (
        errors.max() < 0.02 * truth.length
        and (errors < 3 * np.linalg.norm(posed(frames)["position_sigma"], axis=1)).all()
    )
    assert np.median(pipeline.navigator.landmarks()["position"][:, 2]) == pytest.approx(-30, abs=2)


@pytest.mark.parametrize(
    "parts",
    [
        *({"weighting": name} for name in ("penalty", "lowest_common", "no_gating", "plain_gating", "truncated")),
        {"proposal": "unscented", "selection": "grid"},
        {"landmark_update": "unscented", "evolution_steps": 2, "selection": "random"},
        {"landmark_model": "triangulated", "epipolar_likelihood": True, "proposal": "homography"},
        {"detector": "patches", "max_features": 100},
        {"particles": 1},
    ],
    ids=str,
)
def test_parts_combine(parts):
    recording, truth = rendered(4)
    pipeline = fly(
        recording, preset="stratified", **{"particles": 10, "max_features": 200} | parts, **stored_start(LOOPS, 1)
    )
    assert score(pipeline, truth)["rmse_m"] < 0.5 and pipeline.log.frames()["matches"][-1] > 20


@pytest.mark.parametrize("preset", ["stratified", "unscented"])
def test_without_a_known_start_joint_particles_find_it_and_hand_over(preset):
    recording, truth = simulate(SHORT_FLIGHT, seed=3)
    pipeline = fly(recording, preset=preset, particles=20)
    assert pipeline.log.frames()["particles"][-1] == 20 and not pipeline.navigator.restarts
    frames = posed(pipeline.log.frames())
    errors = np.linalg.norm(errors_from_first_pose(trajectory_of(frames), truth), axis=1)
    assert errors[-1] < min(0.25 * truth.length, 3 * np.linalg.norm(frames["position_sigma"][-1]))


@pytest.mark.parametrize(
    ("preset", "changes", "cause"),
    [
        ("default", {"weighting": "penalty"}, "weighting=penalty needs particle_kind=independent"),
        ("default", {"motion": "wheels"}, "motion=wheels needs particle_kind=independent"),
        ("default", {"particles": 1000}, "at most 256"),
        ("unscented", {"particle_kind": "joint"}, "needs particle_kind=independent"),
        ("homography", {"motion": "wheels"}, "proposal=homography.*motion=imu"),
        ("stratified", {"odometry_topic": "/odom"}, "needs motion=wheels"),
        ("stratified", {"start_velocity": [1, 0, 0]}, "needs start_height"),
        ("stratified", {"weighting": "best"}, "one of stratified, penalty"),
    ],
)
def test_senseless_combinations_are_refused_by_name(preset, changes, cause):
    with pytest.raises(PfslamError, match=cause):
        load_settings(preset, None, changes)


def test_run_finds_the_stored_start_for_the_papers_presets_only(tmp_path):
    flight = str(tmp_path / "flight")
    assert main(["simulate", "paper-loops", "--out", flight, "--duration", "2"]) == 0
    for options, height in (
        (["--preset", "homography"], 30),
        (["--preset", "stratified", "--start", "0.5"], 0),
        ([], 0),
    ):
        main(["run", flight, "--out", str(tmp_path / "out"), *options])
        assert read_yaml(tmp_path / "out/config.yaml")["start_height"] == pytest.approx(height, abs=0.5)
        warned = "known start" in (tmp_path / "out/summary.json").read_text()
        assert warned == ("--start" in options)


def test_the_wheeled_robot_maps_its_wall_from_odometry_messages(wall_bag, tmp_path, capsys):
    assert main(["run", str(wall_bag), "--out", str(tmp_path), "--preset", "unscented"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (
        summary["input"]["imu"] == "/odom"
        and summary["errors"]["rmse_m"] < 0.03
        and summary["counts"]["landmarks"] > 50
    )
    assert "known start" not in " ".join(summary["warnings"])
    vertices = np.frombuffer((tmp_path / "map.ply").read_bytes().split(b"end_header\n")[1], "(3,)<f4,(3,)u1,<f4")
    assert np.median(vertices["f0"][:, 1]) == pytest.approx(2, abs=0.2)
    assert main(["run", str(wall_bag), "--out", str(tmp_path)]) == 1 and "no IMU topic" in capsys.readouterr().err
