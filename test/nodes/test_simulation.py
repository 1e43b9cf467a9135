"""The simulator node and the pilot node as separate processes."""

import signal
import time

import numpy as np
from quadcopter import Quadcopter, read_world

from pfslam_ros.core.images import EncodedImage
from pfslam_ros.io.recordings.messages import stamp_of
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.gazebo import bridge
from pfslam_ros.tools.gazebo.follower import Command, PathFollower
from pfslam_ros.tools.sim.choice import FlightChoice


def test_the_simulator_publishes_the_chosen_flight_and_no_truth(bench):
    from sensor_msgs.msg import CompressedImage, Imu
    from tf2_msgs.msg import TFMessage

    for kind, topic in ((CompressedImage, "/down/image"), (Imu, "/imu/data"), (TFMessage, "/tf_static")):
        bench.listen(kind, topic)
    bench.hold_up_the_player()
    simulator = bench.start("simulator", duration=0.5, world_seed=2, image_topic="down/image")
    readings = [reading for _, reading in FlightChoice(duration=0.5, world_seed=2).fly()[0].arrivals()]
    images = [reading for reading in readings if isinstance(reading, EncodedImage)]
    heard = bench.received
    bench.wait_for(lambda: heard["/down/image"])
    published = {name for name, _ in bench.node.get_publisher_names_and_types_by_node("player", "/pfslam")}
    bench.wait_for(lambda: len(heard["/down/image"]) + len(heard["/imu/data"]) == len(readings))

    assert [(stamp_of(m), bytes(m.data)) for m in heard["/down/image"]] == [
        (image.stamp_ns, image.data.tobytes()) for image in images
    ]
    assert published - {"/rosout", "/parameter_events", "/diagnostics"} == {
        *("/down/image", "/down/camera_info", "/imu/data", "/tf_static", "/clock", "/pfslam/catch_up")
    }
    simulator.send_signal(signal.SIGINT)
    assert simulator.wait(300) == 0


def test_the_pilot_waits_for_the_slam_nodes_then_flies_and_records(bench, tmp_path):
    from geometry_msgs.msg import Twist
    from sensor_msgs.msg import Image, Imu, PointCloud2
    from tf2_msgs.msg import TFMessage

    from pfslam_ros.nodes.messages.conversions import transform_message

    vehicle, follower = Quadcopter(read_world()), PathFollower()
    poses = bench.node.create_publisher(TFMessage, bridge.TRUE_POSE_TOPIC, 10)
    for kind, topic in ((Twist, bridge.COMMAND_TOPIC), (Image, bridge.IMAGE_TOPIC), (Imu, "/my/imu")):
        bench.listen(kind, topic)
    commands = bench.received[bridge.COMMAND_TOPIC]
    pilot = bench.start("pilot", imu_topic="my/imu", out=str(tmp_path / "out"))

    def send_pose(seconds):
        edge = transform_message(round(seconds * 1e9), "world", "base_link", vehicle.T_world_base)
        poses.publish(TFMessage(transforms=[edge]))

    def stand_until(seconds, message):
        bench.wait_for(lambda: send_pose(seconds) or message in [status.message for status in bench.statuses("pilot")])

    stand_until(500, "waiting for the SLAM nodes on /pfslam/preintegrated")
    bench.listen(PointCloud2, "/pfslam/preintegrated")
    stand_until(100, "standing")  # time has gone back, as after a reset
    assert not commands

    for t in np.arange(follower.lift_off + 0.01, 30, 0.1):
        send_pose(100 + t)
        deadline = time.monotonic() + 300
        while not commands:
            assert time.monotonic() < deadline, bench.log("pilot")
            bench.spin(0.001)
        twist = commands.pop()
        vehicle.advance(Command(np.array([twist.linear.x, twist.linear.y, twist.linear.z]), twist.angular.z), 0.1)
    assert np.linalg.norm(vehicle.T_world_base.p - follower.position(t + 0.1)) < 1
    assert vehicle.T_world_base.R[1, 0] > 0.5  # the nose has turned into the first loop

    pilot.send_signal(signal.SIGINT)
    assert pilot.wait(300) == 0
    truth = Trajectory.read_tum(tmp_path / "out/gazebo_truth.tum")
    assert (truth.stamps_ns[0], truth.stamps_ns[-1]) == (100 * 10**9, round((100 + t) * 1e9))
    assert np.linalg.norm(truth.positions[-1] - follower.position(t)) < 1
