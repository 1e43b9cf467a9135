"""Cutting warped patches from an image, inside kernels.

A patch is one flat row, with a gap of two after each line. Its slopes are then differences of shifted rows, and
every loop is long, plain and in single precision, so that it vectorises.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from pfslam_ros.arrays import Array
from pfslam_ros.compiled import inlined

Warp = tuple[float, float, float, float]  # a 2x2 matrix, row by row
Workspace = tuple[Array, Array, Array]


class Grid(NamedTuple):
    stride: int
    length: int
    u: Array  # offsets from the centre
    v: Array
    inside: Array  # 0 in the gaps, else 1
    wide_u: Array  # with a line and a pixel more at either end
    wide_v: Array


def make_grid(radius: int) -> Grid:
    stride = 2 * radius + 3
    length = -(-(stride - 2) * stride // 32) * 32
    wide_v, wide_u = (np.array(np.divmod(np.arange(length + 2 * stride + 2), stride)) - radius - 1).astype(np.float32)
    u, v = wide_u[stride + 1 :][:length].copy(), wide_v[stride + 1 :][:length].copy()
    return Grid(stride, length, u, v, (np.maximum(abs(u), abs(v)) <= radius).astype(np.float32), wide_u, wide_v)


@inlined
def workspace(grid: Grid) -> Workspace:
    size = len(grid.wide_u)
    return np.empty(size, np.uint32), np.empty((3, size), np.float32), np.empty((2, size), np.uint64)


@inlined
def sample(image: Array, x: float, y: float, warp: Warp, us: Array, vs: Array, work: Workspace, out: Array) -> None:
    """Fill `out` with the image at the warped offsets from x, y. Past the border, edge pixels repeat."""
    at, right, down, upper_pairs, lower_pairs = work[0], work[1][0], work[1][1], work[2][0], work[2][1]
    x_limit, y_limit = np.float32(image.shape[1] - 1.001), np.float32(image.shape[0] - 1.001)
    x0, y0, zero, width = np.float32(x), np.float32(y), np.float32(0.0), np.int32(image.shape[1])
    xu, xv, yu, yv = np.float32(warp[0]), np.float32(warp[1]), np.float32(warp[2]), np.float32(warp[3])
    for k in range(len(out)):
        px, py = x0 + (xv * vs[k] + xu * us[k]), y0 + (yv * vs[k] + yu * us[k])
        px, py = px if px > zero else zero, py if py > zero else zero
        px, py = px if px < x_limit else x_limit, py if py < y_limit else y_limit
        left, top = np.floor(px), np.floor(py)
        at[k], right[k], down[k] = np.int32(top) * width + np.int32(left), px - left, py - top
    # Fetching cannot be vectorised, so each load takes a pixel together with its neighbour.
    pairs = as_strided(image.ravel()[:2].view(np.uint64), (image.size - 1,), (4,))
    for k in range(len(out)):
        upper_pairs[k], lower_pairs[k] = pairs[np.uint64(at[k])], pairs[np.uint64(at[k]) + np.uint64(width)]
    uppers, lowers = upper_pairs.view(np.float32), lower_pairs.view(np.float32)
    for k in range(len(out)):
        upper = uppers[2 * k] + right[k] * (uppers[2 * k + 1] - uppers[2 * k])
        lower = lowers[2 * k] + right[k] * (lowers[2 * k + 1] - lowers[2 * k])
        out[k] = upper + down[k] * (lower - upper)


@inlined
def dot(a: Array, b: Array) -> float:
    total = np.float32(0.0)
    for k in range(len(a)):
        total += a[k] * b[k]
    return float(total)


@inlined
def centre(patch: Array, inside: Array) -> float:
    """Take the mean from a patch and clear its gaps. Return the sum of its squares."""
    mean = np.float32(dot(patch, inside) / dot(inside, inside))
    for k in range(len(patch)):
        patch[k] = (patch[k] - mean) * inside[k]
    return dot(patch, patch)


@inlined
def cut(image: Array, x: float, y: float, warp: Warp, grid: Grid, work: Workspace, out: Array) -> None:
    """Fill the rows of `out` with a patch and its two or six slopes, each made blind to gain and offset."""
    wide, half = work[1][2], np.float32(0.5)
    sample(image, x, y, warp, grid.wide_u, grid.wide_v, work, wide)
    above, line, below = wide[1:], wide[grid.stride :], wide[2 * grid.stride + 1 :]
    patch, by_x, by_y = out[0], out[1], out[2]
    for k in range(len(patch)):
        patch[k], by_x[k] = line[k + 1], half * (line[k + 2] - line[k])
    for k in range(len(patch)):
        by_y[k] = half * (below[k] - above[k])
    for row in range(3, len(out)):
        values, slope, offset = out[row], out[(row - 1) // 2], grid.u if row % 2 else grid.v
        for k in range(len(values)):
            values[k] = slope[k] * offset[k]
    energy = centre(patch, grid.inside) + 1e-6
    for row in range(1, len(out)):
        values = out[row]
        centre(values, grid.inside)
        overlap = np.float32(dot(values, patch) / energy)
        for k in range(len(values)):
            values[k] -= overlap * patch[k]
