"""The calibration changes estimated in flight, with their sigmas, for summary.json, the report and the terminal."""

from typing import Any

import numpy as np

from pfslam_ros.estimation.state.navigation import (
    ACCEL_MATRIX,
    EXTRINSIC,
    GYRO_MATRIX,
    LENS,
    LEVER_ARM,
    READOUT,
    TIME_OFFSET,
)
from pfslam_ros.estimation.state.rig import FoundRig

_SHOWN_BELOW = 0.8  # of the prior's sigma; above it, the flight has barely observed the quantity
_SURPRISING = 3.0  # sigmas, of the prior and the estimate combined


def calibration_changes(found: FoundRig) -> list[dict[str, Any]]:
    """Return one entry for each quantity. Vectors are in the camera's frame, except the position and IMU scales."""
    lens, focal = np.arange(LENS.start, LENS.stop), found.given_camera.fx
    quantities: list[tuple[str, Any, float, str]] = [
        ("focal length", lens[:1], 100, "%"),
        ("aspect ratio", lens[1:2], 100, "%"),
        ("principal point", lens[2:4], focal, "px"),
        ("distortion k1, k2", lens[4:], 1, ""),
        ("camera's rotation", EXTRINSIC, np.degrees(1), "deg"),
        ("camera's position", LEVER_ARM, 100, "cm"),
        ("time offset", [TIME_OFFSET], 1000, "ms"),
        ("readout time", [READOUT], 1000, "ms"),
        ("gyro's scales", np.r_[GYRO_MATRIX][::4], 100, "%"),
        ("accelerometer's scales", np.r_[ACCEL_MATRIX][::4], 100, "%"),
    ]
    changes, before = found.errors - found.prior.mean, np.where(found.prior.sigmas > 0, found.prior.sigmas, np.inf)
    return [
        {
            "name": name,
            "unit": unit,
            "change": (factor * changes[place]).round(4).tolist(),
            "sigma": (factor * found.sigmas[place]).round(4).tolist(),
            "shown": bool((found.sigmas[place] < _SHOWN_BELOW * before[place]).any()),
            "surprising": bool((np.abs(changes[place]) > _SURPRISING * np.hypot(before, found.sigmas)[place]).any()),
        }
        for name, place, factor, unit in quantities
    ]


def in_words(entry: dict[str, Any]) -> tuple[str, str]:
    """Return the change and its sigma as text with units."""
    digits = 2 if entry["unit"] else 3
    change, sigma = (
        ", ".join(f"{value:{sign}.{digits}f}" for value in entry[key]) for key, sign in (("change", "+"), ("sigma", ""))
    )
    return f"{change} {entry['unit']}".strip(), f"{sigma} {entry['unit']}".strip()


def calibration_warnings(changes: list[dict[str, Any]]) -> list[str]:
    off = [f"the {entry['name']} by {in_words(entry)[0]}" for entry in changes if entry["surprising"]]
    text = f"The calibration is farther off than the filter expects: {'; '.join(off)}. Run `pfslam calibrate`."
    return [text] if off else []
