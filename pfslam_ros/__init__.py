"""Particle-filter SLAM for drones with one camera and an IMU.

The public Python API is `run` and `PfslamError`. The modules below are internal.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.version import __version__
from pfslam_ros.core.workspace import use_private_libraries

use_private_libraries()

__all__ = ["PfslamError", "__version__", "run"]


def run(recording: str | Path, out: str | Path, settings: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Do what `pfslam run` does: write the result files to the folder `out`, and return the summary."""
    from pfslam_ros.io.config import load_settings
    from pfslam_ros.tools.offline import run_recording

    return run_recording(Path(recording), Path(out), load_settings(overrides=settings))
