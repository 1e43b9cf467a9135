"""The tracker's record of each point, and fitting its first view to a new image."""

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2, Floats3, quantile
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.estimation.features.tracking import matrices, patches

TRACK = np.dtype(
    [
        ("id", "u4"),
        ("age", "u4"),
        ("seen_ns", "i8"),
        ("pixel", "f8", 2),
        ("ray", "f8", 3),
        ("covariance", "f8", (2, 2)),  # of the pixel
        ("least_misfit", "f8"),  # its best fit so far, which is the share of its contrast that is noise
        ("moved", "f8", 2),  # pixels: the way that it has gone, and that the image has in the same frames
        ("slot", "i8"),  # of its template
        ("warp", "f8", (2, 2)),  # from the template to the image
        ("descriptor", "u1", 32),
        ("descriptor_warp", "f8", (2, 2)),  # from the template to the descriptor's upright frame
    ]
)

MARGIN = patches.TEMPLATE_RADIUS + 3
_LEAST_CORRELATION = 0.75
# A patch that spans two depths or a shadow's edge slides off its point as it changes. Misfit is 1 - correlation.
_MOST_ADDED_MISFIT = 0.03
_LARGEST_SIGMA = 1.0  # pixels
_MOST_STRETCH = 1.4
_STEP_NOISE, _RIDING_SHARE = 0.08, 0.08


def inside(camera: Camera, pixels: Array) -> Array:
    return _inside(np.asarray(pixels, float), camera.width, camera.height)


@kernel
def _inside(pixels: Floats2, width: int, height: int) -> Array:
    within = np.empty(len(pixels), np.bool_)
    for n in range(len(pixels)):
        within[n] = _is_inside(pixels[n], width, height)
    return within


@inlined
def _is_inside(pixel: Array, width: int, height: int) -> bool:
    return MARGIN <= pixel[0] < width - MARGIN and MARGIN <= pixel[1] < height - MARGIN


class Templates:
    """The first view of each track. They are large, so they stay in place while the tracks' rows are copied."""

    def __init__(self, camera: Camera, capacity: int) -> None:
        self._camera = camera
        self._patches = np.zeros((capacity, patches.TEMPLATE_SIZE), np.float32)

    def free_slots(self, *holders: Array) -> Array:
        free = np.ones(len(self._patches), bool)
        for tracks in holders:
            free[tracks["slot"]] = False
        return np.flatnonzero(free)

    def renew(self, tracks: Array, which: Array, image: Array) -> None:
        if not which.any():
            return
        self._patches[tracks["slot"][which]] = patches.cut_templates(image, tracks["pixel"][which])
        tracks["descriptor_warp"][which] = tracks["descriptor_warp"][which] @ matrices.inverses(tracks["warp"][which])
        tracks["warp"][which], tracks["least_misfit"][which] = np.eye(2), 1.0

    def fit(self, tracks: Array, image: Array, continued: bool) -> tuple[Array, Array]:
        """Align each track's template, starting from its pixel and warp. Return which fit, and which are hidden.

        Tracks are `continued` from the last frame, or else proposed by a descriptor at a nearby corner.
        """
        pixels, warps = tracks["pixel"].copy(), tracks["warp"].copy()
        correlations, covariances = patches.align(image, self._patches, tracks["slot"], pixels, warps)
        covariances, rays = matrices.warped(covariances, warps), self._camera.unproject(pixels)
        least_misfits = np.minimum(tracks["least_misfit"], 1 - correlations)
        # Blur or a change of exposure worsens every fit at once, and is no reason to end a track.
        worse = (1 - correlations - least_misfits)[correlations > _LEAST_CORRELATION]
        usual_misfits = least_misfits + (quantile(worse) if continued and len(worse) else 0.0)
        found, size = (pixels, rays, warps, covariances, correlations), (self._camera.width, self._camera.height)
        verdicts = _judged(tracks["pixel"], *found, usual_misfits, 2.5 if continued else 4.0, *size)
        tracks["pixel"], tracks["warp"], tracks["ray"] = pixels, warps, rays
        tracks["covariance"], tracks["least_misfit"] = covariances, least_misfits
        return verdicts


@kernel
def _judged(
    starts: Floats2,
    pixels: Floats2,
    rays: Floats2,
    warps: Floats3,
    covariances: Floats3,
    correlations: Floats1,
    usual_misfits: Floats1,
    most_shift: float,
    width: int,
    height: int,
) -> tuple[Array, Array]:
    fits, hidden = np.empty(len(pixels), np.bool_), np.empty(len(pixels), np.bool_)
    for n in range(len(pixels)):
        correlated = correlations[n] > _LEAST_CORRELATION
        fits[n] = (
            correlated
            & (1 - correlations[n] < _MOST_ADDED_MISFIT + 2 * usual_misfits[n])
            & ((pixels[n, 0] - starts[n, 0]) ** 2 + (pixels[n, 1] - starts[n, 1]) ** 2 < most_shift**2)
            & (covariances[n, 0, 0] + covariances[n, 1, 1] < _LARGEST_SIGMA**2)
            & (warps[n, 0, 0] * warps[n, 1, 1] - warps[n, 0, 1] * warps[n, 1, 0] > 0.1)
            & _is_inside(pixels[n], width, height)
            & np.isfinite(rays[n, 2])
        )
        hidden[n] = _is_inside(starts[n], width, height) and not correlated
    return fits, hidden


def note_motion(tracks: Array, steps: Array) -> None:
    """Add a frame's steps, in pixels, unless they are mostly noise."""
    if len(steps) and (typical := quantile(steps, 0.7)) > 3 * _STEP_NOISE:
        tracks["moved"][:, 0] += np.maximum(steps - _STEP_NOISE, 0)
        tracks["moved"][:, 1] += typical


def rides_along(tracks: Array) -> Array:
    """Which stay put while the image moves: the airframe, dirt on the lens, or the vehicle's shadow."""
    return tracks["moved"][:, 0] < _RIDING_SHARE * tracks["moved"][:, 1]


@kernel
def outgrown(warps: Floats3, pixels: Floats2, spacing: float) -> tuple[Array, Array]:
    """Which templates are seen at so different a scale that their detail no longer matches, and which tracks to keep.

    In a climb the points draw together. Those that have come too close make room for a spread of new ones.
    """
    stale, keep = np.empty(len(warps), np.bool_), np.ones(len(warps), np.bool_)
    for n in range(len(warps)):
        a, b, c, d = warps[n, 0, 0], warps[n, 0, 1], warps[n, 1, 0], warps[n, 1, 1]
        # The singular values are the sum and the difference of these.
        similar, sheared = np.sqrt((a + d) ** 2 + (c - b) ** 2) / 2, np.sqrt((a - d) ** 2 + (c + b) ** 2) / 2
        stale[n] = similar + sheared > _MOST_STRETCH or similar - sheared < 1 / _MOST_STRETCH
        for k in range(n if stale[n] else 0):
            keep[n] &= (pixels[k, 0] - pixels[n, 0]) ** 2 + (pixels[k, 1] - pixels[n, 1]) ** 2 >= spacing**2
    return stale, keep
