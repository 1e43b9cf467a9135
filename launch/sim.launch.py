"""A flight of the built-in simulator, live through the SLAM nodes. It also takes the arguments of slam.launch.py."""

from pathlib import Path

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction, Shutdown
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

import pfslam_ros.nodes  # noqa: F401 - if a library is missing, it says what to run
from pfslam_ros.tools.sim.choice import FLIGHT_OPTIONS, FlightChoice
from pfslam_ros.tools.sim.launching import reference_for, simulator_parameters


def simulator(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    values = simulator_parameters(given)
    given["reference"] = reference_for(given)
    keep_open = given["rviz"].lower() == "true"
    node = Node(
        package="pfslam_ros",
        executable="simulator_node",
        parameters=[{name: ParameterValue(value, value_type=type(value)) for name, value in values.items()}],
        output="screen",
        on_exit=lambda event, _: None if keep_open and not event.returncode else Shutdown(reason="the flight ended"),
    )
    return [node]


def generate_launch_description() -> LaunchDescription:
    slam = PythonLaunchDescriptionSource(str(Path(__file__).with_name("slam.launch.py")))
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=str(getattr(FlightChoice, name)), description=text)
                for name, text in FLIGHT_OPTIONS.items()
            ),
            DeclareLaunchArgument("rate", default_value="1.0", description="Simulated seconds for each real one."),
            DeclareLaunchArgument("rviz", default_value="true", description="Also start RViz2."),
            OpaqueFunction(function=simulator),
            IncludeLaunchDescription(slam, launch_arguments={"use_sim_time": "true"}.items()),
        ]
    )
