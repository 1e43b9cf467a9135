"""Compiled patch alignment.

OpenCV's Lucas-Kanade neither warps its patches nor allows for exposure, and it chains frame to frame, so its
tracks drift when the image turns. Here a coarse search follows a warped patch from the last frame, and a fine
one aligns the point's first view, which does not drift.
"""

from collections.abc import Sequence

import numpy as np

from pfslam_ros.core.arrays import Array, Dense2, Dense3, Floats2, Floats3, Integers, Singles2
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.core.geometry.small import eliminate
from pfslam_ros.estimation.features.tracking import sampling
from pfslam_ros.estimation.features.tracking.sampling import STRAIGHT, Grid

TEMPLATE_RADIUS = 11
_TEMPLATE_GRID, _FOLLOW_GRID = sampling.make_grid(TEMPLATE_RADIUS), sampling.make_grid(6)
# A template is its cut patch, then the rows of its `_statistics`.
_CUT_SIZE = len(_TEMPLATE_GRID.wide_u)
TEMPLATE_SIZE = _CUT_SIZE + 9 * 7
_MEANS, _OVERLAPS, _RAMP = 7, 8, (0, 1)
# How far a patch's shape may be from the predicted one, as a standard deviation of the warp's entries.
_SHAPE_SIGMA = 0.015
# Smoothing correlates the noise over about this many pixels.
_PIXELS_PER_SAMPLE = 10.0
_CONVERGED_PIXELS = 0.01


def follow(
    before: Sequence[Array],
    after: Sequence[Array],
    starts: Array,
    warps: Array,
    guesses: Array,
    least_correlation: float,
) -> Array:
    """Move each guess onto the patch at its start, coarse to fine. Return the correlations at half size.

    `before` and `after` are pyramids. Pixels are at full size, and `warps` (n, 2, 2) take offsets in `before` to
    offsets in `after`. A level whose correlation is not above the least leaves the guess alone.
    """
    for level in range(len(before) - 1, 0, -1):
        correlations = _follow(before[level], after[level], 0.5**level, starts, warps, guesses, least_correlation)
    return correlations


@kernel
def _follow(
    before: Singles2,
    after: Singles2,
    size: float,
    starts: Floats2,
    warps: Floats3,
    guesses: Dense2,
    least_correlation: float,
) -> Array:
    grid, work = _FOLLOW_GRID, sampling.workspace(_FOLLOW_GRID)
    wide, patch = np.empty(len(grid.wide_u), np.float32), np.empty(grid.length, np.float32)
    statistics, fit, correlations = np.empty((9, 7), np.float32), np.empty(3), np.zeros(len(starts))
    for n in range(len(starts)):
        x, y = guesses[n, 0] * size, guesses[n, 1] * size
        if not _within(after, x, y, 0):
            continue
        a, b, c, d = warps[n, 0, 0], warps[n, 0, 1], warps[n, 1, 0], warps[n, 1, 1]
        over = 1 / (a * d - b * c)
        unwarp = d * over, -b * over, -c * over, a * over
        sampling.cut(before, starts[n, 0] * size, starts[n, 1] * size, unwarp, grid, work, wide)
        _statistics(wide, grid, 3, patch, statistics)
        xx, xy, yy = np.float64(statistics[1, 1]), np.float64(statistics[2, 1]), np.float64(statistics[2, 2])
        damping = 0.01 * (xx + yy) + 1e-6
        xx, yy = xx + damping, yy + damping
        for _ in range(8):
            sampling.sample_straight(after, x, y, grid, work, patch)
            _compare(patch, wide, grid, 3, statistics, fit)
            dx = (yy * fit[1] - xy * fit[2]) / (xx * yy - xy * xy)
            dy = (xx * fit[2] - xy * fit[1]) / (xx * yy - xy * xy)
            x, y = x - min(max(dx, -2.0), 2.0), y - min(max(dy, -2.0), 2.0)
            if dx * dx + dy * dy < 0.005:
                break
        correlations[n] = fit[0]
        if fit[0] > least_correlation:
            guesses[n, 0], guesses[n, 1] = x / size, y / size
    return correlations


@kernel
def cut_templates(image: Singles2, pixels: Floats2) -> Array:
    """Return the templates (n, TEMPLATE_SIZE) around those pixels."""
    templates, grid = np.zeros((len(pixels), TEMPLATE_SIZE), np.float32), _TEMPLATE_GRID
    work, spare = sampling.workspace(grid), np.empty(grid.length, np.float32)
    for n in range(len(pixels)):
        wide, statistics = templates[n][:_CUT_SIZE], templates[n][_CUT_SIZE:].reshape(9, 7)
        sampling.cut(image, pixels[n, 0], pixels[n, 1], STRAIGHT, grid, work, wide)
        _statistics(wide, grid, 7, spare, statistics)
        statistics[_RAMP] = _ramp_energy(wide, grid)
    return templates


