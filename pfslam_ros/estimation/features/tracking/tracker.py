"""The default front end, which tracks points through the images and replaces the lost ones."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.tables import joined, quantile
from pfslam_ros.estimation.features import descriptors
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.features.selection import Selector, flock_spacing
from pfslam_ros.estimation.features.tracking import image_motion, patches, tracks
from pfslam_ros.estimation.features.tracking.corners import find_corners
from pfslam_ros.estimation.features.tracking.mask import Mask
from pfslam_ros.estimation.features.tracking.pyramid import build_pyramid
from pfslam_ros.estimation.features.working_size import working_camera, working_image

_PYRAMID_LEVELS = 4
_LEAST_FOLLOW_CORRELATION = 0.7
_FAINT_MISFIT, _CLEAN_MISFIT = 0.1, 0.03  # one minus the correlation
_REFILL_BELOW = 0.9
_SEARCH_LOST_ABOVE = 0.15  # of the wanted number; fewer are not worth describing every corner
_REMEMBER_LOST_NS = 1_500_000_000
_IDENTITY = np.eye(2)


class Tracker:
    def __init__(
        self,
        camera: Camera,
        max_features: int,
        first_id: int = 0,
        selector: Selector | None = None,
        mask: Array | None = None,
    ) -> None:
        self._full_camera, self._camera = camera, working_camera(camera)
        self._max_features, self._mask = max_features, Mask(mask, self._camera)
        self._selector = selector or Selector("flock", seed=0)
        self._tracks = np.zeros(0, tracks.TRACK)
        self._lost = np.zeros(0, tracks.TRACK)
        self._templates = tracks.Templates(self._camera, capacity=2 * max_features)  # for those tracked and those lost
        self._last_pyramid: list[Array] = []
        self._last_motion: Array = np.eye(3)
        self.next_id = first_id
        self.found_again = 0

    def track(self, stamp_ns: int, image: Array) -> FeatureFrame:
        """Return the points of a grey 8-bit image. Points on the airframe are tracked but withheld."""
        pyramid = build_pyramid(working_image(image, self._full_camera, self._camera), _PYRAMID_LEVELS)
        if len(self._tracks):
            self._advance_tracks(pyramid)
        if len(self._lost):
            remembered = np.abs(stamp_ns - self._lost["seen_ns"]) < _REMEMBER_LOST_NS
            self._lost = self._lost.compress(remembered)[-self._max_features :]
        if len(self._tracks) < _REFILL_BELOW * self._max_features:
            corners = self._detect(pyramid)
            self._find_lost(pyramid, corners)
            self._start_tracks(pyramid, corners)
        self._tracks["seen_ns"] = stamp_ns
        self._last_pyramid = pyramid
        return FeatureFrame(stamp_ns, tracks.as_features(self._tracks, self._camera, self._full_camera, pyramid[1]))

    def _advance_tracks(self, pyramid: list[Array]) -> None:
        before = self._tracks
        pixels, followed, motion = self._follow_all(pyramid)
        moved = joined(before)  # a copy; `copy` would go field by field
        tracks.advance(moved, pixels, followed, *image_motion.carry(self._camera, motion, before["ray"]))
        guesses = joined(moved)
        kept, hidden = self._templates.fit(moved, pyramid, continued=True)
        # Where noise drowns a new patch, one of twice the size is cut from the last image at half resolution.
        # Beside clean patches, a faint one is blank, and a larger one would hang on whatever its rim touches.
        misfits, fine = moved["least_misfit"], kept & (moved["level"] == 0)
        faint = (moved["age"] == 1) & (misfits > _FAINT_MISFIT)
        if np.count_nonzero(faint) and not (np.count_nonzero(fine) and quantile(misfits[fine]) < _CLEAN_MISFIT):
            first, again = before.compress(faint), guesses.compress(faint)
            first["level"] = again["level"] = 1
            self._templates.cut(first, self._last_pyramid)
            kept[faint], hidden[faint] = self._templates.fit(again, pyramid, continued=True)
            moved[faint] = again
        if self._mask.image is not None:
            kept[kept] = self._mask.allows(moved["pixel"][kept])
        self._tracks, self._last_motion = moved.compress(kept), motion
        tracks.note_motion(self._tracks, before["pixel"].compress(kept, 0))
        if np.count_nonzero(hidden):
            self._lost = joined(self._lost, before.compress(hidden & (before["age"] > 0)))
        self._renew_outgrown(pyramid)

    def _renew_outgrown(self, pyramid: list[Array]) -> None:
        spacing = flock_spacing(self._max_features, (self._camera.width, self._camera.height))
        outgrown, keep = tracks.outgrown(self._tracks["warp"], self._tracks["pixel"], float(spacing))
        if np.count_nonzero(outgrown):
            self._tracks = self._tracks.compress(keep)
            self._templates.renew(self._tracks, outgrown[keep], pyramid)

    def _follow_all(self, pyramid: list[Array]) -> tuple[Array, Array, Array]:
        """Return the coarse new pixels, which of them are trusted, and the image's motion."""
        guess = self._last_motion
        pixels, followed = self._follow(pyramid, guess)
        if np.count_nonzero(followed) < 0.6 * len(followed):
            searched = image_motion.search(self._camera, self._last_pyramid[2], pyramid[2])
            for other in [np.eye(3)] if searched is None else [np.eye(3), searched]:
                other_pixels, other_followed = self._follow(pyramid, other)
                if other_followed.sum() > followed.sum():
                    guess, pixels, followed = other, other_pixels, other_followed
        rays = self._camera.unproject(pixels.compress(followed, 0))
        motion = image_motion.fit(self._camera, self._tracks["ray"].compress(followed, 0), rays)
        return pixels, followed, guess if motion is None else motion

    def _follow(self, pyramid: list[Array], motion: Array) -> tuple[Array, Array]:
        pixels, warps = image_motion.carry(self._camera, motion, self._tracks["ray"])
        correlations = patches.follow(
            self._last_pyramid, pyramid, self._tracks["pixel"], warps, pixels, _LEAST_FOLLOW_CORRELATION
        )
        return pixels, (correlations > _LEAST_FOLLOW_CORRELATION) & tracks.inside(self._camera, pixels)

    def _detect(self, pyramid: list[Array]) -> Array:
        """Return corners, strongest first. They are found at half size, where faint texture stands out from noise."""
        corners = 2.0 * find_corners(pyramid[1])
        corners = corners.compress(tracks.inside(self._camera, corners), 0)
        return corners.compress(self._mask.allows(corners), 0)

    def _find_lost(self, pyramid: list[Array], corners: Array) -> None:
        """Descriptor matches propose where each lost point is, and aligning its template confirms that."""
        if len(self._lost) < _SEARCH_LOST_ABOVE * self._max_features:
            return
        corners = corners[: 4 * self._max_features]
        corner_descriptors, angles = descriptors.describe(pyramid[1], corners / 2)
        lost_index, corner_index = descriptors.one_to_one(
            *descriptors.match(self._lost["descriptor"], corner_descriptors)
        )
        found = self._lost[lost_index]
        found["pixel"], found["warp"] = corners[corner_index], _turns(angles[corner_index]) @ found["descriptor_warp"]
        fits = np.flatnonzero(self._templates.fit(found, pyramid, continued=False)[0])
        apart = np.linalg.norm(found["pixel"][fits, None] - self._tracks["pixel"], axis=2).min(axis=1, initial=np.inf)
        fits = fits[apart > patches.TEMPLATE_RADIUS][: self._max_features - len(self._tracks)]
        self._tracks = joined(self._tracks, found[fits])
        self._lost = np.delete(self._lost, lost_index[fits])
        self.found_again += len(fits)

    def _start_tracks(self, pyramid: list[Array], corners: Array) -> None:
        size = self._camera.width, self._camera.height
        pixels = corners[self._selector.choose(self._tracks["pixel"], corners, self._max_features, size)]
        rays = self._camera.unproject(pixels)
        valid = np.isfinite(rays).all(axis=1)
        new = np.zeros(valid.sum(), tracks.TRACK)
        new["id"] = np.arange(self.next_id, self.next_id + len(new))
        new["slot"] = self._templates.free_slots(self._tracks, self._lost)[: len(new)]
        new["pixel"], new["ray"], new["covariance"], new["warp"] = pixels[valid], rays[valid], _IDENTITY, _IDENTITY
        new["least_misfit"] = 1.0
        self._templates.cut(new, pyramid)
        new["descriptor"], angles = descriptors.describe(pyramid[1], new["pixel"] / 2)
        new["descriptor_warp"] = _turns(-angles)
        self.next_id += len(new)
        self._tracks = joined(self._tracks, new)


def _turns(angles: Array) -> Array:
    cos, sin = np.cos(angles), np.sin(angles)
    return np.array([cos, -sin, sin, cos]).T.reshape(-1, 2, 2)
