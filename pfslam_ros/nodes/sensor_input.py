"""Subscribing to a sensor whose topic, type and reliability are known only once it publishes."""

import time
from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import Vector3Stamped
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, CompressedImage, FluidPressure, Image, Imu, Range
from std_msgs.msg import Float32, Float64
from tf2_msgs.msg import TFMessage

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.finding import Finding
from pfslam_ros.io.recordings import aids, topics
from pfslam_ros.io.recordings.messages import UNSTAMPED, stamp_of
from pfslam_ros.io.recordings.sensor_combined import is_sensor_combined
from pfslam_ros.nodes.base import PfslamNode
from pfslam_ros.nodes.messages import px4

_CLASSES = {
    topics.IMAGE: Image,
    topics.COMPRESSED_IMAGE: CompressedImage,
    topics.IMU: Imu,
    topics.ODOMETRY: Odometry,
    topics.CAMERA_INFO: CameraInfo,
    topics.TF: TFMessage,
    aids.GIMBAL_ANGLES: Vector3Stamped,
    aids.FLOAT32: Float32,
    aids.FLOAT64: Float64,
    aids.PRESSURE: FluidPressure,
    aids.RANGE: Range,
}
_LOOK_SECONDS = 0.05
_SILENT_SECONDS = 2.0


class SensorInput:
    """It matches its publishers' reliability.

    A reliable subscriber hears nothing from a best-effort publisher. A best-effort one hears both, but loses
    most large images on Fast DDS's default transports.
    """

    def __init__(
        self,
        node: PfslamNode,
        role: topics.TopicRole,
        wanted: str,
        depth: int,
        callback: Callable[[Any], None],
        beside: "SensorInput | None" = None,
    ) -> None:
        self._node, self._role, self._depth, self._callback, self._beside = node, role, depth, callback, beside
        try:
            self._wanted = wanted and node.resolve_topic_name(wanted if wanted[0] in "/~" else f"/{wanted}")
        except RuntimeError:
            raise PfslamError(f"{role.setting} '{wanted}' is not a valid topic name") from None
        self._subscription: Any = None
        self._subscribed_as: tuple[str, type, bool] | None = None
        self._not_found = f"looking for the {role.name} topic"
        self._heard_at = -float("inf")
        self.topic = ""
        self.findings: list[Finding] = []
        node.every(_LOOK_SECONDS * (10 if role in aids.ROLES else 1), self._look)

    def problem(self) -> str:
        """Why nothing arrives; empty while something does."""
        if time.monotonic() - self._heard_at < _SILENT_SECONDS:
            return ""
        return self._not_found or f"nothing arrives on {self.topic}"

    def _look(self) -> None:
        if time.monotonic() - self._heard_at < _SILENT_SECONDS:
            return
        published = {
            topic: kinds[0]
            for topic, kinds in self._node.get_topic_names_and_types()
            if kinds[0] in self._role.types and self._node.count_publishers(topic)
        }
        if self._beside and not self._beside.topic:
            return
        try:
            # Once chosen, a topic is kept: another camera is no substitute for one that has fallen silent.
            image_topic = self._beside.topic if self._beside else ""
            wanted = self.topic or self._wanted
            if self._role in aids.ROLES and not (wanted := wanted or aids.find_aid(self._role, "", published)):
                return
            topic = topics.choose_topic(self._role, wanted, published, image_topic)
            kind = _CLASSES.get(published[topic]) or px4.message_class("SensorCombined")
        except PfslamError as error:
            self._not_found = str(error)
            return
        offers = [info.qos_profile.reliability for info in self._node.get_publishers_info_by_topic(topic)]
        self._not_found = ""
        self._subscribe(topic, kind, all(offer == ReliabilityPolicy.RELIABLE for offer in offers))

    def _subscribe(self, topic: str, kind: type, reliable: bool) -> None:
        if self._subscribed_as == (topic, kind, reliable):
            return
        if self._subscription:
            self._node.destroy_subscription(self._subscription)
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        qos = QoSProfile(depth=self._depth, reliability=reliability)
        self._subscription = self._node.create_subscription(kind, topic, self._receive, qos)
        self.topic, self._subscribed_as = topic, (topic, kind, reliable)

    def _receive(self, message: Any) -> None:
        self._heard_at = time.monotonic()
        if hasattr(message, "header") and not stamp_of(message) and self._role is not topics.CAMERA_INFO_ROLE:
            message.header.stamp = self._node.get_clock().now().to_msg()
            self.findings = [Finding("stamps", UNSTAMPED.format(self.topic))]
        elif is_sensor_combined(message) and not message.timestamp:
            message.timestamp = self._node.get_clock().now().nanoseconds // 1000
            self.findings = [Finding("stamps", UNSTAMPED.format(self.topic))]
        self._callback(message)
