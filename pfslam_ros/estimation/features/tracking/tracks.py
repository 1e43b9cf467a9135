"""The tracker's record of each point, and fitting its first view to a new image."""

from typing import Annotated

import numpy as np

from pfslam_ros.core.arrays import Array, Flags, Floats1, Floats2, Floats3, Singles2
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.lenses import pixel_gradients, pixel_of, ray_of
from pfslam_ros.core.geometry.small import added, product, store, times, vector
from pfslam_ros.core.tables import quantile_in_kernel
from pfslam_ros.estimation.features.frame import FEATURE
from pfslam_ros.estimation.features.tracking import patches

TRACK = np.dtype(
    [
        ("id", "u4"),
        ("age", "u4"),
        ("seen_ns", "i8"),
        ("pixel", "f8", 2),
        ("ray", "f8", 3),
        ("covariance", "f8", (2, 2)),  # of the pixel
        ("least_misfit", "f8"),  # the lowest 1 - correlation so far, which estimates the patch's noise level
        ("moved", "f8", 2),  # the path lengths in pixels of the track, and of the image over the same frames
        ("slot", "i8"),  # of its template
        ("level", "i8"),  # of the pyramid, from which that was cut
        ("warp", "f8", (2, 2)),  # from the template to the image
        ("descriptor", "u1", 32),
        ("descriptor_warp", "f8", (2, 2)),  # from the template to the descriptor's upright frame
    ]
)
Tracks = Annotated[Array, TRACK, 1, "dense"]
Features = Annotated[Array, FEATURE, 1, "dense"]

MARGIN = patches.TEMPLATE_RADIUS + 3
_LEAST_CORRELATION = 0.75
# A patch that spans two depths or a shadow's edge slides off its point as it changes. Misfit is 1 - correlation.
_MOST_ADDED_MISFIT = 0.03
_LARGEST_SIGMA = 1.0  # pixels
_MOST_STRETCH = 1.4
_STEP_NOISE, _RIDING_SHARE = 0.08, 0.08
# A track's errors are correlated from frame to frame, while the filter takes them as independent.
_SIGMA_SCALE = 1.5
_SIGMA_FLOOR = 0.1  # pixels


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

    def cut(self, tracks: Array, pyramid: list[Array]) -> None:
        for level, which in _by_level(tracks):
            self._patches[tracks["slot"][which]] = patches.cut_templates(
                pyramid[level], tracks["pixel"][which] / 2**level
            )

    def renew(self, tracks: Array, which: Array, pyramid: list[Array]) -> None:
        """Cut new templates for those tracks."""
        self.cut(tracks.compress(which), pyramid)
        _reset_warps(tracks, which)

    def fit(self, tracks: Array, pyramid: list[Array], continued: bool) -> tuple[Array, Array]:
        """Align each track's template, starting from its pixel and warp. Return which fit, and which are hidden.

        Tracks are `continued` from the last frame, or else proposed by a descriptor at a nearby corner.
        """
        pixels, warps = tracks["pixel"].copy(), tracks["warp"].copy()
        correlations, covariances = np.empty(len(tracks)), np.empty((len(tracks), 2, 2))
        for level, which in _by_level(tracks):
            at, warp = pixels[which] / 2**level, warps[which]
            correlations[which], spread = patches.align(pyramid[level], self._patches, tracks["slot"][which], at, warp)
            pixels[which], warps[which], covariances[which] = at * 2**level, warp, spread * 4**level
        camera = self._camera.numbers, self._camera.width, self._camera.height
        return _judge(tracks, pixels, warps, covariances, correlations, continued, *camera)


def _by_level(tracks: Array) -> list[tuple[int, Array | slice]]:
    coarse = tracks["level"] > 0
    return [(0, ~coarse), (1, coarse)] if np.count_nonzero(coarse) else [(0, slice(None))]


@kernel
def _judge(
    tracks: Tracks,
    pixels: Floats2,
    warps: Floats3,
    template_covariances: Floats3,
    correlations: Floats1,
    continued: bool,
    camera: Floats1,
    width: int,
    height: int,
) -> tuple[Array, Array]:
    """Store the alignments in the tracks, and return which fit and which are hidden."""
    fits, hidden = np.empty(len(tracks), np.bool_), np.empty(len(tracks), np.bool_)
    worse, count = np.empty(len(tracks)), 0
    for n in range(len(tracks)):
        tracks[n].least_misfit = min(tracks[n].least_misfit, 1 - correlations[n])
        worse[count] = 1 - correlations[n] - tracks[n].least_misfit
        count += correlations[n] > _LEAST_CORRELATION
    # Blur or a change of exposure worsens every fit at once, and is no reason to end a track.
    common_misfit = quantile_in_kernel(worse[:count], 0.5) if continued and count else 0.0
    for n in range(len(tracks)):
        track, warp, correlated = tracks[n], warps[n], correlations[n] > _LEAST_CORRELATION
        shift = np.sqrt((pixels[n, 0] - track.pixel[0]) ** 2 + (pixels[n, 1] - track.pixel[1]) ** 2)
        hidden[n] = _is_inside(track.pixel, width, height) and not correlated
        track.pixel[0], track.pixel[1] = pixels[n, 0], pixels[n, 1]
        store(track.ray, 0, ray_of(camera, pixels[n, 0], pixels[n, 1]))
        _copy(warp, track.warp)
        _copy(product(product(warp, template_covariances[n]), warp.T), track.covariance)
        fits[n] = (
            correlated
            & (1 - correlations[n] < _MOST_ADDED_MISFIT + 2 * (track.least_misfit + common_misfit))
            & (shift < (2.5 if continued else 4.0) * 2**track.level)
            & (track.covariance[0, 0] + track.covariance[1, 1] < _LARGEST_SIGMA**2 * 4**track.level)
            & (warp[0, 0] * warp[1, 1] - warp[0, 1] * warp[1, 0] > 0.1)
            & _is_inside(pixels[n], width, height)
            & np.isfinite(track.ray[2])
        )
    return fits, hidden