@kernel
def align(image: Singles2, templates: Singles2, slots: Integers, pixels: Dense2, warps: Dense3) -> tuple[Array, Array]:
    """Refine `pixels` and `warps` in place until each template fits the image (inverse compositional).

    Return the correlations, and the covariances (n, 2, 2) of the position in the template's coordinates.
    """
    correlations, covariances = np.zeros(len(pixels)), np.zeros((len(pixels), 2, 2))
    grid, work = _TEMPLATE_GRID, sampling.workspace(_TEMPLATE_GRID)
    patch, inverse = np.empty(grid.length, np.float32), np.empty((6, 6))
    fit, pull, step, moved = np.empty(7), np.empty(6), np.empty(6), np.empty(6)
    for n in range(len(pixels)):
        if not _within(image, pixels[n, 0], pixels[n, 1], TEMPLATE_RADIUS - 1):
            continue
        wide, statistics = templates[slots[n]][:_CUT_SIZE], templates[slots[n]][_CUT_SIZE:].reshape(9, 7)
        warp, variance, stiffness = warps[n], (statistics[0, 0] + 1e-6) / (2 * TEMPLATE_RADIUS + 1) ** 2, 0.0
        moved[:] = 0.0
        for iteration in range(12):
            entries = warp[0, 0], warp[0, 1], warp[1, 0], warp[1, 1]
            sampling.sample(image, pixels[n, 0], pixels[n, 1], entries, grid.u, grid.v, work, patch)
            _compare(patch, wide, grid, 7, statistics, fit)
            correlations[n] = fit[0]
            noise = 2 * max(1 - correlations[n], 1e-4) * variance * _PIXELS_PER_SAMPLE
            if iteration < 2:  # the first step removes most of the misfit that is not noise
                stiffness = noise / _SHAPE_SIGMA**2
                for i in range(6):
                    for j in range(i + 1):
                        inverse[i, j] = inverse[j, i] = statistics[i + 1, j + 1]
                    inverse[i, i] += 1e-3 if i < 2 else stiffness
                eliminate(inverse)
            for i in range(6):
                pull[i] = fit[i + 1] - (0.0 if i < 2 else stiffness * moved[i])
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
            if iteration and step[0] ** 2 + step[1] ** 2 < _CONVERGED_PIXELS**2:
                break
        # A ramp of brightness, such as a lens's vignette, correlates wherever it is put. The rest must correlate too.
        correlations[n] *= 1 - correlations[n] < (1 - statistics[_RAMP] / (statistics[0, 0] + 1e-6)) / 2
    return correlations, covariances


@inlined
def _ramp_energy(wide: Array, grid: Grid) -> float:
    """Return the sum of squares of the plane that fits the patch best."""
    values, by_u, by_v = wide[grid.stride + 1 :], np.float32(0.0), np.float32(0.0)
    for k in range(grid.length):
        by_u, by_v = by_u + values[k] * grid.inside[k] * grid.u[k], by_v + values[k] * grid.inside[k] * grid.v[k]
    return float((by_u**2 + by_v**2) * 3 / (grid.radius * (grid.radius + 1) * (2 * grid.radius + 1) ** 2))


@inlined
def _within(image: Array, x: float, y: float, margin: int) -> bool:
    """Whether the point is inside the margin. Points outside are skipped, as they would take the most iterations."""
    return margin <= x < image.shape[1] - margin and margin <= y < image.shape[0] - margin


@inlined
def _statistics(wide: Array, grid: Grid, count: int, spare: Array, out: Array) -> None:
    """Compute the normal equations of a patch's first `count` basis images, with gain and offset projected out.

    `out` gets the patch's energy at 0, 0 and the gradients' products in the lower triangle from 1, 1 on. Its last two
    rows hold what was projected out of each: its mean, and its overlap with the patch.
    """
    area = (2 * grid.radius + 1) ** 2
    for i in range(count):
        sampling.basis(wide, grid, i, spare)
        total, _, products = sampling.moments(spare, wide, grid)
        out[_MEANS, i] = total / area + spare[grid.radius * (grid.stride + 1)]
        out[i, 0] = with_patch = products[0] - out[_MEANS, 0] * total
        out[_OVERLAPS, i] = with_patch / (out[0, 0] + 1e-6)
        for j in range(1, i + 1):
            out[i, j] = products[j] - out[_MEANS, j] * total - out[_OVERLAPS, j] * with_patch


@inlined
def _compare(patch: Array, wide: Array, grid: Grid, count: int, statistics: Array, fit: Array) -> None:
    """Fill `fit` with the correlation, then the patch's products with the slopes, at the template's gain."""
    total, squares, products = sampling.moments(patch, wide, grid)
    energy = statistics[0, 0] + 1e-6
    gain = np.sqrt(energy / (max(squares - total**2 / (2 * grid.radius + 1) ** 2, 0.0) + 1e-6))
    with_template = products[0] - statistics[_MEANS, 0] * total
    fit[0] = gain * with_template / energy
    for i in range(1, count):
        fit[i] = gain * (products[i] - statistics[_MEANS, i] * total - statistics[_OVERLAPS, i] * with_template)
