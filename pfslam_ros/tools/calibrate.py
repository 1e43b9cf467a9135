"""`pfslam calibrate`: lens, extrinsics and timing from one flight, with no target and no initial guess.

The images are tracked once. Comparing their rotation with the gyro's gives a rough extrinsic rotation, focal length and
time offset. The filter then runs on the tracks several times, each from the previous result, with narrowing priors. The
last pass ends with a bundle adjustment, which estimates the lens several times better than the filter does.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import best_rotation
from pfslam_ros.core.images import BadImageError, EncodedImage
from pfslam_ros.core.samples import Sample
from pfslam_ros.core.settings import Settings, make_settings
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.features.stage import FeatureStage
from pfslam_ros.estimation.inertial.camera_clock import LARGEST_OFFSET
from pfslam_ros.estimation.inertial.stage import InertialStage
from pfslam_ros.estimation.state.navigation import EXTRINSIC, LENS, LEVER_ARM, READOUT, TIME_OFFSET
from pfslam_ros.estimation.state.rig import FoundRig, RigPrior
from pfslam_ros.io.calibration.learned import calibration_text
from pfslam_ros.io.map_file import make_mapper
from pfslam_ros.io.output_files import make_directory, scratch_folder, write_atomically
from pfslam_ros.io.pictures import read_mask
from pfslam_ros.io.recordings.opening import open_source, recording_of
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.tools.pipeline import Pipeline
from pfslam_ros.tools.progress import progress_bar

Readings = list[Sample | FeatureFrame]

_LONGEST_NS = 120_000_000_000
_FIRST_FOCAL = 0.7  # of the image's width: a view of 71 degrees
_COMPARED_EVERY_NS = 5_000_000_000
_FEWEST_TURNS, _LEAST_TURN = 60, 0.001  # rows; radians RMS about the second axis
_UNEQUAL_PIXELS = 0.15
# Prior sigmas of the lens, the rotation (rad) and the lever arm (m). Each pass scales them by its entry of _SHARES.
_LENS_SIGMAS, _ROTATION_SIGMA, _POSITION_SIGMA = np.array([0.1, 0.01, 0.04, 0.04, 0.2, 0.08]), 0.08, 0.15
_SHARES = 1.0, 0.5, 0.25, 0.25
_SETTLED = 0.025  # the largest relative change of focal length or principal point in the last pass
_GOOD_FOCAL, _GOOD_ROTATION = 0.01, np.radians(1.0)  # sigmas
_TILTS = "speed up, brake and fly curves, so that the vehicle tilts both ways"
_TURNS = "fly a full turn, nose first"


def calibrate(
    path: Path, out: Path, settings: Settings, lens: str, start: float = 0.0, progress: bool = False
) -> FoundRig:
    """Write the calibration file, or raise the error that says which manoeuvre is missing."""
    if settings.calibration and Path(settings.calibration).expanduser().resolve() == out.resolve():
        raise PfslamError(f"the result would replace the calibration {out}; give another file for it")
    make_directory(out.parent)
    recording = _open(path, settings, lens)
    readings = _tracked(recording, settings, start, progress)
    camera, R_imu_cam, time_offset = _first_guess(readings, recording, settings)
    T_imu_cam, readout, found = Pose(R_imu_cam, np.zeros(3)), 0.0, None
    for number, share in enumerate(progress_bar(progress, _SHARES, unit="pass", leave=False), 1):
        prior = RigPrior()
        prior.sigmas[LENS], prior.sigmas[EXTRINSIC] = share * _LENS_SIGMAS, share * _ROTATION_SIGMA
        prior.sigmas[LEVER_ARM], prior.mean[READOUT] = share * _POSITION_SIGMA, readout
        changed = {"time_offset": time_offset, "invert_extrinsic": False, "camera_axes": "optical", "map": ""}
        chosen = make_settings(settings.as_dict() | changed | {"refine": number == len(_SHARES)})
        guess = replace(recording, camera=camera, T_imu_cam=T_imu_cam)
        pipeline = Pipeline(guess, chosen, make_mapper(chosen, prior), rig=prior)
        for reading in _seen_by(camera, readings):
            pipeline.add(reading)
        pipeline.finish()
        if (found := pipeline.calibration()) is None:
            raise PfslamError(f"the flight never shows its scale, so nothing can be calibrated: {_TILTS}")
        camera, T_imu_cam, readout = found.camera, found.T_imu_cam, float(found.errors[READOUT])
        time_offset = float(np.clip(found.errors[TIME_OFFSET], -LARGEST_OFFSET, LARGEST_OFFSET))
    assert found
    _require_shown(found, pipeline.navigator.restarts)
    write_atomically(out, calibration_text(found, recording.imu_noise))
    return found


def _open(path: Path, settings: Settings, lens: str) -> Recording:
    """Open the recording with its own lens as the initial guess if that has the right model, or else a typical one."""
    source = open_source(path)
    try:
        recording = recording_of(source, settings, need_extrinsics=False)
        if lens in ("", recording.camera.lens):
            return recording
    except PfslamError:  # an error that the calibration did not cause is raised again below
        placeholder = scratch_folder() / "calibration.yaml"
        write_atomically(placeholder, "camera_matrix: [500, 0, 320, 0, 500, 240, 0, 0, 1]\n")
        settings = make_settings(settings.as_dict() | {"calibration": str(placeholder)})
        recording = recording_of(source, settings, need_extrinsics=False)
    width, height = recording.camera.width, recording.camera.height
    usual = Camera(width, height, _FIRST_FOCAL * width, _FIRST_FOCAL * width, (width - 1) / 2, (height - 1) / 2)
    return replace(recording, camera=replace(usual, lens=lens or usual.lens, distortion=()))


def _tracked(recording: Recording, settings: Settings, start: float, progress: bool) -> Readings:
    stage, readings = FeatureStage(recording.camera, settings, read_mask(settings)), Readings()
    first_ns = next(recording.arrivals(start), (0,))[0]
    with progress_bar(progress, total=recording.images.count, unit="frame", leave=False) as bar:
        for _, reading in takewhile(lambda one: one[0] < first_ns + _LONGEST_NS, recording.arrivals(start)):
            if not isinstance(reading, EncodedImage):
                readings.append(reading)
                continue
            bar.update()
            with suppress(BadImageError):
                readings += [stage.track(reading.stamp_ns, reading.grey())] if stage.wants(reading.stamp_ns) else []
    return readings


def _seen_by(camera: Camera, readings: Readings) -> Readings:
    """Return the readings with the tracks' rays recomputed for this camera."""
    return [_unprojected(one, camera) if isinstance(one, FeatureFrame) else one for one in readings]


