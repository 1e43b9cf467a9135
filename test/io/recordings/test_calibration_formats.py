"""The same rig as other programs write it."""

import json
from contextlib import suppress

import cv2
import numpy as np
import pytest
import yaml

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import EQUIDISTANT, Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, to_quaternion, unit
from pfslam_ros.io.calibration.files import load_calibration, named_topics
from pfslam_ros.io.config import load_settings, parse_assignments

T_IMU_CAM = Pose(exp(np.array([0.3, 2.0, -0.4])), np.array([0.1, -0.2, 0.3]))
SIZE, FOCAL = {"image_width": 640, "image_height": 480}, {"fx": 400.0, "fy": 401.0, "cx": 322.0, "cy": 238.0}
PINHOLE = Camera(640, 480, *FOCAL.values(), distortion=(-0.2, 0.05, 1e-3, -2e-3))
FISHEYE = Camera(640, 480, *FOCAL.values(), EQUIDISTANT, (0.01, -0.02, 0.003, 1e-3))
RAYS = unit(np.random.default_rng(0).uniform([-0.6, -0.45, 1], [0.6, 0.45, 1], (50, 3)))
VINS_PINHOLE = {
    "model_type": "PINHOLE",
    "projection_parameters": FOCAL,
    "distortion_parameters": dict(zip(["k1", "k2", "p1", "p2"], PINHOLE.distortion, strict=False)),
}
VINS_FISHEYE = {
    "model_type": "KANNALA_BRANDT",
    "projection_parameters": dict(
        zip(["mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5"], [*FOCAL.values(), *FISHEYE.distortion], strict=True)
    ),
}


def stored(path, **fields):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for name, value in fields.items():
        if isinstance(value, dict):
            storage.startWriteStruct(name, cv2.FILE_NODE_MAP)
            for item in value.items():
                storage.write(*item)
            storage.endWriteStruct()
        else:
            storage.write(name, value)
    storage.release()
    return path


def basalt(path, kind, **values):
    names = ["px", "py", "pz", "qx", "qy", "qz", "qw"]
    pose = dict(zip(names, [*T_IMU_CAM.p, *to_quaternion(T_IMU_CAM.R)], strict=True))
    rig = {"T_imu_cam": [pose], "intrinsics": [{"camera_type": kind, "intrinsics": FOCAL | values}]}
    rig |= {"resolution": [[640, 480]], "cam_time_offset_ns": 5_000_000, "gyro_bias_std": [1e-4] * 3}
    path.write_text(json.dumps({"value0": rig}, indent="\t"))
    return path


def vins_fusion(folder, lens):
    stored(folder / "lens.yaml", **SIZE, **lens)
    topics = {"imu_topic": "/imu0", "image0_topic": "/cam0/image_raw"}
    return stored(
        folder / "rig.yaml", **topics, cam0_calib="lens.yaml", body_T_cam0=T_IMU_CAM.matrix(), td=-0.01, acc_n=0.1
    )


@pytest.mark.parametrize(("lens", "camera"), [(VINS_PINHOLE, PINHOLE), (VINS_FISHEYE, FISHEYE)])
def test_vins_fusion_by_its_file_or_its_folder_and_vins_mono(tmp_path, lens, camera):
    (tmp_path / "fusion").mkdir()
    mono = stored(
        tmp_path / "mono.yaml",
        **SIZE,
        **lens,
        extrinsicRotation=T_IMU_CAM.R,
        extrinsicTranslation=T_IMU_CAM.p,
        td=-0.01,
    )
    for found in map(load_calibration, (vins_fusion(tmp_path / "fusion", lens), tmp_path / "fusion", mono)):
        assert (found.camera, found.time_offset, found.imu_noise) == (camera, -0.01, None)
        assert np.allclose(found.T_imu_cam.matrix(), T_IMU_CAM.matrix())
    assert named_topics(tmp_path / "fusion") == ["/imu0", "/cam0/image_raw"]


def test_basalt(tmp_path):
    found = load_calibration(basalt(tmp_path / "calib.json", "kb4", k1=0.01, k2=-0.02, k3=0.003, k4=1e-3))
    assert found.camera == FISHEYE and found.time_offset == pytest.approx(0.005)
    assert np.allclose(found.T_imu_cam.matrix(), T_IMU_CAM.matrix())
    assert found.imu_noise.gyroscope_random_walk == pytest.approx(1e-4)


def test_lenses_that_the_estimator_lacks_are_fitted(tmp_path):
    (x, y, z), (xi, alpha, beta) = RAYS.T, (-0.2, 0.57, 1.1)
    mei = {"model_type": "MEI", "mirror_parameters": {"xi": 0.9}}
    mei["projection_parameters"] = dict(zip(["gamma1", "gamma2", "u0", "v0"], FOCAL.values(), strict=True))
    for file, depth in (
        (
            basalt(tmp_path / "ds.json", "ds", xi=xi, alpha=alpha),
            alpha * np.sqrt(x**2 + y**2 + (xi + z) ** 2) + (1 - alpha) * (xi + z),
        ),
        (
            basalt(tmp_path / "eucm.json", "eucm", alpha=alpha, beta=beta),
            alpha * np.sqrt(beta * (x**2 + y**2) + z**2) + (1 - alpha) * z,
        ),
        (stored(tmp_path / "mei.yaml", **SIZE, **mei), z + 0.9),
    ):
        expected = RAYS[:, :2] / depth[:, None] * [400, 401] + [322, 238]
        assert np.abs(load_calibration(file).camera.project(RAYS) - expected).max() < 0.1