@inlined
def _copy(source: Array, target: Array) -> None:
    target[0, 0], target[0, 1], target[1, 0], target[1, 1] = source[0, 0], source[0, 1], source[1, 0], source[1, 1]


@kernel
def _reset_warps(tracks: Tracks, which: Flags) -> None:
    inverse = np.empty((2, 2))
    for n in range(len(tracks)):
        if which[n]:
            track = tracks[n]
            a, b, c, d = track.warp[0, 0], track.warp[0, 1], track.warp[1, 0], track.warp[1, 1]
            over = 1 / (a * d - b * c)
            inverse[0, 0], inverse[0, 1], inverse[1, 0], inverse[1, 1] = d * over, -b * over, -c * over, a * over
            _copy(product(track.descriptor_warp, inverse), track.descriptor_warp)
            track.warp[0, 0], track.warp[0, 1], track.warp[1, 0], track.warp[1, 1] = 1.0, 0.0, 0.0, 1.0
            track.least_misfit = 1.0


@kernel
def advance(tracks: Tracks, pixels: Floats2, followed: Flags, expected: Floats2, warps: Floats3) -> None:
    """Move each track to its followed pixel, or else to the one that the image's motion predicts."""
    for n in range(len(tracks)):
        track = tracks[n]
        for k in range(2):
            track.pixel[k] = pixels[n, k] if followed[n] else expected[n, k]
        _copy(product(warps[n], track.warp), track.warp)
        track.age += 1


@kernel
def note_motion(tracks: Tracks, pixels_before: Floats2) -> None:
    """Add this frame's steps to the path lengths, unless they are mostly noise."""
    steps = np.empty(len(tracks))
    for n in range(len(tracks)):
        steps[n] = np.sqrt(
            (tracks[n].pixel[0] - pixels_before[n, 0]) ** 2 + (tracks[n].pixel[1] - pixels_before[n, 1]) ** 2
        )
    typical = quantile_in_kernel(steps, 0.7) if len(steps) else 0.0
    for n in range(len(tracks) if typical > 3 * _STEP_NOISE else 0):
        tracks[n].moved[0] += max(steps[n] - _STEP_NOISE, 0.0)
        tracks[n].moved[1] += typical


def as_features(tracks: Array, camera: Camera, full_camera: Camera, half_image: Array) -> Array:
    """Return FEATURE rows, without the tracks that stay put while the image moves.

    Those are on the airframe, on dirt on the lens, or on the vehicle's shadow.
    """
    points = np.zeros(len(tracks), FEATURE)
    return points[: _fill_features(points, tracks, camera.numbers, camera.height, full_camera.numbers, half_image)]


@kernel
def _fill_features(
    points: Features, tracks: Tracks, camera: Floats1, height: int, full_camera: Floats1, half_image: Singles2
) -> int:
    count = 0
    for n in range(len(tracks)):
        track, point = tracks[n], points[count]
        if track.moved[0] < _RIDING_SHARE * track.moved[1]:
            continue
        ray, covariance = vector(track.ray, 0), track.covariance
        point.id, point.age, point.row = track.id, track.age, track.pixel[1] / height - 0.5
        point.grey = half_image[int(track.pixel[1] / 2), int(track.pixel[0] / 2)]
        point.pixel[0], point.pixel[1] = pixel_of(full_camera, ray[0], ray[1], ray[2])
        store(point.ray, 0, ray)
        for k in range(len(track.descriptor)):
            point.descriptor[k] = track.descriptor[k]
        # The whitening is the pixel's Jacobian, divided by the Cholesky factor [first 0; shared second].
        first = np.sqrt(_SIGMA_SCALE**2 * covariance[0, 0] + _SIGMA_FLOOR**2)
        shared = _SIGMA_SCALE**2 * covariance[1, 0] / first
        second = np.sqrt(_SIGMA_SCALE**2 * covariance[1, 1] + _SIGMA_FLOOR**2 - shared**2)
        by_u, by_v = pixel_gradients(camera, ray)
        store(point.whitening[0], 0, times(1 / first, by_u))
        store(point.whitening[1], 0, times(1 / second, added(by_v, -shared / first, by_u)))
        count += 1
    return count


@kernel
def outgrown(warps: Floats3, pixels: Floats2, spacing: float) -> tuple[Array, Array]:
    """Return which templates are too stretched to match any longer, and which tracks to keep.

    In a climb the points draw together. Stale tracks that crowd others are dropped, to make room for new ones.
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
