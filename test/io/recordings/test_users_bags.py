"""Bags as drivers write them. Each must give the readings of the plain one."""

import sqlite3
from contextlib import closing
from dataclasses import replace
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
import yaml
from rosbags import rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import to_quaternion
from pfslam_ros.core.images import BadImageError, EncodedImage
from pfslam_ros.core.samples import HeightSample, ImuSample, RangeSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings import bag_files, topics
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.io.recordings.streams.images import ImageStream
from pfslam_ros.io.recordings.streams.imu import EvenStamps
from support import SHORT_FLIGHT

STORE, CAMERA = get_typestore(Stores.ROS2_HUMBLE), SHORT_FLIGHT.camera
for name in (topics.FFMPEG_PACKET, topics.COMPRESSED_VIDEO):
    STORE.register(get_types_from_msg(bag_files._DEFINITIONS[name], name))
FORWARD = Pose(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))


def new(kind, *values):
    return STORE.types[kind.replace("/", "/msg/")](*values)


def header(ns, frame):
    return new("std_msgs/Header", new("builtin_interfaces/Time", *divmod(ns, 10**9)), frame)


def imu(samples, topic="/mavros/imu/data_raw", frame="base_link"):
    for one in samples:
        gyro, accel = (new("geometry_msgs/Vector3", *part) for part in (one.gyro, one.accel))
        fields = new("geometry_msgs/Quaternion", 0, 0, 0, 1), np.zeros(9), gyro, np.zeros(9), accel, np.zeros(9)
        yield one.stamp_ns, topic, new("sensor_msgs/Imu", header(one.stamp_ns, frame), *fields)


def raws(images, topic="/camera/image_raw", encoding="mono8", change=lambda grey: grey, frame="optical"):
    for ns, grey in images:
        pixels = np.ascontiguousarray(change(grey))
        height = len(grey) if encoding.startswith("nv") else len(pixels)
        fields = height, pixels.shape[1], encoding, 0, pixels.strides[0], pixels.view(np.uint8).ravel()
        yield ns, topic, new("sensor_msgs/Image", header(ns, frame), *fields)


def info(topic="/camera/camera_info", projection=CAMERA, window=(0, 0, 0, 0), binning=0):
    lens = (
        np.array(CAMERA.distortion),
        CAMERA.matrix.ravel(),
        np.eye(3).ravel(),
        (projection.matrix @ np.eye(3, 4)).ravel(),
    )
    roi = new("sensor_msgs/RegionOfInterest", *window, False)
    return [
        (1, topic, new("sensor_msgs/CameraInfo", header(1, ""), 300, 400, "PLUMB_BOB", *lens, binning, binning, roi))
    ]


def edge(child="optical", pose=SHORT_FLIGHT.T_imu_cam, parent="base_link"):
    parts = new("geometry_msgs/Vector3", *pose.p), new("geometry_msgs/Quaternion", *to_quaternion(pose.R))
    stamped = new("geometry_msgs/TransformStamped", header(1, parent), child, new("geometry_msgs/Transform", *parts))
    return [(1, "/tf_static", new("tf2_msgs/TFMessage", [stamped]))]


def ranges(samples, topic, metres):
    for k, one in enumerate(samples[::10]):
        yield one.stamp_ns, topic, new("sensor_msgs/Range", header(one.stamp_ns, "lidar"), 1, 0, 0.1, 100, metres(k))


def packets(images, encoder):
    """With frames that refer to later ones, so that the packets are out of order."""
    context = av.CodecContext.create(encoder, "w")
    context.width, context.height, context.pix_fmt, context.time_base = 400, 300, "yuv420p", Fraction(1, 10)
    context.options = {"crf": "12", "preset": "veryfast", "x265-params": "log-level=none:pools=none"}
    for k, (_, grey) in enumerate([*images, (0, None)]):
        frame = None if grey is None else av.VideoFrame.from_ndarray(grey, "gray").reformat(format="yuv420p")
        if frame:
            frame.pts = k
        yield from ((images[one.pts][0], np.frombuffer(bytes(one), np.uint8)) for one in context.encode(frame))


