"""What is known before a start: the level from the accelerometer, and the rig as it was given or last learnt."""

from dataclasses import dataclass, replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.rotations import level, unit
from pfslam_ros.estimation.filter.joint.gating import whitener
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.start.timing import Timing
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import (
    ACCEL_BIAS,
    CALIBRATION,
    EXTRINSIC,
    GYRO_BIAS,
    JITTER,
    NAV_SIZE,
    POSITION,
    READOUT,
    RIG,
    ROTATION,
    TIME_OFFSET,
    VELOCITY,
    YAW,
    NavState,
    at_new_image,
)
from pfslam_ros.estimation.state.rig import RigPrior

GAUGE = np.r_[YAW, POSITION]  # what nothing observes
OBSERVABLE = np.setdiff1d(np.arange(NAV_SIZE), np.r_[GAUGE, JITTER])
_GYRO_BIAS_SIGMA = 0.05  # rad/s
_ACCEL_BIAS_SIGMA = 0.12  # m/s²
# A restart keeps what the last filter had learnt of the rig, with some of the first prior's variance in case it erred.
_LEARNT, _LEARNT_SHARE = np.r_[EXTRINSIC, READOUT, CALIBRATION], 0.9
_SPEED_SIGMA = 6.0  # m/s; less near the ground
_SCALE_MEMORY = 60.0  # seconds; in a hover, noise passes for a little knowledge of the scale, which must not add up
_TILT_SIGMA = 0.15  # radians; the vehicle may be accelerating


@dataclass(frozen=True)
class Prior:
    nav: NavState  # at the window's oldest node
    covariance: Array
    distance: float  # to the scene, at its first node
    distance_sigma: float  # of the logarithm

    def informed(self, distance: float, sigma: float, intervals: Array) -> "Prior":
        """Take over the first interval's share of what the window has found of the distance, before it is dropped."""
        share = intervals[0] / intervals.sum()
        kept, found = (1 - share) * np.exp(-intervals[0] / _SCALE_MEMORY) / self.distance_sigma**2, share / sigma**2
        distance *= (self.distance / distance) ** (kept / (kept + found))
        return replace(self, distance=distance, distance_sigma=(kept + found) ** -0.5)


def split_gauge(covariance: Array) -> tuple[Array, Array]:
    """Take out the part of the position's and heading's covariance that nothing else explains. Return both.

    That part may be kilometres, beside which the solver could not resolve millimetres.
    """
    W = whitener(covariance + 1e-12 * np.eye(NAV_SIZE), OBSERVABLE)
    root, block, rest = W @ covariance[np.ix_(OBSERVABLE, GAUGE)], np.ix_(GAUGE, GAUGE), covariance.copy()
    rest[block] = root.T @ root
    return rest, covariance[block] - rest[block]


def mean_force(motion: Motion) -> Array:
    """The mean specific force over the motion, in the IMU frame at its end."""
    delta_v = np.zeros(3)
    for piece in motion:
        delta_v = piece.R_start_end.T @ (delta_v + piece.delta_v)
    return delta_v / sum(piece.seconds for piece in motion)


def with_unknown_motion(covariance: Array, distance: float = np.inf) -> Array:
    """Return the covariance with the tilt and velocity of any flight at that distance from the scene."""
    covariance, speed = covariance.copy(), min(0.3 + 0.4 * distance, _SPEED_SIGMA)
    covariance[: VELOCITY.stop], covariance[:, : VELOCITY.stop] = 0.0, 0.0
    covariance[ROTATION, ROTATION] = _TILT_SIGMA**2 * np.diag([1.0, 1.0, 0.0])
    covariance[VELOCITY, VELOCITY] = np.diag([speed, speed, speed / 2]) ** 2
    return covariance


def first_estimate(
    recent: Motion, distance: float, earlier: Estimate | None, timing: Timing, rig: RigPrior, keeps_rig: bool
) -> Estimate:
    """Return the prior at the motion's end. If there is an `earlier` estimate, it takes that position and heading."""
    last, force = recent[-1], mean_force(recent)
    own_up = last.end_orientation[2]  # zero unless the IMU has an attitude of its own
    R_world_imu = level(own_up if own_up @ unit(force) > 0.7 else force, earlier.nav.R_world_imu if earlier else None)
    position = earlier.nav.p_world_imu if earlier else np.zeros(3)
    nav = NavState(R_world_imu, position, np.zeros(3), np.zeros(6), timing.offset, last.end_gyro)
    covariance = with_unknown_motion(np.diag(rig.sigmas**2), distance)
    covariance[GYRO_BIAS, GYRO_BIAS] = _GYRO_BIAS_SIGMA**2 * np.eye(3)
    covariance[ACCEL_BIAS, ACCEL_BIAS] = _ACCEL_BIAS_SIGMA**2 * np.eye(3)
    covariance[TIME_OFFSET, TIME_OFFSET] = timing.offset_sigma**2
    mean = rig.mean.copy()
    if earlier and keeps_rig and earlier.covariance[_LEARNT, _LEARNT].any():
        mean[_LEARNT], block = earlier.nav.rig[_LEARNT - RIG.start], np.ix_(_LEARNT, _LEARNT)
        covariance[block] += _LEARNT_SHARE * (earlier.covariance[block] - covariance[block])
    nav = at_new_image(replace(nav, rig=mean[RIG]), covariance, last.metadata, distance)
    if earlier:
        covariance[POSITION, POSITION] = earlier.covariance[POSITION, POSITION]
        covariance[YAW, YAW] = earlier.covariance[YAW, YAW] + _TILT_SIGMA**4  # two tilt errors compose to a yaw error
    return Estimate(last.end_ns, nav, covariance)
