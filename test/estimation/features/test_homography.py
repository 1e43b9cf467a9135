import numpy as np
import pytest

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, unit
from pfslam_ros.estimation.features.homography import displacement_homography, find_outliers, fit_plane
from support import features_along

MOTION = Pose(exp(np.array([0.02, -0.03, 0.1])), np.array([1.2, 0.0, 0.1]))


def scene(depths):
    before = np.random.default_rng(0).uniform([-0.7, -0.5, 1], [0.7, 0.5, 1], (len(depths), 3)) * depths[:, None]
    plane = fit_plane(unit(before), 1 / np.linalg.norm(before, axis=1))
    return unit(before), before @ MOTION.R.T + MOTION.p, plane


def test_the_homography_carries_flat_ground_exactly():
    rays, now, plane = scene(np.full(50, 30.0))
    assert np.allclose(unit(rays @ displacement_homography(MOTION, plane).T), unit(now))


@pytest.mark.parametrize(
    "depths",
    [np.full(60, 30.0), np.r_[np.full(54, 30.0), np.full(6, 15.0)], np.geomspace(4, 200, 60)[::-1]],
    ids=["flat", "trees", "hall"],
)
def test_wrong_matches_go_and_still_points_stay(depths):
    rays, now, plane = scene(depths)
    measured = unit(now) + np.random.default_rng(1).normal(0, 3e-4, now.shape)
    measured[:3, 1] += 0.02  # across the direction of flight
    measured[3, 0] -= 0.1  # along it, but further away than infinity
    outliers = find_outliers(rays, features_along(unit(measured), 3e-4), MOTION, plane)
    assert np.flatnonzero(outliers).tolist() == [0, 1, 2, 3]


def test_a_wrong_prediction_removes_nothing():
    rays, now, plane = scene(np.full(60, 30.0))
    sideways = Pose(MOTION.R, np.array([0.0, 1.2, 0.0]))
    assert not find_outliers(rays, features_along(unit(now), 3e-4), sideways, plane).any()
