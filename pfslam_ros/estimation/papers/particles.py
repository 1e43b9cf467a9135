"""The `independent` kind of particle, assembled from the parts that the settings name."""

from dataclasses import dataclass, replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import rotate, unit
from pfslam_ros.core.settings import Settings
from pfslam_ros.core.tables import pair_ids
from pfslam_ros.estimation.filter.particles import Evidence
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.inertial.preintegration import Preintegrated
from pfslam_ros.estimation.papers import homography_proposal, likelihoods, unscented_proposal
from pfslam_ros.estimation.papers.drift import Drift
from pfslam_ros.estimation.papers.evolution import evolve
from pfslam_ros.estimation.papers.kernels import INNOVATION, MATCHED_AT
from pfslam_ros.estimation.papers.landmark_map import LandmarkMap, Matches
from pfslam_ros.estimation.papers.motion_model import MotionModel
from pfslam_ros.estimation.papers.poses import Poses, square_root
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.landmarks import MAP_POINT
from pfslam_ros.estimation.state.navigation import NavState

_LOOP_SECONDS = 5.0
_FOLLOWED_SECONDS = 1.0


@dataclass(frozen=True)
class _Seen:
    """The latest frame's points and matches, kept for resampling and landmark management."""

    points: Array
    last_points: Array
    unmapped_pairs: tuple[Array, Array]  # points in both frames that match no landmark
    matches: Matches
    results: Array
    accepted: Array


