"""The sensors' nodes choose their topics by what comes on them."""

from dataclasses import replace
from fractions import Fraction
from itertools import count

import av
import numpy as np
import pytest

from pfslam_ros.core.samples import ImuSample
from pfslam_ros.io.recordings.messages import camera_info_fields
from support import SMALL_CAMERA


def said(bench, node, *words):
    return any(all(word in status.message for word in words) for status in bench.statuses(node))


@pytest.mark.slow
def test_a_split_imu_beats_a_slow_one_and_a_stuck_rangefinder_among_silent_ones_is_reported(bench):
    from sensor_msgs.msg import Imu, Range

    from pfslam_ros.nodes.messages.conversions import motion_message

    imus = {name: bench.node.create_publisher(Imu, f"/d435/{name}", 100) for name in ("gyro", "accel", "slow")}
    lidar, _ = (bench.node.create_publisher(Range, name, 10) for name in ("/lidar", "/sonar"))
    rng, ticks = np.random.default_rng(0), count(1000)

    def sent_and_understood():
        for k in (next(ticks) for _ in range(10)):
            sample = ImuSample(k * 5_000_000, rng.normal(0, 0.01, 3), rng.normal([0, 0, 9.8], 0.1))
            imus["gyro"].publish(motion_message(replace(sample, accel=np.zeros(3)), "imu"))
            imus["accel"].publish(motion_message(replace(sample, gyro=np.zeros(3)), "imu"))
        imus["slow"].publish(motion_message(sample, "imu"))
        lidar.publish(Range(range=16.0, max_range=1000.0))
        return said(bench, "imu", "/lidar is not used", "stuck") and bench.counter("imu", "imu_samples") > 1000

    bench.start("imu")
    bench.wait_for(sent_and_understood)
    assert imus["accel"].get_subscription_count() and not imus["slow"].get_subscription_count()
    assert not bench.counter("imu", "range_samples") and not said(bench, "imu", "gravity")


def test_video_is_tracked_and_depth_is_passed_over(bench):
    from sensor_msgs.msg import CameraInfo, CompressedImage, Image

    from pfslam_ros.nodes.messages.conversions import header

    video = bench.node.create_publisher(CompressedImage, "/cam/video", 10)
    depth = bench.node.create_publisher(Image, "/cam/distances", 10)
    info = bench.node.create_publisher(CameraInfo, "/cam/camera_info", 10)
    encoder, ticks = av.CodecContext.create("libx264", "w"), count(1)
    encoder.width, encoder.height, encoder.pix_fmt, encoder.time_base = 400, 300, "yuv420p", Fraction(1, 10)
    encoder.options = {"tune": "zerolatency", "preset": "ultrafast", "g": "5"}
    ground = np.random.default_rng(0).integers(0, 255, (30, 40), np.uint8).repeat(10, 0).repeat(10, 1)

    def sent_and_tracked():
        head = header((k := next(ticks)) * 10**8, "cam")
        for packet in encoder.encode(av.VideoFrame.from_ndarray(np.roll(ground, k, 1), "gray")):
            video.publish(CompressedImage(header=head, format="h264", data=bytes(packet)))
        depth.publish(Image(header=head, encoding="32FC1"))
        info.publish(CameraInfo(**camera_info_fields(SMALL_CAMERA)))
        return said(bench, "features", "tracking /cam/video") and bench.counter("features", "features") > 50

    bench.start("feature")
    bench.wait_for(sent_and_tracked)


def test_a_known_vehicles_topics_get_the_subscribers_that_ros1_bridge_waits_for(bench):
    bench.start("imu", rig="m100")
    names = "imu", "gimbal_angle", "height_above_takeoff"
    bench.wait_for(lambda: all(bench.node.count_subscribers(f"/dji_sdk/{name}") for name in names))
