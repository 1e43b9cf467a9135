"""Correcting proposed poses with the motion that the frame-to-frame homography gives (paper 2, section 2.2)."""

import cv2
import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.rotations import rotate, unit
from pfslam_ros.estimation.papers.births import Cameras
from pfslam_ros.estimation.papers.poses import small_log

_FEWEST_PAIRS = 15
_RANSAC_PIXELS = 3.0
# A particle is corrected if its direction of travel differs from the measured one by an angle between these.
LOWER_GATE, UPPER_GATE = np.radians([0.5, 15.0])
# Equation 17's R: of the measured direction, and of the measured turn.
MEASUREMENT_COVARIANCE = np.diag(np.radians([1.0, 1.0, 1.0, 0.1]) ** 2)


def measure(before: Array, now: Array, expected_direction: Array) -> tuple[Array, Array] | None:
    """Return the direction of travel in the current camera's frame, and R_now_before, from pairs of FEATURE rows.

    Of the decomposition's solutions, the one nearest to the direction that the kinematics expect is taken.
    """
    ahead = (before["ray"][:, 2] > 0.2) & (now["ray"][:, 2] > 0.2)
    if ahead.sum() < _FEWEST_PAIRS:
        return None
    first, second = (points["ray"][ahead, :2] / points["ray"][ahead, 2:] for points in (before, now))
    threshold = _RANSAC_PIXELS / np.median(np.linalg.norm(now["whitening"][:, 0], axis=1))
    homography, inliers = cv2.findHomography(first, second, cv2.RANSAC, threshold)
    if homography is None or inliers.sum() < _FEWEST_PAIRS:
        return None
    _, rotations, translations, _ = cv2.decomposeHomographyMat(homography, np.eye(3))
    solutions = [
        (unit(-t.ravel()), R) for R, t in zip(rotations, translations, strict=True) if np.linalg.norm(t) > 1e-6
    ]
    return max(solutions, key=lambda solution: solution[0] @ expected_direction, default=None)


def predict(cameras_before: Cameras, cameras_now: Cameras) -> tuple[Array, Array]:
    """Return each particle's direction of travel in the camera and change of yaw (equation 15), and the Jacobian."""
    (R_before, p_before), (R_now, p_now) = cameras_before, cameras_now
    travel, R_cam_world = p_now - p_before, R_now.transpose(0, 2, 1)
    length = np.linalg.norm(travel, axis=1, keepdims=True) + 1e-12
    direction = travel / length
    jacobian = np.zeros((len(travel), 4, 9))
    jacobian[:, :3, :3] = R_cam_world @ np.cross(np.eye(3), direction[:, None])
    jacobian[:, :3, 3:6] = R_cam_world @ (np.eye(3) - direction[:, :, None] * direction[:, None]) / length[:, None]
    jacobian[:, 3, 2] = 1
    yaw = small_log(R_now @ R_before.transpose(0, 2, 1))[:, 2:]
    return np.hstack([rotate(R_cam_world, direction), yaw]), jacobian


def corrections(measured: tuple[Array, Array], cameras_before: Cameras, cameras_now: Cameras, P: Array) -> Array:
    """Return the corrections (particles, 9) of equations 14 and 17 to 19, or zero for particles outside the gates."""
    direction, R_now_before = measured
    predicted, J = predict(cameras_before, cameras_now)
    yaw = rotate(cameras_before[0], small_log(R_now_before.T))[:, 2:]
    difference = np.hstack([direction - predicted[:, :3], yaw - predicted[:, 3:]])
    angle = np.arccos(np.clip(predicted[:, :3] @ direction, -1, 1))
    PJ = P @ J.transpose(0, 2, 1)
    errors = (PJ @ np.linalg.solve(J @ PJ + MEASUREMENT_COVARIANCE, difference[:, :, None]))[:, :, 0]
    return errors * ((angle > LOWER_GATE) & (angle < UPPER_GATE))[:, None]
