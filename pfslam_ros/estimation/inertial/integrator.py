"""Keeps recent samples and cuts them into preintegrated motion at image times."""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2, Integers
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.rotations import exp, from_quaternion
from pfslam_ros.core.samples import ImuNoise, MotionSample, WheelSample
from pfslam_ros.estimation.inertial.preintegration import Preintegrated, preintegrate
from pfslam_ros.estimation.inertial.vibration import steadied
from pfslam_ros.estimation.inertial.wheels import WHEEL_NOISE_DENSITY, integrate_wheels

# Consecutive pieces of the motion from one image to the next.
Motion = tuple[Preintegrated, ...]

# The bias correction is of first order, so it needs short pieces.
_LONGEST_PIECE_NS = 125_000_000
# With no image for this long, motion is sent anyway: the filter coasts and the buffer stays small.
LONGEST_WAIT_NS = 2_000_000_000
_MOST_WAITING_CUTS = 200
# This many samples in a row from well before the newest mean that a recording has started again.
_SAMPLES_TO_REWIND = 10
_GAP_NS, LEAP_NS = 45_000_000, 150_000_000
LARGEST_READING = 1e4
# How fast gyro (rad/s²) and accelerometer (m/s³) readings may wander inside a gap.
_WANDER = np.repeat([1.0, 4.0], 3)


