"""Compiled patch alignment.

OpenCV's Lucas-Kanade neither warps its patches nor allows for exposure, and it chains frame to frame, so its
tracks drift when the image turns. Here a coarse search follows a warped patch from the last frame, and a fine
one aligns the point's first view, which does not drift.
"""

import cv2
import numpy as np

from pfslam_ros.arrays import Array, Dense2, Dense3, Floats2, Floats3, Integers, Singles2, Singles3
from pfslam_ros.compiled import inlined, kernel
from pfslam_ros.features.sampling import centre, cut, dot, make_grid, sample, workspace

TEMPLATE_RADIUS = 11
_TEMPLATE_AREA = (2 * TEMPLATE_RADIUS + 1) ** 2
_TEMPLATE_GRID, _FOLLOW_GRID = make_grid(TEMPLATE_RADIUS), make_grid(6)
# The patch, its slopes for a shift and for the four entries of a warp, and a row for those seven's products.
TEMPLATE_SHAPE = 8, _TEMPLATE_GRID.length
_PRODUCTS = 7
# How far a patch's shape may be from the predicted one, as a standard deviation of the warp's entries.
_SHAPE_SIGMA = 0.015
# Smoothing makes the noise of about this many neighbouring pixels the same.
_PIXELS_PER_SAMPLE = 10.0
_STRAIGHT = 1.0, 0.0, 0.0, 1.0
_SMOOTHING = cv2.getGaussianKernel(5, 0.8, cv2.CV_32F)


def build_pyramid(image: Array, levels: int) -> list[Array]:
    pyramid = [cv2.sepFilter2D(image, cv2.CV_32F, _SMOOTHING, _SMOOTHING)]
    while len(pyramid) < levels:
        pyramid.append(cv2.pyrDown(pyramid[-1]))
    return pyramid


@kernel
def follow(before: Singles2, after: Singles2, starts: Floats2, unwarps: Floats3, guesses: Dense2) -> Array:
    """Move each guess in `after` onto the patch at its start in `before`. Return the correlations.

    `unwarps` (n, 2, 2) take offsets in `after` to offsets in `before`.
    """
    grid, work = _FOLLOW_GRID, workspace(_FOLLOW_GRID)
    template, patch = np.empty((3, grid.length), np.float32), np.empty(grid.length, np.float32)
    levels, by_x, by_y, correlations = template[0], template[1], template[2], np.empty(len(starts))
    for n in range(len(starts)):
        unwarp = unwarps[n, 0, 0], unwarps[n, 0, 1], unwarps[n, 1, 0], unwarps[n, 1, 1]
        cut(before, starts[n, 0], starts[n, 1], unwarp, grid, work, template)
        energy, xx, xy, yy = dot(levels, levels) + 1e-6, dot(by_x, by_x), dot(by_x, by_y), dot(by_y, by_y)
        damping = 0.01 * (xx + yy) + 1e-6
        xx, yy = xx + damping, yy + damping
        for _ in range(8):
            sample(after, guesses[n, 0], guesses[n, 1], _STRAIGHT, grid.u, grid.v, work, patch)
            gain = np.sqrt(energy / (centre(patch, grid.inside) + 1e-6))
            correlations[n] = gain * dot(patch, levels) / energy
            pull_x, pull_y = gain * dot(patch, by_x), gain * dot(patch, by_y)
            dx = (yy * pull_x - xy * pull_y) / (xx * yy - xy * xy)
            dy = (xx * pull_y - xy * pull_x) / (xx * yy - xy * xy)
            guesses[n, 0] -= min(max(dx, -2.0), 2.0)
            guesses[n, 1] -= min(max(dy, -2.0), 2.0)
            if dx * dx + dy * dy < 0.005:
                break
    return correlations


@kernel
def cut_templates(image: Singles2, pixels: Floats2) -> Array:
    """First views, each of TEMPLATE_SHAPE."""
    templates = np.zeros((len(pixels), TEMPLATE_SHAPE[0], TEMPLATE_SHAPE[1]), np.float32)
    work = workspace(_TEMPLATE_GRID)
    for n in range(len(pixels)):
        template = templates[n]
        cut(image, pixels[n, 0], pixels[n, 1], _STRAIGHT, _TEMPLATE_GRID, work, template[:_PRODUCTS])
        for i in range(7):
            for j in range(i + 1):
                template[_PRODUCTS, 7 * i + j] = dot(template[i], template[j])
    return templates


@kernel
def align(image: Singles2, templates: Singles3, slots: Integers, pixels: Dense2, warps: Dense3) -> tuple[Array, Array]:
    """Refine `pixels` and `warps` in place until each template fits the image (inverse compositional).

    Return the correlations, and the covariances (n, 2, 2) of the position in the template's coordinates.
    """
    correlations, covariances = np.empty(len(pixels)), np.empty((len(pixels), 2, 2))
    grid, work = _TEMPLATE_GRID, workspace(_TEMPLATE_GRID)
    patch, inverse = np.empty(grid.length, np.float32), np.empty((6, 6))
    pull, step, moved = np.empty(6), np.empty(6), np.empty(6)
    for n in range(len(pixels)):
        template, warp = templates[slots[n]], warps[n]
        energy, stiffness = template[_PRODUCTS, 0] + 1e-6, 0.0
        moved[:] = 0.0
        for iteration in range(12):
            entries = warp[0, 0], warp[0, 1], warp[1, 0], warp[1, 1]
            sample(image, pixels[n, 0], pixels[n, 1], entries, grid.u, grid.v, work, patch)
            gain = np.sqrt(energy / (centre(patch, grid.inside) + 1e-6))
            correlations[n] = gain * dot(patch, template[0]) / energy
            noise = 2 * max(1 - correlations[n], 1e-4) * energy / _TEMPLATE_AREA * _PIXELS_PER_SAMPLE
            if iteration < 2:  # the first step removes most of the misfit that is not noise
                stiffness = noise / _SHAPE_SIGMA**2
                for i in range(6):
                    for j in range(i + 1):
                        inverse[i, j] = inverse[j, i] = template[_PRODUCTS, 7 * (i + 1) + j + 1]
                    inverse[i, i] += 1e-3 if i < 2 else stiffness
                _invert(inverse)
            for i in range(6):
                pull[i] = gain * dot(patch, template[i + 1]) - (0.0 if i < 2 else stiffness * moved[i])
            for i in range(6):
                step[i] = 0.0
                for j in range(6):
                    step[i] += inverse[i, j] * pull[j]
                step[i] = min(max(step[i], -1.0), 1.0) if i < 2 else min(max(step[i], -0.1), 0.1)
                moved[i] += step[i]
            for i in range(2):
                a, b = warp[i, 0], warp[i, 1]
                pixels[n, i] -= a * step[0] + b * step[1]
                warp[i, 0], warp[i, 1] = a - a * step[2] - b * step[4], b - a * step[3] - b * step[5]
                covariances[n, i, 0], covariances[n, i, 1] = noise * inverse[i, 0], noise * inverse[i, 1]
            if iteration and step[0] ** 2 + step[1] ** 2 < 1e-4:
                break
    return correlations, covariances


@inlined
def _invert(matrix: Array) -> None:
    """Invert a positive definite 6x6 matrix in place."""
    for k in range(6):
        pivot = 1.0 / matrix[k, k]
        matrix[k, k] = 1.0
        for j in range(6):
            matrix[k, j] *= pivot
        for i in range(6):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(6):
                    matrix[i, j] -= factor * matrix[k, j]
