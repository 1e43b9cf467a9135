"""The report's figure of the objects."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.objects.feed import ObjectFeed
from pfslam_ros.estimation.objects.shape.raster import shaded
from pfslam_ros.estimation.state.object_rows import name_of, pose_of
from pfslam_ros.io.results.flight_log import FlightLog, posed
from pfslam_ros.tools.report.chart import Chart, stacked
from pfslam_ros.tools.report.plots import Plot


def object_figures(log: FlightLog, objects: ObjectFeed) -> list[Plot]:
    figures, best = objects.findings.figures(), log.best_particle()
    if not figures["found"]:
        return []
    caption = (
        f"Seen from above. Predicted and segmented silhouettes had a mean IoU of {figures['mean_iou']:.2f}. Of "
        f"{figures['updates']} updates, {figures['occluded']} met occlusion, {figures['stray_foreground']} met stray "
        f"foreground and {figures['failed_updates']} failed."
    )
    return [Plot("Objects", caption, stacked(_from_above(posed(log.frames())["position"], best.positions, objects)))]


def _from_above(path: Array, best_path: Array, objects: ObjectFeed) -> Chart:
    chart, meshes = Chart(620, "x (m)", "y (m)", is_map=True), {one.name: one.mesh for one in objects.known}
    for row in objects.findings.objects:
        mesh = meshes[name_of(row)].moved(pose_of(row))
        corners, above = mesh.vertices[mesh.faces], row["position"] + [0, 0, 100 * row["radius"]]
        colours = np.clip(shaded(mesh, mesh.colours, above, np.array([0.36, 0.48, 0.8]), 0.4)[:, ::-1], 0, 255)
        order = np.argsort(corners[:, :, 2].mean(axis=1))
        chart.polygons(corners[order, :, :2], [f"#{bytes(one).hex()}" for one in colours[order].astype(np.uint8)])
        label = name_of(row) + (f", {row['hypotheses']} poses fit" if row["hypotheses"] > 1 else "")
        chart.text(np.add(row["position"][:2], (0, row["radius"])), label)
    if len(best_path):
        chart.line(best_path[:, :2], "grey", 1, "best particle")
    chart.line(path[:, :2], "#1558c0", 2.5, "weighted mean")
    return chart
