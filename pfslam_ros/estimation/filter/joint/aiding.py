"""Measurements other than tracks, as whitened Jacobians and innovations."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.filter.joint.particle import JointParticle
from pfslam_ros.estimation.filter.joint.projection import Projection
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.filter.joint.zero_velocity import ZeroVelocityUpdate
from pfslam_ros.estimation.state.exposure import camera_pose
from pfslam_ros.estimation.state.navigation import BAROMETER_ZERO, HEIGHT

Measurement = tuple[Array, Array]

_BAROMETER_SIGMA, _UNKNOWN_ZERO = 0.5, 100.0  # metres
_GATE = 16.0
_REFUSALS_TO_ZERO_AGAIN = 10  # an autopilot sets its height to zero when it is armed
# A rangefinder's errors are mostly the terrain's, and alike from one reading to the next.
RANGE_SIGMA, _RANGE_PERIOD_NS, _BEAM_WIDTH = 0.04, 400_000_000, 0.25
_NEAREST_RANGE = 1.0  # metres; below it, where the sensor sits matters
# Any range passes the gate while the scale is unknown, so ranges wait up to this long for this relative scale sigma.
_VETTING_NS, _VETTING_SCALE_SIGMA = 4_000_000_000, 0.05
_JUDGED_RANGES, _MOST_REFUSED_SHARE = 10, 0.6
_MOST_NEW_ZEROS, _NEW_ZEROS_NS = 3, 30_000_000_000


class Aiding:
    """Barometer, rangefinder and zero-velocity updates. The highest-weight particle gates each reading for all."""

    def __init__(self, T_imu_cam: Pose, landed_height: float) -> None:
        self._T_imu_cam = T_imu_cam
        self.zero_velocity = ZeroVelocityUpdate(landed_height)
        self._refusals, self._ranged_ns = _REFUSALS_TO_ZERO_AGAIN, 0
        self._zeroed_ns: deque[int] = deque(maxlen=_MOST_NEW_ZEROS + 1)
        self._refused_ranges: deque[bool] = deque(maxlen=_JUDGED_RANGES)
        self._first_range_ns = 0
        self.dropped: set[str] = set()  # "height" or "range", if it keeps failing its gate

    def apply(
        self, particles: list[JointParticle], table: Array, stamp_ns: int, with_heights: bool
    ) -> tuple[list[JointParticle], Array]:
        """Apply this frame's readings, and return the particles and their log likelihoods."""
        nav = particles[0].state.nav
        sensors: list[Callable[[JointParticle], Measurement]] = []
        if self.zero_velocity.at_rest:
            sensors.append(self.zero_velocity.measurement)
        if with_heights and nav.metadata.barometer[1] and "height" not in self.dropped:
            if self._refusals >= _REFUSALS_TO_ZERO_AGAIN:
                particles = [_with_new_zero(particle) for particle in particles]
                self._note_new_zero(stamp_ns)
            self._refusals = 0 if _passes(particles[0], _barometer(particles[0])) else self._refusals + 1
            if not self._refusals:
                sensors.append(_barometer)
        if with_heights and nav.metadata.range[0] > _NEAREST_RANGE and stamp_ns - self._ranged_ns >= _RANGE_PERIOD_NS:
            ranged = partial(_range, table=table, T_imu_cam=self._T_imu_cam)
            self._ranged_ns = stamp_ns
            sensors += [ranged] if self._admits_range(particles[0], ranged(particles[0]), stamp_ns) else []
        if not sensors:
            return particles, np.zeros(len(particles))
        updates = []
        for particle in particles:
            rows, innovations = zip(*(sensor(particle) for sensor in sensors), strict=True)
            updates.append(particle.measured(np.vstack(rows), np.concatenate(innovations), self._T_imu_cam))
        return [particle for particle, _ in updates], np.array([log_likelihood for _, log_likelihood in updates])

    def _note_new_zero(self, stamp_ns: int) -> None:
        self._zeroed_ns.append(stamp_ns)
        if len(self._zeroed_ns) > _MOST_NEW_ZEROS and stamp_ns - self._zeroed_ns[0] < _NEW_ZEROS_NS:
            self.dropped.add("height")

    def _admits_range(self, particle: JointParticle, measurement: Measurement, stamp_ns: int) -> bool:
        """Gate a range. A sensor whose readings mostly fail is dropped, until all its recent readings pass again."""
        self._first_range_ns = self._first_range_ns or stamp_ns
        too_early = particle.scale_sigma > _VETTING_SCALE_SIGMA and stamp_ns - self._first_range_ns < _VETTING_NS
        if too_early or not measurement[0].any():
            return False
        passes = _passes(particle, measurement)
        self._refused_ranges.append(not passes)
        if sum(self._refused_ranges) > _MOST_REFUSED_SHARE * _JUDGED_RANGES:
            self.dropped.add("range")
        elif not any(self._refused_ranges):
            self.dropped.discard("range")
        return passes and "range" not in self.dropped


