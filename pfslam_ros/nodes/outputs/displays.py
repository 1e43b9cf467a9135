"""The filter node's outputs for RViz. Each is computed only while someone subscribes."""

from collections import deque

import numpy as np
from geometry_msgs.msg import PoseArray, PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.navigator.events import FrameResult
from pfslam_ros.estimation.navigator.navigator import Navigator
from pfslam_ros.estimation.state.landmarks import MAP_POINT, latest_of_each
from pfslam_ros.nodes.messages.clouds import landmarks_to_cloud
from pfslam_ros.nodes.messages.conversions import header, pose_message, vector

_PERIOD_NS = 500_000_000
_MOST_PATH_POSES = 1000
_MOST_LANDMARK_FRAMES = 3000  # the most frames whose finished landmarks are shown
_MOST_MARKERS = 100  # also limits the particles shown
_SIGMAS = 3
_LEAST_MARKER_SIZE = 0.02


class Displays:
    def __init__(self, node: Node, map_frame: str) -> None:
        self._frame = map_frame
        self._path_publisher = node.create_publisher(Path, "path", 1)
        self._particle_publisher = node.create_publisher(PoseArray, "particles", 1)
        self._landmark_publisher = node.create_publisher(PointCloud2, "landmarks", 1)
        self._marker_publisher = node.create_publisher(MarkerArray, "markers", 1)
        self.clear()

    def clear(self) -> None:
        self._path: list[tuple[int, Pose]] = []
        self._path_spacing_ns = 100_000_000
        self._landmarks: deque[bytes] = deque(maxlen=_MOST_LANDMARK_FRAMES)
        self._last_shown_ns = 0

    def update(self, result: FrameResult, navigator: Navigator, shown: bool) -> None:
        stamp_ns, T_imu_base = result.imu_ns, navigator.T_imu_base
        if result.estimate:
            self._extend_path(stamp_ns, result.estimate.T_world_imu @ T_imu_base)
        if len(result.finished_landmarks):
            self._landmarks.append(result.finished_landmarks.tobytes())
        if not shown:
            return
        if self._particle_publisher.get_subscription_count():
            poses = [
                pose_message(particle.T_world_imu @ T_imu_base)
                for particle in navigator.filter.particles(_MOST_MARKERS)
            ]
            self._particle_publisher.publish(PoseArray(header=header(stamp_ns, self._frame), poses=poses))
        if abs(stamp_ns - self._last_shown_ns) < _PERIOD_NS:
            return
        self._last_shown_ns = stamp_ns
        if self._path_publisher.get_subscription_count():
            poses = [PoseStamped(header=header(ns, self._frame), pose=pose_message(pose)) for ns, pose in self._path]
            self._path_publisher.publish(Path(header=header(stamp_ns, self._frame), poses=poses))
        if self._landmark_publisher.get_subscription_count():
            finished = np.frombuffer(b"".join(self._landmarks), MAP_POINT)
            points = latest_of_each(np.concatenate([finished, navigator.landmarks()]))
            self._landmark_publisher.publish(landmarks_to_cloud(points, stamp_ns, self._frame))
        if self._marker_publisher.get_subscription_count():
            markers = [
                self._ellipsoid(stamp_ns, point) for point in latest_of_each(navigator.landmarks())[-_MOST_MARKERS:]
            ]
            wipe = Marker(header=header(stamp_ns, self._frame), action=Marker.DELETEALL)
            self._marker_publisher.publish(MarkerArray(markers=[wipe, *markers]))

    def _extend_path(self, stamp_ns: int, T_map_base: Pose) -> None:
        if not self._path or abs(stamp_ns - self._path[-1][0]) >= self._path_spacing_ns:
            self._path.append((stamp_ns, T_map_base))
        if len(self._path) > _MOST_PATH_POSES:
            self._path, self._path_spacing_ns = self._path[::2], 2 * self._path_spacing_ns

    def _ellipsoid(self, stamp_ns: int, point: np.void) -> Marker:
        variances, axes = np.linalg.eigh(point["covariance"])
        return Marker(
            header=header(stamp_ns, self._frame),
            ns="landmark_uncertainty",
            id=int(point["id"]) % 2**31,
            type=Marker.SPHERE,
            pose=pose_message(Pose(axes * np.sign(np.linalg.det(axes)), point["position"])),
            scale=vector(np.maximum(2 * _SIGMAS * np.sqrt(np.abs(variances)), _LEAST_MARKER_SIZE)),
            color=ColorRGBA(r=1.0, g=0.6, b=0.1, a=0.5),
        )
