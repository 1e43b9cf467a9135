import cv2
import numpy as np
import pytest

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.estimation.features.tracking.tracker import Tracker

CAMERA = Camera(640, 480, 400.0, 400.0, 319.5, 239.5)
STEP_NS = 100_000_000


class FaintGround:
    """Texture of six grey levels under noise of two, seen through a known similarity."""

    def __init__(self):
        self.rng = np.random.default_rng(0)
        texture = sum(s * cv2.GaussianBlur(self.rng.normal(size=(1800, 1800)), (0, 0), s) for s in (2, 5, 12))
        self.texture = (110 + 6 * texture / texture.std()).astype(np.float32)

    def view(self, degrees=0.0, shift=0.0, zoom=1.0, gain=1.0):
        to_ground = cv2.getRotationMatrix2D((319.5, 239.5), degrees, zoom)
        to_ground[:, 2] += [300 + shift, 600]
        image = cv2.warpAffine(self.texture, to_ground, (640, 480), flags=cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP)
        return np.rint(gain * image + self.rng.normal(0, 2, image.shape)).astype(np.uint8), to_ground


def follow(views):
    """For each frame after the first, how far (in ground pixels) each known track is from where it began."""
    tracker, origins, drifts = Tracker(CAMERA, 100), {}, []
    for k, (image, to_ground) in enumerate(views):
        points = tracker.track(k * STEP_NS, image).points
        on_ground = dict(zip(points["id"], points["pixel"] @ to_ground[:, :2].T + to_ground[:, 2], strict=True))
        drifts.append([np.linalg.norm(place - origins[n]) for n, place in on_ground.items() if n in origins])
        origins = on_ground | origins
    return drifts[1:]


@pytest.mark.parametrize("noise", [1, 2, 5])
@pytest.mark.parametrize("vignette", [0, 20, 60])
def test_noise_on_blank_ground_gives_no_tracks(noise, vignette):
    rng, (y, x) = np.random.default_rng(noise), np.indices((480, 640))
    blank = 150 - vignette * ((x - 320) ** 2 + (y - 240) ** 2) / 400**2
    views = [(np.rint(blank + rng.normal(0, noise, blank.shape)).astype(np.uint8), np.eye(2, 3)) for _ in range(6)]
    assert max(map(len, follow(views))) < 5


def test_ground_at_dusk_is_tracked_in_larger_patches():
    ground = FaintGround()
    drifts = follow(ground.view(shift=3 * k, gain=0.25) for k in range(10))
    assert min(map(len, drifts)) > 50 and np.median(drifts[-1]) < 0.8


def test_tracks_do_not_drift_through_half_a_turn_and_a_change_of_exposure():
    ground = FaintGround()
    drifts = follow(ground.view(degrees=6 * k, gain=1 + 0.01 * k) for k in range(31))
    assert min(map(len, drifts)) > 75
    assert np.median(drifts[-1]) < 0.2 and np.percentile(drifts[-1], 95) < 0.6


@pytest.mark.parametrize(("degrees", "shift"), [(0, 120), (25, 0), (-18, 70)])
def test_sudden_fast_motion_is_followed(degrees, shift):
    ground = FaintGround()
    drifts = follow(ground.view(degrees * k, shift * k) for k in (0, 0, 1, 2, 3))
    assert min(map(len, drifts)) > 50
    assert np.percentile(np.concatenate(drifts), 95) < 0.6


def test_tracks_survive_a_climb_to_twice_the_height():
    ground = FaintGround()
    drifts = follow(ground.view(shift=300, zoom=0.7 * 1.04**k) for k in range(19))
    assert min(map(len, drifts)) > 40 and np.median(drifts[-1]) < 0.3  # crowded points give way to new ones


def test_points_stay_spread_while_the_ground_shrinks():
    ground, tracker = FaintGround(), Tracker(CAMERA, 100)
    for k in range(30):
        points = tracker.track(k * STEP_NS, ground.view(shift=300, zoom=0.55 * 1.05**k)[0]).points
    assert (np.abs(points["pixel"] - [320, 240]) < [110, 80]).all(axis=1).sum() < 35  # in a ninth of the image


def test_descriptors_find_the_same_points_after_blank_frames():
    ground = FaintGround()
    blank = np.full((480, 640), 110, np.uint8), np.eye(2, 3)
    found = follow([ground.view(), ground.view(), blank, blank, ground.view(degrees=70, shift=40)])[-1]
    assert len(found) >= 15 and max(found) < 1.0


def test_large_images_give_pixels_in_their_own_size():
    large = CAMERA.resized(1920, 1440)
    points = Tracker(large, 100).track(0, cv2.resize(FaintGround().view()[0], (1920, 1440))).points
    assert len(points) == 100 and points["pixel"][:, 0].max() > 1600


def test_an_image_of_another_size_is_refused_with_both_sizes():
    with pytest.raises(PfslamError, match=r"320x240.*640x480"):
        Tracker(CAMERA, 100).track(0, np.zeros((240, 320), np.uint8))
