"""Weighing the particles by the orthophoto, and drawing new ones from it, without counting any ground twice."""

from collections import OrderedDict

import numpy as np

from pfslam_ros.core.geometry.earth import on_plane
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.georeference.ground_map import Orthophoto
from pfslam_ros.estimation.georeference.matching import Matcher
from pfslam_ros.estimation.georeference.particles import PlaceParticles
from pfslam_ros.estimation.georeference.search import propose
from pfslam_ros.estimation.georeference.strip import SIDE, RecentViews, Strip
from pfslam_ros.estimation.georeference.tiles import CORE, Tiles

_CELLS_A_HEIGHT = 90  # a view is then about as wide as a strip
_FINEST_CELL = 0.25
_TILES_A_SEARCH = 4
_FRESH_AFTER = 0.8 * SIDE  # cells of travel, after which a strip shares no ground with an earlier one
# The travel between two matches and between two searches, as shares of that; and the least times, which bound the load.
_MATCH_SPACING, _SEARCH_SPACING = 0.15, 0.3
_MATCH_INTERVAL_NS, _SEARCH_INTERVAL_NS = 900_000_000, 2_800_000_000
_MOST_FROM_ONE_STRIP = 7.0  # log odds: too little to earn a position
_LARGEST_SCALE_SIGMA = 0.15
_PATCH_METRES, _MOST_PATCHES = 10.0, 50_000  # of the ground that has been counted


class MapEvidence:
    def __init__(self, orthophoto: Orthophoto, rng: np.random.Generator) -> None:
        self.orthophoto, self._rng = orthophoto, rng
        self._area = sum(box.area for box in orthophoto.searched)
        self._tiles: Tiles | None = None
        self.views = RecentViews()
        self._counted: OrderedDict[complex, None] = OrderedDict()
        self._matched: Keyframe | None = None
        self._searched: Keyframe | None = None
        self._unsearched_ground = 0.0  # in strips
        self.matches = self.searches = 0

    @property
    def cell(self) -> float:
        return self._tiles.cell if self._tiles else self.orthophoto.resolution

    def has_used(self, keyframe: Keyframe) -> bool:
        return self._matched is keyframe

    def count_afresh(self) -> None:
        self._counted.clear()

    def update(self, particles: PlaceParticles, keyframe: Keyframe, searching: bool, located: bool) -> Matcher | None:
        """The matcher, if the keyframe was used."""
        if not self.views.add(keyframe) or keyframe.scale_sigma > _LARGEST_SCALE_SIGMA:
            return None
        tiles = self._tiles_for(keyframe.scene_distance)
        moved = self._travel_since(self._matched, keyframe, _MATCH_INTERVAL_NS)
        if moved < _MATCH_SPACING or (strip := self.views.strip(tiles.cell)) is None:
            return None
        self._matched, self.matches = keyframe, self.matches + 1
        matcher, new_ground = Matcher(strip, tiles, self._rng), self._count_ground(strip)
        if len(particles):
            # Overlapping strips repeat one error. Ground that is seen again corrects the drift, but earns no trust.
            credit = 1.0 if located else min(1.0, new_ground / moved)
            particles.weigh(moved * matcher.log_ratios(particles.places, particles.factors), credit)
        self._unsearched_ground = min(1.0, self._unsearched_ground + new_ground)
        if searching and self._travel_since(self._searched, keyframe, _SEARCH_INTERVAL_NS) >= _SEARCH_SPACING:
            self._search(particles, keyframe, strip, tiles, matcher)
        return matcher

    def _search(
        self, particles: PlaceParticles, keyframe: Keyframe, strip: Strip, tiles: Tiles, matcher: Matcher
    ) -> None:
        """Importance sampling of an even prior over the searched area and all headings. Tiles take turns."""
        keys = tiles.searched_keys
        turn = np.arange(min(len(keys), _TILES_A_SEARCH)) + self.searches * _TILES_A_SEARCH
        self._searched, self.searches = keyframe, self.searches + 1
        scale = float(np.exp(self._rng.normal(0, max(0.0, keyframe.scale_sigma - 0.02))))
        drawn = propose(strip, [tiles.tile(keys[k % len(keys)]) for k in turn], matcher, scale, self._rng)
        log_prior = drawn.log_volume + np.log(max(self._unsearched_ground, 0.01) / (2 * np.pi * self._area))
        log_weights = log_prior + matcher.log_ratios(drawn.places, drawn.factors)
        log_weights -= max(0.0, np.logaddexp.reduce(log_weights, initial=-np.inf) - _MOST_FROM_ONE_STRIP)
        particles.add(drawn.places, drawn.factors, log_weights, drawn.peaks)
        self._unsearched_ground = 0.0

    def _tiles_for(self, height: float) -> Tiles:
        """A low flight gets finer cells, where the orthophoto has them and one search can still cover the area."""
        covering = min(1.0, np.sqrt(self._area / _TILES_A_SEARCH) / CORE)
        wanted = max(height / _CELLS_A_HEIGHT, self.orthophoto.resolution, covering, _FINEST_CELL)
        if self._tiles is None or not 0.7 < wanted / self._tiles.cell < 1.5:
            self._tiles = Tiles(self.orthophoto, wanted)
        return self._tiles

    def _travel_since(self, earlier: Keyframe | None, keyframe: Keyframe, least_ns: int) -> float:
        """From 0, if it is too soon, to 1 for a strip that is all new."""
        if earlier is None:
            return 1.0
        metres = abs(on_plane(keyframe.estimate.nav.p_world_imu - earlier.estimate.nav.p_world_imu))
        return min(1.0, metres / (_FRESH_AFTER * self.cell)) * (keyframe.stamp_ns - earlier.stamp_ns >= least_ns)

    def _count_ground(self, strip: Strip) -> float:
        """The share of the strip that no earlier one has shown."""
        patches = np.unique(np.round(strip.grid.points(*np.nonzero(strip.seen)) / _PATCH_METRES)).tolist()
        new = [patch for patch in patches if patch not in self._counted]
        self._counted.update(dict.fromkeys(new))
        while len(self._counted) > _MOST_PATCHES:
            self._counted.popitem(last=False)
        return len(new) / len(patches)
