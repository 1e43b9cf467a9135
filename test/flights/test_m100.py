"""A bag as DJI's driver writes it, with no options."""

import json

import numpy as np
import pytest

import pfslam_ros
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.samples import GimbalSample, HeightSample, RangeSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings.aids import _dji_camera, gimbal_degrees
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.flight import simulate
from support import GIMBAL_FLIGHT, ROOT


def test_it_is_recognised_flown_and_compared_with_gnss(dji_bag, tmp_path):
    summary = pfslam_ros.run(dji_bag, tmp_path)
    assert summary["input"]["rig"] == "m100"
    assert summary["errors"]["rmse_m"] < 0.25 and summary["errors"]["coverage"] > 0.9
    assert summary["flight"]["time_offset_s"] == pytest.approx(-0.08, abs=0.01)
    assert summary["counts"]["height_samples"] > 100 and not summary["warnings"]
    assert summary["errors_gnss"]["rmse_m"] < 0.3 and "from GNSS" in (tmp_path / "report.html").read_text()
    ours, fixes = (
        feature["geometry"]["coordinates"]
        for feature in json.loads((tmp_path / "trajectory.geojson").read_text())["features"]
    )
    assert np.abs((np.array(ours[-1]) - fixes[-1]) * [76_000, 111_000, 1]).max() < 1.5 and ours[0][:2] == pytest.approx(
        [8, 47], abs=1e-4
    )


def test_without_the_rig_both_image_sizes_are_named(dji_bag):
    with pytest.raises(PfslamError, match=r"400x300.*400x225"):
        open_recording(
            dji_bag, Settings(rig="none", calibration=str(ROOT / "pfslam_ros/io/calibration/vehicles/m100.yaml"))
        )


def test_dji_angles():
    north_up_looking_down = np.diag([1.0, -1.0, -1.0])
    assert _dji_camera(np.array([0.0, -90, 0])) == pytest.approx(north_up_looking_down)
    assert _dji_camera(np.array([0.0, 0, 90]))[:, 2] == pytest.approx([1, 0, 0])  # level, to the east
    for turn in np.random.default_rng(0).normal(0, 0.5, (10, 3)):
        R = exp(turn) @ north_up_looking_down
        assert _dji_camera(gimbal_degrees(R)) == pytest.approx(R)


def test_a_gimbal_on_tf_a_height_and_a_range_are_found_in_a_bag(tmp_path):
    recording, truth = simulate(GIMBAL_FLIGHT, duration=1.0)
    write_flight(tmp_path / "bag", recording, truth)
    read = open_recording(tmp_path / "bag", Settings())
    assert read.found == {"gimbal": "/tf", "height": "/barometer/rel_alt", "range": "/rangefinder"}
    for kind, name in ((GimbalSample, "R_parent_cam"), (HeightSample, "metres"), (RangeSample, "metres")):
        ours, theirs = (
            [getattr(one, name) for _, one in r.arrivals() if isinstance(one, kind)] for r in (recording, read)
        )
        assert len(ours) == 50 and np.allclose(
            ours[kind is not GimbalSample :], theirs, atol=1e-5
        )  # once it has changed
    assert open_recording(tmp_path / "bag", Settings(height_topic="none", range_topic="none")).found == {
        "gimbal": "/tf"
    }
