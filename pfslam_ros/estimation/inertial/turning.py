"""Compares the rotation in the images with the gyro's, to check the time offset, the extrinsics and the gyro's unit.

Translation over the ground resembles a slow rotation, so only changes of the rate over 0.3 s are compared.
"""

from dataclasses import dataclass, field

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2, Integers
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.rotations import best_rotation, log
from pfslam_ros.core.tables import pair_ids, quantile
from pfslam_ros.estimation.inertial.history import History

_FEWEST_PAIRS = 12
_WINDOW_NS = 20_000_000_000
_LAG = 0.3  # seconds
_OFFSET_STEP = 0.01
_SMOOTHED, _NOTABLE_JITTER = 11, 0.002  # frames, seconds
_FEWEST_INDEPENDENT = 8
_LEAST_EXPLAINED = 0.65  # of the variance along the best axis
_MOST_GAIN = 1.5  # of the images' turning over the gyro's
_LEAST_OFFSET_SIGMA = 0.015  # drag and the flight's own acceleration shift the best fit about this much


@dataclass(frozen=True)
class Agreement:
    found_offset: Array = field(default_factory=lambda: np.zeros(2))  # and its sigma; zeros while it is not clear
    # Changes of turn (n, 3) at the offset that fits best, in the camera's frame and in the gyro's.
    seen: Array = field(default_factory=lambda: np.zeros((0, 3)))
    felt: Array = field(default_factory=lambda: np.zeros((0, 3)))


