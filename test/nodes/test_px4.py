"""The nodes as PX4 meets them: its generated message types over DDS, with its QoS."""

import os
import subprocess
import sys
from dataclasses import replace
from importlib.metadata import distributions
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.io.recordings.messages import camera_info_fields
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg
from px4_support import IMU_TOPIC, KIND, px4_fields, write_px4_bag
from support import SHORT_FLIGHT

ODOMETRY_TOPIC = "/fmu/in/vehicle_visual_odometry"
HALF_TURN = Rotation.from_euler("x", 180, degrees=True)


@pytest.fixture
def px4(bench):
    """The message types, with the bench listening as PX4 does. Only a sourced ROS 2 may lack them."""
    from rclpy.qos import QoSProfile, ReliabilityPolicy

    if not find_spec("px4_msgs"):
        on_wheels = any(any(distributions(name=name)) for name in ("ros-rclpy", "ros-jazzy-rclpy"))
        (pytest.fail if on_wheels else pytest.skip)("needs px4_msgs; `make test` builds it beside the ROS 2 wheels")
    import px4_msgs.msg

    qos = QoSProfile(depth=2000, reliability=ReliabilityPolicy.BEST_EFFORT)
    bench.node.create_subscription(
        px4_msgs.msg.VehicleOdometry, ODOMETRY_TOPIC, bench.received[ODOMETRY_TOPIC].append, qos
    )
    return px4_msgs.msg


@pytest.fixture
def without_px4_msgs(tmp_path, monkeypatch):
    """Processes started from now on cannot import it."""
    (tmp_path / "px4_msgs.py").write_text("raise ModuleNotFoundError(\"No module named 'px4_msgs'\")")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)


def imu_publisher(bench, px4):
    from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

    qos = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    return bench.node.create_publisher(px4.SensorCombined, IMU_TOPIC, qos)


class Drone:
    """Publishes a flight, and waits for the nodes as it goes."""

    def __init__(self, bench, px4, recording):
        from sensor_msgs.msg import CameraInfo, CompressedImage, Imu

        from pfslam_ros.nodes import tf
        from pfslam_ros.nodes.messages.conversions import transform_message

        self._bench, self._px4, self._recording, self._arrivals = bench, px4, recording, recording.arrivals()
        self._imu = imu_publisher(bench, px4)
        self._images = bench.node.create_publisher(CompressedImage, recording.images.topic, 10)
        self._info = bench.node.create_publisher(CameraInfo, "/camera/camera_info", 10)
        bench.node.create_publisher(Imu, "/camera/imu", 10)
        tf.broadcaster(bench.node, static=True)([transform_message(0, "base_link", "camera", recording.T_imu_cam)])
        bench.connect(self._imu, self._images, self._info)

    def fly(self, until):
        """`until` is given each arrival time."""
        from sensor_msgs.msg import CameraInfo

        from pfslam_ros.nodes.messages.conversions import image_message

        for arrival_ns, reading in self._arrivals:
            if isinstance(reading, EncodedImage):
                message = image_message(reading, "camera")
                self._info.publish(CameraInfo(header=message.header, **camera_info_fields(self._recording.camera)))
                self._images.publish(message)
            else:
                fields = px4_fields(reading.stamp_ns, reading.gyro, reading.accel)
                self._imu.publish(self._px4.SensorCombined(**fields))
            self._bench.pace(arrival_ns)
            if until(arrival_ns):
                return


def column(messages, name):
    return np.array([getattr(message, name) for message in messages])


