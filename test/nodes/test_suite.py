"""The nodes as separate processes. ROS is imported inside the tests, so that they are collected without it."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import pfslam_ros
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, from_quaternion
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings.messages import camera_info_fields, stamp_of
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.report.metrics import compare
from support import write_euroc


def values(message, names="xyz"):
    return np.array([getattr(message, name) for name in names])


def trajectory_from(messages):
    poses = [message.pose.pose for message in messages]
    positions, quaternions = [values(p.position) for p in poses], [values(p.orientation, "xyzw") for p in poses]
    return Trajectory(np.array(list(map(stamp_of, messages))), np.array(positions), np.array(quaternions))


def rmse(messages, bag):
    return compare(trajectory_from(messages), Trajectory.read_tum(bag / "groundtruth.tum")).figures()["rmse_m"]


def test_a_played_bag_gives_every_output(bench, short_bag, tmp_path):
    from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
    from nav_msgs.msg import Odometry, Path
    from sensor_msgs.msg import Image, PointCloud2
    from tf2_msgs.msg import TFMessage
    from visualization_msgs.msg import MarkerArray

    for kind, topic in (
        (PoseWithCovarianceStamped, "/pfslam/pose"),
        (Odometry, "/pfslam/odometry"),
        (TFMessage, "/tf"),
    ):
        bench.listen(kind, topic)
    displays = {
        "path": Path,
        "particles": PoseArray,
        "landmarks": PointCloud2,
        "markers": MarkerArray,
        "debug_image": Image,
    }
    for name, kind in displays.items():
        bench.listen(kind, f"/pfslam/{name}", keep=1)
    nodes = [bench.start(name, use_sim_time=True, out=str(tmp_path / "out")) for name in ("feature", "imu", "filter")]
    bench.play_through(short_bag)
    for node, number in zip(nodes, (signal.SIGTERM, signal.SIGINT, signal.SIGINT), strict=True):
        node.send_signal(number)
    assert [process.wait(300) for process in nodes] == [0] * 3
    assert all("[INFO]" in line for name in bench.processes for line in bench.log(name).splitlines())

    poses, odometry = bench.received["/pfslam/pose"], bench.received["/pfslam/odometry"]
    offline = pfslam_ros.run(short_bag, tmp_path / "offline")["errors"]["rmse_m"]
    assert len(poses) > 100 and poses[-1].header.frame_id == "map" and rmse(poses, short_bag) < 1.5 * offline
    assert np.linalg.eigvalsh(np.reshape(poses[-1].pose.covariance, (6, 6))).min() > 0
    counts = json.loads((tmp_path / "out/summary.json").read_text())["counts"]
    assert (counts["imu_samples"], counts["imu_lost"], counts["images_skipped"]) == (2400, 0, 0)

    path = trajectory_from(odometry)
    seconds = np.diff(path.stamps_ns) * 1e-9
    assert (odometry[-1].header.frame_id, odometry[-1].child_frame_id) == ("odom", "base_link")
    assert seconds.min() > 0 and np.median(seconds) == pytest.approx(0.02, abs=0.002)
    # The flight has turned by over 90 degrees, so a twist in the wrong frame would not fit.
    twists = np.array(
        [from_quaternion(q) @ values(m.twist.twist.linear) for q, m in zip(path.quaternions, odometry, strict=True)]
    )
    assert (
        np.linalg.norm(
            np.diff(path.positions, axis=0) / seconds[:, None] - (twists[1:] + twists[:-1]) / 2, axis=1
        ).max()
        < 0.6
    )
    assert values(odometry[-1].twist.twist.linear)[0] == pytest.approx(5, abs=0.4)

    map_odom, odom_base = bench.received["/tf"][-1].transforms
    assert [(t.header.frame_id, t.child_frame_id) for t in (map_odom, odom_base)] == [
        ("map", "odom"),
        ("odom", "base_link"),
    ]
    in_map = values(map_odom.transform.translation) + values(odom_base.transform.translation)
    since_pose = (stamp_of(odom_base) - stamp_of(poses[-1])) * 1e-9
    assert np.linalg.norm(in_map - since_pose * twists[-1] - values(poses[-1].pose.pose.position)) < 0.1

    shown = {name: bench.received[f"/pfslam/{name}"][-1] for name in displays}
    assert len(shown["path"].poses) > 50 and len(shown["particles"].poses) >= 1 and len(shown["markers"].markers) > 15
    assert -20 < np.median(np.frombuffer(shown["landmarks"].data, "<f4").reshape(-1, 5)[:, 2]) < -10
    assert (shown["debug_image"].width, shown["debug_image"].encoding) == (400, "bgr8")
    assert "tracking" in [status.message for status in bench.statuses("filter")]
    stamps = [stamp_of(array) for array in bench.received["/diagnostics"] if array.status[0].name == "pfslam: filter"]
    assert abs(stamps[-1] - stamp_of(poses[-1])) < 2 * 10**9  # simulated time, not the wall clock


@pytest.mark.slow
def test_best_effort_raw_drivers_an_unlatched_tf_and_a_reset(bench, short_bag):
    from geometry_msgs.msg import PoseWithCovarianceStamped
    from rclpy.qos import QoSProfile, ReliabilityPolicy
    from sensor_msgs.msg import CameraInfo, Image, Imu, PointCloud2
    from std_srvs.srv import Trigger
    from tf2_msgs.msg import TFMessage

    from pfslam_ros.nodes.messages.conversions import header, image_message, transform_message, vector

    recording = open_recording(short_bag, Settings())
    qos = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
    kinds = {"/down/image": Image, "/down/camera_info": CameraInfo, "/fcu/imu": Imu}
    images, infos, samples = publishers = [
        bench.node.create_publisher(kind, topic, qos) for topic, kind in kinds.items()
    ]
    static = bench.node.create_publisher(TFMessage, "/tf_static", 10)
    rubbish = bench.node.create_publisher(PointCloud2, "/pfslam/preintegrated", 10)
    bench.listen(PoseWithCovarianceStamped, "/pfslam/pose")
    for name in ("feature", "imu", "filter"):
        bench.start(name)
    bench.connect(*publishers, static, rubbish)
    T_base_imu = Pose(exp(np.array([np.pi, 0, 0])), np.array([0.0, 0.0, 0.5]))  # upside down, half a metre up
    T_base_cam = Pose(np.eye(3), T_base_imu.p) @ recording.T_imu_cam
    edges = [transform_message(0, "base_link", *edge) for edge in (("imu", T_base_imu), ("cam", T_base_cam))]
    static.publish(TFMessage(transforms=edges))
    rubbish.publish(PointCloud2(width=3))

    def play():
        first_ns = None
        for arrival_ns, reading in recording.arrivals():
            first_ns = first_ns or arrival_ns
            bench.pace(arrival_ns)
            if isinstance(reading, ImuSample):
                gyro, accel = (vector(T_base_imu.R.T @ v) for v in (reading.gyro, reading.accel))
                samples.publish(
                    Imu(header=header(reading.stamp_ns, "imu"), angular_velocity=gyro, linear_acceleration=accel)
                )
            else:
                colour = np.repeat(reading.grey().ravel(), 3)
                infos.publish(
                    CameraInfo(header=header(reading.stamp_ns, "cam"), **camera_info_fields(recording.camera))
                )
                images.publish(image_message(EncodedImage(reading.stamp_ns, colour, "rgb8", 400, 300, 1200), "cam"))
                yield (arrival_ns - first_ns) * 1e-9
        bench.catch_up()

    list(play())
    poses = bench.received["/pfslam/pose"]
    assert len(poses) > 90 and rmse(poses, short_bag) < 0.3
    assert poses[0].pose.pose.position.z == pytest.approx(-0.5, abs=0.15)
    assert from_quaternion(values(poses[0].pose.pose.orientation, "xyzw"))[2, 2] > 0.99
    assert {entry.key: entry.value for entry in bench.statuses("filter")[-1].values}["malformed_messages"] == "1"

    # Played again, it starts a new run. A reset on the way starts another, whose origin is where the vehicle then is.
    poses.clear()
    answer = before_reset = None
    for seconds in play():
        if seconds > 4 and not answer:
            answer, before_reset = bench.call(Trigger, "/pfslam/reset", Trigger.Request()), trajectory_from(poses)
    assert answer.success
    assert np.linalg.norm(before_reset.positions[0]) < 1 < 5 < np.linalg.norm(before_reset.positions[-1])
    assert np.diff(trajectory_from(poses).stamps_ns).max() > 10**9  # no pose while it was starting again


def test_parameters_are_described_and_a_silent_topic_is_named(bench, tmp_path):
    from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters
    from sensor_msgs.msg import Imu

    (tmp_path / "config.yaml").write_text("particles: 5\nseed: 6\n")
    bench.node.create_publisher(Imu, "/mavros/imu/data", 10)
    bench.start("feature")
    bench.start("imu", imu_topic="/mavros/imu/dat")
    bench.start("filter", config=str(tmp_path / "config.yaml"), seed=7)
    for node in ("features", "imu", "filter"):
        bench.wait_for(lambda node=node: bench.statuses(node))
        names = bench.call(ListParameters, f"/pfslam/{node}/list_parameters", ListParameters.Request()).result.names
        ours = [name for name in names if name not in ("use_sim_time", "start_type_description_service")]
        described = bench.call(
            DescribeParameters, f"/pfslam/{node}/describe_parameters", DescribeParameters.Request(names=ours)
        )
        assert len(ours) >= 5 and all(descriptor.description for descriptor in described.descriptors)
    got = bench.call(GetParameters, "/pfslam/filter/get_parameters", GetParameters.Request(names=["particles", "seed"]))
    assert [value.integer_value for value in got.values] == [5, 7]
    bench.wait_for(lambda: "'/mavros/imu/dat'; there is /mavros/imu/data" in bench.statuses("imu")[-1].message)


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("filter", {"particles": 0}, "'particles' must be a whole number from 1"),
        ("imu", {"odometry_rate": "fast"}, "'odometry_rate'"),
        ("imu", {"imu_topic": "no spaces"}, "not a valid topic name"),
        ("feature", {"calibration": "absent.yaml"}, "absent.yaml"),
        ("player", {"bag": "absent.bag"}, "absent.bag does not exist"),
    ],
)
def test_a_bad_parameter_ends_the_node_with_one_line(bench, name, parameters, cause):
    assert bench.start(name, **parameters).wait(300) == 1
    (line,) = bench.log(name).splitlines()
    assert cause in line


@pytest.mark.slow
def test_replay_takes_a_euroc_folder_through_the_nodes(short_bag, tmp_path):
    folder = write_euroc(tmp_path / "flight: 'ü'", open_recording(short_bag, Settings()))
    options = ["--out", tmp_path / "out", "--reference", short_bag / "groundtruth.tum", "--rate", "100"]
    process = subprocess.run(
        [sys.executable, "-m", "pfslam_ros", "replay", folder, *options], capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["errors"]["rmse_m"] < 0.3 and summary["counts"]["imu_lost"] == 0
    assert "position error" in process.stdout and "report.html" in process.stdout
    assert all("[INFO]" in line for line in process.stderr.splitlines()), process.stderr


@pytest.mark.parametrize("preset", ["unscented", "homography"])
@pytest.mark.slow
def test_the_papers_presets_run_in_the_nodes(preset, wall_bag, tmp_path):
    """One takes wheel odometry and SIFT through the topics; the other the IMU's orientation and the stored start."""
    pfslam, flight = [sys.executable, "-m", "pfslam_ros"], wall_bag
    if preset == "homography":
        flight = tmp_path / "flight"
        subprocess.run([*pfslam, "simulate", "paper-loops", "--out", flight, "--duration", "5"], check=True)
    subprocess.run([*pfslam, "replay", flight, "--out", tmp_path, "--preset", preset, "--rate", "100"], check=True)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["errors"]["rmse_m"] < 0.03 * summary["flight"]["path_length_m"]
    assert summary["counts"]["resamplings"] > 0 and summary["counts"]["poses"] >= 8
