"""The start's batch solve: Gauss-Newton on the filter's own models, with the landmarks eliminated.

The unknowns are the scene's relative growth, the biases and the rig, which all nodes share, and each node's pose,
velocity and jitter. The normal equations carry their right-hand side as a last column.
"""

import numpy as np

from pfslam_ros.core.arrays import Array, Dense2, Dense3, Floats2, Floats3, Integers, Integers2
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.tables import pair_ids, quantile_in_kernel
from pfslam_ros.estimation.filter.joint.gating import whitener
from pfslam_ros.estimation.filter.joint.projection import Projection
from pfslam_ros.estimation.filter.joint.track_noise import TrackNoise
from pfslam_ros.estimation.start.prior import GAUGE, OBSERVABLE, Prior
from pfslam_ros.estimation.start.window import Window
from pfslam_ros.estimation.state.estimate import difference
from pfslam_ros.estimation.state.exposure import camera_pose
from pfslam_ros.estimation.state.landmarks import Observations
from pfslam_ros.estimation.state.navigation import (
    BIAS,
    JITTER,
    NAV_SIZE,
    jitter_sigmas,
    propagate,
)

_MOTION = BIAS.start
_OWN = np.r_[:_MOTION, JITTER]
SHARED = np.setdiff1d(np.arange(NAV_SIZE), _OWN)
_LARGEST_GROWTH = 0.7  # in one step, as a logarithm
_EXACT = 1e-5  # the sigma of what is held fixed
_CAUCHY = 9.0  # squared sigmas


class Batch:
    """One linearisation of the window."""

    def __init__(
        self, window: Window, prior: Prior, gauge: int, noise: TrackNoise, camera: Camera | None, last: Array
    ) -> None:
        """`gauge` is the node whose position and heading are held. `last` is the latest covariance of the rig."""
        count, self._window, self._gauge = len(window.nodes), window, gauge
        self._columns = np.zeros((count, NAV_SIZE), np.int64)
        self._columns[:, SHARED] = 1 + np.arange(len(SHARED))
        self._columns[:, _OWN] = 1 + len(SHARED) + np.arange(count * len(_OWN)).reshape(count, -1)
        size = self._size = 1 + len(SHARED) + count * len(_OWN)
        self._normal = np.zeros((size + 1, size + 1))
        self._cross, self._blocks = np.zeros((len(window.table), 3, size + 1)), np.zeros((len(window.table), 3, 3))
        self._by_nav = np.array([camera_pose(node.nav, window.T_imu_cam)[1] for node in window.nodes])
        self._add_tracks(noise, camera)
        self._add_motions()
        self._add_priors(prior, last)
        self._eliminate_landmarks()

    def step(self) -> float:
        """Correct the window, and return the size of the correction's nonlinear part."""
        errors, by_growth = self._solved(np.column_stack([self._normal[:-1, -1], np.eye(self._size, 1)])).T
        growth = float(
            np.clip(errors[0], max(-_LARGEST_GROWTH, np.log(0.05 / self._window.scene_distance)), _LARGEST_GROWTH)
        )
        errors = errors + by_growth * (growth - errors[0]) / by_growth[0]
        self._window.correct(errors[self._columns], self._follows @ np.r_[-errors, 1.0], growth, self._gauge)
        return max(abs(growth), 3 * float(np.abs(errors[self._columns[:, :3]]).max()))

    def covariance(self, anchors: Array, slots: Array) -> Array:
        """Return the marginal covariance of the newest node, those nodes' cameras and those landmarks.

        Then follow the second node's GAUGE and the growth.
        """
        first = NAV_SIZE + 6 * len(anchors)
        rows = np.zeros((first + 3 * len(slots) + len(GAUGE) + 1, self._size))
        rows[np.arange(NAV_SIZE), self._columns[-1]] = 1.0
        for n, anchor in enumerate(anchors):
            rows[NAV_SIZE + 6 * n : NAV_SIZE + 6 * n + 6, self._columns[anchor]] = self._by_nav[anchor]
        rows[first : first + 3 * len(slots)] = -self._follows[slots, :, :-1].reshape(-1, self._size)
        rows[np.arange(-len(GAUGE) - 1, 0), [*self._columns[1, GAUGE], 0]] = 1.0
        covariance, own = rows @ self._solved(rows.T), first + np.arange(3 * len(slots)).reshape(-1, 3)
        covariance[own[:, :, None], own[:, None]] += self._given_nodes[slots]
        return (covariance + covariance.T) / 2

    def _solved(self, right: Array) -> Array:
        scale = 1 / np.sqrt(self._normal.diagonal()[:-1, None])
        return scale * np.linalg.solve(self._normal[:-1, :-1] * scale * scale.T, scale * right)

    def _add(self, columns: Array, H: Array, innovations: Array) -> None:
        """Add a whitened measurement of those unknowns."""
        rows, at = np.column_stack([H, innovations]), np.append(columns, self._size)
        self._normal[at[:, None], at] += rows.T @ rows

    def _add_tracks(self, noise: TrackNoise, camera: Camera | None) -> None:
        window, table = self._window, self._window.table
        for k, (node, state) in enumerate(zip(window.nodes, window.states(), strict=True)):
            slots, seen = pair_ids(table, node.points)
            if len(slots):
                points, projection = node.points.take(seen), Projection(state, table, slots, window.T_imu_cam)
                whitening = noise.applied(table, slots, points["whitening"])[0]
                observations = Observations(slots, points["ray"], whitening, points["row"], camera)
                H, innovations = projection.jacobian(observations), projection.innovations(observations)
                where = slots, table["anchor"], self._by_nav, self._columns, k
                _accumulate(self._normal, self._cross, self._blocks, H, innovations, *where)
        self._normal += np.triu(self._normal, 1).T

    def _add_motions(self) -> None:
        nodes, columns = self._window.nodes, self._columns
        for k, node in enumerate(nodes[1:]):
            # Propagated as a covariance, [0 I; I 0] becomes [Q F; F' 0].
            nav, carried = nodes[k].nav, np.eye(2 * NAV_SIZE, k=NAV_SIZE) + np.eye(2 * NAV_SIZE, k=-NAV_SIZE)
            for piece in node.motion:
                nav = propagate(nav, carried, piece)
            W = whitener(carried[:_MOTION, :_MOTION] + _EXACT**2 * np.eye(_MOTION))
            H = np.hstack([-W @ carried[:_MOTION, NAV_SIZE:], W])
            self._add(np.r_[columns[k], columns[k + 1, :_MOTION]], H, W @ difference(nav, node.nav)[:_MOTION])

    def _add_priors(self, prior: Prior, last: Array) -> None:
        window = self._window
        known = OBSERVABLE if self._gauge else np.r_[OBSERVABLE, GAUGE]
        W = whitener(prior.covariance + _EXACT**2 * np.eye(NAV_SIZE), known)
        self._add(self._columns[0, known], W, W @ difference(prior.nav, window.nodes[0].nav)[known])
        sigmas, misses = np.full(self._columns.shape, np.inf), np.zeros(self._columns.shape)
        distances = window.distances()
        for k, node in enumerate(window.nodes):
            sigmas[k, JITTER] = jitter_sigmas(node.nav, node.nav.metadata, last, distances[k]) + _EXACT
            misses[k, JITTER] = -node.nav.part(JITTER)
        sigmas[self._gauge, GAUGE] = _EXACT if self._gauge else np.inf
        own = self._columns[:, _OWN]
        self._normal[own, own] += sigmas[:, _OWN] ** -2.0
        self._normal[own, -1] += misses[:, _OWN] / sigmas[:, _OWN] ** 2
        self._normal[0, 0] += prior.distance_sigma**-2
        self._normal[0, -1] += np.log(prior.distance / window.first_distance) / prior.distance_sigma**2
        # An inverse depth is compared with what is expected of it, which shrinks as the scene grows. A prior in metres
        # would act as a measurement of the scale, repeated for every landmark.
        expected, spread = window.expected.T
        ratios = window.landmarks[:, 2] / expected
        weights = 1 / ((spread / expected) ** 2 + (ratios - 1) ** 2 / 4)
        self._blocks[:, 2, 2] += weights / expected**2
        self._cross[:, 2, 0] += weights * ratios / expected
        self._cross[:, 2, -1] += weights * (1 - ratios) / expected
        self._normal[0, 0] += weights @ ratios**2
        self._normal[0, -1] += weights @ (ratios * (1 - ratios))

    def _eliminate_landmarks(self) -> None:
        roots = np.linalg.cholesky(np.linalg.inv(self._blocks))
        self._given_nodes = roots @ roots.transpose(0, 2, 1)
        whitened = roots.transpose(0, 2, 1) @ self._cross
        self._follows, whitened = roots @ whitened, whitened.reshape(-1, self._size + 1)
        self._normal -= whitened.T @ whitened