class ImageTurns:
    def __init__(self) -> None:
        self._turns = History()  # the integrated rotation, and the count of tracking breaks so far
        self.last_points: Array | None = None

    def add(self, stamp_ns: int, points: Array) -> None:
        if self._turns.stamps_ns and stamp_ns <= self._turns.stamps_ns[-1]:
            self._turns = History()
        step = np.array([0.0, 0.0, 0.0, 1.0])
        if self.last_points is not None:
            before, now = pair_ids(self.last_points, points)
            if len(before) >= _FEWEST_PAIRS:
                step[:3], step[3] = (
                    log(best_rotation(self.last_points["ray"].take(before, 0), points["ray"].take(now, 0))),
                    0.0,
                )
        self.last_points = points
        self._turns.add(stamp_ns, step + (self._turns.values[-1] if self._turns.stamps_ns else 0.0))

    def compare(self, felt_turns: History, largest_offset: float) -> Agreement:
        if not self._turns.stamps_ns or not felt_turns.stamps_ns:
            return Agreement()
        offsets = np.arange(-largest_offset, largest_offset + _OFFSET_STEP / 2, _OFFSET_STEP)
        newest_ns = self._turns.stamps_ns[-1]
        stamps_ns, turns = self._turns.since(newest_ns - _WINDOW_NS)
        felt_ns, felt = felt_turns.since(int(stamps_ns[0]) - round(1e9 * (largest_offset + 1)))
        if len(stamps_ns) < 3 or len(felt_ns) < 3:
            return Agreement()
        t, felt_t = (stamps_ns - newest_ns) * 1e-9, (felt_ns - newest_ns) * 1e-9
        agreement = _compared(t, turns, felt_t, felt, offsets)
        if agreement.found_offset[1] or len(t) < 4 * _SMOOTHED:
            return agreement
        # Stamp jitter may hide the offset. The frame rate is steady, so a moving average of the stamps is better.
        inner, smooth = (
            slice(_SMOOTHED // 2, -(_SMOOTHED // 2)),
            np.convolve(t, np.ones(_SMOOTHED) / _SMOOTHED, "valid"),
        )
        if quantile(np.abs(smooth - t[inner])) < _NOTABLE_JITTER:
            return agreement
        steadier = _compared(smooth, turns[inner], felt_t, felt, offsets)
        return steadier if steadier.found_offset[1] else agreement


def _compared(t: Array, turns: Array, felt_t: Array, felt: Array, offsets: Array) -> Agreement:
    lag = max(1, round(_LAG / quantile(np.diff(t))))
    first = np.arange(len(t) - 2 * lag)
    last = first + 2 * lag
    covered = (t[first] + offsets[0] >= felt_t[0]) & (t[last] + offsets[-1] <= felt_t[-1])
    first = first[covered & (turns[first, 3] == turns[last, 3])]
    if len(first) < _FEWEST_INDEPENDENT * lag / 2:
        return Agreement()
    seen, shifted = _changes(t, t, turns, np.zeros(1), first, lag)[0], _changes(t, felt_t, felt, offsets, first, lag)
    best, sigma = _best_offset(offsets, seen, shifted, lag)
    if _shows_flight(seen, shifted[best]):
        # A take-off would otherwise outweigh all that follows it in the window.
        turning = (seen**2).sum(axis=1) < _MOST_GAIN**2 * (shifted**2).sum(axis=2).max(axis=0)
        best, sigma = _best_offset(offsets, seen[turning], shifted[:, turning], lag)
        if _shows_flight(seen[turning], shifted[best, turning]):
            sigma = 0.0
    return Agreement(np.array([offsets[best], sigma]) if sigma else np.zeros(2), seen, shifted[best])


def _shows_flight(seen: Array, felt: Array) -> bool:
    """Whether the images show much more rotation than the gyro, so that translation dominates them.

    That happens near the ground. Acceleration follows the tilt, so it fits the gyro well at a false offset.
    """
    return bool((seen**2).sum() >= _MOST_GAIN**2 * (felt**2).sum())


@kernel
def _changes(t: Floats1, turns_t: Floats1, turns: Floats2, offsets: Floats1, first: Integers, lag: int) -> Array:
    """For each time offset, return the change in rotation between two consecutive windows of `lag` frames."""
    changes, summed = np.empty((len(offsets), len(first), 3)), np.empty((len(t), 3))
    at = np.zeros(len(t), np.int64)
    for o in range(len(offsets)):  # the offsets increase, so each search resumes from its last index
        for n in range(len(t)):
            k = max(at[n], at[max(n - 1, 0)])
            while k < len(turns_t) - 2 and turns_t[k + 1] < t[n] + offsets[o]:
                k += 1
            at[n], share = k, (t[n] + offsets[o] - turns_t[k]) / (turns_t[k + 1] - turns_t[k])
            for i in range(3):
                summed[n, i] = turns[k, i] + share * (turns[k + 1, i] - turns[k, i])
        for n in range(len(first)):
            a, b, c = first[n], first[n] + lag, first[n] + 2 * lag
            ratio = (t[c] - t[b]) / (t[b] - t[a])
            for i in range(3):
                changes[o, n, i] = summed[c, i] - summed[b, i] - (summed[b, i] - summed[a, i]) * ratio
    return changes


def _best_offset(offsets: Array, seen: Array, shifted: Array, lag: int) -> tuple[int, float]:
    """Return the index of the best offset, and its sigma, which is zero if the fit is inconclusive.

    The fit allows any linear map from the gyro to the camera, so wrong extrinsics or units do not affect it.
    """
    transposed, independent = shifted.transpose(0, 2, 1), len(seen) / (2 * lag)
    shared, squares = transposed @ seen, (seen**2).sum(axis=0)
    explained = (shared * np.linalg.solve(transposed @ shifted + 1e-12 * np.eye(3), shared)).sum(axis=1)
    unexplained = np.maximum(squares - explained, 0.0) / (squares + 1e-15) + 1e-4
    costs = max(independent - 3, 0.0) / 2 * np.log(unexplained).sum(axis=1)
    best = int(np.argmin(costs))
    # The likelihood is tempered, because the misfit is neither white nor Gaussian.
    weights = np.exp((costs[best] - costs) / 2)
    sigma = np.hypot(np.sqrt(weights @ (offsets - offsets[best]) ** 2 / weights.sum()), _LEAST_OFFSET_SIGMA)
    clear = unexplained[best].min() < 1 - _LEAST_EXPLAINED and sigma < 0.04 and 0 < best < len(offsets) - 1
    return best, float(sigma) if clear else 0.0
