"""The initialiser solves the latest keyframes in one batch, and seeds the filter anew until the scale is known.

It does so at a start, and again whenever the filter has lost its landmarks, as it does on the ground or over water.
"""

from dataclasses import replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.rotations import level
from pfslam_ros.core.tables import among, pair_ids
from pfslam_ros.estimation.filter.joint.aiding import RANGE_SIGMA, range_ratios
from pfslam_ros.estimation.filter.joint.particle import JointParticle
from pfslam_ros.estimation.filter.joint.particles import JointParticles
from pfslam_ros.estimation.filter.joint.projection import Projection
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.filter.loop import Step
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.start.batch import Batch
from pfslam_ros.estimation.start.prior import GAUGE, Prior, mean_force, split_gauge, with_unknown_motion
from pfslam_ros.estimation.start.window import Window
from pfslam_ros.estimation.state.navigation import NAV_SIZE, POSITION
from pfslam_ros.estimation.state.rig import RigPrior

# Distances to the scene in metres, each with the sigma of its logarithm.
FLYING, STANDING = (15.0, 1.6), (0.3, 1.0)
REMEMBERED_SIGMA, _OBJECT_SIGMA, _MAPPED_SIGMA = 0.5, 0.25, 0.02
_FEWEST_MAPPED = 8
NODE_PERIOD = 0.2  # seconds
_MOST_NODES, _LONGEST_WINDOW = 20, 10.0  # seconds
_MOST_ITERATIONS, _SMALL_STEP, _LARGE_STEP = 4, 0.1, 0.3
# The filter goes on alone from the first relative sigma of the scale, or from the second once the window is full.
_PRECISE_SCALE, _FAIR_SCALE = 0.04, 0.1
_WIDEST_SCALE = 0.5  # a Gaussian cannot stand for a wider sigma
_SETTLING = 0.7  # for each solve
_BLIND_SECONDS = 1.0


