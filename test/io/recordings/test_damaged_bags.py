import shutil
import struct
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.highlevel import AnyReader

from pfslam_ros.core import limits
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings.bag_files import Bag
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.io.recordings.salvage import zstd
from pfslam_ros.tools.checks.recording import check_recording


def stamps(recording):
    return [reading.stamp_ns for _, reading in recording.arrivals()]


def copied(source, writer, part=slice(None)):
    with AnyReader([source]) as reader, writer:
        connections = {
            old.id: writer.add_connection(old.topic, old.msgtype, typestore=reader.typestore)
            for old in reader.connections
        }
        for old, arrival_ns, raw in list(reader.messages())[part]:
            writer.write(connections[old.id], arrival_ns, raw)
    return writer.path


def ros2_writer(path, storage, mode=None):
    writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    if mode:
        writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    return writer


@pytest.fixture(scope="module")
def whole(short_bag):
    return stamps(open_recording(short_bag, Settings()))


@pytest.fixture(scope="module")
def ros1_bag(short_bag, tmp_path_factory):
    path = tmp_path_factory.mktemp("ros1") / "flight.bag"
    subprocess.run([sys.executable, "-m", "rosbags.convert", "--src", short_bag, "--dst", path], check=True)
    return path


@pytest.mark.parametrize(
    ("storage", "mode"), [("MCAP", "FILE"), ("SQLITE3", "FILE"), ("SQLITE3", "MESSAGE"), ("MCAP", "STORAGE")]
)
def test_zstd_bags_are_read_whole_with_or_without_metadata(short_bag, whole, tmp_path, storage, mode):
    bag = copied(short_bag, ros2_writer(tmp_path / "päck 航", storage, mode))
    recording = open_recording(bag, Settings())
    assert stamps(recording) == whole and not recording.notes
    (bag / "metadata.yaml").unlink()
    recording = open_recording(bag, Settings())
    assert stamps(recording) == whole and "metadata.yaml is missing" in recording.notes[0]


def test_a_split_bag_is_read_in_order_and_a_lost_part_is_reported(short_bag, whole, tmp_path):
    (tmp_path / "bag").mkdir()
    shutil.copy(short_bag / "metadata.yaml", tmp_path / "bag")
    for k in range(11):
        part = copied(short_bag, ros2_writer(tmp_path / str(k), "MCAP"), slice(250 * k, 250 * k + 250))
        next(part.glob("*.mcap")).rename(tmp_path / f"bag/flight_{k}.mcap")
    assert stamps(open_recording(tmp_path / "bag", Settings())) == whole
    (tmp_path / "bag/flight_7.mcap").write_bytes(b"")
    notes = " ".join(open_recording(tmp_path / "bag", Settings()).notes)
    assert "flight_7.mcap" in notes and "lists 2652 messages, but the bag's files hold 2402" in notes


@pytest.mark.parametrize("form", ["mcap", "mcap zstd", "ros 1", "ros 1 bz2", "ros 1 lz4"])
def test_a_bag_cut_at_70_percent_gives_what_is_intact_and_stays_untouched(short_bag, ros1_bag, whole, tmp_path, form):
    if form.startswith("mcap"):
        file = next(
            copied(short_bag, ros2_writer(tmp_path / "bag", "MCAP", "STORAGE" * ("zstd" in form))).glob("*.mcap")
        )
    else:
        writer = rosbag1.Writer(tmp_path / "flight.bag")
        if form != "ros 1":
            writer.set_compression(writer.CompressionFormat[form[6:].upper()])
        file = copied(ros1_bag, writer)
    cut = file.read_bytes()[: int(0.7 * file.stat().st_size)]
    file.write_bytes(cut)
    before = set(file.parent.iterdir())
    recording = open_recording(file.parent if form == "mcap" else file, Settings())
    read = stamps(recording)
    assert 0.45 < len(read) / len(whole) < 0.75 and read == whole[: len(read)] and "cut short" in recording.notes[0]
    assert file.read_bytes() == cut and set(file.parent.iterdir()) == before


@pytest.mark.parametrize("ending", ["mcap", "bag"])
def test_overwritten_bytes_give_only_the_products_error(short_bag, ros1_bag, tmp_path, ending):
    source, rng = (ros1_bag if ending == "bag" else next(short_bag.glob("*.mcap"))), np.random.default_rng(0)
    outcomes = Counter()
    for _ in range(40):
        data = np.fromfile(source, np.uint8, count=int(rng.integers(8, 80_000)))
        data[rng.integers(0, min(len(data), 9000), 3)] = rng.integers(0, 256, 3)
        data.tofile(tmp_path / f"x.{ending}")
        try:
            outcomes[bool(stamps(open_recording(tmp_path / f"x.{ending}", Settings())))] += 1
        except PfslamError:
            outcomes["refused"] += 1
    assert outcomes[True] and outcomes["refused"]


def test_what_unpacks_past_the_limits_is_refused(short_bag, tmp_path):
    (tmp_path / "x.mcap.zstd").write_bytes(zstd.compress(bytes(2**20)) * 200)
    with pytest.raises(PfslamError, match="times its size"):
        open_recording(tmp_path / "x.mcap.zstd", Settings())
    chunk = struct.pack("<QQQI", 0, 0, limits.UNPACKED_CHUNK_BYTES + 1, 0) + bytes(12)
    (tmp_path / "x.mcap").write_bytes(b"\x89MCAP0\r\n" + struct.pack("<BQ", 6, len(chunk)) + chunk)
    with pytest.raises(PfslamError, match="limit of 512 MiB"):
        open_recording(tmp_path / "x.mcap", Settings())


def test_real_bags_are_read_whole_and_say_which_sensor_is_missing(shared):
    root = shared / "real/bags"
    bags = [path for path in root.rglob("*.bag") if path.is_file()] + [
        path.parent for path in root.rglob("metadata.yaml")
    ]
    assert len(bags) > 10
    for path in bags:
        report, bag = check_recording(path, Settings()), Bag(path)
        assert all(topic["messages"] == topic["indexed"] > 0 for topic in report.topics.values())
        # /rosout's definition has changed since Foxy, whose bags do not store theirs.
        decoded = Counter(topic for topic, _, _ in bag.messages(set(bag.types) - {"/rosout"}))
        assert decoded == {topic: count for topic, count in bag.counts.items() if topic != "/rosout"} and not bag.losses
        assert "talker" not in path.name or sum(topic["messages"] for topic in report.topics.values()) == 20
        (finding,) = report.findings
        assert "no image topic" in finding.text or "no IMU topic" in finding.text
