"""The tracker's kernels against OpenCV, SciPy and NumPy."""

import cv2
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from pfslam_ros.features import image_motion, matrices, patches
from pfslam_ros.features.corners import find_corners
from pfslam_ros.features.sampling import make_grid
from pfslam_ros.geometry.camera import Camera
from pfslam_ros.geometry.rotations import exp


def texture(rng, height, width):
    return cv2.GaussianBlur(rng.uniform(0, 255, (height, width)).astype(np.float32), (0, 0), 1.5)


@pytest.mark.parametrize("seed", range(4))
def test_corners_are_those_of_opencv_in_the_same_order(seed):
    image = texture(np.random.default_rng(seed), 120 + seed, 161 - seed)
    theirs = cv2.goodFeaturesToTrack(image, 0, 1e-4, 5, blockSize=7).reshape(-1, 2)
    ours, theirs = (found[((found > 12) & (found < (145, 108))).all(axis=1)] for found in (find_corners(image), theirs))
    assert len(ours) > 80 and np.array_equal(ours, theirs)


@pytest.mark.parametrize("shape", [(48, 48), (9, 300), (300, 9)])
def test_a_blank_image_has_no_corners(shape):
    assert find_corners(np.full(shape, 90, np.float32)).shape == (0, 2)


@pytest.mark.parametrize("pixel", [(30.3, 25.8), (2.5, 48.2), (-40.0, 20.1), (60.7, 49.9)])
def test_a_patch_is_the_interpolated_image_even_past_its_border(pixel):
    image, grid = texture(np.random.default_rng(0), 50, 61), make_grid(patches.TEMPLATE_RADIUS)
    u, v, inside = grid.u, grid.v, grid.inside > 0

    def levels(dx, dy):
        return map_coordinates(image, [pixel[1] + v + dy, pixel[0] + u + dx], order=1, mode="nearest")[inside]

    (template,) = patches.cut_templates(image, np.array([pixel]))
    patch, by_x, by_y = levels(0, 0), (levels(1, 0) - levels(-1, 0)) / 2, (levels(0, 1) - levels(0, -1)) / 2
    assert inside.sum() == 23**2 and np.allclose(template[0, inside], patch - patch.mean(), atol=0.03)
    slopes = np.column_stack([by_x, by_y, by_x * u[inside], by_x * v[inside], by_y * u[inside], by_y * v[inside]])
    exposure = np.column_stack([patch, np.ones_like(patch)])
    blind = slopes - exposure @ np.linalg.lstsq(exposure, slopes, rcond=None)[0]
    assert np.allclose(template[1:7, inside], blind.T, atol=0.3)


def test_warps_are_the_derivatives_of_the_carried_pixels():
    rng, camera = np.random.default_rng(0), Camera(640, 480, 400.0, 410.0, 320.0, 240.0, distortion=(-0.1, 0.02))
    homography, pixels = exp(np.array([0.05, -0.1, 0.4])) + 0.05 * rng.normal(size=(3, 3)), rng.uniform(50, 400, (9, 2))
    here, warps = image_motion.carry(camera, homography, camera.unproject(pixels))
    for axis, step in enumerate(0.01 * np.eye(2)):
        beside, _ = image_motion.carry(camera, homography, camera.unproject(pixels + step))
        assert np.allclose(warps[:, :, axis], (beside - here) / 0.01, atol=1e-4)


def test_stacks_of_small_matrices():
    rng = np.random.default_rng(0)
    warps, roots, jacobians = rng.normal(size=(5, 2, 2)), rng.normal(size=(5, 2, 2)), rng.normal(size=(5, 2, 3))
    covariances = roots @ roots.transpose(0, 2, 1)
    assert np.allclose(matrices.warped(covariances, warps), warps @ covariances @ warps.transpose(0, 2, 1))
    lower = np.linalg.cholesky(4 * covariances + 0.01 * np.eye(2))
    assert np.allclose(matrices.whitened(jacobians, covariances, 2.0, 0.1), np.linalg.solve(lower, jacobians))
