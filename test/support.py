"""Flights, files and checks that several tests use."""

from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
import yaml

from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.rotations import frames_along
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.estimation.features.frame import FEATURE
from pfslam_ros.estimation.features.stage import FeatureStage
from pfslam_ros.io.config import load_settings
from pfslam_ros.io.pictures import read_mask
from pfslam_ros.io.results.flight_log import posed, trajectory_of
from pfslam_ros.tools.pipeline import Pipeline
from pfslam_ros.tools.report.metrics import compare, errors_from_first_pose
from pfslam_ros.tools.sim.scenarios import Leg, Scenario

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
RELEASED = yaml.safe_load((ROOT / "test/released/interface.yaml").read_text())
SMALL_CAMERA = Camera(400, 300, 240.0, 240.5, 201.0, 148.0, distortion=(-0.1, 0.02))
SHORT_FLIGHT = Scenario((Leg(2), Leg(3, 5), Leg(7, 5, 120, 2)), 15.0, camera=SMALL_CAMERA, camera_rate=10.0)
GIMBAL_FLIGHT = replace(SHORT_FLIGHT, gimbal=True, readout=0.015, barometer=True, rangefinder=True)
CIRCUIT = replace(SHORT_FLIGHT, legs=(Leg(2), Leg(3, 6), Leg(14, 6, 360), Leg(3, 6)))


def numerical_jacobian(function, size, step=1e-6):
    return np.column_stack([(function(step * e) - function(-step * e)) / (2 * step) for e in np.eye(size)])


def features_along(rays, sigma=1e-3):
    """FEATURE rows for unit rays measured to `sigma` radians."""
    points = np.zeros(len(rays), FEATURE)
    points["ray"], points["id"], points["age"] = rays, np.arange(len(rays)), 1
    points["whitening"] = frames_along(rays)[:, :, :2].transpose(0, 2, 1) / sigma
    return points


def fly(recording, alter=lambda seconds, reading: reading, preset="default", mapper=None, **settings):
    """Run the stages over a recording. `alter` may change a reading, or return None to drop it."""
    pipeline, first_ns = Pipeline(recording, load_settings(preset, None, settings), mapper), None
    for _, original in recording.arrivals():
        first_ns = first_ns or original.stamp_ns
        if reading := alter((original.stamp_ns - first_ns) * 1e-9, original):
            pipeline.add(reading)
    pipeline.finish()
    return pipeline


def score(pipeline, truth):
    return compare(trajectory_of(pipeline.log.frames()), truth).figures()


def assert_honest(pipeline, truth):
    frames = posed(pipeline.log.frames())
    errors = np.linalg.norm(errors_from_first_pose(trajectory_of(frames), truth), axis=1)
    sigmas = np.linalg.norm(frames["position_sigma"], axis=1)
    assert (errors < 3 * sigmas + 0.05).mean() > 0.95
    # One flight may be lucky, and an ideal rig does not use its priors. test_sorties.py has the tight bounds.
    assert np.linalg.norm(errors) > 0.08 * np.linalg.norm(sigmas), "the covariance is inflated"


def health_sequence(pipeline):
    return [state for state, _ in groupby(pipeline.log.frames()["health"])]


def tracked(recording, **settings):
    """The recording with features in place of its images."""
    chosen = load_settings(overrides=settings)
    stage = FeatureStage(recording.camera, chosen, read_mask(chosen))
    arrivals = [
        (ns, stage.track(one.stamp_ns, one.grey()) if isinstance(one, EncodedImage) else one)
        for ns, one in recording.arrivals()
    ]
    return replace(recording, stream=lambda: iter(arrivals))


def kept(recording):
    """The recording with its images rendered once."""
    arrivals = list(recording.arrivals())
    return replace(recording, stream=lambda: iter(arrivals))


def blanked(image):
    return replace(image, data=np.full(400 * 300, 120, np.uint8), encoding="mono8", width=400, height=300, step=400)


def write_euroc(folder, recording):
    camera, imu_lines, image_lines = recording.camera, ["#timestamp [ns],w,w,w,a,a,a"], ["#timestamp [ns],filename"]
    (folder / "mav0/cam0/data").mkdir(parents=True)
    (folder / "mav0/imu0").mkdir()
    for _, reading in recording.arrivals():
        if isinstance(reading, ImuSample):
            imu_lines.append(",".join(map(repr, [reading.stamp_ns, *reading.gyro.tolist(), *reading.accel.tolist()])))
        else:
            reading.data.tofile(folder / f"mav0/cam0/data/{reading.stamp_ns}.jpg")
            image_lines.append(f"{reading.stamp_ns},{reading.stamp_ns}.jpg")
    (folder / "mav0/imu0/data.csv").write_text("\n".join(imu_lines) + "\n")
    (folder / "mav0/cam0/data.csv").write_text("\n".join(image_lines) + "\n")
    sensor = {
        "sensor_type": "camera",
        "T_BS": {"rows": 4, "cols": 4, "data": recording.T_imu_cam.matrix().ravel().tolist()},
        "resolution": [camera.width, camera.height],
        "intrinsics": [camera.fx, camera.fy, camera.cx, camera.cy],
        "distortion_model": camera.lens,
        "distortion_coefficients": list(camera.distortion[:4]),
    }
    (folder / "mav0/cam0/sensor.yaml").write_text(yaml.safe_dump(sensor))
    return folder
