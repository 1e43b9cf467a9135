"""The ROS 2 nodes: the only code that imports rclpy."""

from pfslam_ros.core.threads import collect_garbage_seldom, use_one_thread

use_one_thread()  # this runs before any node's module loads NumPy
collect_garbage_seldom()
