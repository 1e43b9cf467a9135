import cv2
import numpy as np
import pytest

from object_support import known, mask_of, random_pose
from pfslam_ros.estimation.objects.segmentation.close_ups import CLOSE_UP_SIDE, Frame, Look, candidate_frames, snapped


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
    assert max(one.overlap(Frame.around(80, 80, 41, 41)) for one in candidate_frames(logits, 5)) > 0.9


def test_an_objects_own_outline_fits_better_than_chance_and_anothers_does_not():
    rng, contours = np.random.default_rng(0), known("rabbit").contours
    own, other = (
        [contours.best_overlap(mask_of(known(name).mesh, random_pose(rng))) for _ in range(6)]
        for name in ("rabbit", "jug")
    )
    assert min(own) > contours.chance_overlap + 0.05 and min(own) > max(other)
