"""Calibration files: intrinsics, the camera's extrinsics and the IMU's noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from pfslam_ros.core.errors import PfslamError, one_line
from pfslam_ros.core.geometry.camera import EQUIDISTANT, RADIAL_TANGENTIAL, Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.samples import ImuNoise
from pfslam_ros.estimation.inertial.camera_clock import LARGEST_OFFSET
from pfslam_ros.io.calibration.formats import read_calibration_entries

_LENS_NAMES = {
    **dict.fromkeys(["", "none", "plumb_bob", "rational_polynomial", "radtan", "radial_tangential"], RADIAL_TANGENTIAL),
    **dict.fromkeys(["equi", "fisheye"], EQUIDISTANT),
}


@dataclass(frozen=True)
class Calibration:
    """What one source tells; each part may be missing."""

    camera: Camera | None = None
    T_imu_cam: Pose | None = None
    imu_noise: ImuNoise | None = None
    time_offset: float | None = None
    origins: dict[str, str] = field(default_factory=dict, compare=False)  # the file of each part

    def over(self, fallback: Calibration) -> Calibration:
        parts = (getattr(self, part.name) or getattr(fallback, part.name) for part in fields(self)[:-1])
        return replace(Calibration(*parts), origins=fallback.origins | self.origins)

    def named(self, origin: str) -> Calibration:
        parts = {"intrinsics": self.camera, "mounting": self.T_imu_cam, "imu_noise": self.imu_noise}
        return replace(self, origins={name: origin for name, part in parts.items() if part})


def make_camera(size: Sequence[Any] | None, intrinsics: Sequence[Any], lens: str, distortion: Sequence[Any]) -> Camera:
    (width, height), (fx, fy, cx, cy) = (int(float(side)) for side in size or (1, 1)), map(float, intrinsics)
    lens = _LENS_NAMES.get(lens.lower(), lens.lower())
    return Camera(width, height, fx, fy, cx, cy, lens, tuple(map(float, distortion)), size is not None)


def load_calibration(location: str | Path) -> Calibration:
    """From one file, a EuRoC folder, or a folder of YAML files. An empty name gives an empty calibration."""
    if not str(location):
        return Calibration()
    path = Path(location).expanduser()
    files = [path]
    if path.is_dir():
        patterns = ("cam0/sensor.yaml", "imu0/sensor.yaml", "mav0/cam0/sensor.yaml", "mav0/imu0/sensor.yaml")
        files = [file for pattern in patterns for file in path.glob(pattern)] or sorted(
            file for ending in ("y*ml", "ini", "xml") for file in path.glob(f"*.{ending}")
        )
    calibration = read_calibration_files(files)
    if not (calibration.camera or calibration.T_imu_cam or calibration.imu_noise):
        raise PfslamError(f"{path} holds no calibration in a format of ROS, Kalibr, EuRoC, OpenCV or ORB-SLAM3")
    return calibration


def read_calibration_files(files: Sequence[Path]) -> Calibration:
    calibration, T_body_cam, T_body_imu = Calibration(), None, Pose.identity()
    camera_file = ""
    for file in files:
        try:
            content = read_calibration_entries(file)
            camera_part, imu_part = content.get("cam0", content), content.get("imu0", content)
            found = Calibration(
                _camera(camera_part), _kalibr_extrinsics(camera_part), _imu_noise(imu_part), _time_shift(camera_part)
            )
            if "T_BS" in content and (found.camera or content.get("sensor_type") == "camera"):
                T_body_cam, camera_file = _pose(content["T_BS"], "T_BS"), str(file)
            elif "T_BS" in content:
                T_body_imu = _pose(content["T_BS"], "T_BS")
        except KeyError as error:
            raise PfslamError(f"calibration {file} has no entry {error}") from None
        except (PfslamError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
            raise PfslamError(f"calibration {file}: {one_line(error)}") from None
        calibration = calibration.over(found.named(str(file)))
    return calibration.over(
        Calibration(T_imu_cam=T_body_imu.inverse() @ T_body_cam if T_body_cam else None).named(camera_file)
    )


def _numbers(entry: Any, name: str, count: int | None = None) -> list[float]:
    values = np.array(entry["data"] if isinstance(entry, dict) else entry, float).ravel().tolist()
    if count is not None and len(values) != count:
        raise PfslamError(f"{name} should have {count} numbers, not {len(values)}")
    return values


def _camera(content: dict[str, Any]) -> Camera | None:
    size: list[float] | None
    if "xi" in content or "model_type" in content:
        raise PfslamError(
            f"camera model '{content.get('model_type', 'omnidirectional')}' is not supported in this format"
        )
    if "intrinsics" in content:
        if content.get("camera_model", "pinhole") != "pinhole":
            raise PfslamError(f"camera model '{content['camera_model']}' is not supported; use pinhole")
        size, intrinsics = (
            _numbers(content["resolution"], "resolution", 2),
            _numbers(content["intrinsics"], "intrinsics", 4),
        )
    elif "camera_matrix" in content:
        k = _numbers(content["camera_matrix"], "camera_matrix", 9)
        size = _numbers([content["image_width"], content["image_height"]], "size") if "image_width" in content else None
        intrinsics = [k[0], k[4], k[2], k[5]]
    else:
        return None
    lens = content.get("distortion_model") or ""
    distortion = content.get("distortion_coeffs", content.get("distortion_coefficients"))
    if distortion is None and lens not in ("", "none"):
        raise KeyError("distortion_coefficients")
    return make_camera(size, intrinsics, lens, _numbers(distortion or [], "distortion"))


def _kalibr_extrinsics(content: dict[str, Any]) -> Pose | None:
    if "T_cam_imu" in content:
        return _pose(content["T_cam_imu"], "T_cam_imu").inverse()
    return _pose(content["T_imu_cam"], "T_imu_cam") if "T_imu_cam" in content else None


def _time_shift(content: dict[str, Any]) -> float | None:
    """Kalibr's has the sign of `time_offset`."""
    shift = float(content.get("timeshift_cam_imu", 0.0))
    if not abs(shift) <= LARGEST_OFFSET:
        raise PfslamError(
            f"timeshift_cam_imu must be within {LARGEST_OFFSET} s, not {shift:g}; use the setting clock_gap"
        )
    return shift or None


def _imu_noise(content: dict[str, Any]) -> ImuNoise | None:
    given = {part.name: float(content[part.name]) for part in fields(ImuNoise)[:4] if part.name in content}
    for name, value in given.items():
        if not 0 < value < 100:
            raise PfslamError(f"{name} must be a positive number under 100, not {value:g}")
    return ImuNoise(**given, stated="gyroscope_noise_density" in given) if given else None


def _pose(entry: Any, name: str) -> Pose:
    matrix = np.reshape(_numbers(entry, name, 16), (4, 4))
    R = matrix[:3, :3]
    rigid = (np.abs(matrix) < 1e3).all() and np.allclose(R @ R.T, np.eye(3), atol=0.02) and np.linalg.det(R) > 0
    if not rigid or not np.allclose(matrix[3], [0, 0, 0, 1]):
        raise PfslamError(f"{name} is not a rotation and a translation, written row by row")
    left, _, right = np.linalg.svd(R)  # files round their digits
    return Pose(left @ right, matrix[:3, 3])
