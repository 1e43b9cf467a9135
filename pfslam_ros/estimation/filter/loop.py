"""The particle loop, the same for every kind of particle."""

from dataclasses import dataclass, replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.tables import among, pair_ids, typical_step
from pfslam_ros.estimation.features.homography import find_outliers, fit_plane
from pfslam_ros.estimation.features.movers import MoverWatch
from pfslam_ros.estimation.filter.particles import Evidence, Particles
from pfslam_ros.estimation.filter.resampling import effective_sample_size, systematic_copies
from pfslam_ros.estimation.filter.surfaces import Flight, Surfaces
from pfslam_ros.estimation.filter.weighting import normalised, stratify
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.exposure import camera_pose
from pfslam_ros.estimation.state.navigation import BEND, SKEW, TURN_JITTER, at_new_image

# An update may be deferred while this fraction of the points is still tracked, with a median motion below this angle.
_STAYING_SHARE, _LITTLE_MOTION = 0.8, 0.05  # radians
_SOUND_AGREEMENT, _SOUND_MATCHES = 0.9, 20  # the least fraction and number of accepted tracks for deferring
_FEW_MOVERS = 0.04  # the largest fraction of rejected points for deferring


@dataclass(frozen=True)
class Step:
    estimate: Estimate
    matches: int
    loop_matches: float  # averaged over the particles
    resampled: bool
    offered: int
    outliers: int
    still_points: Array  # the frame's points, less the outliers and the tracks that every particle has refused
    finished_landmarks: Array
    at_rest: bool
    scale_known: bool
    scale_sigma: float  # relative to the scale
    scene_distance: float  # typical of the best particle's landmarks; zero when it has none
    predicted: bool = False  # the update was deferred
    dropped_sensors: frozenset[str] = frozenset()
    track_noise: float = 1.0  # as in `Evidence`


