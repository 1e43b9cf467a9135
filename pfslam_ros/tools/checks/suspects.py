"""Common setup mistakes, ranked by how well they explain a stretch of a recording."""

from dataclasses import replace
from typing import Any

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import best_rotation, log
from pfslam_ros.core.samples import HeightSample, ImuSample, RangeSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.inertial.input_correction import corrected_extrinsics, corrected_sample
from pfslam_ros.estimation.monitoring.extrinsics import FORWARD_RIGHT_DOWN, INVERTED, NOT_OPTICAL
from pfslam_ros.estimation.monitoring.imu import GYRO_IN_DEGREES
from pfslam_ros.estimation.state.navigation import EXTRINSIC
from pfslam_ros.estimation.state.navigation import LENS as RIG_LENS
from pfslam_ros.io.calibration.files import Calibration
from pfslam_ros.tools.checks.remedies import GYRO_SCALES, Suspect, changed, gyro_factor, other_gyro_scale, other_lens
from pfslam_ros.tools.checks.stretch import Stretch
from pfslam_ros.tools.checks.trial import Trial
from pfslam_ros.tools.checks.two_views import GYRO_SCALE, LENS, ROTATION, Fit, TwoViews

_CLEARLY_BETTER, _BETTER, _NO_WORSE = 0.7, 0.9, 1.2  # as fractions of the given calibration's misfit
_FITTED_HANDICAP = 1.25  # penalises fitted remedies, which can mimic a simpler and likelier one
_SAME_FOCAL = 0.1  # the relative accuracy of a focal length fitted to pairs of views
_GRAVITY = 9.81
_COUNTS_A_DEGREE = 30.0  # counts per deg/s, typical of MEMS gyros
_LEAST_TURN = np.radians(4)
_AS_RECORDED = {"invert_extrinsic": False, "camera_axes": "optical"}


def suspects(stretch: Stretch, settings: Settings, flown: Trial | None) -> list[Suspect]:
    """Return the suspected mistakes, with the evident ones first."""
    # Rolling shutter and vibration blur the two-view test, so it is relaxed if the filter's strain shows a fault.
    found = _geometric(stretch, settings, _BETTER if flown and flown.works and flown.is_strained else _CLEARLY_BETTER)
    shown = _shown_by(flown, stretch, settings) if flown else []
    found += [one for one in shown if not any(other.fitted and other.kind == one.kind for other in found)]
    found += _of_the_accelerometer(stretch, settings)
    for kind, name in ((RangeSample, "range"), (HeightSample, "height")):
        if any(isinstance(one, kind) for _, one in stretch.arrivals):
            found.append(Suspect(name, f"The filter works only without the {name} sensor.", {f"{name}_topic": "none"}))
    return sorted(found, key=lambda one: not one.evident)


def missing_rotation(stretch: Stretch, settings: Settings) -> list[Suspect]:
    views = _two_views(stretch, settings)
    fit = _fitted_rotation(views, stretch, settings) if views else None
    found = Calibration(T_imu_cam=Pose(fit.R_imu_cam, np.zeros(3))) if fit else None
    return [Suspect("extrinsic", "No camera-to-IMU transform is given.", {}, found, True, True)] if found else []


def unknown_lens(stretch: Stretch, settings: Settings, text: str) -> list[Suspect]:
    """Return a fitted lens as the suspect, for a stretch that was tracked with a guessed one."""
    views = _two_views(stretch, settings)
    camera = _fitted_lens(views, stretch, settings).camera if views else stretch.recording.camera
    return [Suspect("intrinsics", text, {}, Calibration(camera), True, True)]


def usual_lens(camera: Camera) -> Camera:
    focal = 0.7 * max(camera.width, camera.height)
    return Camera(camera.width, camera.height, focal, focal, (camera.width - 1) / 2, (camera.height - 1) / 2)


