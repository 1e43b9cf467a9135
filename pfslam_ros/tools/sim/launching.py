"""What the simulation's launch files work out before they start anything."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from pfslam_ros.io.output_files import scratch_folder, write_atomically
from pfslam_ros.tools.sim.choice import FlightChoice, parse_argument

# The simulator publishes where the SLAM nodes are told to listen.
_SHARED_WITH_SLAM = ("image_topic", "camera_info_topic", "imu_topic", "preset", "config")


def simulator_parameters(given: Mapping[str, str]) -> dict[str, Any]:
    shared = {name: given[name] for name in _SHARED_WITH_SLAM if given.get(name)}
    rate = parse_argument("rate", given["rate"], float)
    return asdict(FlightChoice.from_arguments(given)) | shared | {"rate": rate}


def reference_for(given: Mapping[str, str]) -> str:
    """The trajectory that the result files are scored against: the user's, or else the flight's true one."""
    if given.get("reference") or not given.get("out"):
        return given.get("reference", "")
    file = scratch_folder() / "groundtruth.tum"
    write_atomically(file, FlightChoice.from_arguments(given).fly()[1].as_tum())
    return str(file)
