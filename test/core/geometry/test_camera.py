import cv2
import numpy as np
import pytest

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import EQUIDISTANT, Camera
from pfslam_ros.core.geometry.rotations import unit

CAMERAS = [
    Camera(752, 480, 458.0, 457.0, 367.0, 248.0, distortion=(-0.28, 0.074, 0.002, -0.001)),
    Camera(752, 480, 458.0, 457.0, 367.0, 248.0, distortion=(0.4, 0.1, 0.001, 0.002, 0.01, 0.6, 0.15, 0.02)),
    Camera(752, 480, 280.0, 281.0, 367.0, 248.0, EQUIDISTANT, (-0.02, 0.01, -0.004, 0.0005)),
]


@pytest.mark.parametrize("camera", CAMERAS)
def test_projection_agrees_with_opencv(camera):
    rays = unit(np.random.default_rng(0).uniform([-0.7, -0.5, 1], [0.7, 0.5, 1], (100, 3)))
    K = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    project = cv2.fisheye.projectPoints if camera.lens == EQUIDISTANT else cv2.projectPoints
    expected = project(rays[:, None], np.zeros(3), np.zeros(3), K, np.array(camera.distortion))[0].reshape(-1, 2)
    assert np.allclose(camera.project(rays), expected, atol=1e-6)


@pytest.mark.parametrize("camera", CAMERAS)
def test_every_pixel_comes_back_from_its_ray(camera):
    pixels = np.vstack([np.random.default_rng(1).uniform(0, [751, 479], (200, 2)), [[0, 0], [751, 479], [367, 248]]])
    assert np.allclose(camera.project(camera.unproject(pixels)), pixels, atol=1e-5)


def test_pixels_beyond_the_fold_of_the_lens_have_no_ray():
    folded = Camera(640, 480, 200.0, 200.0, 320.0, 240.0, distortion=(-0.4,))
    assert np.isnan(folded.unproject(np.array([[0.0, 0.0], [639.0, 240.0]]))).all()


def test_resizing_keeps_the_image_corners():
    full, half = CAMERAS[0], CAMERAS[0].resized(376, 240)
    assert np.allclose(half.unproject(np.array([[-0.5, 239.5]])), full.unproject(np.array([[-0.5, 479.5]])))


@pytest.mark.parametrize(
    ("change", "cause"), [({"fx": 0.0}, "not calibrated"), ({"cx": np.nan}, "finite"), ({"lens": "fov"}, "'fov'")]
)
def test_unusable_intrinsics_are_refused(change, cause):
    with pytest.raises(PfslamError, match=cause):
        Camera(**{"width": 64, "height": 48, "fx": 50.0, "fy": 50.0, "cx": 32.0, "cy": 24.0} | change)
