"""The filter node's outputs for other programs: pose, odometry and TF."""

from dataclasses import dataclass

import numpy as np
from geometry_msgs.msg import PoseWithCovariance, PoseWithCovarianceStamped, Twist, TwistWithCovariance
from nav_msgs.msg import Odometry
from rclpy.node import Node

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.filter.estimate import Estimate
from pfslam_ros.estimation.filter.odometry import OdomFrame, base_state
from pfslam_ros.nodes import tf
from pfslam_ros.nodes.messages.conversions import header, pose_message, transform_message, vector


@dataclass(frozen=True)
class FrameNames:
    map: str
    odom: str
    base: str


class PoseOutputs:
    def __init__(self, node: Node, frames: FrameNames, publish_tf: bool, mavros: bool) -> None:
        self._frames = frames
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "pose", 50)
        self._odometry = node.create_publisher(Odometry, "odometry", 50)
        self._to_mavros = node.create_publisher(Odometry, "/mavros/odometry/out", 10) if mavros else None
        self._send_transforms = tf.broadcaster(node) if publish_tf else None
        self.clear()

    def clear(self) -> None:
        self._odom = OdomFrame()
        self._last_stamp_ns = 0

    def publish_pose(self, estimate: Estimate, T_imu_base: Pose) -> None:
        state = base_state(estimate, T_imu_base)
        pose = PoseWithCovariance(pose=pose_message(state.T_world_base), covariance=state.pose_covariance.ravel())
        self._pose.publish(PoseWithCovarianceStamped(header=header(estimate.stamp_ns, self._frames.map), pose=pose))

    def publish_odometry(self, estimate: Estimate, T_imu_base: Pose, T_map_world: Pose | None) -> None:
        """The estimate is in the filter's own frame. Until that is found in a saved map, `map` joins nothing."""
        stamp_ns, frames = estimate.stamp_ns, self._frames
        if stamp_ns <= self._last_stamp_ns:
            return
        self._last_stamp_ns = stamp_ns
        self._odom.follow(estimate)
        state, T_world_odom = base_state(estimate, T_imu_base), Pose(np.eye(3), self._odom.p_world_odom)
        T_odom_base = T_world_odom.inverse() @ state.T_world_base
        twist = Twist(linear=vector(state.velocity_base), angular=vector(state.angular_velocity_base))
        odometry = Odometry(
            header=header(stamp_ns, frames.odom),
            child_frame_id=frames.base,
            pose=PoseWithCovariance(pose=pose_message(T_odom_base), covariance=state.pose_covariance.ravel()),
            twist=TwistWithCovariance(twist=twist, covariance=state.twist_covariance.ravel()),
        )
        self._odometry.publish(odometry)
        if self._to_mavros:
            # MAVROS finds its way to the autopilot's frames by these two names.
            odometry.header.frame_id, odometry.child_frame_id = "odom", "base_link"
            self._to_mavros.publish(odometry)
        if self._send_transforms:
            edges = [(frames.map, frames.odom, T_map_world @ T_world_odom)] if T_map_world else []
            edges.append((frames.odom, frames.base, T_odom_base))
            self._send_transforms([transform_message(stamp_ns, *edge) for edge in edges])
