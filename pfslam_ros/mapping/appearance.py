"""Finding places that look like a view, with no vocabulary: ORB descriptors vote through hash tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.features import descriptors
from pfslam_ros.features.frame import ORB_BYTES

_SHRINKS, _POINTS = (1.0, 1.3, 1.7, 2.2, 2.8), (450, 250, 170, 120, 80)
_NOISE_CONTRAST = 3.0  # grey levels
_MOST_DIFFERING_BITS = 56
_LARGEST_BUCKET = 400  # a commoner key says nothing of the place
_HEADING_BINS = 18
_FEWEST_PAIRS = 8
_RELIEF_PIXELS = 6.0
_BITS_IN_BYTE = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(axis=1).astype(np.uint8)


@dataclass(frozen=True)
class Appearance:
    pixels: Array
    degrees: Array
    descriptors: Array


def describe_view(image: Array) -> Appearance:
    """At several sizes. ORB's own pyramid leaves too few points at the small ones, which a higher flight must match."""
    pixels, degrees, found = [np.zeros((0, 2))], [], [np.zeros((0, ORB_BYTES), np.uint8)]
    for shrink, count in zip(_SHRINKS, _POINTS, strict=True):
        size = max(1, round(image.shape[1] / shrink)), max(1, round(image.shape[0] / shrink))
        even = _even_contrast(cv2.resize(image.astype(np.float32), size, interpolation=cv2.INTER_AREA))
        corners = cv2.goodFeaturesToTrack(even, count, 0.01, 5, blockSize=5)
        if corners is not None:
            pixels.append((corners.reshape(-1, 2) + 0.5) * np.divide(image.shape[::-1], size) - 0.5)
            described, angles = descriptors.describe(even, corners.reshape(-1, 2))
            found.append(described)
            degrees += np.degrees(angles).tolist()
    return Appearance(np.vstack(pixels).astype(np.float32), np.array(degrees, np.float32), np.vstack(found))


def _even_contrast(image: Array) -> Array:
    """Faint fields get their share of the points, at any exposure."""
    smooth = cv2.GaussianBlur(image, (0, 0), 1.0)
    detail = smooth - cv2.blur(smooth, (25, 25))
    return np.clip(128 + 45 * detail / (cv2.blur(np.abs(detail), (41, 41)) + _NOISE_CONTRAST), 0, 255)


def find_homography(old: Appearance, new: Appearance) -> Array | None:
    """From the old view's pixels to the new one's, roughly."""
    in_old, in_new = descriptors.one_to_one(*descriptors.match(old.descriptors, new.descriptors, lenient=True))
    if len(in_old) < _FEWEST_PAIRS:
        return None
    # Few of the pairs are right, so the model with the fewest unknowns picks out the likely ones.
    before, after = old.pixels[in_old], new.pixels[in_new]
    _, likely = cv2.estimateAffinePartial2D(before, after, ransacReprojThreshold=4 * _RELIEF_PIXELS)
    if likely is None or likely.sum() < _FEWEST_PAIRS:
        return None
    affine, agree = cv2.estimateAffine2D(
        *(side[likely.ravel() > 0] for side in (before, after)), None, cv2.RANSAC, 10.0
    )
    if affine is None or agree.sum() < _FEWEST_PAIRS:
        return None
    homography = np.vstack([affine, [0.0, 0.0, 1.0]])
    for slack in (4, 3, 2):
        near = np.linalg.norm(carried(homography, before) - after, axis=1) < slack * _RELIEF_PIXELS
        if near.sum() >= 2 * _FEWEST_PAIRS:
            better, _ = cv2.findHomography(before[near], after[near], cv2.RANSAC, _RELIEF_PIXELS, maxIters=100)
            homography = homography if better is None else better
    return homography


def carried(homography: Array, pixels: Array) -> Array:
    moved = pixels @ homography[:, :2].T + homography[:, 2]
    return moved[:, :2] / np.maximum(moved[:, 2:], 1e-9)


class AppearanceIndex:
    """Two descriptors of one point mostly share one of their sixteen 16-bit words, so only those pairs are compared."""

    def __init__(self, appearances: Sequence[Appearance]) -> None:
        self.size = len(appearances)
        self._descriptors = np.concatenate([one.descriptors for one in appearances])
        self._degrees = np.concatenate([one.degrees for one in appearances])
        self._owners = np.repeat(np.arange(self.size), [len(one.degrees) for one in appearances])
        words = self._descriptors.view(np.uint16).T
        self._orders = [np.argsort(word, kind="stable").astype(np.int32) for word in words]
        self._starts = [np.r_[0, np.bincount(word, minlength=2**16).cumsum()] for word in words]

    def votes(self, view: Appearance) -> Array:
        """For each indexed view, how many points look alike and agree on the change of heading."""
        pairs = []
        for word, order, starts in zip(view.descriptors.view(np.uint16).T, self._orders, self._starts, strict=True):
            first, counts = starts[word], starts[word.astype(int) + 1] - starts[word]
            counts[counts > _LARGEST_BUCKET] = 0
            rows = np.arange(counts.sum()) + np.repeat(first - counts.cumsum() + counts, counts)
            pairs.append(np.repeat(np.arange(len(word)), counts) * len(order) + order[rows])
        asked, found = np.divmod(np.unique(np.concatenate(pairs)), max(1, len(self._owners)))
        close = _BITS_IN_BYTE[view.descriptors[asked] ^ self._descriptors[found]].sum(axis=1) <= _MOST_DIFFERING_BITS
        asked, found = asked[close], found[close]
        bins = ((view.degrees[asked] - self._degrees[found]) * (_HEADING_BINS / 360) // 1).astype(int) % _HEADING_BINS
        table = np.zeros((self.size, _HEADING_BINS))
        np.add.at(table, (self._owners[found], bins), 1 / np.bincount(asked)[asked])
        return (table + np.roll(table, 1, axis=1)).max(axis=1)