class ImuIntegrator:
    def __init__(self, noise: ImuNoise, noise_scale: float) -> None:
        densities = [noise.gyroscope_noise_density, noise.accelerometer_noise_density]
        self._density = noise_scale * np.repeat(densities, 3)
        self._wheel_density = noise_scale * WHEEL_NOISE_DENSITY
        self._bias_walk = np.repeat([noise.gyroscope_random_walk, noise.accelerometer_random_walk], 3)
        self._stamps_ns: list[int] = []
        self._kept: list[MotionSample] = []
        self._readings = bytearray()  # of the kept samples; NumPy views this faster than it stacks their arrays
        self._waiting_cuts_ns: deque[int] = deque(maxlen=_MOST_WAITING_CUTS)
        self._last_cut_ns = 0
        self._far_behind = 0
        self._leap: MotionSample | None = None
        self.least_density = np.zeros(6)  # as measured in flight
        self._forces = np.zeros((2, 3))
        self.just_accepted: list[MotionSample] = []
        self.samples = 0
        self.dropped = 0
        self.gaps = 0

    def add_sample(self, sample: MotionSample) -> list[Motion]:
        """Return the motions that this sample completes. A forward jump counts once the next sample confirms it."""
        self.just_accepted = []
        if not math.hypot(*sample.reading.tolist()) < LARGEST_READING:
            self.dropped += 1
            return []
        leap, self._leap, motions = self._leap, None, []
        if leap and 0 < sample.stamp_ns - leap.stamp_ns < LONGEST_WAIT_NS:
            motions = self._accept(leap)
        elif leap:
            self.dropped += 1
        if self._stamps_ns and sample.stamp_ns - self._stamps_ns[-1] > LEAP_NS:
            self._leap = sample
            return motions
        return motions + self._accept(sample)

    def _accept(self, sample: MotionSample) -> list[Motion]:
        behind_ns = self._stamps_ns[-1] - sample.stamp_ns if self._stamps_ns else -1
        self._far_behind = self._far_behind + 1 if behind_ns > LONGEST_WAIT_NS else 0
        rewound = self._far_behind >= _SAMPLES_TO_REWIND
        if behind_ns >= 0 and not rewound:
            self.dropped += 1
            return []
        if rewound:
            self._stamps_ns.clear()
            self._waiting_cuts_ns.clear()
        if not self._stamps_ns or sample.stamp_ns - self._stamps_ns[-1] > LONGEST_WAIT_NS:
            # The gap is too long to integrate across. The navigator detects it, and bridges it or restarts the filter.
            self.gaps += bool(self._stamps_ns)
            self._stamps_ns, self._kept, self._readings, self._last_cut_ns = [], [], bytearray(), sample.stamp_ns
        elif sample.stamp_ns - self._stamps_ns[-1] > _GAP_NS and not isinstance(sample, WheelSample):
            self.gaps += 1
        reading = sample.reading
        if not isinstance(sample, WheelSample):
            seconds = (sample.stamp_ns - self._stamps_ns[-1]) * 1e-9 if self._stamps_ns else math.inf
            reading = steadied(reading, self._forces, self.least_density, seconds)
        self._stamps_ns.append(sample.stamp_ns)
        self._kept.append(sample)
        self._readings += reading.tobytes()
        self.samples += 1
        self.just_accepted.append(sample)
        motions = self._cut_where_possible() if self._waiting_cuts_ns else []
        if sample.stamp_ns - self._last_cut_ns > LONGEST_WAIT_NS:
            motions.append(self._cut(self._last_cut_ns + _LONGEST_PIECE_NS))
        return motions

    def add_image_stamp(self, stamp_ns: int) -> list[Motion]:
        """Ask for a cut. Its motion is returned here, or by `add_sample` once the IMU has passed that time."""
        while self._waiting_cuts_ns and self._waiting_cuts_ns[-1] > stamp_ns:
            self._waiting_cuts_ns.pop()  # a stamp from the future must not hold up those after it
        self._waiting_cuts_ns.append(stamp_ns)
        return self._cut_where_possible()

    @property
    def newest_ns(self) -> int:
        return self._stamps_ns[-1] if self._stamps_ns else 0

    def since_last_cut(self) -> Motion:
        """The motion from the last cut to the newest sample."""
        return self._integrate(self._last_cut_ns, self._stamps_ns[-1]) if self._stamps_ns else ()

    def counts(self) -> dict[str, int]:
        return {"imu_samples": self.samples, "imu_dropped": self.dropped, "imu_gaps": self.gaps}

    def _cut_where_possible(self) -> list[Motion]:
        motions = []
        while self._waiting_cuts_ns and self._stamps_ns and self._waiting_cuts_ns[0] <= self._stamps_ns[-1]:
            stamp_ns = self._waiting_cuts_ns.popleft()
            if stamp_ns > self._last_cut_ns:
                motions.append(self._cut(stamp_ns))
        return motions

    def _cut(self, stamp_ns: int) -> Motion:
        motion = self._integrate(self._last_cut_ns, stamp_ns)
        used = bisect_right(self._stamps_ns, stamp_ns) - 1
        del self._readings[: used * self._kept[0].reading.nbytes], self._stamps_ns[:used], self._kept[:used]
        self._last_cut_ns = stamp_ns
        return motion

    def _integrate(self, start_ns: int, end_ns: int) -> Motion:
        if end_ns <= start_ns:
            return ()
        if end_ns - start_ns <= _LONGEST_PIECE_NS:
            return (self._piece(start_ns, end_ns),)
        count = -((start_ns - end_ns) // _LONGEST_PIECE_NS)
        edges = [start_ns + (end_ns - start_ns) * k // count for k in range(count + 1)]
        return tuple(self._piece(start, end) for start, end in pairwise(edges))

    def _piece(self, start_ns: int, end_ns: int) -> Preintegrated:
        around = slice(bisect_right(self._stamps_ns, start_ns) - 1, bisect_left(self._stamps_ns, end_ns) + 1)
        stamps_ns = np.array(self._stamps_ns[around])
        readings = np.frombuffer(bytes(self._readings)).reshape(len(self._kept), -1)[around]
        stamps_ns, readings, density = _trimmed(
            stamps_ns, readings, start_ns, end_ns, self._density, self.least_density
        )
        newest = self._kept[around.stop - 1]
        if isinstance(newest, WheelSample):
            return integrate_wheels(stamps_ns, readings, self._wheel_density)
        piece = preintegrate(stamps_ns, readings, density, self._bias_walk)
        if newest.orientation is None:
            return piece
        back_to_the_cut = exp(newest.gyro * (end_ns - newest.stamp_ns) * 1e-9)
        return replace(piece, end_orientation=from_quaternion(newest.orientation) @ back_to_the_cut)


@kernel
def _trimmed(
    stamps_ns: Integers, readings: Floats2, start_ns: int, end_ns: int, stated: Floats1, measured: Floats1
) -> tuple[Array, Array, Array]:
    """Return the stamps and readings, with both ends interpolated to the piece's, and each step's noise density."""
    cut_ns, cut, densities = stamps_ns.copy(), readings.copy(), np.empty((len(stamps_ns) - 1, 6))
    cut_ns[0], cut_ns[-1] = start_ns, end_ns
    for end, inner in ((0, 1), (-1, -2)):
        share = (cut_ns[end] - stamps_ns[end]) / (stamps_ns[inner] - stamps_ns[end])
        for k in range(readings.shape[1]):
            cut[end, k] += share * (readings[inner, k] - readings[end, k])
    for n in range(len(densities)):
        spacing_ns = stamps_ns[n + 1] - stamps_ns[n]
        unseen = (spacing_ns * 1e-9) ** 3 if spacing_ns > _GAP_NS else 0.0
        for k in range(6):
            densities[n, k] = np.sqrt(max(stated[k], measured[k]) ** 2 + _WANDER[k] ** 2 * unseen)
    return cut_ns, cut, densities
