"""One hypothesis: a Gaussian over the vehicle's state and the landmarks in view."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pfslam_ros.core.arrays import Array, Flags, Floats1, Floats2, Integers
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import heading_part
from pfslam_ros.core.geometry.small import dot, row
from pfslam_ros.estimation.filter.joint import algebra, births, dilution, gating
from pfslam_ros.estimation.filter.joint.correction import Correction
from pfslam_ros.estimation.filter.joint.projection import Projection
from pfslam_ros.estimation.filter.joint.state import JointState, rotate_covariance
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.state.exposure import camera_pose, shutter_jacobians
from pfslam_ros.estimation.state.landmarks import Observations
from pfslam_ros.estimation.state.navigation import (
    BAROMETER_ZERO,
    HEIGHT,
    NAV_SIZE,
    POSITION,
    YAW,
    NavState,
    at_new_image,
    propagate,
)

_LEAST_DISTANCE_SHARE = 0.25  # the least fraction of the scene distance assumed to remain after a blind descent
_SHADOW_SLIDE, _SHADOW_REACH = 0.15, 0.8  # for each metre of climb; the distance within which it fills much of the view
_MOST_ITERATIONS = 3
_LINEAR_ENOUGH = 0.5  # standard deviations of a track
_MISSES_TO_RETIRE = 3


@dataclass(frozen=True)
class Update:
    particle: JointParticle
    accepted: Array  # for each observation
    plausible: Array  # for each observation: inside its own gate, whether or not it agrees with the rest
    log_likelihood: float
    residuals: Array  # (n, 2), whitened, after the update


@dataclass(frozen=True)
class JointParticle:
    state: JointState
    covariance: Array
    misses: Array  # for each landmark, the frames in a row in which this particle refused its track
    scene_inverse_depth: float
    smooth_force: Array | None = None  # in the IMU's frame
    imu_noise: Array = field(default_factory=lambda: np.zeros((6, 6)))  # covariance that the last propagation added
    climbed: float = 0.0  # metres, since landmarks last measured the distance to the scene

    @staticmethod
    def start(nav: NavState, covariance: Array, scene_depth: float) -> JointParticle:
        state = JointState(nav, np.zeros((0, 3, 3)), np.zeros((0, 3)), np.zeros((0, 3)))
        return JointParticle(state, covariance, np.zeros(0, int), 1 / scene_depth)

    @property
    def trusted(self) -> Array:
        return self.misses < _MISSES_TO_RETIRE

    @property
    def scene_distance(self) -> float:
        """It allows for a climb without landmarks, since a blind take-off multiplies the distance to the ground."""
        return max(1 / self.scene_inverse_depth + self.climbed, _LEAST_DISTANCE_SHARE / self.scene_inverse_depth)

    @cached_property
    def scale_reading(self) -> Array:
        return self.state.scale_reading(self.covariance)

    @cached_property
    def scale_sigma(self) -> float:
        """The relative standard deviation of the distance to the scene."""
        if not len(self.misses):
            return births.SCENE_SIGMA
        return math.sqrt(abs(algebra.variance_of(self.scale_reading, self.covariance)))

    def proposed(self, motion: Motion, anchors: Array) -> JointParticle:
        """Propagate the particle. `anchors` are those of its landmarks."""
        nav, covariance, noise, unexplained = self.state.nav, self.covariance.copy(), np.zeros((6, 6)), np.zeros(6)
        smooth = nav.excitation(motion[0])[3:] if self.smooth_force is None else self.smooth_force.copy()
        for piece in motion:
            added = piece.covariance[dilution.MOTION, dilution.MOTION]
            dilution.carry(noise, unexplained, smooth, nav.excitation(piece)[3:], added, nav.R_world_imu, piece.seconds)
            nav = propagate(nav, covariance, piece)
        if len(self.misses):
            dilution.leave_out(covariance, unexplained, self.scale_reading)
        climb = float(nav.p_world_imu[2] - self.state.nav.p_world_imu[2])
        # Near the ground, many landmarks lie on the vehicle's shadow, which slides over the ground as it climbs.
        sliding = _SHADOW_SLIDE / (1 + (self.scene_distance / _SHADOW_REACH) ** 4)
        columns = (NAV_SIZE + POSITION.start + 6 * anchors + np.arange(2)[:, None])[..., None]
        covariance[columns, columns.transpose(0, 2, 1)] += sliding**2 * abs(climb * nav.v_world[2])
        nav = at_new_image(nav, covariance, motion[-1].metadata, self.scene_distance)
        state = JointState(nav, self.state.R_world_anchors, self.state.p_world_anchors, self.state.landmarks)
        return JointParticle(
            state, covariance, self.misses, self.scene_inverse_depth, smooth, noise, self.climbed + climb
        )

    def updated(self, table: Array, observations: Observations, allowed: Array, T_imu_cam: Pose) -> Update:
        """An iterated Kalman update with those of the allowed observations that pass the gates."""
        if not len(observations):
            return Update(self, allowed, allowed, 0.0, np.zeros((0, 2)))
        projection = Projection(self.state, table, observations.slots, T_imu_cam)
        usable = _usable(allowed, self.misses, observations.slots, projection.rays, observations.rays)
        innovations, H = projection.innovations(observations), projection.jacobian(observations)
        second_order = projection.second_order_noise(observations, self.covariance)
        for iteration in range(1, _MOST_ITERATIONS + 1):
            HP = algebra.sparse_product(H, self.covariance)
            S = algebra.sparse_product(H, HP.T.copy())
            algebra.add_track_noise(S, second_order)
            plausible = usable & (gating.distances_alone(innovations, S) < gating.GATE)
            accepted, W = gating.gate_jointly(innovations, S, plausible)
            refusal_cost = _refusal_cost(len(observations) - len(W) // 2)
            if not len(W):
                misses = _counted_misses(self.misses, observations.slots, accepted)
                return Update(replace(self, misses=misses), accepted, plausible, refusal_cost, innovations)
            rows = gating.rows_of(accepted) if len(W) < len(S) else slice(None)
            gain_root, whitened = W @ HP[rows], W @ innovations.ravel()[rows]
            spurious = dilution.noise_information(self.imu_noise, W @ H[rows, dilution.MOTION], whitened)
            step, held = dilution.undiluted(self.scale_reading, self.covariance, gain_root, spurious)
            error = whitened @ gain_root + step
            correction = Correction(self.state, error, self.scale_reading, T_imu_cam)
            projection = Projection(correction.state, table, observations.slots, T_imu_cam)
            remaining = projection.innovations(observations)
            nonlinearity, nearness = _outcome(innovations, remaining, H @ error, projection.inverse_distances, accepted)
            if nonlinearity < _LINEAR_ENOUGH or iteration == _MOST_ITERATIONS:
                break
            H = correction.pull_back(projection.jacobian(observations))
            innovations = remaining + (H @ error).reshape(-1, 2)

        covariance = correction.carry(self.covariance, gain_root, held)
        misses = _counted_misses(self.misses, observations.slots, accepted)
        nearness = max(nearness, self.scene_inverse_depth / 4)
        particle = JointParticle(correction.state, covariance, misses, nearness, self.smooth_force)
        return Update(particle, accepted, plausible, gating.log_likelihood(W, whitened) + refusal_cost, remaining)

    def measured(self, H: Array, innovations: Array, T_imu_cam: Pose) -> tuple[JointParticle, float]:
        """Apply a Kalman update with a whitened linear measurement. Return the particle and the log likelihood."""
        HP = algebra.sparse_product(H, self.covariance)
        W = gating.whitener(HP @ H.T + np.eye(len(H)))
        gain_root, whitened = W @ HP, W @ innovations
        error, log_likelihood = whitened @ gain_root, gating.log_likelihood(W, whitened)
        if not len(self.misses):
            covariance = self.covariance - gain_root.T @ gain_root
            return replace(self, state=self.state.plus(error), covariance=covariance), log_likelihood
        correction = Correction(self.state, error, self.scale_reading, T_imu_cam)
        scene = self.scene_inverse_depth / correction.scale_factor
        covariance = correction.carry(self.covariance, gain_root, np.zeros(len(error)))
        return JointParticle(
            correction.state, covariance, self.misses, scene, self.smooth_force, climbed=self.climbed
        ), log_likelihood

    def turned_like(self, other: NavState) -> JointParticle:
        """Return the particle rotated about the vertical, so that its heading is the other's.

        Heading is unobservable, so hypotheses that differ in it when the first pose is given would never agree. The
        last survivor would then be certain of a heading that the first pose did not have.
        """
        state, covariance = self.state, self.covariance.copy()
        R = heading_part(other.R_world_imu @ state.nav.R_world_imu.T)
        rotate_covariance(covariance, R, state.first_landmark)
        nav = state.nav.moved(Pose(R, np.zeros(3)))
        turned = JointState(nav, R @ state.R_world_anchors, state.p_world_anchors @ R.T, state.landmarks)
        return replace(self, state=turned, covariance=covariance)

    def at_the_origin(self) -> JointParticle:
        """Return the particle with its origin at the vehicle, and with zero variance in position and heading."""
        state, origin = self.state, self.state.nav.p_world_imu
        T = np.eye(state.size)
        T[:, YAW] -= state.unobservable_subspace(origin, np.zeros(3))[:, 2]
        T[POSITION, POSITION], T[BAROMETER_ZERO, HEIGHT] = 0.0, 1.0
        nav = state.nav.plus(origin[2] * np.eye(NAV_SIZE)[BAROMETER_ZERO])
        for first in range(NAV_SIZE + 3, state.first_landmark, 6):
            T[first : first + 3, POSITION] = -np.eye(3)
        moved = replace(
            state, nav=replace(nav, p_world_imu=np.zeros(3)), p_world_anchors=state.p_world_anchors - origin
        )
        return replace(self, state=moved, covariance=T @ self.covariance @ T.T)

    def without(self, keep_anchors: Array, keep_landmarks: Array) -> JointParticle:
        """Marginalise the anchors and landmarks that are not kept."""
        keep = np.concatenate([np.ones(NAV_SIZE, bool), np.repeat(keep_anchors, 6), np.repeat(keep_landmarks, 3)])
        old = self.state
        state = JointState(
            old.nav, old.R_world_anchors[keep_anchors], old.p_world_anchors[keep_anchors], old.landmarks[keep_landmarks]
        )
        covariance = algebra.submatrix(self.covariance, np.flatnonzero(keep))
        return replace(self, state=state, covariance=covariance, misses=self.misses[keep_landmarks])

    def with_landmarks(self, table: Array, points: Array, by_lens: Array, T_imu_cam: Pose) -> JointParticle:
        """Add the present camera pose as an anchor, and the points (FEATURE rows) as its landmarks, undelayed."""
        old, rays = self.state, points["ray"]
        T_world_cam, camera_jacobian = camera_pose(old.nav, T_imu_cam)
        peers = ((self.misses == 0) & (old.landmarks[:, 2] > 0)).nonzero()[0]
        seen = Projection(old, table, peers, T_imu_cam)
        scene = 1 / self.scene_distance
        depths = births.guess_depths(rays, seen.rays, seen.inverse_distances, peers, old.landmarks, scene)
        by_shutter = shutter_jacobians(old.nav, T_world_cam.R, rays, depths[0], points["row"])
        landmarks, from_old, fresh = births.linearised(
            rays, points["whitening"], by_shutter, by_lens, old.nav.rig, camera_jacobian, *depths, old.size
        )
        cross = algebra.sparse_product(from_old, self.covariance)
        covariance = algebra.augmented(self.covariance, cross, cross @ from_old.T + fresh, old.first_landmark)
        state = JointState(
            old.nav,
            np.concatenate([old.R_world_anchors, T_world_cam.R[None]]),
            np.concatenate([old.p_world_anchors, T_world_cam.p[None]]),
            np.concatenate([old.landmarks, landmarks]),
        )
        misses = np.concatenate([self.misses, np.zeros(len(points), int)])
        return replace(self, state=state, covariance=covariance, misses=misses)


@kernel
def _usable(allowed: Flags, misses: Integers, slots: Integers, predicted: Floats2, measured: Floats2) -> Array:
    usable = np.empty(len(slots), np.bool_)
    for n in range(len(slots)):
        usable[n] = allowed[n] and misses[slots[n]] < _MISSES_TO_RETIRE and dot(row(predicted, n), row(measured, n)) > 0
    return usable


@kernel
def _outcome(
    before: Floats2, after: Floats2, predicted_change: Floats1, inverse_distances: Floats1, accepted: Flags
) -> tuple[float, float]:
    """Return the largest linearisation error of the accepted observations, and their mean inverse distance."""
    largest = total = count = 0.0
    for n in range(len(accepted)):
        if accepted[n]:
            for k in range(2):
                largest = max(largest, abs(after[n, k] - before[n, k] + predicted_change[2 * n + k]))
            total, count = total + inverse_distances[n], count + 1
    return largest, total / count


@kernel
def _counted_misses(misses: Integers, slots: Integers, accepted: Flags) -> Array:
    counted = misses.copy()
    for n in range(len(slots)):
        counted[slots[n]] = 0 if accepted[n] else misses[slots[n]] + 1
    return counted


def _refusal_cost(refused: int) -> float:
    """A refused observation scores as one on the edge of the gate, so that no hypothesis gains by refusing it."""
    return -gating.GATE / 2 * refused
