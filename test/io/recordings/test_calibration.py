from dataclasses import replace

import numpy as np
import pytest
import yaml

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.samples import ImuNoise
from pfslam_ros.io.calibration.files import load_calibration
from pfslam_ros.tools.sim.scenarios import SCENARIOS
from support import ROOT

T_IMU_CAM = Pose(exp(np.array([0.3, 2.0, -0.4])), np.array([0.1, -0.2, 0.3]))
LENS = {"resolution": [64, 48], "intrinsics": [50, 51, 32, 24], "distortion_model": "equidistant"}
KALIBR = LENS | {"distortion_coeffs": [0.1, 0, 0, 0], "T_cam_imu": T_IMU_CAM.inverse().matrix().tolist()}


def load(tmp_path, content):
    (tmp_path / "calibration.yaml").write_text(content if isinstance(content, str) else yaml.safe_dump(content))
    return load_calibration(tmp_path / "calibration.yaml")


def test_kalibr_gives_the_inverse_transform(tmp_path):
    calibration = load(tmp_path, {"cam0": KALIBR})
    assert np.allclose(calibration.T_imu_cam.matrix(), T_IMU_CAM.matrix())
    assert (calibration.camera.lens, calibration.camera.fy) == ("equidistant", 51)


def test_euroc_gives_both_sensors_in_the_body(tmp_path):
    T_body_imu = Pose(exp(np.array([1.0, 0.0, 0.5])), np.array([0.0, 1.0, 0.0]))
    camera = LENS | {"distortion_coefficients": [0] * 4}
    for name, fields, pose in (
        ("cam0", camera, T_body_imu @ T_IMU_CAM),
        ("imu0", {"gyroscope_noise_density": "1e-3"}, T_body_imu),
    ):
        (tmp_path / name).mkdir()
        (tmp_path / name / "sensor.yaml").write_text(
            yaml.safe_dump(fields | {"T_BS": {"data": pose.matrix().ravel().tolist()}})
        )
    calibration = load_calibration(tmp_path)
    assert np.allclose(calibration.T_imu_cam.matrix(), T_IMU_CAM.matrix())
    assert calibration.imu_noise == ImuNoise(gyroscope_noise_density=1e-3, stated=True)


def test_ros_camera_info_gives_intrinsics_alone(tmp_path):
    content = {"image_width": 64, "image_height": 48, "camera_matrix": {"data": [50, 0, 32, 0, 51, 24, 0, 0, 1]}}
    calibration = load(tmp_path, content | {"distortion_coefficients": {"data": [0.1, 0, 0, 0, 0.2]}})
    assert (calibration.camera.cy, calibration.camera.distortion[4], calibration.T_imu_cam) == (24, 0.2, None)


def test_the_shipped_example_is_the_simulators_rig():
    calibration, rig = load_calibration(ROOT / "config/calibration_example.yaml"), SCENARIOS["demo"]
    assert (calibration.camera, calibration.imu_noise) == (rig.camera, replace(rig.imu_noise, stated=True))
    assert np.allclose(calibration.T_imu_cam.matrix(), rig.T_imu_cam.matrix(), atol=1e-5)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a: [", "not valid YAML"),
        ("- 1", "name: value"),
        ({"name": "drone"}, "holds no calibration"),
        ({"cam0": 3}, "calibration.yaml"),
        (KALIBR | {"camera_model": "omni"}, "'omni'"),
        (KALIBR | {"distortion_model": "fov"}, "'fov'"),
        (KALIBR | {"intrinsics": [1, 2]}, "4 numbers"),
        (KALIBR | {"T_cam_imu": (2 * np.eye(4)).tolist()}, "not a rotation"),
        (KALIBR | {"T_cam_imu": T_IMU_CAM.matrix().T.tolist()}, "row by row"),
        (LENS, "distortion_coefficients"),
        ({"gyroscope_noise_density": -1}, "positive"),
    ],
)
def test_bad_calibration_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(PfslamError, match=cause):
        load(tmp_path, content)


def test_published_files_load(shared):
    euroc = load_calibration(shared / "real/calib/euroc/original_cam0_sensor.yaml")
    assert euroc.camera.fx == 458.654 and euroc.T_imu_cam.p[1] == pytest.approx(-0.0647, abs=1e-4)
    kalibr = load_calibration(shared / "real/calib/kalibr-uzhfpv_outdoor_45")
    assert kalibr.camera.lens == "equidistant" and kalibr.T_imu_cam and kalibr.imu_noise