def _geometric(stretch: Stretch, settings: Settings, better: float) -> list[Suspect]:
    recording, plain = stretch.recording, _plain_mistakes(stretch, settings)
    if not (views := _two_views(stretch, settings)):
        return [one for one in plain if one.calibration.camera or not stretch.inertial.has_gimbal]

    def fit(suspect: Suspect) -> Fit:
        return views.fit(
            *_rig(stretch, changed(settings, suspect.settings)), suspect.calibration.camera or recording.camera
        )

    R_given, gyro_matrix = _rig(stretch, settings)
    given = views.fit(R_given, gyro_matrix, recording.camera)
    ranked = [(fit(one).misfit, one) for one in plain]

    gyro = views.fit(R_given, gyro_matrix, recording.camera, GYRO_SCALE)
    if settings.gyro_unit == "deg/s":  # readings taken for deg/s may be the chip's raw counts
        counts = views.fit(R_given, gyro_matrix / _COUNTS_A_DEGREE, recording.camera, GYRO_SCALE)
        gyro = min(gyro, replace(counts, gyro_scale=counts.gyro_scale / _COUNTS_A_DEGREE), key=lambda one: one.misfit)
    lens = _fitted_lens(views, stretch, settings)
    fitted = [
        (gyro, other_gyro_scale(settings.gyro_scale * gyro.gyro_scale)),
        (lens, other_lens(recording.camera, lens.camera)),
    ]
    if mounting := _fitted_rotation(views, stretch, settings):
        fitted.append((mounting, _other_rotation(stretch, settings, mounting.R_imu_cam)))
    ranked += [
        (one.misfit * _FITTED_HANDICAP, suspect) for one, suspect in fitted if one.misfit < better * given.misfit
    ]
    # A fitted lens also absorbs ordinary calibration errors, so a simple cause with the same focal length is given the
    # fitted lens's misfit.
    ranked = [
        (min(misfit, lens.misfit) if _is_like(one.calibration.camera, lens.camera) and not one.fitted else misfit, one)
        for misfit, one in ranked
    ]
    ranked.sort(key=lambda pair: pair[0])
    bound = min(_NO_WORSE * given.misfit, 3 * ranked[0][0])
    evident = [suspect for misfit, suspect in ranked if misfit < better * given.misfit or suspect.fitted]
    return [replace(one, evident=one in evident) for misfit, one in ranked if misfit < bound]


def _is_like(camera: Camera | None, fitted: Camera) -> bool:
    return camera is not None and abs(camera.fx / fitted.fx - 1) < _SAME_FOCAL


def _shown_by(flown: Trial, stretch: Stretch, settings: Settings) -> list[Suspect]:
    """Return a suspect for the part of the calibration that the filter has had to change most."""
    if not (flown.rig and flown.is_strained):
        return []
    parts: list[tuple[Any, Suspect]] = [
        (RIG_LENS, other_lens(stretch.recording.camera, flown.rig.camera)),
        (GYRO_SCALES, other_gyro_scale(settings.gyro_scale * gyro_factor(flown.rig))),
    ]
    if not stretch.inertial.has_gimbal:
        parts.append((EXTRINSIC, _other_rotation(stretch, settings, flown.rig.T_imu_cam.R)))
    return [replace(max(parts, key=lambda part: flown.strain(part[0]))[1], evident=flown.works)]


def _other_rotation(stretch: Stretch, settings: Settings, R_imu_cam: Array) -> Suspect:
    given = corrected_extrinsics(stretch.recording.T_imu_cam, settings)
    degrees = np.degrees(np.linalg.norm(log(R_imu_cam.T @ given.R)))
    text = f"The camera-to-IMU rotation is about {degrees:.0f} degrees from what the gyro shows."
    undone = {name: value for name, value in _AS_RECORDED.items() if getattr(settings, name) != value}
    return Suspect("extrinsic", text, undone, Calibration(T_imu_cam=Pose(R_imu_cam, given.p)), fitted=True)


