"""Which clocks have stepped when stamps jump forward: the hypothesis with the largest posterior probability.

Lost data break the IMU's waveform, leave the camera on its frame grid, let the tracks move farther, and change no
latency. A step does the opposite. Each sign is scored against its own recent scatter, so an erratic one counts little.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.tables import pair_ids, typical_step
from pfslam_ros.estimation.inertial.integrator import LARGEST_READING, LONGEST_WAIT_NS

_GAPS_FOR_A_STEP = 30.0  # prior odds on a link that has lost nothing lately
_CAMERA_STEP = 1e-5  # prior probability for each frame
_DROPPED, _SLOW, _SHARED_OUTAGE = 0.05, 0.01, 0.3  # of a frame; the last while the IMU is lost
_STEPPED_ARRIVALS = 0.5, 0.02  # that a recorder's clock steps too: with both sensors', and with the IMU's alone
_TRACKS_LOST, _TRACK_SECONDS = 0.02, 0.5  # the probability for each frame; how long an outage they survive
_FINEST_SECONDS, _FINEST_FLOW, _PACE_ERROR = 1e-3, 0.1, 0.05  # the last two are relative
_ORDER, _LEAST_FITTED = 8, 60  # of the readings' autoregressive model; samples
_SURE = 1e3  # odds
_FEWEST_TRACKS, _FLOWS, _BLOCKS = 12, 8, 20
STILL_FLOW = 0.004  # radians


@dataclass(frozen=True)
class Jump:
    """The readings around a jump, oldest first. Times are in seconds, and hold no earlier step."""

    size: float
    of_imu: bool  # if not, only the camera's stamps have jumped
    recent_gaps: int
    sample_times: Array
    arrivals: Array  # of the samples; zero if unknown
    readings: Array
    new_samples: int  # the last ones, which follow the jump
    image_times: Array
    lags: Array  # of each image behind the newest sample, as it arrived
    points: Sequence[Array]  # of the last images
    new_images: int  # the last ones, which may follow the jump; zero if none can tell

    def stepped(self) -> tuple[bool, bool]:
        """Return whether the IMU's clock has stepped, and whether the camera's has."""
        odds = self._odds()
        return max(odds, key=odds.__getitem__)

    def is_surely_gap(self) -> bool:
        gap, *steps = self._odds().values()
        return gap > _SURE * sum(steps)

    @property
    def across(self) -> int:
        """The index, among the new images, of the one whose interval holds the jump."""
        return int(np.diff(self.image_times[-self.new_images - 1 :]).argmax())

    def _odds(self) -> dict[tuple[bool, bool], float]:
        odds = {(False, False): 1.0, (False, True): _CAMERA_STEP}
        if self.of_imu:
            gap = _GAPS_FOR_A_STEP * (1 + self.recent_gaps) / self._continuity()
            odds = {(False, False): gap, (True, True): 1.0, (True, False): 1.0}
        return {steps: value * self._likelihood(*steps) for steps, value in odds.items()}

    def _continuity(self) -> float:
        """Return the likelihood ratio of step to gap, from how well the readings before the jump predict the next."""
        readings = self.readings[: 1 - self.new_samples]
        if len(readings) < _LEAST_FITTED or not (np.abs(readings) < LARGEST_READING).all():
            return 1.0
        skipped = min(round(self.size / np.median(np.diff(self.sample_times)).clip(1e-6)), len(readings) // 2)
        ratio = 1.0
        for axis in (readings - readings.mean(axis=0)).T:
            pasts, nexts = sliding_window_view(axis[:-1], _ORDER), axis[_ORDER:]
            foreseen = pasts @ np.linalg.lstsq(pasts[:-1], nexts[:-1], rcond=None)[0]
            usual, across_gap = (np.std(nexts[k:-1] - foreseen[: -1 - k]) + 1e-9 for k in (0, skipped))
            miss = nexts[-1] - foreseen[-1]
            ratio *= float(_student(miss, usual) / _student(miss, max(across_gap, usual)))
        return min(max(ratio, 1 / _SURE), _SURE)  # the axes are not quite independent

    def _likelihood(self, imu: bool, camera: bool) -> float:
        likelihood = self._of_arrivals(imu, camera) if self.of_imu else 1.0
        if not self.new_images:
            return likelihood
        imu_step, camera_step = imu * self.size, camera * self.size
        sample_period = np.median(np.diff(self.sample_times))
        lag = _density(self.lags[-1] - imu_step + camera_step, self.lags[: -self.new_images], sample_period / 2)
        return likelihood * lag * self._of_grid(camera_step, self.of_imu and not imu) * self._of_flow(camera_step)

    def _of_arrivals(self, imu: bool, camera: bool) -> float:
        """A sample can be late but not early, so the least latency in a block of samples is steady."""
        count = self.new_samples
        blocks = min(len(self.sample_times) // count, _BLOCKS)
        times, arrivals = self.sample_times[-blocks * count :], self.arrivals[-blocks * count :]
        if blocks < 3 or arrivals[-count - 1] <= arrivals[0] or times[-count - 1] <= times[0]:
            return 1.0
        pace = (arrivals[-count - 1] - arrivals[0]) / (times[-count - 1] - times[0])  # a bag may play at any rate
        *usual, change = np.diff((arrivals / pace - times).reshape(blocks, count).min(axis=1))
        width = max(np.std(usual), _PACE_ERROR * self.size)
        steady, early = (_density(change + step, np.array(usual), width) for step in (0.0, self.size))
        unseen = _STEPPED_ARRIVALS[not camera] if imu else 1.0
        return unseen * steady + (1 - unseen) * early

    def _of_grid(self, step: float, outage: bool) -> float:
        """The new images span their usual time, or whole frames more, or any time if one was slow."""
        count, times = self.new_images, self.image_times
        intervals, span = np.diff(times[:-count]), times[-1] - times[-count - 1] - step
        period = max(np.median(intervals), _FINEST_SECONDS)
        jitter = _scatter(intervals)
        width = _FINEST_SECONDS + jitter + _scatter(np.diff(self.sample_times))
        excess = span - count * period
        frames = max(round(excess / period), 1)
        lost = _SHARED_OUTAGE if outage and abs(excess - self.size) < 1.5 * period else _DROPPED / frames**2
        on_grid = _student(excess - frames * period, min(width + jitter * frames / 4, period / 3))
        usual = _density(excess, intervals - period, width)
        return float(usual + lost * on_grid + _SLOW / max(period, abs(excess)))

    def _of_flow(self, step: float) -> float:
        """Flow grows with a power of the time: 1 in steady flight, and 0 if it is noise or shaking."""
        end = self.across - self.new_images + 1 or None
        *points, now = self.points[:end][-_FLOWS - 2 :]
        *intervals, interval = np.diff(self.image_times[:end][-len(points) - 1 :])
        flows = np.array([flow_between(*pair) for pair in pairwise(points)])
        if len(points) < 3 or min(intervals) <= 0:
            return 1.0
        if not np.isfinite(flows[-2:].sum() + (double := flow_between(points[-3], points[-1]))):
            return 1.0
        seconds = max(interval - step, _FINEST_SECONDS)
        if not np.isfinite(flow := flow_between(points[-1], now)):
            return min(_TRACKS_LOST + max(seconds - intervals[-1], 0) / _TRACK_SECONDS, 1.0)
        if flow < STILL_FLOW and seconds > LONGEST_WAIT_NS * 1e-9:
            return 0.0  # at rest a step does no harm, whereas so long a gap would stop the stream
        power = np.clip(np.log2(2 * double / flows[-2:].sum()), 0, 1)
        changes = np.diff(np.log(flows / np.power(intervals, power))[np.isfinite(flows)])
        stretch = seconds / intervals[-1]
        width = np.hypot(_FINEST_FLOW, np.linalg.norm(changes) / np.sqrt(max(len(changes), 1)))
        return float(_student(np.log(flow / flows[-1] / stretch**power), width * max(stretch, 1) ** (power / 2)))


def flow_between(before: Array, now: Array) -> float:
    """Return the median angle by which the tracks have moved, or infinity if too few are in both frames."""
    last, this = pair_ids(before, now)
    if len(last) < max(_FEWEST_TRACKS, len(before) / 2):
        return np.inf
    return max(typical_step(before["ray"], now["ray"], last, this), 1e-6)


def _density(value: float, earlier: Array, least_width: float) -> float:
    """A kernel density estimate from the earlier values."""
    return float(_student(value - earlier, max(least_width, _scatter(earlier), _FINEST_SECONDS)).mean())


def _student(error: Array | float, width: float) -> Array:
    """Student's t with three degrees of freedom. Its tails keep one freak from outvoting the other signs."""
    return 0.37 / width / (1 + np.square(error / width) / 3) ** 2


def _scatter(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))))
