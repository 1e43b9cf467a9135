"""calibration.yaml: the calibration estimated in a flight, as the prior for the next one.

It is a Kalibr file, which the usual reader accepts. The entries that Kalibr does not define are read here.
"""

from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import EQUIDISTANT
from pfslam_ros.core.samples import ImuNoise
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.inertial.camera_clock import LARGEST_OFFSET
from pfslam_ros.estimation.state.navigation import (
    ACCEL_MATRIX,
    EXTRINSIC,
    GYRO_MATRIX,
    GYRO_SMOOTHING,
    LENS,
    LEVER_ARM,
    READOUT,
    TIME_OFFSET,
)
from pfslam_ros.estimation.state.rig import FoundRig, RigPrior
from pfslam_ros.io.text_files import read_yaml

CALIBRATION_FILE = "calibration.yaml"
_HEADER = """\
# What a flight has shown of the rig. Give it to the next as --calibration or calibration:=, without invert_extrinsic.
# The uncertainties are standard deviations; docs/calibration.md explains each entry.
"""
_LARGEST_ERROR = 0.2
# Each extra entry's section in the file and its indices in the error state. Other states go into Kalibr's entries.
_MEANS: dict[str, tuple[str, Any]] = {
    "readout_time": ("cam0", [READOUT]),
    "gyroscope_errors": ("imu0", GYRO_MATRIX),
    "accelerometer_errors": ("imu0", ACCEL_MATRIX),
    "gyroscope_smoothing": ("imu0", [GYRO_SMOOTHING]),
}
_SIGMAS: dict[str, Any] = {"lens": LENS, "rotation": EXTRINSIC, "position": LEVER_ARM} | {
    name: place for name, (_, place) in _MEANS.items()
}
_LEAST_SHARE = 0.05  # of the default sigma, because heat and handling change a rig between flights


def calibration_text(found: FoundRig, noise: ImuNoise | None) -> str:
    camera, sigmas = found.camera, found.sigmas.copy()
    if found.on_gimbal:  # the gimbal's angles replace the file's rotation, so its estimate is not carried over
        sigmas[EXTRINSIC] = found.prior.sigmas[EXTRINSIC]
    last_used = max(4, *(number + 1 for number, value in enumerate(camera.distortion) if value or not number))
    content: dict[str, dict[str, Any]] = {
        "cam0": {
            "camera_model": "pinhole",
            "resolution": [camera.width, camera.height],
            "intrinsics": _rounded([camera.fx, camera.fy, camera.cx, camera.cy]),
            "distortion_model": "equidistant" if camera.lens == EQUIDISTANT else "radtan",
            "distortion_coeffs": _rounded(camera.distortion[:last_used]),
            "T_imu_cam": [_rounded(row) for row in found.T_imu_cam.matrix()],
            "timeshift_cam_imu": _rounded([np.clip(found.errors[TIME_OFFSET], -LARGEST_OFFSET, LARGEST_OFFSET)]),
        },
        "imu0": _stated(noise) if noise else {},
        "uncertainty": {name: _rounded(sigmas[place], 2) for name, place in _SIGMAS.items()},
    }
    for name, (section, place) in _MEANS.items():
        content[section][name] = _rounded(found.errors[place], 3)
    return _HEADER + yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=116)


def was_learned(file: Path) -> bool:
    """Return whether pfslam wrote the file, judging by its header."""
    with suppress(OSError), file.open("rb") as opened:
        return opened.readline() == _HEADER.encode().splitlines(keepends=True)[0]
    return False


def load_rig_prior(settings: Settings) -> RigPrior:
    """Return the default prior, with any means and sigmas that the calibration file gives."""
    prior, path, content = RigPrior(), Path(settings.calibration).expanduser(), {}
    if settings.calibration and path.is_file():
        with suppress(PfslamError):  # a file of another format has none of these entries
            content = read_yaml(path)
    for name, (section, place) in _MEANS.items():
        if (values := _entry(content, section, name, len(prior.mean[place]), path)) is not None:
            prior.mean[place] = values
    for name, place in _SIGMAS.items():
        if (values := _entry(content, "uncertainty", name, len(prior.mean[place]), path)) is not None:
            prior.sigmas[place] = np.maximum(np.abs(values), _LEAST_SHARE * prior.sigmas[place])
    return prior


def _entry(content: dict[str, Any], section: str, name: str, count: int, path: Path) -> Any:
    if not isinstance(content.get(section), dict) or name not in content[section]:
        return None
    with suppress(TypeError, ValueError):
        values = np.array(content[section][name], float).ravel()
        if len(values) == count and (np.abs(values) <= _LARGEST_ERROR).all():
            return values
    raise PfslamError(f"calibration {path}: {name} under {section} must be {count} number(s) within {_LARGEST_ERROR}")


def _stated(noise: ImuNoise) -> dict[str, float]:
    """Return the noise entries to write. Assumed densities are omitted, so that the next flight measures them."""
    values = {name: value for name, value in asdict(noise).items() if name != "stated"}
    return {name: value for name, value in values.items() if noise.stated or "walk" in name}


def _rounded(values: Any, digits: int = 7) -> Any:
    rounded = [float(f"{value:.{digits}g}") + 0.0 for value in values]
    return rounded[0] if len(rounded) == 1 else rounded
