"""ORB descriptors at given points, and matching descriptors of any kind."""

import cv2
import numpy as np

from pfslam_ros.core.arrays import Array, Words2
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.estimation.features.frame import ORB_BYTES

_RADIUS = 15
_BORDER = 24
_SIDE = 2 * _BORDER
_MOST_DIFFERING_BITS = 50
_RATIO, _VECTOR_RATIO = 0.75, 0.7
_LENIENT = 70, 0.92  # for views from far apart, whose pairs a geometric test will sift
_DISC_Y, _DISC_X = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1]
_DISC_WEIGHTS = ((_DISC_X + 1j * _DISC_Y) * (np.hypot(_DISC_X, _DISC_Y) <= _RADIUS)).ravel()
_ORB = cv2.ORB.create(nlevels=1, edgeThreshold=_RADIUS + 4)


def describe(image: Array, pixels: Array) -> tuple[Array, Array]:
    """Descriptors (n, 32) and orientations in radians, for pixels inside the image."""
    if not len(pixels):
        return np.zeros((0, 32), np.uint8), np.zeros(0)
    padded = cv2.copyMakeBorder(cv2.convertScaleAbs(image), *[_BORDER] * 4, cv2.BORDER_REFLECT)
    columns, rows = (np.rint(pixels).astype(int) + _BORDER).T
    if len(pixels) * _SIDE**2 < padded.size:  # OpenCV smooths all that it is given, so it gets only their surroundings
        padded = np.hstack(
            [padded[y - _BORDER : y + _BORDER, x - _BORDER : x + _BORDER] for x, y in np.c_[columns, rows].tolist()]
        )
        columns, rows = _SIDE * np.arange(len(pixels)) + _BORDER, np.full(len(pixels), _BORDER)
    # OpenCV orients only the points that it has detected itself.
    discs = np.lib.stride_tricks.sliding_window_view(padded, _DISC_X.shape)[rows - _RADIUS, columns - _RADIUS]
    angles = np.angle(discs.reshape(len(pixels), -1) @ _DISC_WEIGHTS)
    keypoints = [
        cv2.KeyPoint(x, y, 2 * _RADIUS + 1, degrees)
        for x, y, degrees in np.column_stack([columns, rows, np.degrees(angles) % 360]).tolist()
    ]
    _, descriptors = _ORB.compute(padded, keypoints)
    return descriptors, angles


def match(wanted: Array, offered: Array, lenient: bool = False) -> tuple[Array, Array]:
    """Index pairs into both sets, for descriptors that are close and clearly closer than the next best.

    ORB's go by Hamming distance. Vectors go through a KD-tree (paper 3, equations 20 and 21).
    """
    if len(wanted) == 0 or len(offered) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    wanted, offered = np.array(wanted, order="C"), np.array(offered, order="C")
    if wanted.shape[1] == ORB_BYTES:
        distances, nearest = _two_nearest(wanted.view(np.uint64), offered.view(np.uint64))
        most_bits, ratio = _LENIENT if lenient else (_MOST_DIFFERING_BITS, _RATIO)
        good = (distances[:, 0] <= most_bits) & (distances[:, 0] < ratio * distances[:, 1])
    else:
        from scipy.spatial import KDTree  # slow to import, and the default filter has no use for it

        distances, nearest = KDTree(offered).query(wanted, k=2)
        good, nearest = distances[:, 0] < _VECTOR_RATIO * distances[:, 1], nearest[:, 0]
    return np.flatnonzero(good), nearest[good].astype(int)


@inlined
def count_bits(word: np.uint64) -> int:
    """Sums of two bits, then of four, then of eight; the product adds the bytes up."""
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int(np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56)))


@kernel
def _two_nearest(wanted: Words2, offered: Words2) -> tuple[Array, Array]:
    """The two least Hamming distances, and the index of the nearest. OpenCV's matcher takes several times as long."""
    distances, nearest = np.empty((len(wanted), 2), np.int64), np.empty(len(wanted), np.int64)
    for i in range(len(wanted)):
        best = second = 257
        for j in range(len(offered)):
            distance = 0
            for word in range(4):
                distance += count_bits(wanted[i, word] ^ offered[j, word])
            if distance < best:
                best, second, nearest[i] = distance, best, j
            elif distance < second:
                second = distance
        distances[i, 0], distances[i, 1] = best, second
    return distances, nearest


def one_to_one(wanted_index: Array, offered_index: Array) -> tuple[Array, Array]:
    """Of pairs that share an offered point, keep the first."""
    offered_index, first = np.unique(offered_index, return_index=True)
    return wanted_index[first], offered_index
