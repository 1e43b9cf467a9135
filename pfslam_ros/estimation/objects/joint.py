"""The default filter's particles, with objects beside their point landmarks."""

from dataclasses import replace
from typing import Any

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.filter.joint.particles import JointParticles
from pfslam_ros.estimation.filter.particles import Evidence
from pfslam_ros.estimation.objects import anchored
from pfslam_ros.estimation.objects.feed import MATCHES_AN_OBJECT, SCALE_SIGMA, ObjectFeed
from pfslam_ros.estimation.objects.pose.fit import Belief
from pfslam_ros.estimation.objects.tracker import ObjectTracker
from pfslam_ros.estimation.state.exposure import camera_pose

_IN_SIGHT_NS = 500_000_000  # not every frame is segmented
_SURROUND = 1.4  # object radii within which tracked points are left out
_OBSERVATIONS_FOR_SCALE = 6


class JointObjectParticles(JointParticles):
    """The particles are sorted by weight, and the heaviest predicts where the objects are."""

    def __init__(self, feed: ObjectFeed, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.tracker = feed.tracker = ObjectTracker(feed.search, self)
        self._feed, self._leader, self._over_blank_ground = feed, 0, False

    @property
    def scale_sigma(self) -> float:
        return SCALE_SIGMA if self.scale_known and self._over_blank_ground else super().scale_sigma

    def move_origin(self) -> None:
        self.tracker.move_origin(self._particles[0].state.nav.p_world_imu)
        super().move_origin()

    def scene(self, particle: int) -> tuple[Array, Array]:
        """Return the landmarks' rays and inverse distances, or the objects' if there are no point landmarks."""
        rays, inverse_distances = super().scene(particle)
        if len(rays) or not len(self._kept_anchors):
            return rays, inverse_distances
        places = self.camera().inverse().apply(self._particles[0].state.p_world_anchors[self._kept_anchors])
        inverse_distances = 1 / np.linalg.norm(places, axis=1)
        return places * inverse_distances[:, None], inverse_distances

    def update(self, points: Array, outliers: Array, weights: Array) -> Evidence:
        evidence = super().update(points, outliers | self._on_objects(points), weights)
        log_likelihoods = evidence.log_likelihoods.copy()
        self._over_blank_ground = evidence.offered < MATCHES_AN_OBJECT  # spurious landmarks may remain in the table
        self._leader = int(np.argmax(np.log(np.maximum(weights, 1e-300))[evidence.parents] + log_likelihoods))
        observations = [] if self.is_seeded else self.tracker.observe(self._stamp_ns, self._feed.silhouettes)
        usable = [seen for seen in observations if seen.usable]
        for seen in usable:
            anchor, R_cam_view = self._kept_anchors[self.tracker.slot(seen.landmark)], seen.R_cam_view
            for k, particle in enumerate(self._particles):
                self._particles[k], gain = anchored.measured(particle, anchor, seen.fit, self.T_imu_cam, R_cam_view)
                log_likelihoods[k] += gain
            if seen.landmark.observations >= _OBSERVATIONS_FOR_SCALE and self._over_blank_ground:
                self.scale_known = True  # only the objects can give the scale, so stop waiting
        if observations:
            iou = (usable or observations)[0].inspection.iou
            self._feed.findings.count(self._stamp_ns, observations, len(self._feed.silhouettes), iou)
        self._leader = 0
        in_sight = sum(
            one.observations and self._stamp_ns - one.seen_ns < _IN_SIGHT_NS for one in self.tracker.landmarks
        )
        extra = MATCHES_AN_OBJECT * in_sight
        return replace(
            evidence,
            log_likelihoods=log_likelihoods,
            matches=evidence.matches + extra,
            offered=evidence.offered + extra,
        )

    def manage_landmarks(self, candidates: Array, best: int) -> Array:
        return super().manage_landmarks(candidates[~self._on_objects(candidates)], best)

    def _on_objects(self, points: Array) -> Array:
        """Mask the points on or near objects. They slide along the outline or shadow, and make poor landmarks."""
        covered, T_cam_world = np.zeros(len(points), bool), self.camera().inverse()
        for slot, landmark in enumerate(self.tracker.landmarks):
            if not landmark.trial and self._stamp_ns - landmark.seen_ns < _IN_SIGHT_NS:
                p_cam_object = T_cam_world.apply(self.object_pose(slot).p)
                aside = np.linalg.norm(np.cross(points["ray"], p_cam_object), axis=1)
                covered |= aside < _SURROUND * landmark.known.mesh.radius
        return covered

    def camera(self) -> Pose:
        return camera_pose(self._particles[self._leader].state.nav, self.T_imu_cam)[0]

    def object_pose(self, slot: int) -> Pose:
        state, anchor = self._particles[self._leader].state, self._kept_anchors[slot]
        return Pose(state.R_world_anchors[anchor], state.p_world_anchors[anchor])

    def belief(self, slot: int, R_cam_view: Array) -> Belief:
        """Return the leader's belief. Until the scale is known, its covariance also covers the other particles."""
        particles, anchor = self._particles, self._kept_anchors[slot]
        T_view_object, H = anchored.predicted(particles[self._leader], anchor, self.T_imu_cam, R_cam_view)
        belief = Belief(T_view_object, H @ particles[self._leader].covariance @ H.T)
        if self.scale_known:
            return belief
        gaps = np.array(
            [belief.error_of(anchored.predicted(one, anchor, self.T_imu_cam, R_cam_view)[0]) for one in particles]
        )
        return Belief(T_view_object, belief.covariance + gaps.T @ gaps / len(gaps))

    def insert(self, belief: Belief, R_cam_view: Array) -> None:
        self._kept_anchors = np.append(self._kept_anchors, self._anchor_count())
        self._particles = [anchored.with_object(one, belief, self.T_imu_cam, R_cam_view) for one in self._particles]

    def remove(self, slot: int) -> None:
        self._kept_anchors = np.delete(self._kept_anchors, slot)
        self._keep_landmarks(np.ones(len(self.table), bool))

    def loosen(self, slot: int, angle: float) -> None:
        self._particles = [anchored.loosened(one, self._kept_anchors[slot], angle) for one in self._particles]
