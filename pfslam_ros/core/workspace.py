"""In a ROS 2 workspace, the libraries that the system lacks lie in a folder which only this package's processes use."""

import os
import site
import sys
from pathlib import Path


def private_environment() -> Path | None:
    """Where it is or would be. None outside a sourced workspace, and in a virtual environment, which has its own."""
    if sys.prefix != sys.base_prefix:
        return None
    for prefix in map(Path, filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))):
        if (prefix / "share/ament_index/resource_index/packages/pfslam_ros").exists():
            return prefix / "opt/pfslam_ros"
    return None


def use_private_libraries() -> None:
    """They come after ROS's and before the system's, as they did for pip when it chose them."""
    if not (environment := private_environment()):
        return
    folder = environment / f"lib/python{sys.version_info.major}.{sys.version_info.minor}/site-packages"
    if folder.is_dir() and str(folder) not in sys.path:
        systems = {*site.getsitepackages(), site.getusersitepackages()}
        sys.path.insert(next((k for k, path in enumerate(sys.path) if path in systems), len(sys.path)), str(folder))


def install_command(*packages: str) -> str:
    """What to run to get those."""
    return " ".join(["ros2 run pfslam_ros pfslam install" if private_environment() else "pip install", *packages])
