"""Removes steps of the sensors' clocks from their stamps.

NTP steps a computer's clock, and MAVROS steps the IMU's stamps to match the autopilot's. A forward step looks like a
gap in the data; `clock_jump.py` tells them apart.
"""

from collections import deque
from dataclasses import dataclass, replace
from itertools import count, pairwise
from statistics import median_low

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.samples import GimbalSample, HeightSample, MotionSample, RangeSample, Sample
from pfslam_ros.estimation.inertial.clock_jump import STILL_FLOW, Jump, flow_between
from pfslam_ros.estimation.inertial.integrator import LEAP_NS, LONGEST_WAIT_NS

# A jump back to within this of the first stamp may be a replayed recording. Any other backward jump is a clock step.
BEGINNING_NS = 2_000_000_000
_SAME_BEGINNING_NS = 100_000_000
_LEAST_STEP_NS, _LEAST_STEP_BACK_NS = 25_000_000, 30_000_000
_LARGE_NS = 500_000_000  # more than an image's latency changes by
_LONGEST_HOLD_NS, _MOST_HELD_IMAGES = 600_000_000, 30
_WITNESSES = 3  # the stamps needed to tell a jump from a single outlier
_QUEUED_IMAGES = 6  # the most that the feature node may be behind
_GAP_MEMORY_NS, _USUAL_GAPS = 10_000_000_000, 2  # with that many in that time, the next short one is expected


@dataclass(frozen=True)
class Image:
    stamp_ns: int  # as the camera gave it
    points: Array
    steady_ns: int = 0


@dataclass(frozen=True)
class ClockStep:
    steady_ns: int  # when the step occurred
    size_ns: int
    of_imu: bool  # if not, only the camera's clock stepped


class _Stamps:
    """One sensor's stamps: the last one passed on, and those held back since."""

    def __init__(self) -> None:
        self.last_ns = self.shift_ns = 0
        self.held: list[int] = []
        self.intervals: deque[int] = deque(maxlen=15)

    @property
    def period_ns(self) -> int:
        return median_low(self.intervals) if self.intervals else 0

    @property
    def newest_ns(self) -> int:
        return self.held[-1] if self.held else self.last_ns

    def follow(self, stamp_ns: int) -> None:
        if self.last_ns and stamp_ns > self.last_ns:
            self.intervals.append(stamp_ns - self.last_ns)
        self.last_ns = stamp_ns

    def excesses(self) -> list[int]:
        """Return each held stamp's interval from the one before, minus the period."""
        period_ns = self.period_ns
        return [later - earlier - period_ns for earlier, later in pairwise([self.last_ns, *self.held])]

    def undoes_last(self, stamp_ns: int) -> bool:
        """Whether the first stamp after the last one passed shows that one to have been late."""
        excess_ns = (self.held[0] if self.held else stamp_ns) - self.last_ns - self.period_ns
        return bool(self.intervals) and excess_ns / 3 < excess_ns + self.intervals[-1] - self.period_ns

    def jump_ns(self) -> int:
        """Return the largest excess, or zero if the other stamps cancel it."""
        excesses = self.excesses()
        largest = max(excesses, key=abs, default=0)
        return round(largest, -3) if abs(sum(excesses) - largest) < abs(largest) / 3 else 0


