"""The mapper alone, for a ground station. The vehicle runs slam.launch.py with mapper:=false."""

from pathlib import Path

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from pfslam_ros.nodes.processes import should_start_again

TEXT_ARGUMENTS = {
    "map": "A saved map to relocalise in.",
    "out": "Folder for the map and the refined trajectory, written on shutdown.",
}
SWITCHES = {
    "extend_map": ("true", "false: only localise in the saved map."),
    "use_sim_time": ("false", "Take the time from /clock."),
    "rviz": ("false", "Also start RViz2."),
}


def nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    switches = {name: given[name].lower() == "true" for name in SWITCHES}
    texts = {name: ParameterValue(given[name], value_type=str) for name in TEXT_ARGUMENTS if given[name]}
    layout = str(Path(__file__).parent.parent / "rviz" / "pfslam.rviz")

    def mapper() -> Node:
        return Node(
            package="pfslam_ros",
            executable="mapper_node",
            parameters=[texts | switches],
            output="screen",
            sigterm_timeout="60",
            on_exit=lambda event, ended: (
                [mapper()] if should_start_again(event.returncode) and not ended.is_shutdown else []
            ),
        )

    rviz = Node(package="rviz2", executable="rviz2", arguments=["-d", layout], parameters=[switches])
    return [mapper(), rviz] if switches["rviz"] else [mapper()]


def generate_launch_description() -> LaunchDescription:
    texts = [DeclareLaunchArgument(name, default_value="", description=text) for name, text in TEXT_ARGUMENTS.items()]
    switches = [
        DeclareLaunchArgument(name, default_value=default, choices=["true", "false", "True", "False"], description=text)
        for name, (default, text) in SWITCHES.items()
    ]
    return LaunchDescription([*texts, *switches, OpaqueFunction(function=nodes)])