@pytest.fixture
def samples(readings):
    return readings[0][:240]


@pytest.fixture
def images(readings):
    return readings[1][40:52]


@pytest.fixture
def opened(samples, images, tmp_path):
    """As Humble writes it: SQLite, without message definitions."""

    def write(*extra, settings=None, **replaced):
        parts = {"imu": imu(samples), "images": raws(images), "info": info(), "tf": edge()} | replaced
        connections = {}
        with rosbag2.Writer(tmp_path / "bag", version=8) as bag:
            for ns, topic, message in (item for part in (*parts.values(), *extra) for item in part):
                if topic not in connections:
                    connections[topic] = bag.add_connection(topic, message.__msgtype__, typestore=STORE)
                bag.write(connections[topic], ns, STORE.serialize_cdr(message, message.__msgtype__))
        with closing(sqlite3.connect(tmp_path / "bag/bag.db3")) as database:
            database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version = 3;")
        return open_recording(tmp_path / "bag", settings or Settings())

    return write


def of_kind(recording, kind):
    return [one for _, one in recording.arrivals() if isinstance(one, kind)]


def assert_shows(recording, images):
    read = of_kind(recording, EncodedImage)
    assert [one.stamp_ns for one in read] == [ns for ns, _ in images]
    for one, (_, grey) in zip(read, images, strict=True):
        assert np.corrcoef(one.grey().ravel(), grey.ravel())[0, 1] > 0.95 and one.grey().std() > 0.7 * grey.std()


@pytest.mark.parametrize(
    ("encoding", "change"),
    [
        ("nv12", lambda grey: np.vstack([grey, grey[::2]])),
        ("NV21", lambda grey: np.vstack([grey, grey[::2]])),
        ("nv24", lambda grey: np.vstack([grey, grey, grey])),
        ("mono16", lambda grey: 21_800 + 2 * grey.astype(np.uint16)),
        ("bayer_grbg16", lambda grey: 16 * grey.astype(np.uint16)),
    ],
)
def test_planar_and_deep_images(opened, images, encoding, change):
    assert_shows(opened(images=raws(images, encoding=encoding, change=change)), images)


def test_the_colours_of_planar_images():
    bgr = np.full((8, 8, 3), (30, 100, 200), np.uint8)
    y, cr, cb = cv2.cvtColor(bgr, cv2.COLOR_BGR2YCrCb)[0, 0]
    for encoding, pairs in (("nv12", [cb, cr] * 16), ("nv21", [cr, cb] * 16), ("nv24", [cb, cr] * 64)):
        data = np.array([y] * 64 + pairs, np.uint8)
        assert np.abs(EncodedImage(0, data, encoding, 8, 8, 8).colour().astype(int) - bgr).max() <= 2


def test_a_hot_spot_does_not_make_thermal_images_flicker_and_a_recalibration_does_not_blind_them(images):
    stream, counts = ImageStream(), 21_800 + 2 * images[0][1].astype(np.uint16)
    hot = np.where(np.arange(400) < 20, 22_500, counts).astype(np.uint16)
    first, second, third = (
        stream.add(EncodedImage(k * 10**8, cv2.imencode(".png", one)[1].ravel()))[0].grey().astype(int)
        for k, one in enumerate((counts, hot, counts + 3000))
    )
    assert np.abs(first - second)[:, 20:].mean() < 8 and np.abs(first - third).max() <= 1


@pytest.mark.parametrize(("encoder", "codec"), [("libx264", "h264"), ("libx265", "h265")])
@pytest.mark.parametrize("kind", ["ffmpeg", "foxglove"])
def test_video_topics(opened, images, encoder, codec, kind):
    def message(ns, data):
        head = header(ns, "optical")
        if kind == "foxglove":
            return new("foxglove_msgs/CompressedVideo", head.stamp, "optical", data, codec)
        return new("ffmpeg_image_transport_msgs/FFMPEGPacket", head, 400, 300, encoder, 0, 0, False, data)

    sent = [
        (images[k][0], f"/camera/image_raw/{kind}", message(*one)) for k, one in enumerate(packets(images, encoder))
    ]
    assert_shows(opened(images=sent), images)


