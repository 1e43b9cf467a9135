"""A DJI Matrice 100: its bag, or without one its driver's live topics. It takes the arguments of bag.launch.py."""

from pathlib import Path

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch.launch_description_sources import PythonLaunchDescriptionSource


def include(context: LaunchContext) -> list[IncludeLaunchDescription]:
    name = "bag.launch.py" if context.launch_configurations["bag"] else "slam.launch.py"
    source = PythonLaunchDescriptionSource(str(Path(__file__).with_name(name)))
    return [
        IncludeLaunchDescription(
            source, launch_arguments={"rig": "m100", "bag": context.launch_configurations["bag"]}.items()
        )
    ]


def generate_launch_description() -> LaunchDescription:
    bag = DeclareLaunchArgument("bag", default_value="", description="A bag of DJI's Onboard SDK. Empty: live topics.")
    return LaunchDescription([bag, OpaqueFunction(function=include)])
