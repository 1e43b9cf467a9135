"""Which revisits the mapper believes, and how far the flight may have drifted since the last of them.

Variances are of the position along one axis and of the heading.
"""

from dataclasses import dataclass

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.filter.keyframes import Keyframe
from pfslam_ros.filter.placement import Fix
from pfslam_ros.mapping.flight_graph import Node
from pfslam_ros.mapping.places import Place
from pfslam_ros.mapping.recognition import Revisit

_WITHIN_NS = 3_000_000_000
# Two revisits agree within this many standard deviations, plus this share of the distance to the scene.
_SIGMAS, _SHARE = 4.0, 0.03


@dataclass(frozen=True)
class Closure:
    node: Node
    revisit: Revisit
    fix: Fix


class Confirmation:
    def __init__(self) -> None:
        self._last: Closure | None = None
        self._waiting: Closure | None = None

    @property
    def last_ns(self) -> int:
        return self._last.fix.stamp_ns if self._last else 0

    def offer(self, closure: Closure) -> list[Closure]:
        """Those that are now confirmed. That takes another, shortly before or after, which says the same."""
        if self._waiting and _agree(self._waiting.fix, closure):
            confirmed = [closure, self._waiting]
        elif self._last and _agree(self._last.fix, closure):
            confirmed = [closure]
        else:
            self._waiting = closure
            return []
        self._last, self._waiting = closure, None
        return confirmed

    def drift(self, keyframe: Keyframe, place: Place | None = None) -> Array:
        """Variances between the keyframe and the place, or any place: along the flight, or by the last revisit."""
        direct = keyframe.wander - _wander_at(place)
        if self._last is None:
            return direct
        between = np.abs(_wander_at(self._last.revisit.place) - _wander_at(place)) if place else 0.0
        return np.minimum(direct, keyframe.wander - self._last.fix.wander + between)

    def map_variances(self, keyframe: Keyframe) -> Array:
        if self._last is None:
            return keyframe.variances
        fix = self._last.fix
        return fix.map_variances + fix.variances + keyframe.wander - fix.wander


def _agree(earlier: Fix, closure: Closure) -> bool:
    fix = closure.fix
    shift = np.linalg.norm(earlier.T_map_world.apply(fix.p_world_imu) - fix.T_map_world.apply(fix.p_world_imu))
    sigma = np.sqrt(fix.wander[0] - earlier.wander[0] + fix.variances[0] + earlier.variances[0])
    near = shift < _SHARE * closure.revisit.scene_distance + _SIGMAS * sigma
    return bool(near) and fix.stamp_ns - earlier.stamp_ns < _WITHIN_NS


def _wander_at(place: Place | None) -> Array:
    return place.keyframe.wander if place and place.keyframe else np.zeros(2)
