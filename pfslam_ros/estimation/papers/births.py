"""Initialising landmarks in every particle, as rows of shape (landmarks, particles, ROW)."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.rotations import rotate, unit
from pfslam_ros.estimation.papers.kernels import ANCHOR, COVARIANCE, LAST_VIEW, MEAN, ROW

# R_world_cam and p_world_cam of each particle.
Cameras = tuple[Array, Array]


def inverse_depth_rows(points: Array, cameras: Cameras, R_world_ray: Array, inverse_depths: Array) -> Array:
    """Initialise by paper 1, equations 5 to 10. Zero inverse depth lies three standard deviations from the mean."""
    R_world_cam, p_world_cam = cameras
    R_cam_ray = R_world_cam.transpose(0, 2, 1) @ R_world_ray[:, None]
    in_ray_frame = (points["ray"][:, None, None] @ R_cam_ray)[:, :, 0]
    whitening = points["whitening"][:, None] @ R_cam_ray[..., :2] * in_ray_frame[..., 2:, None]
    covariance = np.zeros((*inverse_depths.shape, 3, 3))
    covariance[..., :2, :2] = np.linalg.inv(whitening.swapaxes(-1, -2) @ whitening)
    covariance[..., 2, 2] = (inverse_depths / 3) ** 2
    mean = np.concatenate([in_ray_frame[..., :2] / in_ray_frame[..., 2:], inverse_depths[..., None]], axis=-1)
    return _rows(p_world_cam, mean, covariance, rotate(R_world_cam, points["ray"][:, None]))


def triangulated_rows(before: Array, now: Array, cameras_before: Cameras, cameras_now: Cameras) -> tuple[Array, Array]:
    """Triangulate by paper 3, equations 22 to 24. Also return a mask of the points in front of both cameras."""
    views = [
        (points["whitening"][:, None] @ R.transpose(0, 2, 1), rotate(R, points["ray"][:, None]), p)
        for points, (R, p) in ((before, cameras_before), (now, cameras_now))
    ]
    normals = [across.swapaxes(-1, -2) @ across for across, _, _ in views]
    floor = 1e-9 * np.eye(3)
    targets = sum(rotate(normal, p) for normal, (_, _, p) in zip(normals, views, strict=True))
    position = np.linalg.solve(normals[0] + normals[1] + floor, np.asarray(targets)[..., None])[..., 0]
    depths = [((position - p) * ray_world).sum(axis=-1) for _, ray_world, p in views]
    information = sum(n / (depth**2 + 1e-9)[..., None, None] for n, depth in zip(normals, depths, strict=True))
    p_now = cameras_now[1]
    rows = _rows(p_now, position, np.linalg.inv(information + floor), unit(position - p_now + 1e-12))
    return rows, (depths[0] > 0) & (depths[1] > 0)


def _rows(anchor: Array, mean: Array, covariance: Array, view: Array) -> Array:
    rows = np.zeros((*mean.shape[:2], ROW))
    rows[..., ANCHOR : ANCHOR + 3], rows[..., MEAN : MEAN + 3], rows[..., LAST_VIEW : LAST_VIEW + 3] = (
        anchor,
        mean,
        view,
    )
    rows[..., COVARIANCE : COVARIANCE + 9] = covariance.reshape(*mean.shape[:2], 9)
    return rows
