"""The `joint` kind of particle: a few distinct Gaussians that split on ambiguous frames and merge when alike."""

from dataclasses import replace
from functools import reduce

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.tables import among, joined, pair_ids
from pfslam_ros.estimation.filter.joint.aiding import Aiding
from pfslam_ros.estimation.filter.joint.map_points import map_points
from pfslam_ros.estimation.filter.joint.particle import JointParticle, Update
from pfslam_ros.estimation.filter.joint.projection import Projection
from pfslam_ros.estimation.filter.joint.track_noise import TrackNoise
from pfslam_ros.estimation.filter.particles import Evidence
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.state.estimate import Estimate, difference, mix
from pfslam_ros.estimation.state.landmarks import LANDMARK, MAP_POINT, Observations, choose_points, new_landmarks
from pfslam_ros.estimation.state.navigation import CALIBRATION, NAV_SIZE
from pfslam_ros.estimation.state.rig import RigPrior, lens_jacobians

# Copies of a Gaussian stay identical, so they are stored once, as weight. Many draws then cost nothing, and resampling
# removes only hypotheses of negligible weight.
_DRAWS = 1_000_000
# Match counts within this share of the best are one stratum: the gate's own false alarms move them that much.
_STRATUM_WIDTH = 0.2
_FEWEST_FOR_A_SPLIT = 8
_SPLIT_SHARE = 0.25
_SAME_WITHIN, _SLIGHT_WITHIN = 1.0, 3.0  # standard deviations
_SLIGHT_WEIGHT = 0.02  # at three standard deviations, such a particle adds under a fifth to the variance
_KEEP_UNSEEN_NS = 1_500_000_000
_ADOPT_SHARE = 0.15  # landmarks are added in batches, because each batch needs an anchor
_KNOWN_SCALE = 0.1  # a relative sigma
_WORST_MAPPED_DEPTH_ERROR = 0.04


