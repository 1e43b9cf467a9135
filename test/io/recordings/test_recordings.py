import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, to_quaternion
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings import topics
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.io.recordings.transforms import Transforms
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg
from support import ROOT, SHORT_FLIGHT, write_euroc


def convert(source, destination, *options):
    command = [sys.executable, "-m", "rosbags.convert", "--src", source, "--dst", destination, *options]
    subprocess.run(command, check=True)
    return destination


def content(recording):
    readings = [reading for _, reading in recording.arrivals()]
    samples = [(r.stamp_ns, *r.gyro, *r.accel) for r in readings if isinstance(r, ImuSample)]
    return samples, [(r.stamp_ns, r.data.tobytes()) for r in readings if not isinstance(r, ImuSample)]


FORMS = {
    "mcap file": lambda bag, _: next(bag.glob("*.mcap")),
    "ros 1": lambda bag, folder: convert(bag, folder / "flight.bag"),
    "sqlite folder": lambda bag, folder: convert(bag, folder / "flight", "--dst-storage", "sqlite3"),
    "db3 file": lambda bag, folder: next(convert(bag, folder / "flight", "--dst-storage", "sqlite3").glob("*.db3")),
    "euroc": lambda bag, folder: write_euroc(folder, open_recording(bag, Settings())),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_flight_reads_the_same(short_bag, tmp_path, form):
    recording = open_recording(FORMS[form](short_bag, tmp_path), Settings())
    assert (recording.images.count, recording.imu.count, recording.camera) == (120, 2400, SHORT_FLIGHT.camera)
    assert np.allclose(recording.T_imu_cam.matrix(), SHORT_FLIGHT.T_imu_cam.matrix())
    assert content(recording) == content(open_recording(short_bag, Settings()))


@pytest.mark.parametrize(
    ("missing", "cause"),
    [
        ("/imu/data", "no IMU topic"),
        ("/camera/image_raw/compressed", "no image topic"),
        ("/camera/camera_info", "no camera intrinsics"),
        ("/tf_static", "no camera-to-IMU transform.*base_link.*camera_optical_frame"),
    ],
)
def test_what_a_bag_lacks_is_named_and_a_file_can_supply_calibration(short_bag, tmp_path, missing, cause):
    bag = convert(short_bag, tmp_path / "part", "--exclude-topic", missing)
    with pytest.raises(PfslamError, match=cause):
        open_recording(bag, Settings())
    if "topic" not in cause:
        assert (
            open_recording(bag, Settings(calibration=str(ROOT / "config/calibration_example.yaml"))).camera.fx
            == 380 * 400 / 640
        )


@pytest.mark.parametrize("name", ["x.bag", "x.db3", "x.mcap", "x.txt"])
@pytest.mark.parametrize("size", [0, 3000])
def test_files_of_rubbish_are_refused(tmp_path, name, size):
    (tmp_path / name).write_bytes(np.random.default_rng(0).bytes(size))
    with pytest.raises(PfslamError, match=name):
        open_recording(tmp_path / name, Settings())


def test_topics_are_found_but_never_guessed():
    listed = {"/cam/image_raw": topics.IMAGE, "/cam/image_raw/compressed": topics.COMPRESSED_IMAGE}
    listed |= {"/pfslam/debug_image": topics.IMAGE, "/mavros/imu/data": topics.IMU, "/mavros/imu/data_raw": topics.IMU}
    listed |= {"/cam/camera_info": topics.CAMERA_INFO, "/other/camera_info": topics.CAMERA_INFO}
    assert topics.choose_topic(topics.IMAGE_ROLE, "", listed) == "/cam/image_raw"
    assert topics.choose_topic(topics.IMU_ROLE, "", listed) == "/mavros/imu/data_raw"
    assert topics.choose_topic(topics.CAMERA_INFO_ROLE, "", listed, "/cam/image_raw/compressed") == "/cam/camera_info"
    with pytest.raises(PfslamError, match=r"several.*image_topic"):
        topics.choose_topic(topics.IMAGE_ROLE, "", listed | {"/other/image": topics.IMAGE})
    with pytest.raises(PfslamError, match=r"'/imu'.*/mavros/imu/data"):
        topics.choose_topic(topics.IMU_ROLE, "/imu", listed)


def test_the_base_is_the_imu_unless_tf_static_joins_them(tmp_path):
    recording, truth = simulate(replace(SHORT_FLIGHT, legs=(Leg(0.3),)), seed=1)
    recording = replace(recording, imu=replace(recording.imu, frame="imu"))
    for name, T_imu_base in (("same", Pose.identity()), ("apart", Pose(exp(np.array([0.1, 0, 2])), np.ones(3)))):
        write_flight(tmp_path / name, replace(recording, T_imu_base=T_imu_base), truth)
        read = open_recording(tmp_path / name, Settings())
        assert np.allclose(read.T_imu_base.matrix(), T_imu_base.matrix())
        assert np.allclose(read.T_imu_cam.matrix(), recording.T_imu_cam.matrix())


def test_static_transforms_are_chained_through_a_common_parent():
    rng, tree = np.random.default_rng(0), Transforms()
    edges = {pair: Pose(exp(rng.normal(size=3)), rng.normal(size=3)) for pair in ("bi", "bc", "co")}
    for (parent, child), pose in edges.items():
        rotation = SimpleNamespace(**dict(zip("xyzw", to_quaternion(pose.R), strict=True)))
        transform = SimpleNamespace(
            rotation=rotation, translation=SimpleNamespace(**dict(zip("xyz", pose.p, strict=True)))
        )
        edge = SimpleNamespace(
            header=SimpleNamespace(frame_id=f"/{parent}", stamp=SimpleNamespace(sec=0, nanosec=0)),
            child_frame_id=child,
            transform=transform,
        )
        tree.add(SimpleNamespace(transforms=[edge]))
    expected = np.linalg.inv(edges["bi"].matrix()) @ edges["bc"].matrix() @ edges["co"].matrix()
    assert np.allclose(tree.camera_extrinsics("i", "o").matrix(), expected)
    assert tree.lookup("i", "elsewhere") is None
