import json
import os
import pickle
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest

import pfslam_ros
from pfslam_ros import PfslamError
from pfslam_ros.io.map_file import load_map, save_map
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.cli import main

# Saved from the first 7 s of the `short_bag` flight. It must never be written anew, so that ground must stay as it is.
VERSION_1 = Path(__file__).with_name("version-1.pfmap")


def test_a_version_1_file_opens_whole_and_can_be_flown_in(short_bag, tmp_path):
    world_map = load_map(VERSION_1)
    assert (len(world_map.places), len(world_map.positions)) == (5, 218)
    assert main(["run", str(short_bag), "--out", str(tmp_path), "--map", str(VERSION_1), "--start", "4"]) == 0
    summary, path = (
        json.loads((tmp_path / "summary.json").read_text()),
        Trajectory.read_tum(tmp_path / "trajectory.tum"),
    )
    truth = Trajectory.read_tum(short_bag / "groundtruth.tum")
    assert summary["relocalisation"]["after_s"] < 2 and summary["map"]["places"] > 5
    # The map's origin is where that flight began, not where this one does.
    assert np.linalg.norm(path.positions[-1]) == pytest.approx(
        np.linalg.norm(truth.positions[-1] - truth.positions[0]), abs=1
    )


def test_saving_keeps_everything(tmp_path):
    before = load_map(VERSION_1)
    save_map(tmp_path / "copy", before)
    after = load_map(tmp_path / "copy")
    assert np.array_equal(after.positions, before.positions)
    for one, other in zip(before.places, after.places, strict=True):
        assert one.view.camera == other.view.camera and np.array_equal(one.view.jpeg, other.view.jpeg)
        assert np.array_equal(one.landmarks, other.landmarks) and one.rays == pytest.approx(other.rays, abs=1e-6)
        assert one.T_map_cam.matrix() == pytest.approx(other.T_map_cam.matrix())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: b"", "not a pfslam map"),
        (lambda data: pickle.dumps({"places": []}), "not a pfslam map"),
        (lambda data: data[:20], "cut short"),
        (lambda data: data[:-1], "cut short"),
        (lambda data: data + b"x", "damaged"),
        (lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:], "checksum"),
        (lambda data: data[:8] + b"\x07" + data[9:], "version 7"),
    ],
)
def test_a_cut_or_foreign_file_is_refused_by_name(short_bag, tmp_path, change, cause):
    (tmp_path / "field.pfmap").write_bytes(change(VERSION_1.read_bytes()))
    with pytest.raises(PfslamError, match=rf"field\.pfmap: .*{cause}"):
        pfslam_ros.run(short_bag, tmp_path / "out", {"map": str(tmp_path / "field.pfmap")})


def test_damage_under_a_right_checksum_gives_only_the_products_error(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(150):
        data = np.fromfile(VERSION_1, np.uint8)
        where = rng.integers(16, rng.choice([600, 6000, len(data)]), 4)
        data[where] = rng.choice([0, 127, 255], 4)
        data[12:16] = np.array([zlib.crc32(data[56:].tobytes())], "<u4").view(np.uint8)
        data.tofile(tmp_path / "map")
        try:
            assert np.isfinite(load_map(tmp_path / "map").positions).all()
        except PfslamError:
            refused += 1
    assert 20 < refused < 150


def test_a_failed_save_leaves_the_earlier_map(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "map").write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(PfslamError, match="No space"):
        save_map(tmp_path / "map", load_map(VERSION_1))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


def test_the_loaded_map_is_never_replaced(short_bag, tmp_path):
    (tmp_path / "map.pfmap").write_bytes(VERSION_1.read_bytes())
    with pytest.raises(PfslamError, match="would replace the map"):
        pfslam_ros.run(short_bag, tmp_path, {"map": str(tmp_path / "map.pfmap")})


@pytest.mark.parametrize("flags", [[], ["--no-refine"]])
def test_without_gtsam_the_filter_runs_alone_and_says_so_unless_that_was_asked_for(
    short_bag, tmp_path, no_gtsam, flags
):
    (tmp_path / "trajectory_refined.tum").write_text("an earlier run's")
    command = [sys.executable, "-m", "pfslam_ros", "run", short_bag, "--out", tmp_path, "--start", "1", *flags]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    assert ("GTSAM is missing" in process.stderr) != bool(flags) and (tmp_path / "trajectory.tum").stat().st_size
    assert not (tmp_path / "trajectory_refined.tum").exists() and not (tmp_path / "map.pfmap").exists()
