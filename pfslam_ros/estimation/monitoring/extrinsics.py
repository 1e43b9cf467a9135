"""Detecting faults of the extrinsics, by comparing the rotation seen in the images with the gyro's."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import best_rotation, log
from pfslam_ros.estimation.inertial.input_correction import FLU_FRD, R_LINK_OPTICAL
from pfslam_ros.estimation.monitoring.imu import GYRO_IN_DEGREES

_FEWEST_ROWS = 30
_LEAST_TURN = 0.003  # radians RMS; an axis with less rotation is not excited enough to test
_ABOVE_NOISE = 3.0  # in root seconds: so much more than the gyro's noise density
_NO_TURN = 0.001  # radians RMS; about what the gyro's noise and vibration leave
_LEAST_GAIN = 0.45  # the fraction of the gyro's rotation that the images must show
_CLOSE_FIT, _FAIR_FIT = 0.85, 0.65
_CLEARLY_BETTER = 0.7  # another rotation must cut the given one's residual to this fraction
_LARGEST_REFINED_ERROR = np.radians(20)
_MOSTLY_TRAVEL = 1.3  # image motion divided by the gyro's tilting, above which translation dominates
_DEGREES_RATIO = 12.0

INVERTED = Finding.mended_by("extrinsic", "The camera-to-IMU transform is the wrong way round.", invert_extrinsic=True)
FORWARD_RIGHT_DOWN = Finding.mended_by(
    "extrinsic", "The IMU's axes are forward-right-down, but the transform is for forward-left-up.", imu_axes="frd"
)
NOT_OPTICAL = Finding.mended_by(
    "extrinsic",
    "The transform leads to the camera's body (x forward, z up), and not to its optical frame.",
    camera_axes="link",
)


def extrinsics_findings(
    seen: Array, felt: Array, T_imu_cam: Pose, has_gimbal: bool, gyro_density: float = 0.0
) -> list[Finding]:
    """Compare changes of rotation (n, 3) from the images (`seen`) with those from the gyro (`felt`).

    Each is in its own sensor's frame, except that with a gimbal both are in the camera's.
    """
    if len(felt) < _FEWEST_ROWS or _axes(felt)[0][0] < max(_LEAST_TURN, _ABOVE_NOISE * gyro_density):
        return []
    if not has_gimbal and _in_degrees(seen, felt):
        return [GYRO_IN_DEGREES]
    R_given = np.eye(3) if has_gimbal else T_imu_cam.R
    R_best = _best_extrinsic(seen, felt, R_given)
    best_fit = _fit(seen, felt, R_best)
    far = best_fit > _CLOSE_FIT and _differ_beyond_flight(seen, felt, R_given, R_best)
    # Translation can mask the rotation about one axis, but cannot give a wrong extrinsic a fair overall fit.
    only_travel = _travels(seen, felt, R_given) and _fit(seen, felt, R_given) > _FAIR_FIT
    if (_least_gain(seen, felt, R_given) > _LEAST_GAIN or only_travel) and not far:
        return []
    if has_gimbal:
        return [Finding("gimbal", "The camera does not turn as the gimbal's angles say.", "Check gimbal_topic.", True)]
    others = {INVERTED: R_given.T, FORWARD_RIGHT_DOWN: FLU_FRD @ R_given, NOT_OPTICAL: R_given @ R_LINK_OPTICAL}
    finding, R_other = max(others.items(), key=lambda item: _fit(seen, felt, item[1]))
    if _fit(seen, felt, R_other) > best_fit - 0.05 and _least_gain(seen, felt, R_other) > _LEAST_GAIN:
        return [finding]
    if best_fit > _CLOSE_FIT and _least_gain(seen, felt, R_best) > _LEAST_GAIN:
        degrees = np.degrees(np.linalg.norm(log(R_best.T @ R_given)))
        text = f"The camera-to-IMU rotation is about {degrees:.0f} degrees from what the gyro shows: wrong axes?"
        return [Finding("extrinsic", text, "Give a recording to `pfslam check`, which tries remedies.", fatal=True)]
    fix = (
        "If it is on a gimbal, record its angles and set gimbal_topic; otherwise check that it is fixed, and its clock."
    )
    return [Finding("gimbal", "The camera does not turn with the IMU.", fix, fatal=True)]


def _best_extrinsic(seen: Array, felt: Array, R_given: Array) -> Array:
    """Return the R_imu_cam that fits best.

    Turning about one axis alone, as a level vehicle's, leaves the rotation about that axis undetermined. It is then
    taken from R_given, which enters as three more pairs of vectors with a tiny weight.
    """
    sizes, axes = _axes(felt)
    if sizes[1] > _NO_TURN:
        return best_rotation(felt, seen)
    weight = 0.01 * np.linalg.norm(felt)
    return best_rotation(
        np.vstack([np.outer(felt @ axes[0], axes[0]), weight * np.eye(3)]), np.vstack([seen, weight * R_given])
    )


def _differ_beyond_flight(seen: Array, felt: Array, R_given: Array, R_best: Array) -> bool:
    """Return whether R_best differs from R_given by more than the vehicle's translation can explain.

    Near the scene, translation moves the image as much as rotation does, and is correlated with it. Some other rotation
    then always fits a little better, so R_best must remove much of the residual. Translation hardly rotates the image
    about its centre, so a difference in tilt counts only if it also improves the fit about the optical axis, and if
    translation does not dominate the image's motion.
    """
    error_cam = log(R_best.T @ R_given)
    given_miss, best_miss = (np.linalg.norm(seen - felt @ R, axis=0) for R in (R_given, R_best))
    if np.linalg.norm(best_miss) > _CLEARLY_BETTER * np.linalg.norm(given_miss):
        return False
    tilted = best_miss[2] < given_miss[2] and not _travels(seen, felt, R_best)
    return bool((np.linalg.norm(error_cam) if tilted else abs(error_cam[2])) > _LARGEST_REFINED_ERROR)


def _travels(seen: Array, felt: Array, R_imu_cam: Array) -> bool:
    return bool(np.linalg.norm(seen[:, :2]) > _MOSTLY_TRAVEL * np.linalg.norm(felt @ R_imu_cam[:, :2]))


def _in_degrees(seen: Array, felt: Array) -> bool:
    """Return whether the gyro's rotation is far larger than the images' and correlated with it."""
    return bool(felt.std() > _DEGREES_RATIO * seen.std()) and _fit(seen, felt, best_rotation(felt, seen)) > 0.6


def _axes(felt: Array) -> tuple[Array, Array]:
    """Return the RMS rotation about each principal axis, largest first, and those axes as rows."""
    _, sizes, axes = np.linalg.svd(felt, full_matrices=False)
    return sizes / np.sqrt(len(felt)), axes


def _fit(seen: Array, felt: Array, R_imu_cam: Array) -> float:
    return float((seen * (felt @ R_imu_cam)).sum() / (np.linalg.norm(seen) * np.linalg.norm(felt) + 1e-15))


def _least_gain(seen: Array, felt: Array, R_imu_cam: Array) -> float:
    sizes, axes = _axes(felt)
    axes = axes[sizes > max(_LEAST_TURN, 0.3 * sizes[0])]
    return float(
        (((seen @ R_imu_cam.T @ axes.T) * (felt @ axes.T)).sum(axis=0) / ((felt @ axes.T) ** 2).sum(axis=0)).min()
    )
