"""The filter node's outputs for other programs: pose, odometry and TF."""

from dataclasses import dataclass

from geometry_msgs.msg import PoseWithCovariance, PoseWithCovarianceStamped, Twist, TwistWithCovariance
from nav_msgs.msg import Odometry as OdometryMessage
from rclpy.node import Node

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.filter.estimate import Estimate
from pfslam_ros.estimation.navigator.odometry import Odometry, base_state
from pfslam_ros.nodes import tf
from pfslam_ros.nodes.messages.conversions import header, pose_message, transform_message, vector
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

    def publish_pose(self, stamp_ns: int, estimate: Estimate, T_imu_base: Pose) -> None:
        state = base_state(estimate, T_imu_base)
        pose = PoseWithCovariance(pose=pose_message(state.T_world_base), covariance=state.pose_covariance.ravel())
        self._pose.publish(PoseWithCovarianceStamped(header=header(stamp_ns, self._frames.map), pose=pose))

    def publish_odometry(self, odometry: Odometry, mavros_held: bool) -> None:
        stamp_ns, state, frames = odometry.stamp_ns, odometry.state, self._frames
        twist = Twist(linear=vector(state.velocity_base), angular=vector(state.angular_velocity_base))
        message = OdometryMessage(
            header=header(stamp_ns, frames.odom),
            child_frame_id=frames.base,
            pose=PoseWithCovariance(pose=pose_message(state.T_world_base), covariance=state.pose_covariance.ravel()),
            twist=TwistWithCovariance(twist=twist, covariance=state.twist_covariance.ravel()),
        )
        self._odometry.publish(message)
        # With restart_when_lost off, a lost filter goes on giving poses. No autopilot gets those.
        if self._to_px4 and odometry.health.has_pose:
            self._to_px4.publish(odometry)
        if self._to_mavros and odometry.health.has_pose and not mavros_held:
            # MAVROS finds its way to the autopilot's frames by these two names.
            message.header.frame_id, message.child_frame_id = "odom", "base_link"
            self._to_mavros.publish(message)
        if self._send_transforms:
            edges = [(frames.map, frames.odom, odometry.T_map_odom)] if odometry.T_map_odom else []
            edges.append((frames.odom, frames.base, state.T_world_base))
            self._send_transforms([transform_message(stamp_ns, *edge) for edge in edges])
