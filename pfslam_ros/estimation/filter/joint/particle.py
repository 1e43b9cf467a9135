"""One hypothesis: a Gaussian over the vehicle's state and the landmarks in view."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import frames_along, rotate
from pfslam_ros.estimation.filter.exposure import camera_pose, ray_rates
from pfslam_ros.estimation.filter.joint import algebra, dilution, gating
from pfslam_ros.estimation.filter.joint.correction import Correction
from pfslam_ros.estimation.filter.joint.projection import Projection
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.filter.landmarks import Observations
from pfslam_ros.estimation.filter.navigation import (
    BAROMETER_ZERO,
    HEIGHT,
    LENS,
    NAV_SIZE,
    POSITION,
    READOUT,
    YAW,
    NavState,
    at_new_image,
    propagate,
)
from pfslam_ros.estimation.inertial.integrator import Motion

# Standard deviations as shares of the scene's inverse depth: for the scene as a whole when no landmark
# tells it, and for one new landmark against the others.
_SCENE_SIGMA = 0.5
_RELIEF_SIGMA = 0.6
_LEAST_DISTANCE_SHARE = 0.25  # that is taken to be left after a blind descent
_MOST_ITERATIONS = 3
_LINEAR_ENOUGH = 0.5  # standard deviations of a track
_NEIGHBOURHOOD = 0.2  # radians
_MISSES_TO_RETIRE = 3
_TRACK_NOISE = np.eye(2)  # tracks come whitened
_NEAREST, _FARTHEST = 0.02, 500.0  # metres


@dataclass(frozen=True)
class Update:
    particle: JointParticle
    accepted: Array  # for each observation
    plausible: Array  # for each observation: inside its own gate, whether or not it agrees with the rest
    log_likelihood: float
    residuals: Array  # (n, 2), whitened: what the update has left of each observation


@dataclass(frozen=True)
class JointParticle:
    state: JointState
    covariance: Array
    misses: Array  # for each landmark, the frames in a row in which this particle refused its track
    scene_inverse_depth: float
    holds_scale: bool = False  # updates leave the scale and its uncertainty as they are
    grown_by: float = 1.0  # the factor by which its scale has changed since it started
    imu_noise: Array = field(default_factory=lambda: np.zeros((6, 6)))  # in the last step's position and velocity
    climbed: float = 0.0  # metres, since landmarks last told the distance to the scene

    @staticmethod
    def start(nav: NavState, covariance: Array, scene_depth: float) -> JointParticle:
        state = JointState(nav, np.zeros((0, 3, 3)), np.zeros((0, 3)), np.zeros((0, 3)))
        return JointParticle(state, covariance, np.zeros(0, int), 1 / scene_depth)

    @property
    def trusted(self) -> Array:
        return self.misses < _MISSES_TO_RETIRE

    @property
    def viable(self) -> bool:
        """Whether it still explains half of the landmarks, and has not run away in scale."""
        sane = _NEAREST < 1 / self.scene_inverse_depth < _FARTHEST and self.covariance[0, 0] < 1.0
        return sane and 2 * self.trusted.sum() >= len(self.misses)

    @cached_property
    def scale_sigma(self) -> float:
        """How well the distance to the scene is known, as a share of it."""
        if not len(self.misses):
            return _SCENE_SIGMA
        reading = self.state.scale_reading(self.covariance)
        return float(np.sqrt(algebra.sparse_product(reading[None], self.covariance)[0] @ reading))

    def proposed(self, motion: Motion) -> JointParticle:
        nav, covariance = self.state.nav, self.covariance.copy()
        noise = np.zeros((6, 6))
        for piece in motion:
            noise = dilution.carried_noise(noise, piece, nav.R_world_imu)
            nav = propagate(nav, covariance, piece)
        nav = at_new_image(nav, covariance, motion[-1].metadata)
        climbed = self.climbed + float(nav.p_world_imu[2] - self.state.nav.p_world_imu[2])
        state = replace(self.state, nav=nav)
        return replace(self, state=state, covariance=covariance, imu_noise=noise, climbed=climbed)

    def updated(self, table: Array, observations: Observations, allowed: Array, T_imu_cam: Pose) -> Update:
        """An iterated Kalman update with those of the allowed observations that pass the gates."""
        if not len(observations):
            return Update(self, allowed, allowed, 0.0, np.zeros((0, 2)))
        projection = Projection(self.state, table, observations.slots, T_imu_cam)
        usable = allowed & self.trusted[observations.slots] & ((projection.rays * observations.rays).sum(axis=1) > 0)
        innovations, H = projection.innovations(observations), projection.jacobian(observations)
        noise = _TRACK_NOISE + projection.second_order_noise(observations, self.covariance)
        for iteration in range(1, _MOST_ITERATIONS + 1):
            HP = algebra.sparse_product(H, self.covariance)
            S = algebra.sparse_product(H, HP.T.copy())
            algebra.add_blocks(S, 0, noise)
            plausible = usable & (gating.distances_alone(innovations, S) < gating.GATE)
            accepted, W = gating.gate_jointly(innovations, S, plausible)
            if not accepted.any():
                return Update(
                    self._counting_misses(observations, accepted),
                    accepted,
                    plausible,
                    _refusal_cost(accepted),
                    innovations,
                )
            rows = gating.rows_of(accepted)
            gain_root, whitened = (
                algebra.lower_product(W, HP if accepted.all() else HP.take(rows, 0)),
                W @ innovations.ravel()[rows],
            )
            error, held = self._error(whitened, gain_root, T_imu_cam)
            if not self.holds_scale:
                spurious = dilution.noise_information(self.imu_noise, W @ H[rows, dilution.MOTION], whitened)
                step, held = dilution.undiluted(self.state, self.covariance, gain_root, spurious)
                error = error + step
            correction = Correction(self.state, error, self.covariance, T_imu_cam.p)
            projection = Projection(correction.state, table, observations.slots, T_imu_cam)
            remaining = projection.innovations(observations)
            bend = np.abs(remaining - innovations + (H @ error).reshape(-1, 2))[accepted].max()
            if bend < _LINEAR_ENOUGH or iteration == _MOST_ITERATIONS:
                break
            H = correction.pull_back(projection.jacobian(observations))
            innovations = remaining + (H @ error).reshape(-1, 2)

        particle = JointParticle(
            correction.state,
            correction.carry(self.covariance, gain_root, held),
            self.misses,
            max(float(projection.inverse_distances[accepted].mean()), self.scene_inverse_depth / 4),
            self.holds_scale,
            self.grown_by * correction.scale_factor,
        )
        log_likelihood = np.log(W.diagonal()).sum() - whitened @ whitened / 2 + _refusal_cost(accepted)
        return Update(
            particle._counting_misses(observations, accepted), accepted, plausible, float(log_likelihood), remaining
        )

    def measured(self, H: Array, innovations: Array, T_imu_cam: Pose) -> tuple[JointParticle, float]:
        """A Kalman update with a whitened linear measurement, and its log likelihood."""
        HP = algebra.sparse_product(H, self.covariance)
        W = gating.whitener(HP @ H.T + np.eye(len(H)))
        gain_root, whitened = W @ HP, W @ innovations
        error, held = self._error(whitened, gain_root, T_imu_cam)
        log_likelihood = float(np.log(W.diagonal()).sum() - whitened @ whitened / 2)
        if not len(self.misses):
            covariance = algebra.less_square(self.covariance, gain_root)
            algebra.mirror(covariance)
            return replace(self, state=self.state.plus(error), covariance=covariance), log_likelihood
        correction = Correction(self.state, error, self.covariance, T_imu_cam.p)
        scene = self.scene_inverse_depth / correction.scale_factor
        covariance = correction.carry(self.covariance, gain_root, held)
        grown_by = self.grown_by * correction.scale_factor
        after = JointParticle(correction.state, covariance, self.misses, scene, grown_by=grown_by, climbed=self.climbed)
        return after, log_likelihood

    def at_the_origin(self) -> JointParticle:
        """The same belief, with the origin and the zero of heading where the vehicle is."""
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
        old, count = self.state, len(points)
        T_world_cam, camera_jacobian = camera_pose(old.nav, T_imu_cam)
        from_old, fresh = np.zeros((6 + 3 * count, old.size)), np.zeros((6 + 3 * count, 6 + 3 * count))
        from_old[:6, :NAV_SIZE] = camera_jacobian
        R_cam_rays = frames_along(points["ray"])
        offset_whitening = points["whitening"] @ R_cam_rays[:, :, :2]
        own = np.zeros((count, 3, 3))
        own[:, :2, :2] = np.linalg.inv(offset_whitening.transpose(0, 2, 1) @ offset_whitening)
        algebra.add_blocks(fresh, 6, own)
        inverse_depths, from_old[8::3, old.inverse_depths], fresh[8::3, 8::3] = self._guess_depths(
            table, points["ray"], T_imu_cam
        )
        landmarks = np.outer(inverse_depths, [0, 0, 1])
        rates = ray_rates(old.nav, T_world_cam.R, points["ray"], inverse_depths) * points["row"][:, None]
        by_readout = -rotate(R_cam_rays.transpose(0, 2, 1), rates)[:, :2]
        by_lens = (R_cam_rays.transpose(0, 2, 1) @ by_lens)[:, :2]
        landmarks[:, :2] = by_readout * old.nav.part(READOUT) + by_lens @ old.nav.part(LENS)
        from_old[6::3, LENS], from_old[7::3, LENS] = by_lens.transpose(1, 0, 2)
        from_old[6::3, READOUT], from_old[7::3, READOUT] = by_readout.T

        cross, covariance = algebra.sparse_product(from_old, self.covariance), np.empty((old.size + len(fresh),) * 2)
        were, added = slice(old.size), slice(old.size, None)
        covariance[were, were], covariance[added, added] = self.covariance, cross @ from_old.T + fresh
        covariance[added, were], covariance[were, added] = cross, cross.T
        anchor = slice(old.size, old.size + 6)
        order = np.r_[: old.first_landmark, anchor, old.first_landmark : old.size, anchor.stop : len(covariance)]
        state = JointState(
            old.nav,
            np.concatenate([old.R_world_anchors, T_world_cam.R[None]]),
            np.vstack([old.p_world_anchors, T_world_cam.p]),
            np.vstack([old.landmarks, landmarks]),
        )
        misses = np.concatenate([self.misses, np.zeros(count, int)])
        return replace(self, state=state, covariance=algebra.submatrix(covariance, order), misses=misses)

    def _guess_depths(self, table: Array, rays: Array, T_imu_cam: Pose) -> tuple[Array, Array, Array]:
        """Inverse depths along new rays, their Jacobian by those in the state, and their own covariance.

        They are tied to their neighbours'. A guess in metres would count as a measurement of scale, made
        again for every landmark.
        """
        by_peers = np.zeros((len(rays), len(self.misses)))
        peers = np.flatnonzero((self.misses == 0) & (self.state.landmarks[:, 2] > 0))
        if not len(peers):
            shares = _SCENE_SIGMA**2 + _RELIEF_SIGMA**2 * np.eye(len(rays))
            # A blind take-off ends many times as far from the ground as it began.
            scene = self.scene_inverse_depth / max(1 + self.climbed * self.scene_inverse_depth, _LEAST_DISTANCE_SHARE)
            return np.full(len(rays), scene), by_peers, shares * scene**2
        seen = Projection(self.state, table, peers, T_imu_cam)
        known = seen.inverse_distances
        nearness = (((rays[:, None] - seen.rays) ** 2).sum(axis=2) + _NEIGHBOURHOOD**2) ** -2
        nearness /= nearness.sum(axis=1, keepdims=True)
        guesses = nearness @ known
        by_peers[:, peers] = nearness * known / self.state.landmarks[peers, 2]
        sigmas = np.maximum(_RELIEF_SIGMA * np.maximum(guesses, known.mean()), known.std())
        return guesses, by_peers, np.diag(sigmas**2)

    def _error(self, whitened: Array, gain_root: Array, T_imu_cam: Pose) -> tuple[Array, Array]:
        """The Kalman step, and a row whose square stays in the covariance.

        While the scale is held, its part of the gain is not applied, as in a Schmidt filter.
        """
        error = whitened @ gain_root
        if not self.holds_scale or not len(self.misses):
            return error, np.zeros(len(error))
        scaling = self.state.unobservable_subspace(self.state.p_world_anchors[0], T_imu_cam.p)[:, 3]
        on_scale = gain_root @ self.state.scale_reading(self.covariance)
        return error - (whitened @ on_scale) * scaling, np.sqrt(on_scale @ on_scale) * scaling

    def _counting_misses(self, observations: Observations, accepted: Array) -> JointParticle:
        misses = self.misses.copy()
        misses[observations.slots] = np.where(accepted, 0, misses[observations.slots] + 1)
        return replace(self, misses=misses)


def _refusal_cost(accepted: Array) -> float:
    """A refused observation scores as one on the edge of the gate, so that refusing never pays."""
    return -gating.GATE / 2 * float((~accepted).sum())
