"""The SLAM nodes with known objects as landmarks. It also takes the arguments of slam.launch.py."""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource


def generate_launch_description() -> LaunchDescription:
    slam = PythonLaunchDescriptionSource(str(Path(__file__).with_name("slam.launch.py")))
    return LaunchDescription(
        [
            DeclareLaunchArgument("objects", description="A folder of objects prepared by `pfslam object`."),
            DeclareLaunchArgument("preset", default_value="objects", description="default: use points as well."),
            IncludeLaunchDescription(slam),
        ]
    )