def test_fuzzed_video_packets_and_planes_are_only_damaged_frames(images):
    rng, whole, outcomes = np.random.default_rng(0), list(packets(images[:4], "libx264")), set()
    for _ in range(25):
        stream, cut = ImageStream(), rng.integers(0, 200_000)
        read = [EncodedImage(0, np.zeros(cut, np.uint8), "nv12", *rng.integers(0, 400, 3).tolist())]
        for ns, data in whole:
            data = data.copy()
            data[rng.integers(0, min(len(data), 800), 3)] = rng.integers(0, 256, 3)
            read += stream.add(EncodedImage(ns, data[:cut], "h264"))
        for image in read + stream.finish():
            try:
                outcomes.add(image.colour().ndim)
            except BadImageError:
                outcomes.add("damaged")
    assert outcomes == {3, "damaged"}


def test_rectified_images_are_described_by_the_projection(opened, images):
    rectified = Camera(400, 300, 220.0, 221.0, 199.0, 151.0)
    assert opened(images=raws(images, "/camera/image_rect"), info=info(projection=rectified)).camera == rectified


@pytest.mark.parametrize("from_file", [False, True])
def test_the_region_of_interest_and_binning_come_before_any_guess_at_a_resize(opened, images, tmp_path, from_file):
    lens = {"resolution": [400, 300], "intrinsics": [240.0, 240.5, 201.0, 148.0], "distortion_coeffs": [-0.1, 0.02]}
    (tmp_path / "lens.yaml").write_text(yaml.safe_dump(lens))
    recording = opened(
        images=raws(images, change=lambda grey: grey[30:270:2, 60:380:2]),
        info=info(window=(60, 30, 240, 320), binning=2),
        settings=Settings(calibration=str(tmp_path / "lens.yaml") * from_file),
    )
    assert (
        recording.camera == Camera(160, 120, 120, 120.25, 70.25, 58.75, distortion=(-0.1, 0.02)) and not recording.notes
    )


def test_images_that_name_the_cameras_body_take_its_optical_frame(opened, images):
    link = edge("camera_link", SHORT_FLIGHT.T_imu_cam @ FORWARD.inverse())
    recording = opened(link, images=raws(images, frame="camera_link"), tf=edge("cam_optical", FORWARD, "camera_link"))
    assert np.allclose(recording.T_imu_cam.matrix(), SHORT_FLIGHT.T_imu_cam.matrix())


def test_gyro_and_accelerometer_on_two_topics(opened, samples):
    def ramp(one):
        return np.array([0.0, 1.0, 9.0]) * (1 + (one.stamp_ns - samples[0].stamp_ns) * 1e-9)

    accels = imu([replace(one, gyro=np.zeros(3), accel=ramp(one)) for one in samples[1::3]], "/d435/accel/sample")
    read = of_kind(
        opened(accels, imu=imu([replace(one, accel=np.zeros(3)) for one in samples], "/d435/gyro/sample")), ImuSample
    )
    assert np.allclose([one.reading for one in read], [[*one.gyro, *ramp(one)] for one in samples[1:-1]])


@pytest.mark.parametrize(
    ("data", "raw", "chosen"),
    [
        ("slow", "whole", "data_raw"),
        ("held", "whole", "data_raw"),
        ("whole", "whole", "data_raw"),
        ("whole", "slow", "data"),
    ],
)
def test_the_fast_and_fresh_imu_is_taken_and_named(opened, samples, data, raw, chosen):
    held = [replace(one, accel=samples[k - k % 20].accel) for k, one in enumerate(samples)]
    forms = {"whole": samples, "slow": samples[::10], "held": held}
    recording = opened(imu(forms[data], "/mavros/imu/data"), imu=imu(forms[raw]))
    assert recording.imu.topic == f"/mavros/imu/{chosen}" and f"IMU is /mavros/imu/{chosen}," in recording.notes[0]


