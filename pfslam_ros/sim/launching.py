"""What the simulation's launch files work out before they start anything."""

import atexit
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pfslam_ros.errors import PfslamError, one_line
from pfslam_ros.sim.choice import FlightChoice, parse_argument
from pfslam_ros.text_files import write_atomically

# The simulator publishes where the SLAM nodes are told to listen.
_SHARED_WITH_SLAM = ("image_topic", "camera_info_topic", "imu_topic", "preset", "config")


def scratch_folder() -> Path:
    """It lasts as long as this process, which outlives the programs that it launches."""
    try:
        folder = tempfile.mkdtemp(prefix="pfslam-")
    except OSError as error:
        raise PfslamError(f"cannot make a temporary folder: {one_line(error)}") from None
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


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