def test_a_flight_comes_back_in_px4s_frames_and_a_reset_is_counted(bench, px4):
    from std_srvs.srv import Trigger

    legs = (Leg(3), Leg(2.5, 4), Leg(4, 4, 100, 3), Leg(2, 0), Leg(5))
    recording, truth = simulate(replace(SHORT_FLIGHT, legs=legs), seed=1)
    for name in ("feature", "imu", "filter"):
        bench.start(name, px4=True, imu_topic=KIND)
    drone, sent, reset_ns = Drone(bench, px4, recording), bench.received[ODOMETRY_TOPIC], truth.stamps_ns[0] + 10**10
    drone.fly(lambda arrival_ns: arrival_ns >= reset_ns)
    bench.wait_for(lambda: sent and sent[-1].timestamp_sample * 1000 > reset_ns - 10**9)
    flown = list(sent)

    # PX4's frames are the simulator's turned half about x, with the heading and the origin of the first pose.
    stamps_ns = column(flown, "timestamp_sample") * 1000
    rows = np.searchsorted(truth.stamps_ns, stamps_ns - 1000)
    assert len(flown) > 30 and np.abs(truth.stamps_ns[rows] - stamps_ns).max() <= 1000
    R_down_frd = HALF_TURN * Rotation.from_quat(truth.quaternions) * HALF_TURN
    p_down = HALF_TURN.apply(truth.positions)
    R_local_down = Rotation.from_euler("z", -R_down_frd[rows[0]].as_euler("ZYX")[0])
    p_local = R_local_down.apply(p_down[rows] - p_down[rows[0]])
    step = float(np.diff(truth.stamps_ns).mean()) * 1e-9
    v_frd = R_down_frd[rows].inv().apply(np.gradient(p_down, step, axis=0)[rows])
    turn_rate_frd = (R_down_frd[rows].inv() * R_down_frd[rows + 1]).as_rotvec() / step
    assert p_local[-1, 0] > 10 and p_local[-1, 1] < -3 and p_local[-1, 2] < -1.5  # ahead, to the left and up

    settled = stamps_ns > reset_ns - 4 * 10**9  # the scale is known
    assert np.abs(column(flown, "position") - p_local).max() < 1.0
    attitudes = Rotation.from_quat(np.roll(column(flown, "q"), -1, axis=1))
    assert np.degrees((attitudes.inv() * R_local_down * R_down_frd[rows]).magnitude())[settled].max() < 2
    assert np.abs(column(flown, "velocity") - v_frd)[settled].max() < 0.4
    assert np.abs(column(flown, "angular_velocity") - turn_rate_frd).mean(axis=0).max() < 0.03
    assert {(one.pose_frame, one.velocity_frame, one.reset_counter) for one in flown} == {(2, 3, 0)}

    assert bench.call(Trigger, "/pfslam/reset", Trigger.Request()).success
    drone.fly(lambda _: sent[-1].reset_counter)
    bench.wait_for(lambda: sent[-1].reset_counter == 1)
    assert np.linalg.norm(next(one for one in sent if one.reset_counter).position) < 3


def test_variances_quality_and_a_counter_that_wraps(bench, px4):
    from pfslam_ros.estimation.navigator.events import Health
    from pfslam_ros.estimation.navigator.odometry import BaseState, Odometry
    from pfslam_ros.nodes.outputs.px4_output import Px4Output

    output, sent = Px4Output(bench.node), bench.received[ODOMETRY_TOPIC]
    on_its_side = Pose(Rotation.from_euler("xz", [90, 90], degrees=True).as_matrix(), np.zeros(3))
    state = BaseState(on_its_side, np.diag([1.0, 2, 3, 4, 5, 6]), np.zeros(3), np.zeros(3), np.diag(np.arange(7.0, 13)))
    for health, reset_count, quality, counter in ((Health.TRACKING, 255, 100, 255), (Health.COASTING, 257, 30, 1)):
        odometry = Odometry(1_700_000_000_123_456_789, state, health, reset_count)
        bench.wait_for(lambda one=odometry, k=counter: output.publish(one) or k in column(sent, "reset_counter"))
        assert sent[-1].quality == quality
    last = sent[-1]
    assert last.timestamp == last.timestamp_sample == 1_700_000_000_123_456
    assert [*last.position_variance, *last.orientation_variance, *last.velocity_variance] == list(range(1, 10))


def test_without_px4_msgs_the_nodes_say_what_to_build(bench, px4, without_px4_msgs):
    imu_publisher(bench, px4)
    imu, refusing = bench.start("imu"), bench.start("filter", px4=True)
    bench.wait_for(lambda: refusing.poll() is not None and "github.com/PX4/px4_msgs" in bench.log("imu"))
    assert (refusing.returncode, imu.poll()) == (1, None) and "Traceback" not in bench.log("filter")
    assert bench.log("filter").splitlines()[-1].startswith("pfslam: PX4's VehicleOdometry needs px4_msgs: build")


@pytest.mark.slow
def test_replay_takes_a_px4_bag_without_px4_msgs(tmp_path, without_px4_msgs):
    write_flight(tmp_path / "imu", *simulate(replace(SHORT_FLIGHT, legs=(Leg(3),)), seed=1))
    bag = write_px4_bag(tmp_path / "imu", tmp_path / "px4")
    subprocess.run(
        [sys.executable, "-m", "pfslam_ros", "replay", bag, "--out", tmp_path / "out", "--rate", "100"], check=True
    )
    assert len((tmp_path / "out/trajectory.tum").read_text().splitlines()) > 3
