"""A camera's pose from its rays to known points, helped by the direction of gravity.

Over flat ground a small overlap cannot tell a tilt from a shift. OpenCV's solvers take no prior that could.
"""

from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, rotate, skew, unit

_RAY_SIGMA = 0.003  # radians; mostly the error of the map's points
_INLIER_SIGMAS = 2.5
_ITERATIONS = 8


@dataclass(frozen=True)
class Resection:
    T_map_cam: Pose
    inliers: Array
    variances: Array  # of the position along one axis, and of the heading


def resect(rays: Array, p_map_points: Array, R_level_cam: Array, tilt_sigma: float) -> Resection:
    """`R_level_cam` is the camera's attitude but for its heading."""
    T_map_cam = _level_guess(rays @ R_level_cam.T, p_map_points) @ Pose(R_level_cam, np.zeros(3))
    up_cam = R_level_cam[2]
    for _ in range(_ITERATIONS):
        towards = p_map_points - T_map_cam.p
        distances = np.linalg.norm(towards, axis=1)[:, None, None]
        seen = rays @ T_map_cam.R.T
        misses = (unit(towards) - seen) / _RAY_SIGMA
        jacobians = np.concatenate([-skew(seen), -skew(seen) @ skew(seen) / distances], axis=2) / _RAY_SIGMA
        squares = (misses**2).sum(axis=1)
        weighted = jacobians / (1 + squares / max(1.0, float(np.median(squares))))[:, None, None]
        information = np.einsum("nki,nkj->ij", weighted, jacobians)
        pull = np.einsum("nki,nk->i", weighted, misses)
        information[[0, 1], [0, 1]] += tilt_sigma**-2
        pull[:3] += skew(T_map_cam.R @ up_cam)[:, 2] * tilt_sigma**-2
        step = np.linalg.solve(information, pull)
        T_map_cam = Pose(exp(step[:3]) @ T_map_cam.R, T_map_cam.p + step[3:])
    variances = np.linalg.inv(information).diagonal()
    return Resection(T_map_cam, squares < _INLIER_SIGMAS**2, np.array([variances[3:].mean(), variances[2]]))


def _level_guess(rays_level: Array, p_map_points: Array) -> Pose:
    """Each ray is parallel to its turned and shifted point, which is linear in the cosine, the sine and the shift."""
    centre = p_map_points.mean(axis=0)
    x, y, z = (p_map_points - centre).T
    zero = np.zeros_like(x)
    turned = np.stack([np.column_stack([x, y, zero]), np.column_stack([y, -x, zero])], axis=2)
    across = skew(rays_level)
    A = np.concatenate([across @ turned, across], axis=2).reshape(-1, 5)
    # Flat ground fixes the solution only up to its size, so that comes from the cosine and sine having length one.
    b = rotate(across, np.column_stack([zero, zero, z])).reshape(-1, 1)
    terms = np.hstack([A[:, :2], b])
    shifts = np.linalg.lstsq(A[:, 2:], -terms, rcond=None)[0]
    angles = np.radians(np.arange(0.0, 360.0, 2.0))
    trials = np.stack([np.cos(angles), np.sin(angles), np.ones_like(angles)])
    costs = (((terms + A[:, 2:] @ shifts) @ trials) ** 2).sum(axis=0)
    in_front = rays_level.mean(axis=0) @ shifts @ trials > 0
    best = int(np.argmin(np.where(in_front, costs, np.inf)))
    R_map_level = exp(np.array([0.0, 0.0, angles[best]]))
    return Pose(R_map_level, centre - R_map_level @ shifts @ trials[:, best])