class IndependentParticles:
    scale_known, scale_sigma = True, 0.0
    models_camera, T_world_best = False, None

    def __init__(
        self,
        settings: Settings,
        start: Estimate,
        scene_distance: float,
        last_piece: Preintegrated,
        T_imu_cam: Pose,
        rng: np.random.Generator,
    ) -> None:
        self._settings, self._start, self._T_imu_cam, self._rng = settings, start, T_imu_cam, rng
        self.resample_below = settings.resample_below
        nav, count = start.nav, settings.particles
        self._poses = Poses(
            *(np.repeat(x[None], count, axis=0) for x in (nav.R_world_imu, nav.p_world_imu, nav.v_world))
        )
        self._before = self._poses
        self._covariances = np.zeros((count, 9, 9))  # of the unscented proposal
        self._noise = np.zeros((9, 9))  # over the latest motion
        self._model = MotionModel(settings, start, last_piece)
        self._map = LandmarkMap(settings, scene_distance)
        self._stamp_ns, self._gyro, self._interval = start.stamp_ns, nav.gyro, 0.0
        self._drift = Drift(start, last_piece)
        self._seen: _Seen | None = None

    def __len__(self) -> int:
        return len(self._poses)

    def propose(self, motion: Motion) -> None:
        self._drift.follow(self.pose(0).nav, motion)
        self._before, self._noise = self._poses, self._model.covariance(self._poses.R_world_imu[0], motion)
        if self._settings.proposal == "unscented":  # the pose is drawn once the frame is known
            self._poses, self._covariances = unscented_proposal.predict(
                self._poses, self._covariances, lambda poses: self._model.advance(poses, motion), self._noise
            )
        else:
            self._poses = self._drawn(self._model.advance(self._poses, motion), self._noise)
        self._interval = (motion[-1].end_ns - self._stamp_ns) * 1e-9
        self._stamp_ns, self._gyro = motion[-1].end_ns, motion[-1].end_gyro

    def update(self, points: Array, outliers: Array, weights: Array) -> Evidence:
        last_points = self._seen.points if self._seen else points[:0]
        last, now = pair_ids(last_points, points)
        last, now = last[~outliers[now]], now[~outliers[now]]
        if self._settings.proposal == "homography":
            self._correct_by_homography(last_points[last], points[now], weights)
        matches = self._map.match(points, *self._poses[int(np.argmax(weights))].cameras(self._T_imu_cam))
        if self._settings.proposal == "unscented":
            self._draw_unscented(matches)

        results = self._map.innovate(matches, self._poses.cameras(self._T_imu_cam))
        distances = likelihoods.squared_distances(results[..., INNOVATION : INNOVATION + 2], results)
        accepted = likelihoods.gate(self._settings.weighting, distances, matches.held)
        unmapped = ~np.isin(now, matches.point_index)
        pairs = last_points[last[unmapped]], points[now[unmapped]]
        self._seen = _Seen(points, last_points, pairs, matches, results, accepted)
        log_likelihoods = self._log_likelihoods(self._seen, self._poses, distances)

        unseen_for = self._seconds - matches.rows[..., MATCHED_AT]
        followed = matches.held & (unseen_for < max(_FOLLOWED_SECONDS, 2.5 * self._interval))
        self._map.update(matches, results, accepted, self._seconds, saw_anything=len(now) > 0)
        counts, in_gate = accepted.sum(axis=0), accepted & (distances < likelihoods.GATE)
        return Evidence(
            parents=np.arange(len(self)),
            log_likelihoods=log_likelihoods,
            strata=counts if self._settings.weighting == "stratified" else np.zeros(len(self), int),
            matches=in_gate.sum(axis=0),
            offered=int(weights @ (followed | accepted).sum(axis=0)),
            loop_matches=(in_gate & (unseen_for > _LOOP_SECONDS)).sum(axis=0),
        )

    def move_origin(self) -> None:
        """Do nothing: these particles are given their initial pose, which fixes the origin."""

    def draws(self) -> int:
        return len(self)

    def resample(self, copies: Array) -> Array:
        parents = np.repeat(np.arange(len(self)), copies)
        self._poses, self._before, self._covariances = (
            self._poses[parents],
            self._before[parents],
            self._covariances[parents],
        )
        self._map.store.resample(parents)
        if self._seen:
            self._seen = replace(self._seen, accepted=self._seen.accepted[:, parents])
            if self._settings.evolution_steps:
                self._evolve(self._seen)
        return np.full(len(self), 1 / len(self))

    def consolidate(self, weights: Array) -> Array:
        return weights

    def manage_landmarks(self, candidates: Array, best: int) -> Array:
        if seen := self._seen:
            matched = seen.points[np.unique(seen.matches.point_index[seen.accepted[:, best]])]
            candidates = candidates[
                ~np.isin(candidates["id"], matched["id"]) & np.isin(candidates["id"], seen.last_points["id"])
            ]
            order = np.argsort(seen.last_points["id"])
            before = seen.last_points[order[np.searchsorted(seen.last_points["id"], candidates["id"], sorter=order)]]
            views = self._before.cameras(self._T_imu_cam), self._poses.cameras(self._T_imu_cam)
            self._map.add(candidates, matched["pixel"], before, views, best, self._seconds)
        self._map.follow(best)
        return np.zeros(0, MAP_POINT)  # no landmark is retired, because loop closure needs the whole map

    def landmarks(self, particle: int) -> Array:
        return self._map.map_points(particle)

    def scene(self, particle: int) -> tuple[Array, Array]:
        return self._map.scene(*self._poses[particle].cameras(self._T_imu_cam))

    def pose(self, particle: int) -> Estimate:
        return self._as_estimate(self._poses[particle], np.zeros((9, 9)))

    def estimate(self, weights: Array) -> Estimate:
        best = self._poses[int(np.argmax(weights))]
        errors = self._poses.minus(best)
        mean = weights @ errors
        return self._as_estimate(best.plus(mean), (errors - mean).T * weights @ (errors - mean))

    @property
    def _seconds(self) -> float:
        return (self._stamp_ns - self._start.stamp_ns) * 1e-9

    def _as_estimate(self, pose: Poses, spread: Array) -> Estimate:
        covariance = self._drift.covariance(pose.v_world)
        covariance[:9, :9] += spread + self._noise
        nav = NavState(pose.R_world_imu, pose.p_world_imu, pose.v_world, self._start.nav.bias, 0.0, self._gyro)
        return Estimate(self._stamp_ns, nav, covariance)

    def _drawn(self, poses: Poses, covariance: Array) -> Poses:
        return poses.plus(rotate(square_root(covariance), self._rng.standard_normal((len(poses), 9))))

    def _correct_by_homography(self, before: Array, now: Array, weights: Array) -> None:
        views = self._before.cameras(self._T_imu_cam), self._poses.cameras(self._T_imu_cam)
        expected = unit(weights @ homography_proposal.predict(*views)[0][:, :3] + 1e-12)
        if measured := homography_proposal.measure(before, now, expected):
            self._poses = self._poses.plus(homography_proposal.corrections(measured, *views, self._noise))

    def _draw_unscented(self, matches: Matches) -> None:
        self._poses, self._covariances = unscented_proposal.correct(
            self._poses,
            self._covariances,
            lambda poses: self._map.offsets_from(matches, poses.cameras(self._T_imu_cam)),
            self._map.innovate(matches, self._poses.cameras(self._T_imu_cam)),
            matches.held,
        )
        self._poses = self._drawn(self._poses, self._covariances)

    def _log_likelihoods(self, seen: _Seen, poses: Poses, distances: Array) -> Array:
        settings = self._settings
        total = likelihoods.log_likelihoods(
            settings.weighting, distances, seen.matches.held, seen.results, settings.pixel_sigma
        )
        if settings.epipolar_likelihood:
            views = self._before.cameras(self._T_imu_cam), poses.cameras(self._T_imu_cam)
            total = total + likelihoods.epipolar_log_likelihoods(*seen.unmapped_pairs, *views)
        return total

    def _evolve(self, seen: _Seen) -> None:
        matches = replace(seen.matches, rows=self._map.store.read(seen.matches.slots))
        seen = replace(seen, matches=matches, results=self._map.innovate(matches, self._poses.cameras(self._T_imu_cam)))
        origin = self._poses[0]

        def log_likelihood(states: Array) -> Array:
            poses = origin.plus(states)
            offsets = self._map.offsets_from(matches, poses[:, None].cameras(self._T_imu_cam))[:, 0].transpose(1, 0, 2)
            return self._log_likelihoods(seen, poses, likelihoods.squared_distances(offsets, seen.results))

        spread = self._covariances.mean(axis=0) if self._settings.proposal == "unscented" else self._noise
        steps = self._settings.evolution_steps
        self._poses = origin.plus(
            evolve(self._poses.minus(origin), log_likelihood, square_root(spread), steps, self._rng)
        )
