"""A smoothed image and its halves, as cv2.sepFilter2D and cv2.pyrDown make them, in half of their time."""

import cv2
import numpy as np

from pfslam_ros.core.arrays import Array, Bytes2, Singles2
from pfslam_ros.core.compiled import inlined, kernel

_FAR, _NEAR, _MIDDLE = cv2.getGaussianKernel(5, 0.8, cv2.CV_32F)[:3, 0]


def build_pyramid(image: Array, levels: int) -> list[Array]:
    pyramid = [_smoothed(np.require(image, np.uint8, ["C", "W"]))]
    while len(pyramid) < levels:
        pyramid.append(_halved(pyramid[-1]))
    return pyramid


@kernel
def _smoothed(image: Bytes2) -> Array:
    height, width = image.shape
    result, line = np.empty((height, width), np.float32), np.empty(width + 4, np.float32)
    for y in range(height):
        (a, b, c, d, e), out = _rows_around(image, y), result[y]
        for x in range(width):
            near, far = np.int32(np.int32(b[x]) + np.int32(d[x])), np.int32(np.int32(a[x]) + np.int32(e[x]))
            line[x + 2] = _MIDDLE * np.float32(c[x]) + _NEAR * np.float32(near) + _FAR * np.float32(far)
        _reflect_ends(line)
        for x in range(width):
            out[x] = _MIDDLE * line[x + 2] + _NEAR * (line[x + 1] + line[x + 3]) + _FAR * (line[x] + line[x + 4])
    return result


@kernel
def _halved(image: Singles2) -> Array:
    height, width = image.shape
    result, line = np.empty(((height + 1) // 2, (width + 1) // 2), np.float32), np.empty(width + 4, np.float32)
    middle, near, far = np.float32(6 / 16), np.float32(4 / 16), np.float32(1 / 16)
    for y in range(len(result)):
        (a, b, c, d, e), out = _rows_around(image, 2 * y), result[y]
        for x in range(width):
            line[x + 2] = middle * c[x] + near * (b[x] + d[x]) + far * (a[x] + e[x])
        _reflect_ends(line)
        for x in range(len(out)):
            at = 2 * x
            out[x] = middle * line[at + 2] + near * (line[at + 1] + line[at + 3]) + far * (line[at] + line[at + 4])
    return result


@inlined
def _rows_around(image: Array, y: int) -> tuple[Array, Array, Array, Array, Array]:
    size = len(image)
    a, b, d, e = _reflected(y - 2, size), _reflected(y - 1, size), _reflected(y + 1, size), _reflected(y + 2, size)
    return image[a], image[b], image[y], image[d], image[e]


@inlined
def _reflect_ends(line: Array) -> None:
    """Fill the two spare places at either end."""
    width = len(line) - 4
    for x in (np.int64(-2), np.int64(-1), width, width + 1):
        line[2 + x] = line[2 + _reflected(x, width)]


@inlined
def _reflected(index: int, size: int) -> int:
    return size - 1 - abs(size - 1 - index % max(2 * size - 2, 1))