def _plain_mistakes(stretch: Stretch, settings: Settings) -> list[Suspect]:
    def other(name: str, *values: Any) -> dict[str, Any]:
        return {name: values[getattr(settings, name) == values[0]]}

    def named(kind: str, text: str, values: dict[str, Any]) -> Suspect:
        ((name, value),) = values.items()
        undoes = value == getattr(Settings(), name)
        return Suspect(kind, f"The setting {name} does not suit this recording." if undoes else text, values)

    found = [
        named("extrinsic", INVERTED.text, other("invert_extrinsic", True, False)),
        named("extrinsic", FORWARD_RIGHT_DOWN.text, other("imu_axes", "frd", "as_given")),
        named("extrinsic", NOT_OPTICAL.text, other("camera_axes", "link", "optical")),
        named("gyro_unit", GYRO_IN_DEGREES.text, other("gyro_unit", "deg/s", "rad/s")),
        named("gyro_scale", "The gyro's signs are reversed.", {"gyro_scale": -settings.gyro_scale}),
    ]
    R_given = _rig(stretch, settings)[0]
    if np.linalg.norm(log(_rig(stretch, changed(settings, found[0].settings))[0].T @ R_given)) < _LEAST_TURN:
        del found[0]  # this rotation is its own inverse, so inverting it could help only by chance
    camera, whole = stretch.recording.camera, stretch.recording.calibrated
    if whole and whole.size_known and whole.width > camera.width:
        crop = whole.cropped(
            (whole.width - camera.width) / 2, (whole.height - camera.height) / 2, camera.width, camera.height
        )
        text = (
            f"The images are cropped from the middle of the calibrated {whole.width}x{whole.height}, and not resized."
        )
        found.append(Suspect("intrinsics", text, {}, Calibration(crop)))
    return found


def _of_the_accelerometer(stretch: Stretch, settings: Settings) -> list[Suspect]:
    if not (samples := stretch.samples()):
        return []
    forces = np.array([corrected_sample(one, settings).accel for one in samples])
    size = float(
        np.median([np.linalg.norm(part.mean(axis=0)) for part in np.array_split(forces, min(25, len(forces)))])
    )
    looks_up = forces.mean(axis=0) @ _rig(stretch, settings)[0][:, 2] > 0.5 * size
    text = "The accelerometer's signs are reversed: it must read upwards at rest, and not the direction of gravity."
    found = [Suspect("accel_scale", text, {"accel_scale": -settings.accel_scale})]
    if abs(size / _GRAVITY - 1) > 0.05 and 0.01 < size < 1e6:
        scale = float(f"{np.clip(settings.accel_scale * _GRAVITY / size, -1000, 1000):.4g}")
        found.append(
            Suspect("accel_scale", f"The accelerometer reads {size:.3g} on average, not 9.8.", {"accel_scale": scale})
        )
    return [replace(found[0], evident=bool(looks_up)), *(replace(one, evident=True) for one in found[1:])]


def _two_views(stretch: Stretch, settings: Settings) -> TwoViews | None:
    if stretch.inertial.has_gimbal:  # the gyro does not measure that camera's rotation
        return None
    views = TwoViews(stretch, settings.time_offset)
    return views if views.is_telling else None


def _rig(stretch: Stretch, settings: Settings) -> tuple[Array, Array]:
    """Return R_imu_cam and the matrix that corrects the gyro's readings, under these settings."""
    columns = [corrected_sample(ImuSample(0, axis, np.zeros(3)), settings).gyro for axis in np.eye(3)]
    return corrected_extrinsics(stretch.recording.T_imu_cam, settings).R, np.column_stack(columns)


def _fitted_lens(views: TwoViews, stretch: Stretch, settings: Settings) -> Fit:
    starts = dict.fromkeys((stretch.recording.camera, usual_lens(stretch.recording.camera)))
    fits = [views.fit(*_rig(stretch, settings), camera, LENS) for camera in starts]
    return fits[-1] if fits[-1].misfit < _CLEARLY_BETTER * fits[0].misfit else fits[0]


def _fitted_rotation(views: TwoViews, stretch: Stretch, settings: Settings) -> Fit | None:
    seen, felt, (R_given, gyro_matrix) = stretch.agreement.seen, stretch.agreement.felt, _rig(stretch, settings)
    starts = [best_rotation(felt, seen)] if len(seen) else []
    starts += [R_given] if stretch.recording.origins.get("mounting", True) else []
    fits = [views.fit(R_start, gyro_matrix, stretch.recording.camera, ROTATION) for R_start in starts]
    return min(fits, key=lambda fit: fit.misfit, default=None)
