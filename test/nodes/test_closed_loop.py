"""A short flight on the odometry of the real nodes. Simulated time waits for them, so a slow machine flies alike."""

import numpy as np
import pytest

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import from_quaternion
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.io.recordings.messages import camera_info_fields, stamp_of
from pfslam_ros.tools.sim.closed_loop.flight import ClosedLoopFlight, Conditions
from pfslam_ros.tools.sim.closed_loop.mission import Plan
from pfslam_ros.tools.sim.closed_loop.scoring import score
from pfslam_ros.tools.sim.closed_loop.stream import StreamSample

pytestmark = pytest.mark.slow
PLAN = Plan(waypoints=((12.0, 5.0),), height=5.0, speed=4.0, hover_seconds=4.0, blind_after=1.0, blind_seconds=2.0)


def stream_sample(message):
    def values(part, names="xyz"):
        return np.array([getattr(part, name) for name in names])

    pose = message.pose.pose
    T_odom_base = Pose(from_quaternion(values(pose.orientation, "xyzw")), values(pose.position))
    sigma = np.sqrt(message.pose.covariance[[0, 7, 14]])
    return StreamSample(stamp_of(message), T_odom_base, values(message.twist.twist.linear), sigma)


def test_it_takes_off_hovers_flies_blind_and_lands_on_the_nodes_odometry(bench):
    from nav_msgs.msg import Odometry
    from sensor_msgs.msg import CameraInfo, Image, Imu

    from pfslam_ros.nodes import tf
    from pfslam_ros.nodes.messages.conversions import image_message, motion_message, transform_message

    for name in ("feature", "imu", "filter"):
        bench.start(name, refine=False)
    flight, node = ClosedLoopFlight(Conditions(PLAN), seed=1), bench.node
    recording = flight.recording
    imu = node.create_publisher(Imu, recording.imu.topic, 2000)
    images = node.create_publisher(Image, recording.images.topic, 10)
    infos = node.create_publisher(CameraInfo, "/camera/camera_info", 10)
    extrinsics = transform_message(0, recording.imu.frame, recording.images.frame, recording.T_imu_cam)
    tf.broadcaster(node, static=True)([extrinsics])
    bench.listen(Odometry, "/pfslam/odometry")
    bench.connect(imu, images, infos)

    for now_ns, reading in recording.arrivals():
        if isinstance(reading, ImuSample):
            imu.publish(motion_message(reading, recording.imu.frame))
        else:
            message = image_message(reading, recording.images.frame)
            infos.publish(CameraInfo(header=message.header, **camera_info_fields(recording.camera)))
            images.publish(message)
        bench.pace(now_ns)
        while bench.received["/pfslam/odometry"]:  # the flight keeps each back for its delay, in simulated time
            flight.publish(stream_sample(bench.received["/pfslam/odometry"].pop(0)))

    figures = score(flight)
    assert figures.outcome == "landed" and figures.path_m > 30 and any(state.blind for state in flight.truth)
    assert figures.hover_m < 0.3 and figures.landing_m < 1.0 and figures.excess_m < 0.3 and figures.silence_s < 0.1
    assert not any("Traceback" in bench.log(name) for name in bench.processes)