class SteadyClock:
    """Passes readings on in steady time, which is the IMU's clock without its steps.

    After a jump in the stamps, readings are held until it is classified as a step, a gap, a replay or an outlier.
    """

    def __init__(self) -> None:
        self.steps: deque[ClockStep] = deque(maxlen=100)
        self._imu, self._camera = _Stamps(), _Stamps()
        self._held: list[Sample | Image] = []
        self._recent_samples: deque[MotionSample] = deque(maxlen=1000)
        self._held_arrivals_ns: list[int] = []
        self._sample_times: deque[tuple[int, int]] = deque(maxlen=400)  # steady time and arrival
        self._image_times: deque[tuple[int, int]] = deque(maxlen=200)  # steady time and lag
        self._recent_points: deque[Array] = deque(maxlen=10)
        self._gaps_ns: deque[int] = deque(maxlen=100)  # when they ended
        self._first_ns = self._lag_ns = 0
        self._untaken_ns = 0  # the part of the IMU's steps that the images' stamps have not shown yet

    def step_at(self, steady_ns: int) -> int:
        """Return the IMU's clock minus steady time, at that time."""
        return self._imu.shift_ns - sum(one.size_ns for one in self.steps if one.of_imu and one.steady_ns >= steady_ns)

    def add_sample(self, sample: Sample, arrival_ns: int = 0) -> list[Sample | Image]:
        """Return the readings now released. `arrival_ns` is on a clock that does not step with the sensors', or 0."""
        if isinstance(sample, (HeightSample, RangeSample)):  # these are timed by their arrival
            return [sample]
        if isinstance(sample, GimbalSample):
            return [] if self._held else [self._shifted(sample)]
        if not self._held and not self._may_be_step(sample, arrival_ns):
            return [self._pass_sample(sample, arrival_ns)]
        self._imu.held.append(sample.stamp_ns)
        self._held_arrivals_ns.append(arrival_ns)
        self._held.append(sample)
        return self._decide()

    def add_image(self, image: Image) -> list[Sample | Image]:
        stamp_ns = image.stamp_ns
        odd = self._is_early(stamp_ns) or (self._is_irregular(stamp_ns) and self._is_out_of_step(stamp_ns))
        if not self._held and (not odd or self._takes_step(stamp_ns)):
            return [self._pass_image(image)]
        self._camera.held.append(stamp_ns)
        self._held.append(image)
        return self._decide()

    def _may_be_step(self, sample: MotionSample, arrival_ns: int) -> bool:
        imu, interval_ns = self._imu, sample.stamp_ns - self._imu.last_ns
        if not imu.intervals or -_LEAST_STEP_BACK_NS < interval_ns <= _LEAST_STEP_NS:
            return False
        if not 0 < interval_ns <= LEAP_NS:
            return abs(interval_ns) >= 3 * imu.period_ns and not self._is_repeated(sample)
        if (excess_ns := interval_ns - imu.period_ns) <= _LEAST_STEP_NS:
            return False
        early = (
            arrival_ns and self._sample_times and arrival_ns - self._sample_times[-1][1] < interval_ns - excess_ns / 2
        )
        return bool(early) or self._recent_gaps() < _USUAL_GAPS

    def _recent_gaps(self) -> int:
        return sum(self._imu.last_ns - self._imu.shift_ns - ns < _GAP_MEMORY_NS for ns in self._gaps_ns)

    def _decide(self) -> list[Sample | Image]:
        imu, camera = self._imu, self._camera
        waited_ns = len(imu.held) * imu.period_ns
        overdue = waited_ns > max(_LONGEST_HOLD_NS, _WITNESSES * camera.period_ns)
        if len(imu.held) < _WITNESSES:
            return self._release() if len(camera.held) > _MOST_HELD_IMAGES else []  # the IMU is silent
        if (jump_ns := imu.jump_ns()) < -_LEAST_STEP_BACK_NS:
            return self._decide_on_step_back(jump_ns, overdue)
        if jump_ns > _LEAST_STEP_NS and (passed := self._decide_on_jump(jump_ns, True, overdue)) is not None:
            return passed
        if camera.held and self._is_out_of_step(camera.newest_ns):
            ready = len(camera.held) >= _WITNESSES or overdue
            return self._release(camera_step_ns=self._camera_step_ns()) if ready else []
        if jump_ns <= _LEAST_STEP_NS < camera.jump_ns():
            passed = self._decide_on_jump(camera.jump_ns(), False, overdue)
            return self._release() if passed is None else passed
        return self._release()

    def _is_early(self, image_ns: int) -> bool:
        """Whether the stamp has jumped forward, and the image has come too soon for that time to have passed."""
        camera = self._camera
        excess_ns = image_ns - camera.last_ns - camera.period_ns
        settled = len(camera.intervals) == camera.intervals.maxlen
        return settled and excess_ns > _LEAST_STEP_NS and self._extra_lag_ns(image_ns) < -excess_ns / 2

    def _is_irregular(self, image_ns: int) -> bool:
        camera = self._camera
        return bool(camera.intervals) and not 0 <= image_ns - camera.last_ns <= max(_LARGE_NS, 3 * camera.period_ns)

    def _is_out_of_step(self, image_ns: int) -> bool:
        """Whether no latency can explain that stamp."""
        latest_ns = max(2 * _LARGE_NS, _QUEUED_IMAGES * self._camera.period_ns)
        went_back = image_ns < self._camera.last_ns or self._camera.jump_ns() < -self._camera.period_ns
        went_back &= not self._camera.undoes_last(image_ns)
        return went_back or not -_LARGE_NS < self._extra_lag_ns(image_ns) < latest_ns

    def _camera_step_ns(self) -> int:
        """Return the step of the camera's clock alone, from its stamps or, if images are missing, from their lag."""
        camera = self._camera
        if len(camera.held) < _WITNESSES - 1 or len(self._imu.held) < _WITNESSES or self._takes_step(camera.newest_ns):
            return 0
        if not self._is_out_of_step(camera.newest_ns):
            return 0
        by_stamps_ns, by_arrival_ns = camera.jump_ns(), -self._extra_lag_ns(camera.newest_ns)
        return by_stamps_ns if abs(by_stamps_ns - by_arrival_ns) < _LARGE_NS / 2 else by_arrival_ns

    def _decide_on_step_back(self, jump_ns: int, overdue: bool) -> list[Sample | Image]:
        imu = self._imu
        if min(imu.held) - imu.shift_ns - self._first_ns > BEGINNING_NS:
            return self._release(imu_step_ns=jump_ns)
        if abs(min(imu.held) - self._first_ns) < _SAME_BEGINNING_NS:
            return self._begin_again()
        shared = [k for k, excess in enumerate(self._camera.excesses()) if abs(excess - jump_ns) < -jump_ns / 2]
        if shared and self._tracks_go_on(shared[0], -jump_ns):
            return self._release(imu_step_ns=jump_ns)
        return self._begin_again() if shared or overdue else []

    def _tracks_go_on(self, across: int, jump_ns: int) -> bool:
        """Whether the flow into the held image with index `across` fits one frame period rather than the jump."""
        points = self._points()[: len(self._recent_points) + across + 1]
        if len(points) < 3 or not self._camera.period_ns or not np.isfinite(usual := flow_between(*points[-3:-1])):
            return False
        return flow_between(*points[-2:]) < max(STILL_FLOW, usual * (1 + jump_ns / self._camera.period_ns / 2))

    def _decide_on_jump(self, size_ns: int, of_imu: bool, overdue: bool) -> list[Sample | Image] | None:
        """Return the readings that a step releases, an empty list while it is undecided, or None if there is none."""
        imu, camera = self._imu, self._camera
        before = int(np.argmax(imu.excesses())) if of_imu else 0
        began_ns = [imu.last_ns, *imu.held][before] - imu.shift_ns
        images = self._held_images()
        # An image can tell if it was both taken and delivered after the jump began.
        telling = sum(not of_imu or min(ns - imu.period_ns, ns + lag_ns) > began_ns for ns, lag_ns in images)
        telling *= len(self._image_times) >= _WITNESSES - 1
        patience_ns = _WITNESSES * camera.period_ns + min(max(self._lag_ns, 0), _LARGE_NS)
        waited_ns = imu.newest_ns - imu.shift_ns - began_ns - size_ns * of_imu
        silent = not self._image_times or began_ns - self._lag_ns - self._image_times[-1][0] > _LARGE_NS + patience_ns
        overdue = overdue or (size_ns < _LARGE_NS and (waited_ns > patience_ns or (silent and not images)))
        if len(imu.held) - before < _WITNESSES:
            return []
        if not telling and not overdue:
            first_look = len(imu.held) - before == _WITNESSES
            return None if first_look and self._jump(size_ns, of_imu, before, began_ns, []).is_surely_gap() else []
        jump = self._jump(size_ns, of_imu, before, began_ns, images if telling else [])
        imu_stepped, camera_stepped = jump.stepped()
        if not (imu_stepped or camera_stepped):
            return None
        if not telling:  # the first image to come will show whether it shares the step
            return self._release(imu_step_ns=size_ns)
        if size_ns < _LARGE_NS and not overdue and (jump.across == len(images) - 1 if camera_stepped else telling < 2):
            return []  # a single slow frame can look the same, but the next one undoes it
        return self._release(size_ns * imu_stepped, size_ns * camera_stepped, jump.across)

    def _jump(self, size_ns: int, of_imu: bool, before: int, began_ns: int, images: list[tuple[int, int]]) -> Jump:
        imu, held = self._imu, [one for one in self._held if isinstance(one, MotionSample)]
        arrived = zip([ns - imu.shift_ns for ns in imu.held], self._held_arrivals_ns, strict=True)
        samples, lags = (
            np.array([*self._sample_times, *arrived]),
            np.array([*self._image_times, *images]).reshape(-1, 2),
        )
        return Jump(
            size_ns * 1e-9,
            of_imu,
            self._recent_gaps(),
            (samples[:, 0] - began_ns) * 1e-9,
            (samples[:, 1] - samples[0, 1]) * 1e-9,
            np.array([one.reading for one in [*self._recent_samples, *held][-len(samples) :]]),
            len(held) - before,
            (lags[:, 0] - began_ns) * 1e-9,
            lags[:, 1] * 1e-9,
            self._points(),
            len(images),
        )

    def _held_images(self) -> list[tuple[int, int]]:
        """Return each one's steady time and its lag as it arrived."""
        newest_ns, images = self._imu.last_ns, []
        for one in self._held:
            if isinstance(one, Image):
                steady_ns = one.stamp_ns - self._camera.shift_ns
                images.append((steady_ns, newest_ns - self._imu.shift_ns - steady_ns))
            else:
                newest_ns = one.stamp_ns
        return images

    def _points(self) -> list[Array]:
        return [*self._recent_points, *(one.points for one in self._held if isinstance(one, Image))]

    def _release(self, imu_step_ns: int = 0, camera_step_ns: int = 0, across: int = -1) -> list[Sample | Image]:
        """If `across` is given, the camera's step is known to be that large, and to lie before that held image."""
        imu, camera, held, arrivals_ns = self._imu, self._camera, self._held, iter(self._held_arrivals_ns)
        newest, images, alone = (imu.newest_ns, camera.newest_ns), count(), not imu_step_ns
        imu.held, camera.held, self._held, self._held_arrivals_ns = [], [], [], []
        passed: list[Sample | Image] = []
        for one in held:
            if isinstance(one, Image):
                if camera_step_ns and (self._is_irregular(one.stamp_ns) if across < 0 else next(images) == across):
                    self._step(camera, camera_step_ns, alone)
                    camera_step_ns = 0
                passed.append(self._pass_image(one))
            elif not isinstance(one, GimbalSample | HeightSample | RangeSample):
                excess_ns = one.stamp_ns - imu.last_ns - imu.period_ns
                if abs(excess_ns - imu_step_ns) < abs(excess_ns):
                    self._step(imu, imu_step_ns)
                    self._untaken_ns += imu_step_ns if across < 0 else 0
                    imu_step_ns = 0
                passed.append(self._pass_sample(one, next(arrivals_ns)))
        imu.last_ns, camera.last_ns = newest  # rather than a stray stamp
        return passed

    def _begin_again(self) -> list[Sample | Image]:
        self._imu.shift_ns = self._camera.shift_ns = self._untaken_ns = 0
        self._first_ns = min(self._imu.held)
        for history in (self.steps, self._sample_times, self._image_times, self._recent_points, self._gaps_ns):
            history.clear()
        return self._release()

    def _step(self, stamps: _Stamps, size_ns: int, reported: bool = True) -> None:
        if reported:
            self.steps.append(ClockStep(self._imu.last_ns - self._imu.shift_ns, size_ns, stamps is self._imu))
        stamps.shift_ns, stamps.last_ns = stamps.shift_ns + size_ns, stamps.last_ns + size_ns

    def _pass_sample(self, sample: MotionSample, arrival_ns: int) -> Sample:
        imu, self._first_ns = self._imu, self._first_ns or sample.stamp_ns
        if (interval_ns := sample.stamp_ns - imu.last_ns) > 0:
            if interval_ns > _LEAST_STEP_NS and imu.intervals and interval_ns - imu.period_ns > _LEAST_STEP_NS:
                self._gaps_ns.append(sample.stamp_ns - imu.shift_ns)
            imu.follow(sample.stamp_ns)
            self._recent_samples.append(sample)
            self._sample_times.append((sample.stamp_ns - imu.shift_ns, arrival_ns))
        return self._shifted(sample)

    def _pass_image(self, image: Image) -> Image:
        camera = self._camera
        if self._takes_step(image.stamp_ns):
            self._step(camera, self._untaken_ns, reported=False)
            self._untaken_ns = 0
        steady_ns, lag_ns = image.stamp_ns - camera.shift_ns, self._lag_of(image.stamp_ns)
        if self._untaken_ns and steady_ns + self._lag_ns > self.steps[-1].steady_ns + _LARGE_NS:
            self._untaken_ns = 0  # the camera does not share it, so a later slow frame must not be taken for it
        if image.stamp_ns > camera.last_ns and self._imu.last_ns:
            self._image_times.append((steady_ns, lag_ns))
            self._recent_points.append(image.points)
        camera.follow(image.stamp_ns)
        if abs(extra_ns := lag_ns - self._lag_ns) < _LARGE_NS or len(camera.intervals) < _WITNESSES:
            self._lag_ns += extra_ns if len(camera.intervals) < _WITNESSES else extra_ns // 8
        return Image(image.stamp_ns, image.points, steady_ns)

    def _shifted(self, sample: MotionSample | GimbalSample) -> Sample:
        return replace(sample, stamp_ns=sample.stamp_ns - self._imu.shift_ns) if self._imu.shift_ns else sample

    def _takes_step(self, image_ns: int) -> bool:
        """Whether this is the first image whose stamp shows the IMU's clock step."""
        if not self._untaken_ns:
            return False
        large = abs(self._untaken_ns) > 2 * _LARGE_NS or image_ns - self._camera.last_ns > 2 * _LARGE_NS
        early_ns = -self._extra_lag_ns(image_ns) if large else image_ns - self._camera.last_ns - self._camera.period_ns
        return abs(early_ns - self._untaken_ns) < abs(early_ns)

    def _extra_lag_ns(self, image_ns: int) -> int:
        """How much farther than usual an image with that stamp lies behind the newest IMU sample."""
        return self._lag_of(image_ns) - self._lag_ns

    def _lag_of(self, image_ns: int) -> int:
        return self._imu.newest_ns - self._imu.shift_ns - (image_ns - self._camera.shift_ns)

    def _is_repeated(self, sample: MotionSample) -> bool:
        """Whether the sample is an exact duplicate. Bags that were split or merged may contain a stretch twice."""
        return 0 <= self._imu.last_ns - sample.stamp_ns < LONGEST_WAIT_NS and any(
            one.stamp_ns == sample.stamp_ns and np.array_equal(one.reading, sample.reading)
            for one in self._recent_samples
        )
