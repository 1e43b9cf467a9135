"""The report's figures."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.navigator.events import Health
from pfslam_ros.io.results.flight_log import posed
from pfslam_ros.io.results.mapped import Mapped
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.report.metrics import Comparison
from pfslam_ros.tools.report.mosaic import Mosaic, make_mosaic

_BLUE, _ORANGE, _GREY, _PINK = "#1558c0", "#e8710a", "#667085", "#d01884"
_COMPARED_COLOURS = {"reference": _ORANGE, "GNSS": "#9b6fd6"}
Compared = dict[str, tuple[Trajectory, Comparison]]
_HEALTH_COLOURS = {Health.STARTING: "#d0d5dd", Health.COASTING: "#fdd663", Health.LOST: "#f6aea9"}


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    data: bytes
    kind: str = "png"


def all_figures(frames: Array, landmarks: Array, compared: Compared, mapped: Mapped | None) -> list[Plot]:
    plots = []
    if len(posed(frames)):
        caption = "Seen from above. The origin is where the map was begun, and x is the heading there, not east."
        figure = _from_above(frames, landmarks, compared, mapped)
        plots.append(Plot("Path and map", caption, saved(figure)))
    if mapped and (mosaic := make_mosaic(mapped.map)):
        caption = "The keyframes laid on the ground. If the map is right, roads and edges run on across the seams."
        plots.append(Plot("Mosaic", caption, saved(_on_the_ground(mosaic, mapped.refined), "jpeg"), "jpeg"))
    if len(frames):
        caption = "Shaded: grey while starting, yellow while coasting on the IMU, red while lost."
        plots.append(Plot("Over time", caption, saved(_over_time(frames, compared))))
    return plots


def _from_above(frames: Array, landmarks: Array, compared: Compared, mapped: Mapped | None) -> Figure:
    figure = Figure(figsize=(10, 6))
    figure.subplots_adjust(left=0.08, right=0.96, bottom=0.08, top=0.98)
    axes = tidy(figure.subplots(), "y (m)")
    path = posed(frames)["position"]
    points = _near(path, landmarks["position"])
    if len(points):
        dots = axes.scatter(points[:, 0], points[:, 1], c=points[:, 2], s=7, cmap="summer", linewidths=0)
        figure.colorbar(dots, ax=axes, label="landmark height (m)", shrink=0.7, fraction=0.07, pad=0.03)
    for name, (reference, comparison) in compared.items():
        T_estimate_reference = comparison.T_reference_estimate.inverse()
        true = reference.positions @ T_estimate_reference.R.T + T_estimate_reference.p
        axes.plot(true[:, 0], true[:, 1], color=_COMPARED_COLOURS[name], linewidth=4, alpha=0.6, label=name)
    axes.plot(frames["position"][:, 0], frames["position"][:, 1], color=_BLUE, linewidth=2, label="live")
    if mapped:
        axes.plot(*mapped.refined.positions[:, :2].T, "--", color="black", linewidth=1, label="refined")
        if len(closures := mapped.map.closures):
            ends = np.stack([closures["p_map_cam"], closures["p_map_place"], np.nan * closures["p_map_cam"]], axis=1)
            axes.plot(*ends.reshape(-1, 3)[:, :2].T, color=_PINK, linewidth=0.7, alpha=0.7, label="loop closures")
    axes.plot(*path[0, :2], "o", color="white", markeredgecolor="black", markersize=9, label="start")
    axes.plot(*path[-1, :2], "s", color="black", markersize=7, label="end")
    axes.set_xlabel("x (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(loc="upper right")
    return figure


def _on_the_ground(mosaic: Mosaic, refined: Trajectory) -> Figure:
    rows, columns = mosaic.grey.shape
    figure = Figure(figsize=(13, float(np.clip(12 * rows / columns + 0.7, 4, 13))))
    figure.subplots_adjust(left=0.06, right=0.99, bottom=0.07, top=0.99)
    axes = figure.subplots()
    darkest, lightest = np.nanpercentile(mosaic.grey[::4, ::4], [0.5, 99.5])
    axes.imshow(mosaic.grey, cmap="gray", origin="lower", extent=mosaic.extent, vmin=darkest, vmax=lightest)
    axes.plot(*refined.positions[:, :2].T, color=_ORANGE, linewidth=0.8)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    return figure


def _near(path: Array, points: Array) -> Array:
    """Points near the horizon would shrink the path to a dot."""
    if not len(points):
        return points
    margin = 0.3 * max(np.ptp(path, axis=0).max(), 4 * np.median(np.abs(points[:, 2] - path[:, 2].mean())))
    outside = np.maximum(path.min(axis=0) - points, points - path.max(axis=0))[:, :2].max(axis=1)
    return points[outside <= max(margin, np.median(outside))]


def _over_time(frames: Array, compared: Compared) -> Figure:
    figure = Figure(figsize=(10, 8))
    figure.subplots_adjust(left=0.09, right=0.99, bottom=0.06, top=0.99, hspace=0.3)
    height, speed, uncertainty, matches, particles = panels = figure.subplots(
        5, sharex=True, gridspec_kw={"height_ratios": [3, 3, 3, 3, 1.5]}
    )
    first_ns, sigma = frames["stamp_ns"][0], frames["position_sigma"]
    seconds = (frames["stamp_ns"] - first_ns) * 1e-9
    tidy(height, "height above\nstart (m)").plot(seconds, frames["position"][:, 2], color=_BLUE)
    tidy(speed, "speed (m/s)").plot(seconds, np.linalg.norm(frames["velocity"], axis=1), color=_BLUE)
    tidy(uncertainty, "uncertainty (m)")
    uncertainty.plot(seconds, 3 * np.hypot(sigma[:, 0], sigma[:, 1]), color=_BLUE, label="horizontal, 3 sigma")
    uncertainty.plot(seconds, 3 * sigma[:, 2], color=_GREY, label="vertical, 3 sigma")
    for name, (_, comparison) in compared.items():
        uncertainty.plot(
            (comparison.stamps_ns - first_ns) * 1e-9,
            comparison.errors,
            color=_COMPARED_COLOURS[name],
            label=f"distance from {name}",
        )
    tidy(matches, "points")
    for name, label, colour in (
        ("features", "tracked", _GREY),
        ("matches", "matched", _BLUE),
        ("outliers", "outliers", _ORANGE),
    ):
        matches.plot(seconds, frames[name], color=colour, linewidth=1, label=label)
    if frames["loop_matches"].any():
        matches.plot(seconds, frames["loop_matches"], color="#188038", linewidth=1, label="seen again after 5 s")
    tidy(particles, "particles").plot(seconds, frames["particles"], color=_BLUE, drawstyle="steps-post")
    particles.set_xlabel("time (s)")
    for axes in (uncertainty, matches):
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncol=4, frameon=False, borderpad=0)
    for axes in panels[1:]:
        axes.set_ylim(bottom=0)
    for axes in panels:
        for state, colour in _HEALTH_COLOURS.items():
            during = frames["health"] == state.value
            during |= np.r_[False, during[:-1]]  # so that a single frame has a width
            axes.fill_between(seconds, 0, 1, where=during, color=colour, transform=axes.get_xaxis_transform(), lw=0)
    return figure


def tidy(axes: Axes, label: str) -> Axes:
    axes.set_ylabel(label)
    axes.grid(alpha=0.25)
    for side in ("top", "right"):
        axes.spines[side].set_visible(False)
    return axes


def saved(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    png: dict[str, Any] = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}
    options = png if kind == "png" else {}  # Matplotlib 3.6 refuses None
    figure.savefig(buffer, format=kind, dpi=110, **options)
    return buffer.getvalue()
