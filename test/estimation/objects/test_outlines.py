"""The geometry of silhouettes, against slow plain versions and numerical derivatives."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from matplotlib.path import Path

from object_support import CAMERA, in_view, known, mask_of, random_pose
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, log, unit
from pfslam_ros.estimation.objects.pose.corners import Corners, curvature
from pfslam_ros.estimation.objects.pose.faults import inspect
from pfslam_ros.estimation.objects.pose.first_sight import convincing, first_sight
from pfslam_ros.estimation.objects.pose.fit import Edge, cell_jacobian, fit_outline, spread_about
from pfslam_ros.estimation.objects.pose.hypotheses import Hypotheses
from pfslam_ros.estimation.objects.pose.overlap import Overlap, misfit
from pfslam_ros.estimation.objects.shape.outline import outline_from
from pfslam_ros.estimation.objects.shape.raster import rasterise
from pfslam_ros.estimation.objects.shape.silhouette import SIDE, find_silhouettes
from pfslam_ros.tools.training.solids import solid
from support import numerical_jacobian

UPRIGHT = Pose(exp(np.array([2.0, 0.0, 0.0])), np.array([0.05, 0.0, 0.9]))


def seen(name, T_cam_object, alter=lambda mask: mask):
    silhouette = find_silhouettes(0, alter(mask_of(known(name).mesh, T_cam_object)), CAMERA)[0]
    return silhouette, in_view(silhouette, T_cam_object)


def degrees_between(first, second):
    return np.degrees(np.linalg.norm(log(first.R @ second.R.T)))


def test_the_rasteriser_agrees_with_casting_rays():
    rng = np.random.default_rng(0)
    points, faces = rng.uniform([-1, -1, 2], [1, 1, 5], (18, 3)), np.arange(18).reshape(6, 3)
    nearest, nearness = rasterise(points[:, :2] / points[:, 2:] * 30 + 12, points[:, 2], faces, 24, 24)
    for y, x in np.ndindex(24, 24):
        hits = [(np.inf, -1)]
        for face, (a, b, c) in enumerate(points[faces]):
            u, v, depth = np.linalg.solve(np.column_stack([a - b, a - c, [(x - 12) / 30, (y - 12) / 30, 1]]), a)
            hits += [(depth, face)] if min(u, v, 1 - u - v) >= 0 else []
        assert (nearest[y, x], nearness[y, x]) == (min(hits)[1], pytest.approx(1 / min(hits)[0], rel=1e-5))
    assert len(np.unique(nearest)) > 4


def test_an_outline_has_the_true_size():
    corners = outline_from(solid("box", (0.4, 0.2, 0.1), (0, 0, 0), (0, 0, 0), (0, 0, 20)), np.array([0, 0, 2.0]))
    assert cv2.contourArea(corners[:, :2].astype(np.float32)) == pytest.approx(0.08, rel=0.005)
    assert np.allclose(corners[:, 2], 0.05)


def test_the_fast_iou_is_that_of_counting_cells():
    rng = np.random.default_rng(1)
    silhouette, pose = seen("rabbit", random_pose(rng))
    outline, counted = outline_from(known("rabbit").mesh, pose.inverse().p), np.ones((SIDE, SIDE), bool)
    counted[60:90, 70:100] = False
    # Seen from much farther round, an outline crosses itself, and has no one inside.
    R, p = exp(rng.normal(0, [0.02, 0.02, 0.2], (8, 3))) @ pose.R, pose.p + rng.normal(0, 0.012, (8, 3))
    cells, foreground = np.indices((SIDE, SIDE))[::-1].reshape(2, -1).T, silhouette.own > 0
    plain = []
    for one in map(Pose, R, p):
        inside = Path(silhouette.project(one.apply(outline))).contains_points(cells).reshape(SIDE, SIDE)
        plain.append((inside & foreground & counted).sum() / ((inside | foreground) & counted).sum())
    assert np.allclose(Overlap(foreground, counted, silhouette.focal).of(outline, R, p), plain, atol=0.005)
    assert np.ptp(plain) > 0.1


def test_the_centroid_tests_discard_far_particles_and_rank_them():
    silhouette, pose = seen("rabbit", UPRIGHT)
    outline, shifts = outline_from(known("rabbit").mesh, pose.inverse().p), np.outer([0, 0.13, 0.3, 3], [1, 0, 0])
    overlap = Overlap(silhouette.own > 0, np.ones((SIDE, SIDE), bool), silhouette.focal)
    ious = overlap.of(outline, np.stack([pose.R] * 4), pose.p + shifts)
    assert ious[0] > 0.97 and 0.05 > ious[1] > ious[2] > ious[3] > 0
    assert np.exp(-misfit(0.8, np.sqrt(0.1))) == pytest.approx(np.exp(-(0.25**2) / 0.2))


def test_the_outlines_jacobian():
    rng = np.random.default_rng(2)
    silhouette, pose = seen("jug", random_pose(rng))
    outline, directions = rng.normal(0, 0.1, (9, 3)), unit(rng.standard_normal((9, 2)))

    def along(error):
        moved = Pose(exp(error[:3]) @ pose.R, pose.p + error[3:])
        return (silhouette.project(moved.apply(outline)) * directions).sum(axis=1)

    assert np.allclose(cell_jacobian(silhouette, pose, outline, directions), numerical_jacobian(along, 6), atol=1e-4)


def test_the_curvature_of_an_ellipse():
    s = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    exact = 30 * 10 / (900 * np.sin(s) ** 2 + 100 * np.cos(s) ** 2) ** 1.5
    assert np.allclose(curvature(np.column_stack([30 * np.cos(s), 10 * np.sin(s)])), exact, rtol=0.01)


def test_matched_corners_mend_a_coarse_pose():
    silhouette, pose = seen("jug", UPRIGHT)
    coarse = Pose(exp(np.array([0.0, 0.0, 0.1])) @ pose.R, 1.3 * pose.p + [0.1, -0.05, 0])
    refined = Corners(silhouette).refined(coarse, outline_from(known("jug").mesh, pose.inverse().p))
    assert np.linalg.norm(refined.p - pose.p) < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_first_sight_finds_any_pose_through_a_distorting_lens(seed):
    silhouette, pose = seen("rabbit", random_pose(np.random.default_rng(seed)))
    best = first_sight(known("rabbit"), Edge(silhouette))[0]
    assert convincing(known("rabbit"), best.fit, best.iou, 0.9)
    assert (
        degrees_between(best.fit.T_view_object, pose) < 5 and np.linalg.norm(best.fit.T_view_object.p - pose.p) < 0.015
    )


def test_a_cone_is_no_rabbit():
    mask = mask_of(solid("cone", (0.15, 0.15, 0.2), (0, 0, 0), (0, 0, 0)), UPRIGHT)
    best = first_sight(known("rabbit"), Edge(find_silhouettes(0, mask, CAMERA)[0]))[0]
    assert not convincing(known("rabbit"), best.fit, best.iou, 0.9)


def test_a_mirror_plane_leaves_two_poses_until_the_camera_moves():
    T_cam_world = Pose(UPRIGHT.R, np.array([0.0, 0.0, 1.6])) @ Pose(exp(np.array([0, 0, 0.5])), np.zeros(3))
    silhouette, pose = seen("jug", T_cam_world)
    sights = first_sight(known("jug"), Edge(silhouette))
    sights.sort(key=lambda sight: -degrees_between(sight.fit.T_view_object, pose))  # a wrong one leads
    hypotheses = Hypotheses(sights, pose.R.T)
    assert len(hypotheses) > 1 and not hypotheses.settled
    for step in range(1, 12):
        silhouette, pose = seen("jug", T_cam_world @ Pose(exp(np.array([0, 0, 0.05 * step])), np.zeros(3)))
        hypotheses.follow(known("jug").mesh, Edge(silhouette), pose.R.T, pose.p)
    assert len(hypotheses) == 1 and degrees_between(hypotheses.leading_fit.T_view_object, pose) < 5


def painted(rows, columns, value):
    def alter(mask):
        mask[rows, columns] = value
        return mask

    return alter


@pytest.mark.parametrize(
    ("alter", "occluded", "stray", "usable"),
    [
        (lambda mask: mask, False, False, True),
        (painted(slice(None), slice(345, 365), False), True, False, True),
        (painted(slice(190, 215), slice(270, 300), True), False, True, True),
        (painted(slice(240, 265), slice(380, 425), True), False, True, True),
        (painted(slice(None), slice(322, None), False), True, False, False),
    ],
    ids=["clean", "cut in two", "stray patch", "stray joined on", "nearly all hidden"],
)
def test_both_faults_are_told_and_do_not_move_the_fit(alter, occluded, stray, usable):
    silhouette, pose = seen("rabbit", UPRIGHT, alter)
    start = replace(pose, p=pose.p + np.array([0.004, -0.003, 0.02 * usable]))
    fit = fit_outline(known("rabbit").mesh, Edge(silhouette), spread_about(start, 0.02, 0.01, 0.03), start, 8.0)
    found = inspect(silhouette, fit)
    assert (found.occluded, found.stray, found.usable) == (occluded, stray, usable)
    assert not usable or (np.linalg.norm(fit.T_view_object.p - pose.p) < 0.01 and found.clear_iou > 0.95)