def test_of_two_devices_only_the_calibration_decides(opened, samples, tmp_path):
    assert opened(imu(samples, "/camera/imu", "camera_imu")).imu.topic == "/mavros/imu/data_raw"  # TF joins only that
    (file := tmp_path / "rig.yaml").write_text(yaml.safe_dump({"T_imu_cam": np.eye(4).tolist()}))
    with pytest.raises(PfslamError, match=r"several IMU topics.*set imu_topic"):
        open_recording(tmp_path / "bag", Settings(calibration=str(file)))
    file.write_text(file.read_text() + "imu0: {rostopic: /camera/imu}")
    assert open_recording(tmp_path / "bag", Settings(calibration=str(file))).imu.topic == "/camera/imu"


def test_copies_and_depth_are_skipped_and_the_downward_camera_is_taken(opened, images):
    spare = new("sensor_msgs/CompressedImage", header(1, "optical"), "zstd", np.zeros(9, np.uint8))
    recording = opened(
        [(1, "/camera/image_raw/zstd", spare), (1, "/camera/image_raw/compressed", spare)],
        raws(images[:1], "/camera/depth/image_raw"),
        raws(images[:1], "/camera/distances", "32FC1"),
        raws(images[:1], "/ahead/image_raw", frame="ahead"),
        info("/ahead/camera_info"),
        edge("ahead", FORWARD),
    )
    assert recording.notes == [
        "The camera is /camera/image_raw, and not /ahead/image_raw. image_topic chooses another."
    ]


@pytest.mark.parametrize("apart_ns", [0, 50_000])
@pytest.mark.parametrize("burst", [2, 4, 10])
def test_stamps_in_bursts_are_spread(samples, burst, apart_ns):
    stamps = EvenStamps()
    sent = [
        replace(one, stamp_ns=samples[k - k % burst + burst - 1].stamp_ns + k % burst * apart_ns)
        for k, one in enumerate(samples)
    ]
    read = [one for sample in sent for one in stamps.add(sample)] + stamps.finish()
    assert max(abs(one.stamp_ns - true.stamp_ns) for one, true in zip(read[30:], samples[30:], strict=True)) < 10**6


def test_the_stamps_of_a_link_that_stalls_and_loses_samples_are_left_alone(samples):
    pauses_ns = np.cumsum(np.resize([10, 20, 10, 80, 10, 90], len(samples))) * 10**6
    sent = [replace(one, stamp_ns=int(pauses_ns[k // 3]) + k % 3 * 50_000) for k, one in enumerate(samples)]
    stamps = EvenStamps()
    read = [one for sample in sent for one in stamps.add(sample)] + stamps.finish()
    assert [one.stamp_ns for one in read[60:]] == [one.stamp_ns for one in sent[60:]]


def test_even_stamps_are_neither_moved_nor_delayed_by_messages_that_come_twice(samples):
    stamps = EvenStamps()
    assert all(stamps.add(one)[0] is one for sample in samples for one in (sample, sample))


def test_useless_optional_sensors_are_dropped_and_reported(opened, samples):
    pressures = [
        (one.stamp_ns, "/imu/static_pressure", new("sensor_msgs/FluidPressure", header(1, ""), 960 + k / 100, 0))
        for k, one in enumerate(samples[::10])
    ]
    recording = opened(pressures, ranges(samples, "/lidar", lambda _: 16.0))
    assert not of_kind(recording, HeightSample | RangeSample) and not recording.found
    assert recording.notes == [
        "The height sensor on /imu/static_pressure is not used: its pressure is not in pascals.",
        "The range sensor on /lidar is not used: its reading is stuck.",
    ]


def test_the_rangefinder_that_measures_is_taken_and_mavros_upward_frame_is_turned_down(opened, samples):
    upward = edge("lidar", Pose(np.array([[0.0, 0, -1], [0, 1, 0], [1, 0, 0]]), np.zeros(3)))
    recording = opened(
        upward, ranges(samples, "/mavros/sonar", lambda _: 0), ranges(samples, "/mavros/lidar", lambda k: 9 + k)
    )
    read = of_kind(recording, RangeSample)
    assert (
        recording.found == {"range": "/mavros/lidar"}
        and read[-1].metres == 32
        and np.allclose(read[0].beam_imu, [0, 0, -1])
    )
