from dataclasses import replace

import cv2
import numpy as np
import pytest

from object_support import CAMERA, in_view, known, mask_of, random_pose
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import unit
from pfslam_ros.estimation.objects.pose.first_sight import distinct, first_sight
from pfslam_ros.estimation.objects.pose.fit import Edge
from pfslam_ros.estimation.objects.pose.shading import shading_agreement
from pfslam_ros.estimation.objects.segmentation.close_ups import CLOSE_UP_SIDE, Frame, Look, candidate_frames, snapped
from pfslam_ros.estimation.objects.shape.raster import rasterise, shaded
from pfslam_ros.estimation.objects.shape.silhouette import find_silhouettes


def disc(centre, radius, shape=(240, 320)):
    rows, columns = np.indices(shape)
    return radius - np.hypot(columns - centre[0], rows - centre[1])


def look_at(inside, frame):
    picture = np.clip(128 + 8 * inside, 0, 255).astype(np.uint8)
    return Look(frame, frame.close_up(picture).astype(np.float32) - 128, 1.0)


@pytest.mark.parametrize("frame", [Frame(90, 70, 120), Frame(128, 82, 66), Frame(60, -30, 200)])
def test_a_mask_goes_back_where_it_came_from_and_averages_with_one_framed_otherwise(frame):
    inside = disc((160.3, 112.6), 25)
    look = look_at(inside, frame).with_also(look_at(inside, Frame(frame.left - 4, frame.top + 3, frame.side + 5)))
    mask = frame.pasted(snapped(look.logits, np.zeros((frame.side, frame.side, 3), np.uint8)), inside.shape)
    assert np.abs(np.argwhere(mask).mean(axis=0) - (112.6, 160.3)).max() < 0.2
    assert look.reframed().overlap(Frame.around(135.3, 87.6, 51, 51)) > 0.9


def test_snapping_moves_a_masks_edge_to_the_pictures():
    true = disc((100, 100), 60, (200, 200)) > 0
    bgr = np.where(true[..., None], (40, 60, 200), (90, 130, 80)).astype(np.uint8)
    logits = cv2.resize(disc((101.5, 99), 61, (200, 200)).astype(np.float32), (CLOSE_UP_SIDE,) * 2)
    assert (snapped(logits, bgr) != true).sum() < 0.3 * (snapped(logits, 0 * bgr) != true).sum()


def test_an_object_is_proposed_apart_from_a_look_alike_that_it_touches():
    logits = np.where(disc((100, 100), 20) > 0, 4.0, np.where(disc((160, 110), 70) > 0, 0.3, -5.0))
    assert max(one.overlap(Frame.around(80, 80, 41, 41)) for one in candidate_frames(logits, 2, 0)) > 0.9


def test_an_objects_own_outline_fits_better_than_chance_and_anothers_does_not():
    rng, contours = np.random.default_rng(0), known("rabbit").contours
    own, other = (
        [contours.best_overlap(mask_of(known(name).mesh, random_pose(rng))) for _ in range(6)]
        for name in ("rabbit", "jug")
    )
    assert min(own) > contours.chance_overlap + 0.05 and min(own) > max(other)


def test_shading_tells_a_pose_from_its_mirror_image():
    """Seen from far, a mesh and its reflection in depth have one outline."""
    rng, mesh = np.random.default_rng(2), known("rabbit").mesh
    for _ in range(4):
        pose = Pose(random_pose(rng).R, np.array([0.1, 0.0, 2.0]))
        points = pose.apply(mesh.vertices)
        faces = rasterise(CAMERA.project(points), points[:, 2], mesh.faces, 640, 480)[0]
        colours = shaded(mesh, mesh.colours, pose.inverse().p, unit(np.array([0.6, -0.5, -0.6])) @ pose.R, 0.4)
        bgr = (colours[faces] * (faces >= 0)[..., None]).astype(np.uint8)
        (silhouette,) = find_silhouettes(0, faces >= 0, CAMERA, bgr=bgr)
        true = in_view(silhouette, pose)
        mirrored = Pose(np.diag([1, 1, -1]) @ true.R, true.p)
        assert shading_agreement(mesh, silhouette, true) > 0.75 > shading_agreement(mesh, silhouette, mirrored)
    best = first_sight(known("rabbit"), Edge(silhouette))[0]
    assert best.allowance > 0 and not distinct(best.fit.T_view_object.R, true.R)
    flat = replace(silhouette, picture=np.full_like(silhouette.picture, 90))
    assert first_sight(known("rabbit"), Edge(flat))[0].allowance < 0
