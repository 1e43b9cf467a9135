"""The nodes with real vehicles' topics, an autopilot, and users' mistakes."""

import json
import signal
from dataclasses import replace

import cv2
import numpy as np
import pytest

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, from_quaternion
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import RangeSample
from pfslam_ros.io.recordings.messages import stamp_of
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg
from support import GIMBAL_FLIGHT, SHORT_FLIGHT
from vehicle import MAVROS, Vehicle

pytestmark = pytest.mark.slow


def xyz(vector):
    return np.array([vector.x, vector.y, vector.z])


def play(bench, bag, out, **settings):
    for name in ("feature", "imu", "filter"):
        bench.start(name, use_sim_time=True, out=str(out), **settings)
    bench.play_through(bag)
    bench.end()
    return json.loads((out / "summary.json").read_text())


def test_a_dji_bag_with_its_gimbal_height_and_gnss(bench, dji_bag, tmp_path):
    summary = play(bench, dji_bag, tmp_path, rig="m100", reference=str(dji_bag.with_name("groundtruth.tum")))
    assert summary["errors"]["rmse_m"] < 0.5 and summary["flight"]["time_offset_s"] == pytest.approx(-0.08, abs=0.02)
    assert min(summary["counts"][f"{name}_samples"] for name in ("gimbal", "height")) > 400
    assert summary["errors_gnss"]["rmse_m"] < 0.6 and (tmp_path / "trajectory.geojson").exists()


def test_a_gimbal_on_tf_and_mavros_fed_east_while_facing_north(bench, tmp_path):
    from nav_msgs.msg import Odometry

    from pfslam_ros.nodes import tf
    from pfslam_ros.nodes.messages.conversions import transform_message

    recording, truth = simulate(replace(GIMBAL_FLIGHT, legs=(Leg(3), Leg(5, 4))), seed=1)
    write_flight(tmp_path / "bag", replace(recording, imu=replace(recording.imu, frame="imu")), truth)
    T_base_imu = Pose(exp(np.array([0, 0, -np.pi / 2])), np.zeros(3))  # the IMU's x, along the flight, points right
    tf.broadcaster(bench.node, static=True)([transform_message(0, "airframe", "imu", T_base_imu)])
    bench.listen(Odometry, "/mavros/odometry/out")
    summary = play(bench, tmp_path / "bag", tmp_path, mavros=True, base_frame="airframe")
    sent = bench.received["/mavros/odometry/out"]
    last, seconds = sent[-1], np.diff([stamp_of(message) for message in sent]) * 1e-9
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link") and 30 < 1 / seconds.mean() <= 50.5
    q = last.pose.pose.orientation
    assert from_quaternion(np.array([q.x, q.y, q.z, q.w]))[:, 0] == pytest.approx([0, 1, 0], abs=0.1)
    assert xyz(last.pose.pose.position) == pytest.approx([20, 0, 0], abs=1.0)
    assert xyz(last.twist.twist.linear) == pytest.approx([0, -4, 0], abs=0.4)
    assert min(np.linalg.eigvalsh(np.reshape(part.covariance, (6, 6))).min() for part in (last.pose, last.twist)) > 0
    assert min(summary["counts"][f"{name}_samples"] for name in ("gimbal", "height", "range")) > 200


def test_a_rangefinder_that_reads_too_far_is_dropped_and_reported(bench, tmp_path):
    recording, truth = simulate(replace(SHORT_FLIGHT, rangefinder=True), seed=1)
    arrivals = [
        (ns, replace(one, metres=1.8 * one.metres) if isinstance(one, RangeSample) else one)
        for ns, one in recording.arrivals()
    ]
    write_flight(tmp_path / "bag", replace(recording, stream=lambda: iter(arrivals)), truth)
    play(bench, tmp_path / "bag", tmp_path)
    assert any("range sensor keeps disagreeing" in status.message for status in bench.statuses("filter"))