@pytest.mark.parametrize("ending", ["yaml", "xml", "json"])
@pytest.mark.parametrize(
    ("matrix", "lens", "more", "camera"),
    [
        ("mtx", "dist", {}, PINHOLE),
        ("CAMERA_MATRIX", "dist_coeff", {}, PINHOLE),
        ("intrinsic_matrix", "Distortion", {"fisheye_model": 0}, PINHOLE),
        ("K", "D", {}, FISHEYE),
        ("cameraMatrix", "distCoeffs", {"Model": "Fisheye"}, FISHEYE),
    ],
)
def test_opencv_under_other_names(tmp_path, ending, matrix, lens, more, camera):
    shape = (-1, 1) if (camera is FISHEYE) != bool(more) else (1, -1)
    fields = {matrix: camera.matrix, lens: np.reshape(camera.distortion[:4], shape), "Width": 640, "Height": 480}
    assert load_calibration(stored(tmp_path / f"lens.{ending}", **fields, **more)).camera == camera


def test_all_fourteen_coefficients_bend_as_in_opencv():
    lens = (-0.2, 0.05, 1e-3, -2e-3, 0.01, 0.02, -0.01, 0.003, 2e-3, -1e-3, 3e-3, 1e-3, 0.02, -0.03)
    camera = Camera(640, 480, *FOCAL.values(), distortion=lens)
    pixels = cv2.projectPoints(RAYS, np.zeros(3), np.zeros(3), camera.matrix, np.array(lens))[0][:, 0]
    assert np.allclose(camera.project(RAYS), pixels, atol=1e-6) and np.allclose(camera.unproject(pixels), RAYS)


def test_the_camera_of_a_chain_goes_by_its_topic(tmp_path):
    def camera(side, fx):
        return {"Intrinsics": [fx, 50, 32, 24], "RESOLUTION": [64, 48], "rostopic": f"/{side}/image_raw"}

    (file := tmp_path / "chain.yaml").write_text(
        yaml.safe_dump({"cam0": camera("left", 50), "CAM1": camera("right", 51)})
    )
    topics = "", "/left/image_raw", "Right/image_raw/compressed", "/right/image_mono"
    assert [load_calibration(file, topic).camera.fx for topic in topics] == [50, 50, 51, 51]
    with pytest.raises(PfslamError, match="/left/image_raw and /right/image_raw; put /down/image"):
        load_calibration(file, "/down/image")


def test_a_ros_file_gives_its_projection_for_a_rectified_topic(tmp_path):
    projection = np.array([[350.0, 0, 320, 0], [0, 351, 240, 0], [0, 0, 1, 0]])
    lens = {"camera_matrix": PINHOLE.matrix, "distortion_coefficients": np.array([PINHOLE.distortion])}
    file = stored(tmp_path / "ost.yaml", **SIZE, **lens, projection_matrix=projection)
    assert load_calibration(file, "/direct/image_raw").camera == PINHOLE
    assert load_calibration(file, "/cam/image_rect_color").camera == Camera(640, 480, 350, 351, 320, 240)


def test_the_case_of_settings_and_their_choices_does_not_matter(tmp_path):
    (tmp_path / "config.yaml").write_text("IMU_axes: FRD\nImage_Topic: /Cam\n")
    settings = load_settings("default", tmp_path / "config.yaml", parse_assignments(["Accel_Unit=G"]))
    assert (settings.imu_axes, settings.image_topic, settings.accel_unit) == ("frd", "/Cam", "g")


@pytest.mark.parametrize("kind", ["vins", "basalt"])
def test_fuzzed_files_give_only_the_products_error(tmp_path, kind):
    file = (
        vins_fusion(tmp_path, VINS_PINHOLE) if kind == "vins" else basalt(tmp_path / "a.json", "ds", xi=-0.2, alpha=0.6)
    )
    rng, whole, loaded = np.random.default_rng(0), file.read_text(), 0
    pieces = [*'-:,[]{}"\n e.019', "1e999", "null", "NaN", "[]", "/"]
    for at in rng.integers(0, len(whole), 150):
        file.write_text(whole[:at] + pieces[rng.integers(len(pieces))] + whole[at + rng.integers(0, 4) :])
        with suppress(PfslamError):
            loaded += bool(load_calibration(file))
    assert 0 < loaded < 150


def test_a_transform_that_is_added_to_a_file_is_never_passed_over(tmp_path):
    turned = Pose(exp(np.array([0.0, 0.0, 1.0])), np.zeros(3)).matrix()
    old, new, file = f"T_cam_imu: {np.eye(4).tolist()}", f"T_imu_cam: {turned.tolist()}", tmp_path / "chain.yaml"
    file.write_text(f"cam0:\n  {old}\n{new}\n")
    assert np.allclose(load_calibration(file).T_imu_cam.matrix(), turned)
    file.write_text(f"cam0:\n  {old}\n  {new}\n")
    with pytest.raises(PfslamError, match="not the inverse of T_cam_imu"):
        load_calibration(file)
