"""The vehicle's state estimate and covariance at one instant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import log
from pfslam_ros.core.geometry.small import axis, cross, inner, set_column, vector, weighted_rows
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.state.navigation import POSITION, ROTATION, VELOCITY, NavState, propagate

_VELOCITY = VELOCITY.start


@dataclass(frozen=True)
class Estimate:
    stamp_ns: int
    nav: NavState
    covariance: Array  # ordered as in `navigation`

    @property
    def T_world_imu(self) -> Pose:
        return Pose(self.nav.R_world_imu, self.nav.p_world_imu)

    @property
    def position_sigma(self) -> float:
        return float(np.sqrt(sum(self.covariance.diagonal()[POSITION].tolist())))

    @property
    def velocity_sigma(self) -> float:
        return float(np.sqrt(sum(self.covariance.diagonal()[VELOCITY].tolist())))

    @property
    def own_velocity_sigma(self) -> float:
        """That of the velocity in the vehicle's frame, which an unknown heading does not enter."""
        return float(np.sqrt(abs(_own_velocity_variance(self.nav.v_world, self.covariance))))

    def moved(self, T_new_old: Pose) -> Estimate:
        """Return the estimate in another gravity-aligned frame."""
        turn = np.eye(len(self.covariance))
        turn[ROTATION, ROTATION] = turn[POSITION, POSITION] = turn[VELOCITY, VELOCITY] = T_new_old.R
        return Estimate(self.stamp_ns, self.nav.moved(T_new_old), turn @ self.covariance @ turn.T)

    def predicted(self, motion: Motion) -> Estimate:
        nav, covariance, stamp_ns = self.nav, self.covariance.copy(), self.stamp_ns
        for piece in motion:
            nav, stamp_ns = propagate(nav, covariance, piece), piece.end_ns
        return Estimate(stamp_ns, nav, covariance)


@kernel
def _own_velocity_variance(v_world: Floats1, covariance: Floats2) -> float:
    """Return the velocity's total variance, without the part that an attitude error explains."""
    by_error, total = np.zeros((3, _VELOCITY + 3)), 0.0
    for k in range(3):
        by_error[k, _VELOCITY + k] = 1.0
        set_column(by_error, 0, k, cross(vector(v_world, 0), axis(k)))
    for k in range(3):
        total += inner(by_error[k], weighted_rows(by_error[k], covariance))
    return total


def difference(state: NavState, origin: NavState) -> Array:
    """Return the error vector that takes `origin` to `state`."""
    return np.concatenate(
        [
            log(state.R_world_imu @ origin.R_world_imu.T),
            state.p_world_imu - origin.p_world_imu,
            state.v_world - origin.v_world,
            state.bias - origin.bias,
            [state.time_offset - origin.time_offset],
            state.rig - origin.rig,
        ]
    )


def mix(estimates: Sequence[Estimate], weights: Array, centre_weights: Array | None = None) -> Estimate:
    """Return the moment-matched Gaussian of a weighted mixture of estimates.

    With `centre_weights`, those weights give the mean, and the covariance is the mean square error about that mean.
    """
    best = estimates[int(np.argmax(weights))]
    if len(estimates) == 1:
        return best
    errors = np.array([difference(estimate.nav, best.nav) for estimate in estimates])
    centre = (weights if centre_weights is None else centre_weights) @ errors
    within = np.tensordot(weights, [estimate.covariance for estimate in estimates], axes=1)
    return Estimate(best.stamp_ns, best.nav.plus(centre), within + (errors - centre).T * weights @ (errors - centre))
