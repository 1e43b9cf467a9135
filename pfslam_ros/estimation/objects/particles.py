"""The paper's particle filter (`objects`): the IMU gives the proposal, and the silhouettes' IoU the weights."""

from dataclasses import replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.estimation.filter.particles import Evidence
from pfslam_ros.estimation.filter.resampling import effective_sample_size, systematic_copies
from pfslam_ros.estimation.filter.weighting import normalised
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.objects.cloud import Cloud
from pfslam_ros.estimation.objects.feed import MATCHES_AN_OBJECT, SCALE_SIGMA, ObjectFeed
from pfslam_ros.estimation.objects.pose.overlap import Overlap, misfit
from pfslam_ros.estimation.objects.shape.outline import outline_from
from pfslam_ros.estimation.objects.tracker import ObjectTracker, Observation
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.landmarks import MAP_POINT
from pfslam_ros.estimation.state.navigation import NAV_SIZE, advance

_IOU_SIGMA = 0.03
_LEAST_EFFECTIVE = 0.2  # the effective sample size that each tempering stage must leave, as a fraction
_MOST_STAGES = 12
_YOUNG = 10  # observations
_KNOWN_SPEED = 0.1  # m/s per metre to the object; a smaller velocity sigma means that the scale is known
_IOU_SAMPLE = 200


class ObjectParticles:
    # Weights last for one frame only, as in sequential importance resampling.
    resample_below = 1.0 - 1e-9
    scale_sigma = SCALE_SIGMA
    models_camera = False

    def __init__(
        self, start: Estimate, count: int, T_imu_cam: Pose, feed: ObjectFeed, rng: np.random.Generator
    ) -> None:
        self._cloud, self._feed, self._rng = Cloud(start, count, T_imu_cam, rng), feed, rng
        self.tracker = feed.tracker = ObjectTracker(feed.search, self._cloud)
        self._seen: Array | None = None  # the relative poses on which the latest weights depend
        self._best, self._scene = self._cloud.nav, (np.zeros((0, 3)), np.zeros(0))
        self.scale_known = False

    def __len__(self) -> int:
        return len(self._cloud)

    def propose(self, motion: Motion) -> None:
        self._cloud.propose(motion)
        for piece in motion:
            self._best = advance(self._best, piece)

    def move_origin(self) -> None:
        self.tracker.move_origin(self._cloud.nav.p_world_imu)
        self._cloud.move_origin()
        self._best = replace(self._best, p_world_imu=np.zeros(3))

    def pose(self, particle: int) -> Estimate:
        nav = self._cloud.nav.plus(self._cloud.errors[particle, :NAV_SIZE])
        return Estimate(self._cloud.stamp_ns, nav, np.zeros((NAV_SIZE, NAV_SIZE)))

    @property
    def T_world_best(self) -> Pose:
        """The IMU's pose in the particle that had the largest weight before the last resampling."""
        return Pose(self._best.R_world_imu, self._best.p_world_imu)

    def estimate(self, weights: Array) -> Estimate:
        errors = self._cloud.errors[:, :NAV_SIZE]
        mean = weights @ errors
        return Estimate(self._cloud.stamp_ns, self._cloud.nav.plus(mean), (errors - mean).T * weights @ (errors - mean))

    def scene(self, particle: int) -> tuple[Array, Array]:
        return self._scene

    def update(self, points: Array, outliers: Array, weights: Array) -> Evidence:
        observations = self.tracker.observe(self._cloud.stamp_ns, self._feed.silhouettes)
        usable = [seen for seen in observations if seen.usable]
        # The object with the best IoU gives the weights. New objects do too, or their poses would never converge.
        chosen = [seen for seen in usable[1:] if seen.landmark.observations <= _YOUNG] + usable[:1]
        log_likelihoods, self._seen = np.zeros(len(self)), None
        for seen in chosen:
            if self._seen is not None:
                self._thin(log_likelihoods)
            log_likelihoods = self._weigh(seen)
        if usable:
            self._best = self.pose(int(np.argmax(log_likelihoods))).nav
            self._watch_scale(usable[0], log_likelihoods)
        if observations:
            iou = self._mean_iou((usable or observations)[0], log_likelihoods)
            self._feed.findings.count(self._cloud.stamp_ns, observations, len(self._feed.silhouettes), iou)
        matches, zeros = MATCHES_AN_OBJECT * len(usable), np.zeros(len(self), int)
        return Evidence(np.arange(len(self)), log_likelihoods, zeros, zeros + matches, matches, zeros)

    def draws(self) -> int:
        return len(self)

    def resample(self, copies: Array) -> Array:
        if self._seen is not None:
            self._cloud.resample(self._seen, copies)
        return np.full(len(self), 1 / len(self))

    def consolidate(self, weights: Array) -> Array:
        return weights

    def manage_landmarks(self, candidates: Array, best: int) -> Array:
        return self.landmarks(best)

    def landmarks(self, particle: int) -> Array:
        return np.zeros(0, MAP_POINT)

    def _weigh(self, seen: Observation) -> Array:
        """Apply the likelihood in tempered stages, resampling in between. Return the last stage's log likelihoods."""
        # The best fit's remaining misfit is taken as the mask's error, and widens the likelihood.
        sigma, left = float(np.hypot(_IOU_SIGMA, 1 / seen.inspection.clear_iou - 1)), 1.0
        for stage in range(1, _MOST_STAGES + 1):
            ious, self._seen = self._ious(seen, seen.inspection.clear, slice(None))
            log_likelihoods = -misfit(ious, sigma)
            share = _bearable_share(log_likelihoods, left)
            if (left := left - share) <= 0 or stage == _MOST_STAGES:
                break
            self._thin(share * log_likelihoods)
        return share * log_likelihoods

    def _thin(self, log_likelihoods: Array) -> None:
        self.resample(systematic_copies(np.exp(normalised(log_likelihoods)), len(self), self._rng))

    def _ious(self, seen: Observation, overlap: Overlap, which: Array | slice) -> tuple[Array, Array]:
        mean, errors = self._cloud.relative(self.tracker.slot(seen.landmark), seen.R_cam_view, which)
        # All particles view the object from nearly the same direction, so they share one outline on the mesh.
        outline = outline_from(seen.landmark.known.mesh, mean.inverse().p)
        return overlap.of(outline, exp(errors[:, :3]) @ mean.R, mean.p + errors[:, 3:]), errors

    def _mean_iou(self, seen: Observation, log_likelihoods: Array) -> float:
        copies = systematic_copies(np.exp(normalised(log_likelihoods)), _IOU_SAMPLE, self._rng)
        return float(self._ious(seen, seen.inspection.whole, np.repeat(np.arange(len(self)), copies))[0].mean())

    def _watch_scale(self, seen: Observation, log_likelihoods: Array) -> None:
        p_cam_object = seen.R_cam_view @ seen.fit.T_view_object.p
        distance = float(np.linalg.norm(p_cam_object))
        self._scene = p_cam_object[None] / distance, np.array([1 / distance])
        if not self.scale_known and seen.landmark.observations > 1:
            self.scale_known = (
                self.estimate(np.exp(normalised(log_likelihoods))).velocity_sigma < _KNOWN_SPEED * distance
            )


def _bearable_share(log_likelihoods: Array, most: float) -> float:
    """Return the largest exponent, halving from `most`, at which the likelihood leaves enough effective particles."""
    share, enough = most, _LEAST_EFFECTIVE * len(log_likelihoods)
    while True:
        weights = np.exp(share * (log_likelihoods - log_likelihoods.max()))
        if not effective_sample_size(weights / weights.sum()) < enough:
            return share
        share /= 2