def test_mistakes_are_named_live_and_a_loop_clears_the_path(bench, short_bag, tmp_path):
    """Acceleration in g, a camera on boot time, and a CameraInfo of twice the size."""
    from nav_msgs.msg import Path

    recording, truth = simulate(replace(SHORT_FLIGHT, legs=(Leg(3), Leg(3, 4))), seed=1)
    arrivals = [
        (
            ns,
            replace(one, stamp_ns=one.stamp_ns % 10**12)
            if isinstance(one, EncodedImage)
            else replace(one, accel=one.accel / 9.81),
        )
        for ns, one in recording.arrivals()
    ]
    write_flight(tmp_path / "bag", replace(recording, stream=lambda: iter(arrivals)), truth)
    (tmp_path / "lens.yaml").write_text(
        "resolution: [800, 600]\nintrinsics: [480, 481, 402.5, 296.5]\ndistortion_coefficients: [-0.1, 0.02]"
    )
    bench.listen(Path, "/pfslam/path")
    bench.start("feature", calibration=str(tmp_path / "lens.yaml"))
    bench.start("filter")
    for said, mending in (("accel_unit=g", {}), ("camera's clock read", {"accel_unit": "g"})):
        bench.start("imu", **mending)
        bench.play_through(tmp_path / "bag", rate=1.5)  # a finding counts after three seconds by the wall clock
        assert any(said in status.message for status in bench.statuses("imu"))
        if not mending:
            bench.end("imu")
            bench.received["/diagnostics"].clear()
    assert any("rescaled" in status.message for status in bench.statuses("features"))
    first = len(bench.received["/pfslam/path"][-1].poses)
    bench.received["/pfslam/path"].clear()
    bench.play(tmp_path / "bag")
    bench.wait_for(lambda: bench.received["/pfslam/path"], at_once=True)
    assert len(bench.received["/pfslam/path"][0].poses) < 20 < first


def test_the_suite_carries_on_when_the_feature_node_is_killed_and_started_again(bench):
    """test_contract_nodes.py kills the other two."""
    recording, _ = simulate(replace(SHORT_FLIGHT, legs=(Leg(2), Leg(3, 2, 40), Leg(4, 3, -40))), seed=1)
    vehicle, sent = Vehicle(bench, recording), bench.received[MAVROS]
    vehicle.fly_until(5)
    bench.signal("feature", signal.SIGKILL)
    vehicle.fly_until(7)
    vehicle.start("feature")
    vehicle.fly_until(9)
    assert stamp_of(sent[-1]) > vehicle.first_ns + 8.9e9 and bench.statuses("filter")[-1].message == "tracking"
    assert bench.counter("filter", "reset_count") == bench.counter("filter", "restarts") == 0


def test_1080p_at_30_hz_loses_no_imu_sample_and_reaches_the_end(bench, tmp_path):
    from geometry_msgs.msg import PoseWithCovarianceStamped

    camera = replace(SHORT_FLIGHT.camera.resized(384, 216), fy=230.0)
    recording, truth = simulate(
        replace(SHORT_FLIGHT, legs=(Leg(3), Leg(3, 3)), camera=camera, camera_rate=30.0, imu_rate=400.0), seed=1
    )

    def enlarged():
        for ns, one in recording.arrivals():
            is_image = isinstance(one, EncodedImage)
            yield (
                ns,
                replace(one, data=cv2.imencode(".jpg", cv2.resize(one.grey(), (1920, 1080)))[1].ravel())
                if is_image
                else one,
            )

    write_flight(tmp_path / "bag", replace(recording, stream=enlarged, camera=camera.resized(1920, 1080)), truth)
    for name in ("feature", "imu", "filter"):
        bench.start(name)
    bench.listen(PoseWithCovarianceStamped, "/pfslam/pose")
    bench.play_through(tmp_path / "bag")
    poses = bench.received["/pfslam/pose"]
    assert (bench.counter("imu", "imu_samples"), bench.counter("features", "images")) == (2400, 180)
    assert len(poses) > 15 and truth.stamps_ns[-1] - stamp_of(poses[-1]) < 0.7e9
