"""The ROS 2 nodes: the only code that imports rclpy. This runs before any node's module loads a library."""

import sys

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.libraries import require_libraries
from pfslam_ros.core.threads import collect_garbage_seldom, use_one_thread

try:
    require_libraries()
except PfslamError as error:
    sys.exit(f"pfslam: {error}")
use_one_thread()
collect_garbage_seldom()
