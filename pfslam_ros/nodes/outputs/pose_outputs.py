"""The filter node's outputs for other programs: pose, odometry and TF."""

from dataclasses import dataclass

from geometry_msgs.msg import PoseWithCovariance, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry as OdometryMessage
from rclpy.node import Node

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.navigator.odometry import BaseState, Odometry, base_state
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.nodes import tf
from pfslam_ros.nodes.messages.conversions import fill, time_message, transform_message
from pfslam_ros.nodes.outputs.px4_output import Px4Output


@dataclass(frozen=True)
class FrameNames:
    map: str
    odom: str
    base: str
    earth: str


class PoseOutputs:
    def __init__(self, node: Node, frames: FrameNames, publish_tf: bool, mavros: bool, px4: bool) -> None:
        self._frames = frames
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "pose", 50)
        self._odometry = node.create_publisher(OdometryMessage, "odometry", 50)
        self._to_mavros = node.create_publisher(OdometryMessage, "/mavros/odometry/out", 10) if mavros else None
        self._to_px4 = Px4Output(node) if px4 else None
        self._send_transforms = tf.broadcaster(node) if publish_tf else None
        self._pose_message, self._odometry_message = PoseWithCovarianceStamped(), OdometryMessage()
        self._pose_message.header.frame_id = frames.map
        self._map_to_odom = transform_message(0, frames.map, frames.odom, Pose.identity())
        self._odom_to_base = transform_message(0, frames.odom, frames.base, Pose.identity())

    def publish_pose(self, stamp_ns: int, estimate: Estimate, T_imu_base: Pose) -> None:
        message = self._pose_message
        message.header.stamp = time_message(stamp_ns)
        _fill_pose(message.pose, base_state(estimate, T_imu_base))
        self._pose.publish(message)

    def publish_odometry(self, odometry: Odometry, mavros_held: bool) -> None:
        message, state, stamp = self._odometry_message, odometry.state, time_message(odometry.stamp_ns)
        message.header.stamp = stamp
        message.header.frame_id, message.child_frame_id = self._frames.odom, self._frames.base
        _fill_pose(message.pose, state)
        linear, angular = message.twist.twist.linear, message.twist.twist.angular
        linear.x, linear.y, linear.z = state.velocity_base.tolist()
        angular.x, angular.y, angular.z = state.angular_velocity_base.tolist()
        message.twist.covariance = state.twist_covariance.ravel()
        self._odometry.publish(message)
        # With restart_when_lost off, a lost filter goes on giving poses. No autopilot gets those.
        if self._to_px4 and odometry.health.has_pose:
            self._to_px4.publish(odometry)
        if self._to_mavros and odometry.health.has_pose and not mavros_held:
            # MAVROS looks up the transforms to the autopilot's frames by these two names.
            message.header.frame_id, message.child_frame_id = "odom", "base_link"
            self._to_mavros.publish(message)
        if self._send_transforms:
            edges = [(self._map_to_odom, odometry.T_map_odom)] if odometry.T_map_odom else []
            edges.append((self._odom_to_base, state.T_world_base))
            for edge, T_parent_child in edges:
                edge.header.stamp = stamp
                fill(edge.transform.translation, edge.transform.rotation, T_parent_child)
            self._send_transforms([edge for edge, _ in edges])


def _fill_pose(message: PoseWithCovariance, state: BaseState) -> None:
    fill(message.pose.position, message.pose.orientation, state.T_world_base)
    message.covariance = state.pose_covariance.ravel()
