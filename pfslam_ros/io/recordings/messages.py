"""Reading ROS messages by their fields, so that those from a bag and those from rclpy are treated alike."""

import math
from typing import Any

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import RADIAL_TANGENTIAL, Camera
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import ImuSample, MotionSample, WheelSample
from pfslam_ros.io.calibration.files import make_camera
from pfslam_ros.io.recordings import sensor_combined

BASE_FRAME = "base_link"
UNSTAMPED = "The stamps on {} are zero, so arrival times are used."


def stamp_of(message: Any) -> int:
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


def frame_of(message: Any) -> str:
    return frame_name(message.header.frame_id)


def motion_sample(message: Any) -> MotionSample:
    """From an Imu, a SensorCombined or an Odometry message. Of Odometry only the twist is read."""
    if sensor_combined.is_sensor_combined(message):
        return sensor_combined.imu_sample(message)
    if hasattr(message, "twist"):
        return WheelSample(stamp_of(message), message.twist.twist.linear.x, message.twist.twist.angular.z)
    q = message.orientation
    # A covariance of -1 says that there is none; many drivers leave the default quaternion instead.
    given = message.orientation_covariance[0] >= 0 and 0.9 < math.hypot(q.x, q.y, q.z, q.w) < 1.1 and q.w != 1
    orientation = np.array([q.x, q.y, q.z, q.w]) if given else None
    return ImuSample(stamp_of(message), xyz(message.angular_velocity), xyz(message.linear_acceleration), orientation)


def body_frame_of(message: Any) -> str:
    """The frame whose motion an Imu, a SensorCombined or an Odometry message reports."""
    if sensor_combined.is_sensor_combined(message):
        return BASE_FRAME
    return frame_name(message.child_frame_id) if hasattr(message, "twist") else frame_of(message)


def encoded_image(message: Any) -> EncodedImage:
    data = np.frombuffer(message.data, np.uint8)
    if hasattr(message, "format"):
        return EncodedImage(stamp_of(message), data)
    return EncodedImage(
        stamp_of(message),
        data,
        message.encoding,
        message.width,
        message.height,
        message.step,
        bool(message.is_bigendian),
    )


def camera_from_info(message: Any, topic: str, size_is_right: bool = True) -> Camera:
    k, d = (message.k, message.d) if hasattr(message, "k") else (message.K, message.D)  # capitals in ROS 1
    try:
        return make_camera(
            (message.width, message.height) if size_is_right else None,
            (k[0], k[4], k[2], k[5]),
            message.distortion_model,
            d,
        )
    except PfslamError as error:
        raise PfslamError(f"{topic}: {error}") from None


def camera_info_fields(camera: Camera) -> dict[str, Any]:
    """The fields of the CameraInfo message that describes the camera."""
    k = camera.matrix
    model, d = camera.lens, list(camera.distortion)
    if model == RADIAL_TANGENTIAL:
        model, d = ("rational_polynomial", d) if any(d[5:]) else ("plumb_bob", d[:5])
    matrices = {"k": k.ravel().tolist(), "r": np.eye(3).ravel().tolist(), "p": (k @ np.eye(3, 4)).ravel().tolist()}
    return {"height": camera.height, "width": camera.width, "distortion_model": model, "d": d, **matrices}


def frame_name(frame_id: str) -> str:
    return frame_id.lstrip("/")


def xyz(vector: Any) -> Array:
    return np.array([vector.x, vector.y, vector.z], float)