@kernel
def _accumulate(
    normal: Dense2,
    cross: Dense3,
    blocks: Dense3,
    H: Dense2,
    innovations: Floats2,
    slots: Integers,
    anchors: Integers,
    by_nav: Floats3,
    columns: Integers2,
    node: int,
) -> None:
    """Add one node's tracks, with Cauchy weights, to the upper triangle. An anchor's errors are those of its node."""
    squares = np.empty(len(slots))
    for n in range(len(slots)):
        squares[n] = innovations[n, 0] ** 2 + innovations[n, 1] ** 2
    width = max(_CAUCHY, 4 * quantile_in_kernel(squares, 0.5))
    rows, used, values = np.zeros((2, len(normal))), np.empty(len(normal), np.int64), np.empty((2, len(normal)))
    for n in range(len(slots)):
        slot, anchor, weight, count = slots[n], anchors[slots[n]], 1 / (1 + squares[n] / width), 0
        for i in range(2):
            for k in range(NAV_SIZE):
                rows[i, columns[node, k]] += H[2 * n + i, k]
                for j in range(6):
                    rows[i, columns[anchor, k]] += H[2 * n + i, NAV_SIZE + 6 * anchor + j] * by_nav[anchor, j, k]
            rows[i, -1] = innovations[n, i]
        for k in range(len(normal)):
            if rows[0, k] != 0 or rows[1, k] != 0:
                used[count], values[0, count], values[1, count], count = k, rows[0, k], rows[1, k], count + 1
                rows[0, k] = rows[1, k] = 0.0
        for i in range(count):
            out, x, y = normal[used[i]], weight * values[0, i], weight * values[1, i]
            for j in range(i, count):
                out[used[j]] += x * values[0, j] + y * values[1, j]
        first = NAV_SIZE + 6 * len(columns) + 3 * slot
        for i in range(3):
            x, y = weight * H[2 * n, first + i], weight * H[2 * n + 1, first + i]
            for j in range(count):
                cross[slot, i, used[j]] += x * values[0, j] + y * values[1, j]
            for j in range(3):
                blocks[slot, i, j] += x * H[2 * n, first + j] + y * H[2 * n + 1, first + j]
