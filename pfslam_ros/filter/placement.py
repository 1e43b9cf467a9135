"""Where the filter's frame lies in the map: the part of a particle that says which revisits it believes.

Believing a revisit changes no prediction of a track. So the particles are a product of two sets that are weighed
apart, and odometry is the same whatever the mapper does.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.filter.estimate import Estimate
from pfslam_ros.filter.navigation import POSITION, YAW
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import exp, heading_of

DEPTH = np.dtype([("id", "<u4"), ("distance", "<f8")])

_MOST_PARTICLES = 6
# Likelihoods against that of a perfect fit. A revisit is taken on its own within about four standard deviations.
# One that is farther off, or the first in a saved map, wins when others agree with it.
_FALSE_REVISIT = 1e-3
_SURPRISE = 1e-4
_DEGREES_OF_FREEDOM = 3
_LEAST_VARIANCES = np.array([0.02, 0.002]) ** 2


@dataclass(frozen=True)
class Fix:
    """The mapper's word on where a keyframe is. Variances are of the position along one axis and of the heading."""

    run_ns: int
    stamp_ns: int
    T_map_world: Pose  # a turn about z and a shift
    p_world_imu: Array
    wander: Array  # at the keyframe
    variances: Array  # against the map nearby
    map_variances: Array  # of the map there
    tracking: bool = True  # if not, only what follows is of use
    # From a saved map, for a filter that does not know its scale yet:
    depths: Array = field(default_factory=lambda: np.zeros(0, DEPTH))  # from the keyframe's camera to its tracks
    R_map_imu: Array = field(default_factory=lambda: np.eye(3))


@dataclass(frozen=True)
class _Particle:
    weight: float
    fix: Fix | None  # the blend of those that it believes


class Placement:
    def __init__(self, in_saved_map: bool) -> None:
        """Without a saved map, `map` starts as the filter's frame. With one, it is unknown until revisits agree."""
        self.in_saved_map = in_saved_map
        self._particles = [_Particle(1.0, None)]
        self.accepted = self.rejected = self._newest_ns = 0

    @property
    def placed(self) -> bool:
        return not self.in_saved_map or self._particles[0].fix is not None

    @property
    def T_map_world(self) -> Pose:
        best = self._particles[0].fix
        return best.T_map_world if best else Pose.identity()

    def offer(self, fix: Fix) -> None:
        """Each particle splits into one that accepts the revisit and one that rejects it."""
        if fix.stamp_ns < self._newest_ns:  # a mapper that has started again goes over old keyframes
            return
        self._newest_ns = fix.stamp_ns
        children = [replace(particle, weight=particle.weight * _FALSE_REVISIT) for particle in self._particles]
        children += [self._accepting(particle, fix) for particle in self._particles]
        children = sorted(children, key=lambda child: -child.weight)[:_MOST_PARTICLES]
        total = sum(child.weight for child in children)
        self._particles = [replace(child, weight=child.weight / total) for child in children]
        best = self._particles[0].fix
        believed = best is not None and best.stamp_ns == fix.stamp_ns
        self.accepted, self.rejected = self.accepted + believed, self.rejected + (not believed)

    def in_map(self, estimate: Estimate, wander: Array) -> Estimate | None:
        """The best particle's pose. Its covariance also covers the others', by their weights."""
        if not self.placed:
            return None
        best, p_world_imu = self._particles[0].fix, estimate.nav.p_world_imu
        moved = estimate.moved(self.T_map_world)
        covariance = moved.covariance.copy()
        if best:
            position, heading = best.map_variances + _variances_at(best, p_world_imu, wander)
            if self.in_saved_map or 3 * position < estimate.position_sigma**2:
                replaced = np.r_[YAW, POSITION]
                covariance[replaced], covariance[:, replaced] = 0.0, 0.0
                covariance[replaced, replaced] = heading, position, position, position
            else:  # the filter's own covariance is the smaller, and it is about the pose before the correction
                correction = moved.nav.p_world_imu - p_world_imu
                covariance[POSITION, POSITION] += np.outer(correction, correction)
        for particle in self._particles[1:]:
            if particle.fix or not self.in_saved_map:
                theirs = particle.fix.T_map_world.apply(p_world_imu) if particle.fix else p_world_imu
                gap = theirs - moved.nav.p_world_imu
                covariance[POSITION, POSITION] += particle.weight * np.outer(gap, gap)
        return replace(moved, covariance=covariance)

    def _accepting(self, particle: _Particle, fix: Fix) -> _Particle:
        if particle.fix is None and self.in_saved_map:
            return _Particle(particle.weight * _SURPRISE, fix)
        held = particle.fix or Fix(0, 0, Pose.identity(), np.zeros(3), np.zeros(2), np.zeros(2), np.zeros(2))
        p_map_imu = held.T_map_world.apply(fix.p_world_imu)
        shift = fix.T_map_world.apply(fix.p_world_imu) - p_map_imu
        turn = heading_of(fix.T_map_world.R @ held.T_map_world.R.T)
        squares = np.array([shift @ shift, turn**2])
        own, offered = _variances_at(held, fix.p_world_imu, fix.wander), fix.variances + _LEAST_VARIANCES
        distance_squared = float((squares / (own + offered)).sum())
        likelihood = (1 + distance_squared / _DEGREES_OF_FREEDOM) ** -((_DEGREES_OF_FREEDOM + 4) / 2)

        # To believe a far revisit is to believe that the drift was that large.
        own = np.maximum(own, squares / [3, 1])
        gains = own / (own + offered)
        R_map_world = exp(np.array([0.0, 0.0, gains[1] * turn])) @ held.T_map_world.R
        T_map_world = Pose(R_map_world, p_map_imu + gains[0] * shift - R_map_world @ fix.p_world_imu)
        blend = replace(fix, T_map_world=T_map_world, variances=gains * offered)
        return _Particle(particle.weight * max(likelihood, _SURPRISE), blend)


def _variances_at(fix: Fix, p_world_imu: Array, wander: Array) -> Array:
    position, heading = fix.variances + np.abs(wander - fix.wander)
    flown = p_world_imu[:2] - fix.p_world_imu[:2]
    return np.array([position + heading * (flown @ flown) / 3, heading])
