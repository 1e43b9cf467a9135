"""Bags whose IMU is PX4's SensorCombined."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import pfslam_ros
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings import topics
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.tools.cli import main
from px4_support import DEFINITION, IMU_TOPIC, KIND, write_px4_bag

INVALID = {"accelerometer_timestamp_relative": 2**31 - 1}
LAYOUTS = {"1.14 on": DEFINITION, "1.13": DEFINITION.replace("uint8 gyro_clipping\n", "")}
# Humble records no definitions. Later recorders leave out those that they cannot find.
FORGETTING = {
    "none": "SELECT 1",
    "all": "DELETE FROM message_definitions",
    "px4_msgs": f"DELETE FROM message_definitions WHERE topic_type = '{KIND}'",
}


def samples_of(bag):
    return [one for _, one in open_recording(bag, Settings()).arrivals() if isinstance(one, ImuSample)]


def findings_of(bag, capsys):
    status = main(["check", str(bag), "--json"])
    return status, json.loads(capsys.readouterr().out)["findings"]


@pytest.mark.parametrize("forgotten", FORGETTING)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_it_reads_as_the_imu_that_it_was_made_from(short_bag, tmp_path, layout, forgotten):
    bag = write_px4_bag(short_bag, tmp_path / "bag", LAYOUTS[layout])
    with closing(sqlite3.connect(next(bag.glob("*.db3")))) as database, database:
        database.execute(FORGETTING[forgotten])
    recording, read, original = open_recording(bag, Settings()), samples_of(bag), samples_of(short_bag)
    assert (recording.imu.topic, recording.imu.frame, recording.notes) == (IMU_TOPIC, "base_link", [])
    assert np.abs([one.stamp_ns - other.stamp_ns for one, other in zip(read, original, strict=True)]).max() < 1000
    assert np.allclose([one.reading for one in read], [one.reading for one in original], atol=1e-5)


def test_run_and_check_take_it_despite_some_invalid_samples(short_bag, tmp_path, capsys):
    faults = {
        500: INVALID | {"accelerometer_m_s2": np.full(3, 90, np.float32)},
        600: {"accelerometer_timestamp_relative": -100_000},
        700: {"accelerometer_timestamp_relative": -1000},  # near enough
        800: {"timestamp": 2**64 - 1},
    }
    bag = write_px4_bag(short_bag, tmp_path / "bag", alter=lambda number, fields: fields | faults.get(number, {}))
    (bag / "groundtruth.tum").write_bytes((short_bag / "groundtruth.tum").read_bytes())
    status, findings = findings_of(bag, capsys)
    assert status == 0 and f"{IMU_TOPIC} has 2 invalid sample(s)" in str(findings)
    assert pfslam_ros.run(bag, tmp_path / "out")["errors"]["rmse_m"] < 0.3


def test_check_refuses_an_accelerometer_that_is_never_valid(short_bag, tmp_path, capsys):
    bag = write_px4_bag(short_bag, tmp_path / "bag", alter=lambda _, fields: fields | INVALID)
    status, findings = findings_of(bag, capsys)
    assert status and any(one["fatal"] and "2400 invalid" in one["text"] for one in findings)


def test_without_stamps_arrival_times_are_used(short_bag, tmp_path):
    bag = write_px4_bag(short_bag, tmp_path / "bag", alter=lambda _, fields: fields | {"timestamp": 0})
    assert [one.stamp_ns for one in samples_of(bag)] == [one.stamp_ns for one in samples_of(short_bag)]


def test_an_imu_message_is_preferred_unless_the_type_is_asked_for():
    def chosen(listed, **settings):
        return topics.choose_topic(*topics.motion_role(Settings(**settings)), listed)

    px4, camera = {f"/uav_1{IMU_TOPIC}": KIND, "/odom": topics.ODOMETRY}, {"/camera/imu": topics.IMU}
    assert chosen(px4) == chosen(px4 | camera, imu_topic=KIND) == f"/uav_1{IMU_TOPIC}"
    assert chosen(px4 | camera) == chosen(px4 | camera, motion="imu") == "/camera/imu"
    with pytest.raises(PfslamError, match="no SensorCombined topic"):
        chosen(camera, imu_topic=KIND)
    with pytest.raises(PfslamError, match="several SensorCombined topics"):
        chosen(px4 | {IMU_TOPIC: KIND}, imu_topic=KIND)