class ParticleLoop:
    def __init__(
        self,
        particles: Particles,
        T_imu_cam: Pose,
        rng: np.random.Generator,
        first_points: Array,
        outlier_removal: bool,
    ) -> None:
        self.particles, self._T_imu_cam, self._rng = particles, T_imu_cam, rng
        count = len(particles)
        self._outlier_removal = outlier_removal
        self.weights = np.full(count, 1 / count)
        self.estimate = particles.estimate(self.weights)
        self._last_points, self._movers = first_points, MoverWatch()
        self.surfaces = Surfaces()
        particles.manage_landmarks(first_points[first_points["age"] > 0], self.best)
        self._scene = particles.scene(self.best)
        self._last_update: Step | None = None
        self._deferred: Motion = ()  # motion applied to the estimate, but not yet to the particles

    @property
    def best(self) -> int:
        return int(self.weights.argmax())

    def step(self, motion: Motion, points: Array, update_period: float = 0.0) -> Step:
        """Process a frame. Within `update_period` seconds of an update, one with little change is only predicted.

        A track's errors are correlated from frame to frame, so such a frame would add little information.
        """
        last = self._last_update
        if last and self._can_wait(last, motion, points, update_period):
            return self._predict(last, motion, points)
        motion, self._deferred = self._deferred + motion, ()
        self._last_update = self._update(motion, points)
        return self._last_update

    def catch_up(self) -> None:
        """Bring the particles to the time of the estimate."""
        if self._deferred:
            self.particles.propose(self._deferred)
        self._deferred = ()

    def _can_wait(self, last: Step, motion: Motion, points: Array, update_period: float) -> bool:
        by_next_frame_ns = 2 * motion[-1].end_ns - motion[0].start_ns - last.estimate.stamp_ns
        aided = motion[-1].metadata.barometer[1] or motion[-1].metadata.range[0]
        sound = last.matches >= max(_SOUND_MATCHES, _SOUND_AGREEMENT * last.offered)
        sound = sound and len(last.still_points) >= (1 - _FEW_MOVERS) * len(self._last_points)
        sound = sound and not aided and len(self.weights) == 1
        if by_next_frame_ns > 1.15e9 * update_period or (last.scale_known and not sound):
            return False
        before, now = pair_ids(self._last_points, points)
        if len(now) < _STAYING_SHARE * len(self._last_points):
            return False
        step = typical_step(self._last_points["ray"], points["ray"], before, now)
        return step < _LITTLE_MOTION or not last.scale_known

    def _predict(self, last: Step, motion: Motion, points: Array) -> Step:
        self._deferred += motion
        carried = self.estimate.predicted(motion)
        nav = at_new_image(carried.nav, carried.covariance, motion[-1].metadata, last.scene_distance)
        self.estimate = Estimate(carried.stamp_ns, nav, carried.covariance)
        doubted = among(points["id"], self._last_points["id"]) & ~among(points["id"], last.still_points["id"])
        return replace(
            last,
            estimate=self.estimate,
            resampled=False,
            predicted=True,
            still_points=points.compress(~doubted),
            finished_landmarks=last.finished_landmarks[:0],
        )

    def _update(self, motion: Motion, points: Array) -> Step:
        before = self.particles.pose(self.best)
        self.particles.propose(motion)
        outliers = self._find_outliers(points, before, motion)
        evidence = self.particles.update(points, outliers, self.weights)
        alone = len(evidence.parents) == len(self.weights) == 1
        if not alone:
            self._weigh(evidence)
        matches, loop_matches = int(evidence.matches[self.best]), float(self.weights @ evidence.loop_matches)
        resampled = not alone and self._resample()
        finished = self.particles.manage_landmarks(points.compress(~outliers & (points["age"] > 0)), self.best)
        self.estimate = self.particles.estimate(self.weights)
        self._last_points, self._scene = points, self.particles.scene(self.best)
        return Step(
            estimate=self.estimate,
            matches=matches,
            loop_matches=loop_matches,
            resampled=resampled,
            offered=evidence.offered,
            outliers=int(np.count_nonzero(outliers)),
            still_points=points.compress(~outliers & ~among(points["id"], evidence.refused_ids)),
            finished_landmarks=finished,
            at_rest=evidence.at_rest,
            dropped_sensors=evidence.dropped_sensors,
            scale_known=self.particles.scale_known,
            scale_sigma=self.particles.scale_sigma,
            scene_distance=_typical_distance(self._scene[1]),
            track_noise=evidence.track_noise,
        )

    def refreshed(self, step: Step) -> Step:
        """Return the step after the particles have been changed from outside."""
        particles = self.particles
        self.estimate, self._scene = particles.estimate(self.weights), particles.scene(self.best)
        self._last_update = replace(
            step,
            estimate=self.estimate,
            scale_known=particles.scale_known,
            scale_sigma=particles.scale_sigma,
            scene_distance=_typical_distance(self._scene[1]),
        )
        return self._last_update

    def _find_outliers(self, points: Array, before: Estimate, motion: Motion) -> Array:
        if not self._outlier_removal:
            return np.zeros(len(points), bool)
        T_world_before, _ = camera_pose(before.nav, self._T_imu_cam)
        after, starting = self.particles.pose(self.best), not self.particles.scale_known
        T_world_now, _ = camera_pose(after.nav, self._T_imu_cam)
        T_now_before, variances = T_world_now.inverse() @ T_world_before, after.covariance.diagonal()
        by_row = variances[SKEW].max() / 12 + variances[BEND].max() / 180  # those terms' variances over the rows
        outliers = self._movers.moving(self._last_points, points, T_now_before.R, starting, np.sqrt(by_row))
        if self.particles.models_camera:
            turned = by_row + variances[TURN_JITTER].max() / 4 + sum(piece.covariance[0, 0] for piece in motion)
            flight = Flight(
                T_world_before,
                T_world_now,
                (after.stamp_ns - before.stamp_ns) * 1e-9,
                turned,
                after.velocity_sigma * starting,
            )
            outliers |= self.surfaces.moving(self._last_points, points, flight, self._scene)
        if (plane_before := fit_plane(*self._scene)).any():
            last, now = pair_ids(self._last_points, points)
            last, now = last[~outliers[now]], now[~outliers[now]]
            outliers[now] = find_outliers(self._last_points["ray"][last], points.take(now), T_now_before, plane_before)
        return outliers

    def _weigh(self, evidence: Evidence) -> None:
        log_weights = np.log(np.maximum(self.weights, 1e-300))[evidence.parents] + evidence.log_likelihoods
        self.weights = np.exp(normalised(stratify(log_weights, evidence.strata)))

    def _resample(self) -> bool:
        needed = effective_sample_size(self.weights) < self.particles.resample_below * len(self.weights)
        if needed:
            self.weights = self.particles.resample(systematic_copies(self.weights, self.particles.draws(), self._rng))
        self.weights = self.particles.consolidate(self.weights)
        return needed


def _typical_distance(inverse_distances: Array) -> float:
    total = float(inverse_distances.sum())
    return len(inverse_distances) / total if total > 0 else 0.0