class JointParticles:
    resample_below = 1.0
    models_camera, T_world_best = True, None

    def __init__(
        self,
        particles: list[JointParticle],
        stamp_ns: int,
        T_imu_cam: Pose,
        most_particles: int,
        most_landmarks: int,
        patience_ns: int = 0,
        landed_height: float = 0.0,
        scale_known: bool = False,
        rig: RigPrior | None = None,
    ) -> None:
        """An unobserved landmark is kept for `patience_ns`, since a detector misses points that a tracker would not."""
        self._particles, self._stamp_ns, self.T_imu_cam = particles, stamp_ns, T_imu_cam
        self._most_particles, self._most_landmarks = most_particles, most_landmarks
        self._rig, self.noise, self.scale_known = rig or RigPrior(), TrackNoise(), scale_known
        self.table, self._aiding = np.zeros(0, LANDMARK), Aiding(T_imu_cam, landed_height)
        self.is_seeded = False  # the initialiser replaces the particle after each update
        self._patience_ns, self.refused_ids = patience_ns, np.zeros(0, np.uint32)
        self._kept_anchors = np.zeros(0, int)  # these stay without landmarks: they are objects' poses

    @property
    def scene_distance(self) -> float:
        return self._particles[0].scene_distance

    @property
    def matched_ids(self) -> Array:
        """The tracks that the leader has just accepted or adopted."""
        return self.table["id"][(self.table["seen_ns"] == self._stamp_ns) & (self._particles[0].misses == 0)]

    def forget_landmarks(self, scene_distance: float) -> None:
        self._keep_landmarks(np.zeros(len(self.table), bool))
        self._particles = [replace(one, scene_inverse_depth=1 / scene_distance, climbed=0.0) for one in self._particles]

    def seed(self, particle: JointParticle, table: Array, for_good: bool) -> None:
        """Replace the particles with the initialiser's result. The table's landmarks are among the present ones."""
        old = self._particles[0]
        misses = old.misses[pair_ids(self.table, table)[0]]
        self._particles, self.table = [replace(particle, misses=misses, smooth_force=old.smooth_force)], table
        self.is_seeded = not for_good

    @property
    def scale_sigma(self) -> float:
        return self._particles[0].scale_sigma

    def propose(self, motion: Motion) -> None:
        anchors = np.unique(self.table["anchor"])
        self._particles = [particle.proposed(motion, anchors) for particle in self._particles]
        self._stamp_ns = motion[-1].end_ns
        self.scale_known = self.scale_known or (not self.is_seeded and self.scale_sigma < _KNOWN_SCALE)

    def __len__(self) -> int:
        return len(self._particles)

    def pose(self, particle: int) -> Estimate:
        chosen = self._particles[particle]
        return Estimate(self._stamp_ns, chosen.state.nav, chosen.covariance[:NAV_SIZE, :NAV_SIZE].copy())

    def estimate(self, weights: Array) -> Estimate:
        return mix([self.pose(particle) for particle in range(len(self))], weights)

    def scene(self, particle: int) -> tuple[Array, Array]:
        chosen = self._particles[particle]
        projection = Projection(chosen.state, self.table, (chosen.misses == 0).nonzero()[0], self.T_imu_cam)
        return projection.rays, projection.inverse_distances

    def update(self, points: Array, outliers: Array, weights: Array) -> Evidence:
        self._aiding.zero_velocity.decide(self._particles[0], self._stamp_ns, points, self.scale_known)
        slots, seen = pair_ids(self.table, points)
        observed, offered = points.take(seen), ~(outliers.take(seen) | self._aiding.zero_velocity.images_flutter)
        whitening, strays = self.noise.applied(self.table, slots, observed["whitening"])
        allowed = offered & ~strays if self.scale_known else offered
        observations = Observations(slots, observed["ray"], whitening, observed["row"], self._rig.camera)
        self.table["seen_ns"][slots], self.table["ray"][slots] = self._stamp_ns, observations.rays
        self.refused_ids = self.refused_ids.compress(among(self.refused_ids, points["id"]))

        parents, updates = [], []
        for parent, particle in enumerate(self._particles):
            for update in self._interpretations(particle, observations, allowed):
                parents.append(parent)
                updates.append(update)
        if not updates:
            raise np.linalg.LinAlgError("no particle's covariance is positive definite")
        self.noise.learn(self.table, slots, whitening, max(updates, key=lambda one: one.log_likelihood).residuals)
        self._particles, aided = self._aiding.apply(
            [one.particle for one in updates], self.table, self._stamp_ns, not self.is_seeded
        )
        matches = [int(np.count_nonzero(update.accepted)) for update in updates]
        most = max(matches)
        return Evidence(
            parents=np.array(parents),
            log_likelihoods=np.array([update.log_likelihood for update in updates]) + aided,
            strata=np.array([-int((most - count) // max(_STRATUM_WIDTH * most, 3)) for count in matches]),
            matches=np.array(matches),
            offered=int(np.count_nonzero(offered)),
            loop_matches=np.zeros(len(updates)),
            at_rest=self._aiding.zero_velocity.at_rest,
            dropped_sensors=frozenset(self._aiding.dropped),
            refused_ids=self.refused_ids,
            track_noise=self.noise.typical_factor,
        )

    def _interpretations(self, particle: JointParticle, observations: Observations, allowed: Array) -> list[Update]:
        """Return the update with the most consistent observations, and a second if many rejected ones agree."""
        try:
            first = particle.updated(self.table, observations, allowed, self.T_imu_cam)
        except np.linalg.LinAlgError:
            return []
        others, enough = first.plausible & ~first.accepted, max(_FEWEST_FOR_A_SPLIT, _SPLIT_SHARE * len(observations))
        if self._most_particles == 1 or self.is_seeded or np.count_nonzero(others) < enough:
            return [first]
        second = particle.updated(self.table, observations, others, self.T_imu_cam)
        return [first, second] if second.accepted.sum() >= enough else [first]

    def move_origin(self) -> None:
        leader = self._particles[0].state.nav
        self._particles = [particle.turned_like(leader).at_the_origin() for particle in self._particles]

    def draws(self) -> int:
        return _DRAWS

    def resample(self, copies: Array) -> Array:
        self._particles = [particle for particle, count in zip(self._particles, copies, strict=True) if count]
        return copies[copies > 0] / copies.sum()

    def consolidate(self, weights: Array) -> Array:
        """Merge near-identical particles and keep those of highest weight, in order of weight."""
        kept: list[JointParticle] = []
        kept_weights: list[float] = []
        for index in np.argsort(-weights, kind="stable"):
            particle = self._particles[index]
            # Heading and position are unobservable, so equivalent hypotheses can differ slightly in them for ever.
            slight = weights[index] < _SLIGHT_WEIGHT
            within = _SLIGHT_WITHIN if slight else _SAME_WITHIN
            twin = next((k for k, heavier in enumerate(kept) if _alike(heavier, particle, within)), None)
            if twin is not None:
                kept_weights[twin] += weights[index]
            elif len(kept) < self._most_particles:
                kept.append(particle)
                kept_weights.append(weights[index])
        self._particles = kept
        return np.array(kept_weights) / sum(kept_weights)

    def manage_landmarks(self, candidates: Array, best: int) -> Array:
        unseen_ns = self._stamp_ns - self.table["seen_ns"]
        trusted = reduce(np.logical_or, [particle.trusted for particle in self._particles])
        if not trusted.all():
            self.refused_ids = np.concatenate([self.refused_ids, self.table["id"][~trusted]])
        keep = trusted & (unseen_ns <= self._patience_ns)
        room = self._most_landmarks - int(np.count_nonzero(keep))
        chosen = self._choose_landmarks(candidates, keep, 0 if self._aiding.zero_velocity.images_flutter else room)

        # A landmark whose track has vanished may be found again, so it stays until its place is needed.
        (waiting,) = (trusted & ~keep & (unseen_ns < _KEEP_UNSEEN_NS)).nonzero()
        keep[waiting[unseen_ns[waiting].argsort(kind="stable")][: room - len(chosen)]] = True
        finished = np.zeros(0, MAP_POINT)
        if not keep.all():
            finished = self._map_points(best, ~keep)
            self._keep_landmarks(keep)
        if len(chosen):
            self._add_landmarks(chosen)
        return finished

    def _choose_landmarks(self, candidates: Array, live: Array, room: int) -> Array:
        """Return a batch of new points, or none if there are too few of them, or too little room, for a batch."""
        least = max(1, _ADOPT_SHARE * min(self._most_landmarks, 2 * int(np.count_nonzero(live))))
        if room < least:
            return candidates[:0]
        known_ids = np.concatenate([self.table["id"], self.refused_ids])
        candidates = candidates.compress(~among(candidates["id"], known_ids))
        if self._patience_ns:  # a point that has been detected often is likely to be detected again
            candidates = candidates[np.argsort(-candidates["age"].astype(int), kind="stable")[: 2 * room]]
        return choose_points(candidates, self.table["ray"][live], room) if len(candidates) >= least else candidates[:0]

    def landmarks(self, particle: int) -> Array:
        return self._map_points(particle, np.ones(len(self.table), bool))

    def _map_points(self, particle: int, which: Array) -> Array:
        chosen = self._particles[particle]
        slots = np.flatnonzero(which & (chosen.misses == 0))
        return map_points(chosen.state, chosen.covariance, self.table, slots, _WORST_MAPPED_DEPTH_ERROR)

    def _keep_landmarks(self, keep: Array) -> None:
        self.table = self.table.compress(keep)
        keep_anchors = np.zeros(self._anchor_count(), bool)
        keep_anchors[self.table["anchor"]] = keep_anchors[self._kept_anchors] = True
        renumbered = np.cumsum(keep_anchors) - 1
        self.table["anchor"], self._kept_anchors = renumbered[self.table["anchor"]], renumbered[self._kept_anchors]
        self._particles = [particle.without(keep_anchors, keep) for particle in self._particles]

    def _add_landmarks(self, points: Array) -> None:
        by_lens = lens_jacobians(self._rig.camera, points["ray"])
        points = points.copy()
        points["whitening"] = self.noise.applied_to_new(points["whitening"])
        added = new_landmarks(points, self._anchor_count(), self._stamp_ns)
        self._particles = [
            particle.with_landmarks(self.table, points, by_lens, self.T_imu_cam) for particle in self._particles
        ]
        self.table = joined(self.table, added)

    def _anchor_count(self) -> int:
        return len(self._particles[0].state.p_world_anchors)


def _alike(heavier: JointParticle, other: JointParticle, sigmas: float) -> bool:
    """Whether both match the same landmarks, and the other's state and scale are well inside the heavier's spread."""
    if ((heavier.misses == 0) != (other.misses == 0)).sum() > _STRATUM_WIDTH * len(heavier.misses):
        return False
    if abs(np.log(other.scene_inverse_depth / heavier.scene_inverse_depth)) > sigmas * min(heavier.scale_sigma, 0.5):
        return False
    gap = difference(other.state.nav, heavier.state.nav)[: CALIBRATION.start]
    return bool((gap**2 <= sigmas**2 * heavier.covariance.diagonal()[: len(gap)] + 1e-12).all())