class Initialiser:
    _window: Window
    _prior: Prior

    def __init__(self, particles: JointParticles, points: Array, distance_sigma: float, rig: RigPrior) -> None:
        self._particles, self._rig, self._blind_for = particles, rig, 0.0
        self._last_time = False  # the next solve is the last
        self._begin(points, distance_sigma)

    @property
    def active(self) -> bool:
        return self._particles.is_seeded

    def add(self, motion: Motion, step: Step) -> bool:
        """Take a frame that the filter has processed. Return whether the filter has been seeded anew."""
        self._blind_for = 0.0 if step.matches else self._blind_for + sum(piece.seconds for piece in motion)
        if not self.active:
            if (
                self._blind_for > _BLIND_SECONDS
                and len(self._particles) == 1
                and not (step.predicted or self._last_time)
            ):
                self._begin(step.still_points, REMEMBERED_SIGMA)
            return False
        self._motion += motion
        return not step.predicted and self._add_node(step)

    def compare(self, depths: Array, stamp_ns: int) -> None:
        """Take the scale from a saved map's distances (DEPTH rows) to the tracks, as they were at that time."""
        window = self._window
        slots, rows = pair_ids(window.table, depths)
        if len(slots) >= _FEWEST_MAPPED and len(window.nodes) > 1:
            ends_ns = [window.nodes[1].motion[0].start_ns, *(node.motion[-1].end_ns for node in window.nodes[1:])]
            then = window.states()[np.abs(np.array(ends_ns) - stamp_ns).argmin()]
            ratios = (
                depths["distance"][rows] * Projection(then, window.table, slots, window.T_imu_cam).inverse_distances
            )
            self._expect(max(float(np.median(ratios)), 1e-3) * window.scene_distance, _MAPPED_SIGMA)

    def leave_to_objects(self, distance: float) -> None:
        """Finish at an object's distance. Its outline gives the scale, and only the filter can hold it."""
        self._last_time = True
        self._expect(distance, _OBJECT_SIGMA)

    def _expect(self, distance: float, sigma: float) -> None:
        """Take another source's present distance to the scene, and the sigma of its logarithm."""
        first = distance * self._window.first_distance / self._window.scene_distance
        self._prior = replace(self._prior, distance=first, distance_sigma=sigma)

    def _take_range(self) -> None:
        """Take the scale from the rangefinder, unless the flight's own scale refutes that."""
        window = self._window
        slots, _ = pair_ids(window.table, window.nodes[-1].points)
        _, ratios = range_ratios(window.states()[-1], window.table, slots, window.T_imu_cam)
        if len(ratios) and abs(np.log(ratio := max(np.median(ratios), 1e-3))) < 3 * (self.scale_sigma + RANGE_SIGMA):
            self._expect(ratio * window.scene_distance, RANGE_SIGMA)

    def move_origin(self, step: Step) -> None:
        """Hold that step's position and heading from now on, as the origin."""
        if self._motion:
            self._add_node(step)
        self._particles.move_origin()
        if len(self._window.nodes) == 1:
            self._begin(step.still_points, self._prior.distance_sigma)
        else:
            self._window.move_origin()
            self._gauge, self._gauge_covariance = len(self._window.nodes) - 1, np.zeros((len(GAUGE),) * 2)

    def _begin(self, points: Array, distance_sigma: float) -> None:
        """Begin a window whose prior is the filter's present estimate."""
        particles = self._particles
        start, particles.is_seeded = particles.pose(0), True
        covariance, self._gauge_covariance = split_gauge(start.covariance)
        self._prior = Prior(start.nav, covariance, particles.scene_distance, distance_sigma)
        self._window = Window(start.nav, self._matched(points), particles.scene_distance, particles.T_imu_cam)
        self._motion: Motion = ()
        self._gauge, self._covariance, self.scale_sigma = 0, start.covariance, distance_sigma
        self._sigma, self._unsettled = distance_sigma, 0.0  # of the last solve; a further variance

    def _add_node(self, step: Step) -> bool:
        window, sigma = self._window, self._prior.distance_sigma
        if step.at_rest and sigma > STANDING[1]:
            self._particles.forget_landmarks(STANDING[0])
            sigma = STANDING[1]
        if step.at_rest or (len(window.nodes) == 1 and not step.matches):
            self._begin(step.still_points, sigma)  # without parallax, the filter alone is exact
            return False
        if len(window.nodes) >= _MOST_NODES - 1 and window.nodes[-1].nav.metadata.range[0]:
            self._take_range()
        window.add(self._motion, self._matched(step.still_points))
        window.forget(self._particles.refused_ids)
        self._motion = ()
        self._make_room(self._solve())
        return True

    def _solve(self) -> Array:
        """Seed the filter, and return the covariance of the second node's position and heading."""
        window, particles = self._window, self._particles
        slots, live = pair_ids(window.table, particles.table)
        for name in ("squares", "frames", "residual"):
            window.table[name][slots] = particles.table[name][live]
        before = window.first_distance
        for _ in range(_MOST_ITERATIONS):
            if (moved := (batch := self._linearised()).step()) < np.clip(self.scale_sigma, _SMALL_STEP, _LARGE_STEP):
                break
        table = particles.table.take(live)
        anchors, table["anchor"] = np.unique(window.table["anchor"][slots], return_inverse=True)
        table["R_anchor_ray"] = window.table["R_anchor_ray"][slots]
        covariance, whole = batch.covariance(anchors, slots), window.states()[-1]
        # Gauss-Newton leaves about the square of its last step. A scale that moves more than its sigma is unsettled.
        sigma, change = float(np.sqrt(covariance[-1, -1])), float(np.log(window.first_distance / before))
        self._unsettled = max(_SETTLING * self._unsettled, change**2 - self._sigma**2)
        self._sigma, self.scale_sigma = sigma, float(np.sqrt(sigma**2 + moved**4 + self._unsettled))
        enough = _FAIR_SCALE if len(window.nodes) >= _MOST_NODES else _PRECISE_SCALE
        if done := moved < _SMALL_STEP and (self.scale_sigma < enough or self._last_time) and len(slots) > 0:
            covariance = self._linearised().covariance(anchors, slots)  # the filter needs it at its own mean
        cameras = whole.R_world_anchors[anchors], whole.p_world_anchors[anchors]
        state, with_scale = JointState(whole.nav, *cameras, window.landmarks[slots]), covariance[-1] / sigma
        covariance += ((min(self.scale_sigma, _WIDEST_SCALE) / sigma) ** 2 - 1) * np.outer(with_scale, with_scale)
        covariance += self._from_the_gauge(state)
        self._covariance = covariance[:NAV_SIZE, :NAV_SIZE]
        own, misses = covariance[: state.size, : state.size].copy(), np.zeros(len(slots), int)
        particles.seed(JointParticle(state, own, misses, 1 / window.scene_distance), table, done)
        particles.scale_known |= done and self.scale_sigma < enough
        return covariance[state.size : -1, state.size : -1]

    def _linearised(self) -> Batch:
        return Batch(self._window, self._prior, self._gauge, self._particles.noise, self._rig.camera, self._covariance)

    def _make_room(self, second_gauge_covariance: Array) -> None:
        """Thin the nodes where they are densest, since the scale needs a long window, or else slide it."""
        window, intervals = self._window, self._window.intervals()
        if intervals.sum() > _LONGEST_WINDOW:
            window.drop(0)
            if not self._gauge:
                self._gauge_covariance = second_gauge_covariance
            self._gauge, oldest = max(self._gauge - 1, 0), window.nodes[0].nav
            R_world_imu = level(mean_force(window.nodes[1].motion[:1]), oldest.R_world_imu)
            nav = self._prior.nav.placed(R_world_imu, oldest.p_world_imu, np.zeros(3))
            self._prior = replace(self._prior, nav=nav, covariance=with_unknown_motion(self._prior.covariance))
            self._prior = self._prior.informed(window.first_distance, self.scale_sigma, intervals)
        elif len(window.nodes) >= _MOST_NODES:
            spans = np.r_[np.inf, intervals[:-3] + intervals[1:-2]]
            spans[self._gauge : self._gauge + 1] = np.inf
            window.drop(densest := int(spans.argmin()))
            self._gauge -= self._gauge > densest

    def _from_the_gauge(self, state: JointState) -> Array:
        """Return the covariance that the uncertainty of the held position and heading adds."""
        origin, second = (self._window.nodes[k].nav.p_world_imu for k in (self._gauge, 1))
        moves = np.zeros((state.size + len(GAUGE) + 1, len(GAUGE)))
        moves[: state.size, 0] = state.unobservable_subspace(origin, np.zeros(3))[:, 2]
        for first in (POSITION.start, *range(NAV_SIZE + POSITION.start, state.first_landmark, 6), state.size + 1):
            moves[first : first + 3, 1:] = np.eye(3)
        moves[state.size : -1, 0] = 1.0, *np.cross([0.0, 0.0, 1.0], second - origin)
        return moves @ self._gauge_covariance @ moves.T

    def _matched(self, points: Array) -> Array:
        return points.compress(among(points["id"], self._particles.matched_ids))
