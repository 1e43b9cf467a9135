"""The poses that explain one silhouette, with nothing else known."""

from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.objects.pose.corners import Corners
from pfslam_ros.estimation.objects.pose.faults import inspect
from pfslam_ros.estimation.objects.pose.fit import Edge, Fit, fit_outline, spread_about
from pfslam_ros.estimation.objects.pose.overlap import Overlap
from pfslam_ros.estimation.objects.shape.known import KnownObject
from pfslam_ros.estimation.objects.shape.outline import NEAREST
from pfslam_ros.estimation.objects.shape.silhouette import UNSEEN

_COARSE, _POLISHED, _MOST_KEPT = 24, 10, 6
_HOPELESS = 0.7  # an IoU that polishing will not make convincing
_AS_GOOD = 0.05  # IoU below the best
_DISTINCT = np.radians(15)
_DAMPING = 0.15, 0.05, 0.1  # the spread within which each round of fitting stays


@dataclass(frozen=True)
class Sight:
    fit: Fit
    iou: float


def first_sight(known: KnownObject, edge: Edge) -> list[Sight]:
    """The best first. There are several where the outline cannot tell them apart."""
    silhouette, corners = edge.silhouette, Corners(edge.silhouette)
    overlap = Overlap(silhouette.own > 0, silhouette.cells != UNSEEN, silhouette.focal)
    rough = []
    for coarse, outline in known.contours.coarse_poses(silhouette, _COARSE):
        refined = corners.refined(coarse, outline)
        pose = refined if refined and overlap.at(outline, refined) > overlap.at(outline, coarse) else coarse
        fit = fit_outline(known.mesh, edge, spread_about(pose, *_DAMPING), pose, reach=12.0, outlines=1)
        rough.append(Sight(fit, overlap.at(fit.outline, fit.T_view_object)))
    sights: list[Sight] = []
    for sight in sorted(rough, key=lambda sight: -sight.iou)[:_POLISHED]:
        if sights and max(sight.iou, sights[0].iou) < _HOPELESS:
            break
        pose = sight.fit.T_view_object
        fit = fit_outline(known.mesh, edge, spread_about(pose, *_DAMPING), pose, reach=6.0, outlines=3)
        sights.append(Sight(fit, inspect(silhouette, fit).iou))
    kept: list[Sight] = []
    for sight in sorted(sights, key=lambda sight: -sight.iou):
        rival = not kept or sight.iou > kept[0].iou - _AS_GOOD
        if rival and all(distinct(sight.fit.T_view_object.R, other.fit.T_view_object.R) for other in kept):
            kept.append(sight)
    return kept[:_MOST_KEPT]


def convincing(known: KnownObject, fit: Fit, iou: float, least_iou: float) -> bool:
    """Nearly as much of the outline as of the area must fit: a can fills a jug's outline well, but has no spout."""
    return (
        iou > least_iou and fit.support > 1.5 * least_iou - 0.5 and fit.T_view_object.p[2] > NEAREST * known.mesh.radius
    )


def distinct(R_first: Array, R_second: Array) -> bool:
    return bool((R_first * R_second).sum() < 1 + 2 * np.cos(_DISTINCT))
