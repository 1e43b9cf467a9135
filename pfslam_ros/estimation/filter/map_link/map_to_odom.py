"""The map-to-odom estimate: a set of particles, each of which accepts a different subset of the loop closures.

Accepting a loop closure changes no predicted track. The posterior therefore factors into these particles and the
filter's, which are weighted separately, and the odometry does not depend on the mapper.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, heading_of
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import POSITION, YAW

DEPTH = np.dtype([("id", "<u4"), ("distance", "<f8")])

_UNMOVED = Pose.identity()
_MOST_PARTICLES = 6
# Likelihoods relative to that of a perfect fit. A single loop closure is accepted within about four standard
# deviations. One that is farther off, or the first in a saved map, is accepted only when others agree with it.
_FALSE_CLOSURE = 1e-3
_SURPRISE = 1e-4
_DEGREES_OF_FREEDOM = 3
_LEAST_VARIANCES = np.array([0.02, 0.002]) ** 2


@dataclass(frozen=True)
class MapCorrection:
    """The mapper's estimate of a keyframe's pose. Variances are of the position (per axis) and of the heading."""

    run_ns: int
    stamp_ns: int
    T_map_world: Pose  # a rotation about z and a translation
    p_world_imu: Array
    drift: Array  # at the keyframe
    variances: Array  # relative to the nearby map
    map_variances: Array  # of the map itself at that place
    tracking: bool = True  # if False, only `depths` is valid
    # From a saved map, for a filter that does not know its scale yet:
    depths: Array = field(default_factory=lambda: np.zeros(0, DEPTH))  # from the keyframe's camera to its tracks


@dataclass(frozen=True)
class _Particle:
    weight: float
    correction: MapCorrection | None  # the fusion of the corrections that it has accepted


class MapToOdom:
    def __init__(self, in_saved_map: bool) -> None:
        """Without a saved map, `map` starts as the filter's frame. With one, it is unknown until closures agree."""
        self.in_saved_map = in_saved_map
        self._particles = [_Particle(1.0, None)]
        self.accepted = self.rejected = self._newest_ns = 0

    @property
    def placed(self) -> bool:
        return not self.in_saved_map or self._particles[0].correction is not None

    @property
    def T_map_world(self) -> Pose:
        best = self._particles[0].correction
        return best.T_map_world if best else _UNMOVED

    @property
    def believed(self) -> MapCorrection | None:
        """The fused correction of the best particle."""
        return self._particles[0].correction

    def resume(self, believed: MapCorrection) -> None:
        self._particles, self._newest_ns = [_Particle(1.0, believed)], believed.stamp_ns

    def offer(self, correction: MapCorrection) -> None:
        """Each particle splits into one that accepts the loop closure and one that rejects it."""
        if correction.stamp_ns < self._newest_ns:  # a restarted mapper processes old keyframes again
            return
        self._newest_ns = correction.stamp_ns
        children = [replace(particle, weight=particle.weight * _FALSE_CLOSURE) for particle in self._particles]
        children += [self._accepting(particle, correction) for particle in self._particles]
        children = sorted(children, key=lambda child: -child.weight)[:_MOST_PARTICLES]
        total = sum(child.weight for child in children)
        self._particles = [replace(child, weight=child.weight / total) for child in children]
        best = self._particles[0].correction
        believed = best is not None and best.stamp_ns == correction.stamp_ns
        self.accepted, self.rejected = self.accepted + believed, self.rejected + (not believed)

    def in_map(self, estimate: Estimate, drift: Array) -> Estimate | None:
        """Return the estimate in `map` by the best particle, with a covariance that also covers the others."""
        if not self.placed:
            return None
        best, p_world_imu = self._particles[0].correction, estimate.nav.p_world_imu
        if best is None and len(self._particles) == 1:
            return estimate
        moved = estimate.moved(self.T_map_world)
        covariance = moved.covariance.copy()
        if best:
            position, heading = best.map_variances + _variances_at(best, p_world_imu, drift)
            if self.in_saved_map or 3 * position < estimate.position_sigma**2:
                replaced = np.r_[YAW, POSITION]
                covariance[replaced], covariance[:, replaced] = 0.0, 0.0
                covariance[replaced, replaced] = heading, position, position, position
            else:  # the filter's own covariance is smaller, but is centred on the uncorrected pose
                shift = moved.nav.p_world_imu - p_world_imu
                covariance[POSITION, POSITION] += np.outer(shift, shift)
        for particle in self._particles[1:]:
            if particle.correction or not self.in_saved_map:
                theirs = particle.correction.T_map_world.apply(p_world_imu) if particle.correction else p_world_imu
                gap = theirs - moved.nav.p_world_imu
                covariance[POSITION, POSITION] += particle.weight * np.outer(gap, gap)
        return replace(moved, covariance=covariance)

    def _accepting(self, particle: _Particle, correction: MapCorrection) -> _Particle:
        if particle.correction is None and self.in_saved_map:
            return _Particle(particle.weight * _SURPRISE, correction)
        held = particle.correction or MapCorrection(
            0, 0, Pose.identity(), np.zeros(3), np.zeros(2), np.zeros(2), np.zeros(2)
        )
        p_map_imu = held.T_map_world.apply(correction.p_world_imu)
        shift = correction.T_map_world.apply(correction.p_world_imu) - p_map_imu
        turn = heading_of(correction.T_map_world.R @ held.T_map_world.R.T)
        squares = np.array([shift @ shift, turn**2])
        own, offered = (
            _variances_at(held, correction.p_world_imu, correction.drift),
            correction.variances + _LEAST_VARIANCES,
        )
        distance_squared = float((squares / (own + offered)).sum())
        likelihood = (1 + distance_squared / _DEGREES_OF_FREEDOM) ** -((_DEGREES_OF_FREEDOM + 4) / 2)

        # Accepting a distant loop closure implies that the drift was that large, so inflate the prior to match.
        own = np.maximum(own, squares / [3, 1])
        gains = own / (own + offered)
        R_map_world = exp(np.array([0.0, 0.0, gains[1] * turn])) @ held.T_map_world.R
        T_map_world = Pose(R_map_world, p_map_imu + gains[0] * shift - R_map_world @ correction.p_world_imu)
        blend = replace(correction, T_map_world=T_map_world, variances=gains * offered)
        return _Particle(particle.weight * max(likelihood, _SURPRISE), blend)


def _variances_at(correction: MapCorrection, p_world_imu: Array, drift: Array) -> Array:
    position, heading = correction.variances + np.abs(drift - correction.drift)
    flown = p_world_imu[:2] - correction.p_world_imu[:2]
    return np.array([position + heading * (flown @ flown) / 3, heading])
