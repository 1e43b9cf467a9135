"""The orthophoto's field of orientations, in tiles that are made when they are needed. Only a few are kept."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.georeference.ground_map import Box, Grid, Orthophoto
from pfslam_ros.estimation.georeference.orientation import centred, edge_orientations

# In cells. A strip whose centre lies in a tile's core lies within its margin, however it is turned.
CORE, MARGIN = 768, 128
MOST_KEPT = 6
_MOST_SHOWN_PIXELS = 10_000  # a side; without overviews in the file, all of them are read
TileKey = tuple[int, int]


@dataclass(frozen=True)
class Tile:
    grid: Grid  # with the margin
    field: Array
    has_data: Array


class Tiles:
    def __init__(self, orthophoto: Orthophoto, cell: float) -> None:
        self._orthophoto, self.cell = orthophoto, cell
        self._origin = Box.around([box.low for box in orthophoto.searched]).low
        self.tile = lru_cache(MOST_KEPT)(self._make)
        self.searched_keys = sorted({key for box in orthophoto.searched for key in self._keys_over(box)})

    def keys_of(self, points: Array) -> Array:
        """Rows of east and north."""
        place = (points - self._origin) / (CORE * self.cell)
        return np.floor(np.column_stack([place.real, place.imag])).astype(int)

    def _keys_over(self, box: Box) -> list[TileKey]:
        (west, south), (east, north) = self.keys_of(np.array([box.low, box.high])).tolist()
        return list(product(range(west, east + 1), range(south, north + 1)))

    def _make(self, key: TileKey) -> Tile:
        first = self._origin + self.cell * (CORE * complex(*key) - (MARGIN - 0.5) * (1 + 1j))
        grid = Grid(first, self.cell, (CORE + 2 * MARGIN,) * 2)
        channels, valid = edge_orientations(self._orthophoto.read(grid))
        return Tile(grid, centred(channels, valid), valid > 0)


def overview(orthophoto: Orthophoto, most_cells: int) -> Grid:
    """For showing what is searched, or the middle of that."""
    box = Box.around([corner for box in orthophoto.searched for corner in (box.low, box.high)])
    middle = Box.around(np.array([(box.low + box.high) / 2]), _MOST_SHOWN_PIXELS * orthophoto.resolution / 2)
    return Grid.fitting(box.clipped(middle), most_cells, orthophoto.resolution)
