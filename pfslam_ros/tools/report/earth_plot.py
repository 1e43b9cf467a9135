"""The report's figure of the orthophoto, the particles and the path."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.earth import TangentPlane
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.georeference.ground_map import Box, Grid
from pfslam_ros.estimation.georeference.tiles import overview
from pfslam_ros.io.orthophoto import open_orthophoto
from pfslam_ros.io.results.earth_log import EarthLog
from pfslam_ros.tools.report.located import Located
from pfslam_ros.tools.report.plots import Plot, saved

_SIDE = 1100  # pixels
_CAPTION = (
    "North is up. The particles are a sample of those from the search. A position is given only along the blue line."
)


def earth_figures(log: EarthLog, located: Located | None, settings: Settings) -> list[Plot]:
    positions, anchors = log.positions(), log.anchors()
    try:
        orthophoto = open_orthophoto(settings)
    except PfslamError:  # only the georeference node's machine needs the file
        orthophoto = None
    if orthophoto is None and not len(positions):
        return []
    plane = orthophoto.plane if orthophoto else TangentPlane(positions["latitude"][0], positions["longitude"][0])
    figure = Figure(figsize=(10, 9))
    figure.subplots_adjust(left=0.08, right=0.99, bottom=0.06, top=0.99)
    axes = figure.subplots()

    def draw(latitudes: Array, longitudes: Array, style: str, **options: Any) -> Array:
        points = plane.point_of(latitudes, longitudes) if len(latitudes) else np.zeros(0, complex)
        axes.plot(points.real, points.imag, style, **options)
        return points[np.isfinite(points)]

    searching = anchors["particles"][~anchors["located"]].reshape(-1, 2)
    searching = searching[:: len(searching) // 20_000 + 1]
    draw(searching[:, 0], searching[:, 1], ".", color="#ffd400", markersize=2.5, label="particles")
    holes = np.flatnonzero(np.diff(positions["stamp_ns"]) > 10**9) + 1
    latitudes, longitudes = (np.insert(positions[name], holes, np.nan) for name in ("latitude", "longitude"))
    flown = draw(latitudes, longitudes, "-", color="#2f7bff", linewidth=4, label="live")
    if located:
        table = located.table()
        flown = draw(table["latitude"], table["longitude"], "--", color="#ff3d2e", linewidth=1.2, label="refined")
    matches = anchors["measured"][np.isfinite(anchors["measured"][:, 0]) & ~anchors["from_gnss"]]
    draw(matches[:, 0], matches[:, 1], "o", color="white", markeredgecolor="black", markersize=4, label="matches")
    if orthophoto:
        if len(flown):
            box = Box.around(flown, 150 + 0.1 * max(np.ptp(flown.real), np.ptp(flown.imag)))
            grid = Grid.fitting(box, _SIDE, orthophoto.resolution)
        else:
            grid = overview(orthophoto, _SIDE)
        extent = grid.box.low.real, grid.box.high.real, grid.box.low.imag, grid.box.high.imag
        axes.imshow(orthophoto.read(grid), cmap="gray", origin="lower", extent=extent)
        axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.set(xlabel=f"east of {plane.latitude:.5f}, {plane.longitude:.5f} (m)", ylabel="north (m)", aspect="equal")
    axes.legend(loc="upper right")
    return [Plot("On Earth", _CAPTION, saved(figure, "jpeg"), "jpeg")]
