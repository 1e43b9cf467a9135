"""The poses that explain one silhouette, with nothing else known."""

from dataclasses import dataclass, replace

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
_COARSE_PIXEL = 1.2  # cells; the silhouette is then under about 90 pixels across
_STANDING_OUT, _IF_STANDING_OUT, _IF_NOT = 0.75, 0.048, -0.035
_DISTINCT = np.radians(15)
_DAMPING = 0.15, 0.05, 0.1  # the spread within which each round of fitting stays


@dataclass(frozen=True)
class Sight:
    fit: Fit
    iou: float
    allowance: float = 0.0  # by which its IoU may fall short of the setting; negative where it must be higher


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
    ranked: list[Sight] = []
    for sight in sorted(sights, key=lambda sight: -sight.iou):
        if all(distinct(sight.fit.T_view_object.R, other.fit.T_view_object.R) for other in ranked):
            ranked.append(sight)
    ranked[0] = replace(ranked[0], allowance=_allowance(ranked) if silhouette.pixel > _COARSE_PIXEL else 0.0)
    return [sight for sight in ranked if sight.iou > ranked[0].iou - _AS_GOOD][:_MOST_KEPT]


def _allowance(ranked: list[Sight]) -> float:
    """On a small silhouette, an error of one pixel costs as much IoU as a wrong pose does. So what counts there is
    whether the best pose stands out from the third, which is wrong unless the object is symmetric."""
    stands_out = len(ranked) > 2 and 1 - ranked[0].iou < _STANDING_OUT * (1 - ranked[2].iou)
    return _IF_STANDING_OUT if stands_out else _IF_NOT


def convincing(known: KnownObject, fit: Fit, iou: float, least_iou: float, allowance: float = 0.0) -> bool:
    """Nearly as much of the outline as of the area must fit: a can fills a jug's outline well, but has no spout."""
    fits = iou > least_iou - allowance and fit.support > 1.5 * (least_iou - 2 * max(allowance, 0.0)) - 0.5
    return fits and fit.T_view_object.p[2] > NEAREST * known.mesh.radius


def distinct(R_first: Array, R_second: Array) -> bool:
    return bool((R_first * R_second).sum() < 1 + 2 * np.cos(_DISTINCT))
