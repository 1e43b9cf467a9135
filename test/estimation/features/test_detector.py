import cv2
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features import descriptors
from pfslam_ros.estimation.features.detector import Detector
from pfslam_ros.estimation.features.selection import Selector
from pfslam_ros.estimation.features.stage import FeatureStage

CAMERA = Camera(400, 300, 300.0, 300.0, 200.0, 150.0)
TEXTURE = cv2.resize(np.random.default_rng(0).integers(60, 180, (60, 80), dtype=np.uint8), (400, 300), interpolation=2)


@pytest.mark.parametrize("name", ["orb", "sift", "surf"])
def test_points_are_linked_across_a_turn_or_the_detector_is_refused_by_name(name):
    if name == "surf" and "Non-free algorithms:         YES" not in cv2.getBuildInformation():
        with pytest.raises(PfslamError, match=r"surf needs an OpenCV built with.*use detector=sift"):
            Detector(CAMERA, name, 300)
        return
    detector, turn = Detector(CAMERA, name, 300), cv2.getRotationMatrix2D((200, 150), 30, 1.0)
    first, second = (detector.track(0, image).points for image in (TEXTURE, cv2.warpAffine(TEXTURE, turn, (400, 300))))
    _, before, after = np.intersect1d(first["id"], second["id"], return_indices=True)
    misses = np.linalg.norm(first["pixel"][before] @ turn[:, :2].T + turn[:, 2] - second["pixel"][after], axis=1)
    assert len(misses) > 50 and (misses < 3).mean() > 0.9 and (second["age"][after] == 1).all()
    assert len(detector.track(0, np.full((300, 400), 90, np.uint8)).points) == 0


@pytest.mark.parametrize(("size", "norm", "ratio"), [(32, cv2.NORM_HAMMING, 0.75), (128, cv2.NORM_L2, 0.7)])
def test_matching_agrees_with_opencvs_brute_force(size, norm, ratio):
    rng = np.random.default_rng(0)
    offered = rng.integers(0, 256, (200, size), dtype=np.uint8)
    wanted = offered[::2] ^ (
        rng.integers(0, 256, (100, size), dtype=np.uint8) * (rng.random((100, size)) < rng.random((100, 1)))
    )
    pairs = cv2.BFMatcher(norm).knnMatch(wanted, offered, k=2)
    expected = [
        (a.queryIdx, a.trainIdx)
        for a, b in pairs
        if a.distance < ratio * b.distance and (size > 32 or a.distance <= 50)
    ]
    assert list(zip(*descriptors.match(wanted, offered), strict=True)) == expected and 20 < len(expected) < 90


def test_flock_and_grid_spread_points_that_the_random_rule_lets_clump():
    rng = np.random.default_rng(0)
    candidates = np.vstack([rng.normal(150, 15, (40, 2)), rng.uniform(0, 300, (200, 2))])
    chosen = {
        rule: Selector(rule, 0).choose(candidates[:2], candidates, 22, (400, 300))
        for rule in ("flock", "grid", "random")
    }
    close = {rule: (pdist(candidates[index]) < 25).sum() for rule, index in chosen.items()}
    assert all(16 <= len(set(index)) <= 20 and not {0, 1} & set(index) for index in chosen.values())
    assert max(close["flock"], close["grid"]) < 5 < 20 < close["random"]


def test_the_frame_rate_is_lowered_despite_jitter():
    stage, rng = FeatureStage(CAMERA, Settings(frame_rate=5, detector="orb")), np.random.default_rng(0)
    for stamp_ns in np.arange(60) * 50_000_000 + rng.integers(0, 5_000_000, 60):
        if stage.wants(stamp_ns):
            stage.track(stamp_ns, TEXTURE)
    assert stage.frames == 15
