"""Finding the camera and the IMU among a bag's topics, or among live ones."""

from collections.abc import Mapping
from dataclasses import dataclass

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.settings import Settings

IMAGE, COMPRESSED_IMAGE = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
CAMERA_INFO, IMU, TF = "sensor_msgs/msg/CameraInfo", "sensor_msgs/msg/Imu", "tf2_msgs/msg/TFMessage"
ODOMETRY, GNSS = "nav_msgs/msg/Odometry", "sensor_msgs/msg/NavSatFix"
SENSOR_COMBINED = "px4_msgs/msg/SensorCombined"


@dataclass(frozen=True)
class TopicRole:
    name: str
    setting: str
    types: tuple[str, ...]


IMAGE_ROLE = TopicRole("image", "image_topic", (IMAGE, COMPRESSED_IMAGE))
MASK_ROLE = TopicRole("mask", "mask_topic", (IMAGE, COMPRESSED_IMAGE))
IMU_ROLE = TopicRole("IMU", "imu_topic", (IMU, SENSOR_COMBINED))
CAMERA_INFO_ROLE = TopicRole("CameraInfo", "camera_info_topic", (CAMERA_INFO,))
ODOMETRY_ROLE = TopicRole("Odometry", "odometry_topic", (ODOMETRY,))
_EITHER_ROLE = TopicRole("IMU or Odometry", "imu_topic or odometry_topic", (IMU, SENSOR_COMBINED, ODOMETRY))
_PX4_ROLE = TopicRole("SensorCombined", "imu_topic", (SENSOR_COMBINED,))


def motion_role(settings: Settings) -> tuple[TopicRole, str]:
    """What drives the motion model, and the topic wanted for it. PX4's IMU may be asked for by its type."""
    if settings.motion == "wheels" or settings.odometry_topic:
        return ODOMETRY_ROLE, settings.odometry_topic
    if settings.imu_topic == SENSOR_COMBINED:
        return _PX4_ROLE, ""
    return IMU_ROLE if settings.motion == "imu" or settings.imu_topic else _EITHER_ROLE, settings.imu_topic


def choose_topic(role: TopicRole, wanted: str, types_by_topic: Mapping[str, str], image_topic: str = "") -> str:
    """The wanted topic if it is there, or else the one topic that can play the role. Never a guess among several."""
    offered = sorted(topic for topic, kind in types_by_topic.items() if kind in role.types)
    if wanted:
        named = [topic for name in (wanted, f"{wanted}/compressed") for topic in offered if _same(topic, name)]
        if not named:
            raise PfslamError(f"no {role.name} topic '{wanted}'; there is {', '.join(offered) or 'none of that type'}")
        return named[0]
    candidates = [topic for topic in offered if not _is_spare(topic, offered)]
    if role in (IMU_ROLE, _EITHER_ROLE):  # their types are listed in the order of preference
        by_type = ([topic for topic in candidates if types_by_topic[topic] == kind] for kind in role.types)
        candidates = next(filter(None, by_type), [])
    if role is CAMERA_INFO_ROLE:
        candidates = [topic for topic in candidates if _same(topic, camera_info_beside(image_topic))]
    if not candidates:
        beside = f" beside {image_topic}" if role is CAMERA_INFO_ROLE else ""
        raise PfslamError(
            f"no {role.name} topic{beside}" + (f"; set {role.setting} to use {offered[0]}" if offered else "")
        )
    if len(candidates) > 1:
        raise PfslamError(f"several {role.name} topics ({', '.join(candidates)}); set {role.setting} to one")
    return candidates[0]


def camera_info_beside(image_topic: str) -> str:
    return image_topic.removesuffix("/compressed").rpartition("/")[0] + "/camera_info"


def _same(first: str, second: str) -> bool:
    return first.lstrip("/") == second.lstrip("/")


def _is_spare(topic: str, offered: list[str]) -> bool:
    """Our own output, depth, or a second form of another topic: a compressed copy, or MAVROS's `data_raw`."""
    copy = any(topic.endswith(suffix) and topic.removesuffix(suffix) in offered for suffix in ("/compressed", "_raw"))
    return copy or topic.endswith(("/debug_image", "pfslam/odometry", "odometry/out", "/compressedDepth"))
