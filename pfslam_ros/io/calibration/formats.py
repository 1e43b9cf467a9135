"""The calibration formats that are not plain YAML of known names, turned into that."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pfslam_ros.core.errors import PfslamError, one_line
from pfslam_ros.io.text_files import read_text, read_yaml

_OPENCV_NAMES = {
    **dict.fromkeys(["M1", "K", "cameraMatrix", "Camera_Matrix"], "camera_matrix"),
    **dict.fromkeys(["D1", "D", "distCoeffs", "dist_coeffs", "Distortion_Coefficients"], "distortion_coefficients"),
    "image_Width": "image_width",
    "image_Height": "image_height",
}
_ORB_SLAM_NAMES = {
    "IMU.T_b_c1": "T_imu_cam",
    "Tbc": "T_imu_cam",
    "IMU.NoiseGyro": "gyroscope_noise_density",
    "IMU.NoiseAcc": "accelerometer_noise_density",
    "IMU.GyroWalk": "gyroscope_random_walk",
    "IMU.AccWalk": "accelerometer_random_walk",
}
_ORB_SLAM_LENSES = {
    "PinHole": ("radtan", "k1 k2 p1 p2 k3"),
    "Rectified": ("none", ""),
    "KannalaBrandt8": ("equidistant", "k1 k2 k3 k4"),
}


def read_calibration_entries(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if re.search(r"^\s*\[image\]", text, re.MULTILINE):
        return _from_ini(text)
    content = _from_xml(text, path) if text.lstrip().startswith("<") else read_yaml(path)
    content = {_OPENCV_NAMES.get(name) or _ORB_SLAM_NAMES.get(name, name): value for name, value in content.items()}
    if content.get("fisheye_model") in (1, "1"):
        content["distortion_model"] = "equidistant"
    return content | _orb_slam_camera(content) if "Camera.type" in content else content


def _from_ini(text: str) -> dict[str, Any]:
    """Each name has a line of its own, and its numbers follow. Of a stereo pair, the first camera counts."""
    found: dict[str, list[str]] = {}
    numbers: list[str] = []
    for line in (re.split(r"[#;]", line)[0].strip() for line in text.split("\n")):
        if line[:1].isalpha():
            numbers = []
            found.setdefault(line.lower(), numbers)
        elif not line.startswith("["):
            numbers += line.replace(",", ".").split()
    sizes = {f"image_{name}": found[name][0] for name in ("width", "height")}
    return {**sizes, "camera_matrix": found["camera matrix"], "distortion_coefficients": found["distortion"]}


def _from_xml(text: str, path: Path) -> dict[str, Any]:
    try:
        if "<!DOCTYPE" in text:  # its entities could expand without bound
            raise ElementTree.ParseError("a DOCTYPE is not read")
        entries = ElementTree.fromstring(re.sub(r"\A\s*<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise PfslamError(f"{path} is not valid XML: {one_line(error)}") from None
    return {entry.tag: (entry.findtext("data") or "").split() or (entry.text or "").strip() for entry in entries}


def _orb_slam_camera(content: dict[str, Any]) -> dict[str, Any]:
    if content["Camera.type"] not in _ORB_SLAM_LENSES:
        raise PfslamError(f"camera model '{content['Camera.type']}' is not supported")
    (lens, names), prefix = (
        _ORB_SLAM_LENSES[content["Camera.type"]],
        "Camera1." if "Camera1.fx" in content else "Camera.",
    )
    return {
        "resolution": [content["Camera.width"], content["Camera.height"]],
        "intrinsics": [content[prefix + name] for name in ("fx", "fy", "cx", "cy")],
        "distortion_model": lens,
        "distortion_coefficients": [content.get(prefix + name, 0.0) for name in names.split()],
    }