def _passes(particle: JointParticle, measurement: Measurement) -> bool:
    (row,), (innovation,) = measurement
    return bool(row.any() and innovation**2 < _GATE * (1 + row @ particle.covariance @ row))


def _barometer(particle: JointParticle) -> Measurement:
    nav, H = particle.state.nav, np.zeros((1, particle.state.size))
    H[0, [HEIGHT, BAROMETER_ZERO]] = 1 / _BAROMETER_SIGMA
    return H, (nav.metadata.barometer[:1] - nav.p_world_imu[2] - nav.part(BAROMETER_ZERO)) / _BAROMETER_SIGMA


def _with_new_zero(particle: JointParticle) -> JointParticle:
    error, covariance = np.zeros(particle.state.size), particle.covariance.copy()
    error[BAROMETER_ZERO] = _barometer(particle)[1][0] * _BAROMETER_SIGMA
    covariance[BAROMETER_ZERO, BAROMETER_ZERO] += _UNKNOWN_ZERO**2
    return replace(particle, state=particle.state.plus(error), covariance=covariance)


def range_ratios(state: JointState, table: Array, slots: Array, T_imu_cam: Pose) -> tuple[Array, Array]:
    """Return those of the landmarks that are near the rangefinder's beam, and its reading over each one's range."""
    nav, slots = state.nav, slots[state.landmarks[slots, 2] > 0]
    metres, beam_imu = nav.metadata.range[0], nav.metadata.range[1:]
    if not beam_imu.any():
        axis = int(np.argmax(np.abs(nav.R_world_imu[2])))
        beam_imu = -np.sign(nav.R_world_imu[2, axis]) * np.eye(3)[axis]
    seen = Projection(state, table, slots, T_imu_cam)
    along = seen.rays @ (nav.R_world_imu @ beam_imu @ camera_pose(nav, T_imu_cam)[0].R)
    near = (along > np.cos(_BEAM_WIDTH)) & (metres > _NEAREST_RANGE)
    return slots[near], metres * seen.inverse_distances[near] / along[near]


def _range(particle: JointParticle, table: Array, T_imu_cam: Pose) -> Measurement:
    """Compare the range with the landmarks near the beam, which needs no model of the terrain's shape."""
    state, H = particle.state, np.zeros((1, particle.state.size))
    slots, ratios = range_ratios(state, table, np.flatnonzero(particle.misses == 0), T_imu_cam)
    if not len(slots):
        return H, np.zeros(1)
    weights = 1 / particle.covariance.diagonal()[state.inverse_depths][slots]
    weights /= weights.sum()
    sigma = np.hypot(RANGE_SIGMA, np.sqrt(weights @ (ratios - weights @ ratios) ** 2) / (weights @ ratios))
    H[0, state.first_landmark + 3 * slots + 2] = weights * ratios / state.landmarks[slots, 2] / sigma
    return H, np.array([1 - weights @ ratios]) / sigma
