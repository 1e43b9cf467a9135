"""Publishing a recording's gimbal, height, range and GNSS in forms that the nodes find by themselves."""

from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import Vector3Stamped
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix, NavSatStatus, Range
from std_msgs.msg import Float64

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import frames_along
from pfslam_ros.core.samples import AidSample, GimbalSample, HeightSample, RangeSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings.aids import gimbal_degrees
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.nodes import tf
from pfslam_ros.nodes.messages.conversions import header, transform_message, vector

_DEPTH = 100
_RANGE_FRAME = "played_rangefinder"


class PlayedAids:
    def __init__(self, node: Node, recording: Recording, settings: Settings, imu_frame: str, camera_frame: str) -> None:
        self._frames, self._p_imu_cam = (imu_frame, camera_frame), recording.T_imu_cam.p
        found = recording.found
        self._send_transforms: Any = tf.broadcaster(node) if {"gimbal", "range"} & set(found) else None
        self.gimbal_is_on_tf = found.get("gimbal", "").endswith("/tf")
        # A topic that the settings name is the one that the IMU node listens to.
        if "gimbal" in found and not self.gimbal_is_on_tf:
            self._angles = node.create_publisher(Vector3Stamped, found["gimbal"], _DEPTH)
        self._heights: Any = (
            node.create_publisher(Float64, settings.height_topic or "played/rel_alt", _DEPTH)
            if "height" in found
            else None
        )
        self._ranges: Any = (
            node.create_publisher(Range, settings.range_topic or "played/range", _DEPTH) if "range" in found else None
        )
        self._fixes = recording.gnss_fixes() if settings.use_gnss else deque()
        if self._fixes:
            self._gnss = node.create_publisher(
                NavSatFix, "/" + (settings.gnss_topic or "played/fix").lstrip("/"), _DEPTH
            )

    def publish_fixes_until(self, stamp_ns: int) -> None:
        while self._fixes and self._fixes[0].stamp_ns <= stamp_ns:
            fix = self._fixes.popleft()
            message = NavSatFix(header=header(fix.stamp_ns, ""), status=NavSatStatus(status=NavSatStatus.STATUS_FIX))
            message.latitude, message.longitude, message.altitude = fix.latitude, fix.longitude, fix.altitude
            message.position_covariance = fix.sigma**2 * np.eye(3).ravel()
            message.position_covariance_type = NavSatFix.COVARIANCE_TYPE_DIAGONAL_KNOWN
            self._gnss.publish(message)

    def publish(self, sample: AidSample) -> None:
        if isinstance(sample, HeightSample):
            self._heights.publish(Float64(data=float(sample.metres)))
        elif isinstance(sample, RangeSample):
            if sample.beam_imu is not None:
                T_imu_sensor = Pose(np.roll(frames_along(sample.beam_imu[None])[0], 1, axis=1), np.zeros(3))
                self._send_transforms([transform_message(sample.stamp_ns, self._frames[0], _RANGE_FRAME, T_imu_sensor)])
            self._ranges.publish(
                Range(header=header(sample.stamp_ns, _RANGE_FRAME), range=float(sample.metres), max_range=1e4)
            )
        else:
            self._publish_gimbal(sample)

    def _publish_gimbal(self, sample: GimbalSample) -> None:
        if sample.absolute:
            degrees = vector(gimbal_degrees(sample.R_parent_cam))
            self._angles.publish(Vector3Stamped(header=header(sample.stamp_ns, "ground_NED"), vector=degrees))
        else:
            self._send_transforms(
                [transform_message(sample.stamp_ns, *self._frames, Pose(sample.R_parent_cam, self._p_imu_cam))]
            )
