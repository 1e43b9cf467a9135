"""The report's figure of the objects."""

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.filter.object_rows import name_of, pose_of
from pfslam_ros.estimation.objects.feed import ObjectFeed
from pfslam_ros.estimation.objects.shape.raster import shaded
from pfslam_ros.io.results.flight_log import FlightLog, posed
from pfslam_ros.tools.report.plots import Plot, saved, tidy


def object_figures(log: FlightLog, objects: ObjectFeed) -> list[Plot]:
    figures, best = objects.findings.figures(), log.best_particle()
    if not figures["found"]:
        return []
    caption = (
        f"Seen from above. Predicted and segmented silhouettes had a mean IoU of {figures['mean_iou']:.2f}. Of "
        f"{figures['updates']} updates, {figures['occluded']} met occlusion, {figures['stray_foreground']} met stray "
        f"foreground and {figures['failed_updates']} failed."
    )
    return [Plot("Objects", caption, saved(_from_above(posed(log.frames())["position"], best.positions, objects)))]


def _from_above(path: Array, best_path: Array, objects: ObjectFeed) -> Figure:
    figure, meshes = Figure(figsize=(10, 6)), {one.name: one.mesh for one in objects.known}
    figure.subplots_adjust(left=0.08, right=0.96, bottom=0.08, top=0.98)
    axes = tidy(figure.subplots(), "y (m)")
    if len(best_path):
        axes.plot(*best_path[:, :2].T, color="grey", linewidth=0.8, label="best particle")
    axes.plot(*path[:, :2].T, linewidth=2, label="weighted mean")
    for row in objects.findings.objects:
        mesh = meshes[name_of(row)].moved(pose_of(row))
        corners, above = mesh.vertices[mesh.faces], row["position"] + [0, 0, 100 * row["radius"]]
        colours = np.clip(shaded(mesh, mesh.colours, above, np.array([0.36, 0.48, 0.8]), 0.4)[:, ::-1] / 255, 0, 1)
        order = np.argsort(corners[:, :, 2].mean(axis=1))
        axes.add_collection(PolyCollection(list(corners[order, :, :2]), facecolors=colours[order], antialiaseds=False))
        label = name_of(row).replace("$", r"\$") + (f", {row['hypotheses']} poses fit" if row["hypotheses"] > 1 else "")
        axes.text(row["position"][0], row["position"][1] + row["radius"], label, ha="center")
    axes.set_xlabel("x (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(loc="upper right")
    return figure
