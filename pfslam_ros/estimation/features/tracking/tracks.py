"""The tracker's record of each point, and fitting its first view to a new image."""

import numpy as np

from pfslam_ros.core.arrays import Array, Floats2, quantile
from pfslam_ros.core.compiled import kernel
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
    return _inside(np.asarray(pixels, float), camera.width - MARGIN, camera.height - MARGIN, MARGIN)


@kernel
def _inside(pixels: Floats2, right: int, bottom: int, margin: int) -> Array:
    within = np.empty(len(pixels), np.bool_)
    for n in range(len(pixels)):
        within[n] = margin <= pixels[n, 0] < right and margin <= pixels[n, 1] < bottom
    return within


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
        in_view = inside(self._camera, pixels)
        correlations, covariances = patches.align(image, self._patches, tracks["slot"], pixels, warps)
        shift = np.hypot(*(pixels - tracks["pixel"]).T)
        tracks["pixel"], tracks["warp"], tracks["ray"] = pixels, warps, self._camera.unproject(pixels)
        tracks["covariance"] = covariances = matrices.warped(covariances, warps)
        correlated, misfit = correlations > _LEAST_CORRELATION, 1 - correlations
        tracks["least_misfit"] = np.minimum(tracks["least_misfit"], misfit)
        # Blur or a change of exposure worsens every fit at once, and is no reason to end a track.
        shared = quantile((misfit - tracks["least_misfit"])[correlated]) if continued and correlated.any() else 0.0
        fits = (
            correlated
            & (misfit < _MOST_ADDED_MISFIT + 2 * (tracks["least_misfit"] + shared))
            & (shift < (2.5 if continued else 4.0))
            & (covariances[:, 0, 0] + covariances[:, 1, 1] < _LARGEST_SIGMA**2)
            & (warps[:, 0, 0] * warps[:, 1, 1] - warps[:, 0, 1] * warps[:, 1, 0] > 0.1)
            & inside(self._camera, pixels)
            & np.isfinite(tracks["ray"][:, 2])
        )
        return fits, in_view & ~correlated


def note_motion(tracks: Array, steps: Array) -> None:
    """Add a frame's steps, in pixels, unless they are mostly noise."""
    if len(steps) and (typical := quantile(steps, 0.7)) > 3 * _STEP_NOISE:
        tracks["moved"][:, 0] += np.maximum(steps - _STEP_NOISE, 0)
        tracks["moved"][:, 1] += typical


def rides_along(tracks: Array) -> Array:
    """Which stay put while the image moves: the airframe, dirt on the lens, or the vehicle's shadow."""
    return tracks["moved"][:, 0] < _RIDING_SHARE * tracks["moved"][:, 1]


def outgrown(tracks: Array) -> Array:
    """Which templates are seen at so different a scale that their detail no longer matches."""
    (a, b), (c, d) = tracks["warp"].transpose(1, 2, 0)
    similar, sheared = np.hypot(a + d, c - b) / 2, np.hypot(a - d, c + b) / 2  # singular values: their sum, difference
    return (similar + sheared > _MOST_STRETCH) | (similar - sheared < 1 / _MOST_STRETCH)