def _unprojected(frame: FeatureFrame, camera: Camera) -> FeatureFrame:
    points = frame.points.copy()
    if frame.camera and len(points):
        by_pixel = points["whitening"] @ np.linalg.pinv(frame.camera.pixel_jacobian(points["ray"]))
        points["ray"] = camera.unproject(points["pixel"])
        points["whitening"] = by_pixel @ camera.pixel_jacobian(np.nan_to_num(points["ray"], nan=1.0))
    return FeatureFrame(frame.stamp_ns, points[np.isfinite(points["ray"][:, 2])], camera)


def _first_guess(readings: Readings, recording: Recording, settings: Settings) -> tuple[Camera, Array, float]:
    """Return rough values of the camera, R_imu_cam and the time offset.

    A tilt θ moves the image by f θ, which an assumed focal length f₀ reads as (f / f₀) θ. The ratio of the images' tilt
    to the gyro's therefore corrects the focal length.
    """
    camera = recording.camera
    for _ in range(2):
        seen, felt, offset = _turns(_seen_by(camera, readings), recording, settings)
        if len(felt) < _FEWEST_TURNS or np.linalg.svd(felt, compute_uv=False)[1] < _LEAST_TURN * np.sqrt(len(felt)):
            raise PfslamError(f"the camera does not turn enough about two axes to be calibrated: {_TILTS}")
        R_imu_cam = best_rotation(felt, seen)
        felt_cam = felt @ R_imu_cam
        shared, squares = (seen * felt_cam).sum(axis=0)[:2], (felt_cam**2).sum(axis=0)[:2]
        gains = shared / squares  # a turn about y moves the image along x
        if not (abs(np.log(gains.max() / gains.min())) > _UNEQUAL_PIXELS and squares.min() > 0.2 * squares.max()):
            gains[:] = shared.sum() / squares.sum()
        gains = np.clip(gains, 0.4, 2.5)
        camera = replace(camera, fx=camera.fx * gains[1], fy=camera.fy * gains[0])
    return camera, R_imu_cam, offset


def _turns(readings: Readings, recording: Recording, settings: Settings) -> tuple[Array, Array, float]:
    """Return the images' and the gyro's changes of rotation, and the time offset, from stretches where they agree."""
    stage, agreements, compared_ns = InertialStage(recording.imu_noise, settings), [], 0
    for reading in readings:
        if not isinstance(reading, FeatureFrame):
            stage.add_sample(reading)
            continue
        stage.add_image(reading.stamp_ns, reading.points)
        if abs(reading.stamp_ns - compared_ns) > _COMPARED_EVERY_NS and stage.agreement.found_offset[1]:
            compared_ns = reading.stamp_ns
            agreements.append(stage.agreement)
    if stage.has_gimbal:
        raise PfslamError("a camera on a gimbal cannot be calibrated from nothing; `pfslam run` refines a rough file")
    if not agreements:
        return np.zeros((0, 3)), np.zeros((0, 3)), 0.0
    seen, felt = (np.vstack([getattr(one, name) for one in agreements]) for name in ("seen", "felt"))
    # Drop rows that translation dominates, as it does near the ground.
    ratios = np.linalg.norm(seen, axis=1) / (np.linalg.norm(felt, axis=1) + 1e-12)
    turning = ratios < 2 * np.median(ratios)
    return seen[turning], felt[turning], float(np.median([one.found_offset[0] for one in agreements]))


def _require_shown(found: FoundRig, restarts: int) -> None:
    focal, rotation = found.sigmas[LENS][0], found.sigmas[EXTRINSIC].max()
    if restarts or np.abs(found.errors[LENS][:4]).max() > _SETTLED:
        raise PfslamError("the calibration does not settle; try the other --lens, or a flight over firmer ground")
    if focal > _GOOD_FOCAL:
        raise PfslamError(f"the flight shows the focal length only to {focal:.1%}: {_TILTS}")
    if rotation > _GOOD_ROTATION:
        raise PfslamError(
            f"the flight shows the camera's rotation only to {np.degrees(rotation):.1f} degrees: {_TURNS}"
        )
