"""The IMU stage: motion from image to image, with what the gimbal and the height sensors say at each."""

from collections import deque
from dataclasses import replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.samples import GimbalSample, HeightSample, ImuNoise, ImuSample, RangeSample, Sample
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features.flow import flow_and_flutter
from pfslam_ros.estimation.inertial.camera_clock import LARGEST_OFFSET, CameraClock
from pfslam_ros.estimation.inertial.frame_metadata import FrameMetadata
from pfslam_ros.estimation.inertial.gimbal import Gimbal
from pfslam_ros.estimation.inertial.history import History
from pfslam_ros.estimation.inertial.input_correction import corrected_sample
from pfslam_ros.estimation.inertial.integrator import ImuIntegrator, Motion
from pfslam_ros.estimation.inertial.steady_clock import Image, SteadyClock
from pfslam_ros.estimation.inertial.turning import Agreement, ImageTurns
from pfslam_ros.estimation.inertial.vibration import WINDOW_NS, Vibration, measure_vibration

_GIMBAL_PATIENCE_NS, _GIMBAL_LEAD_NS = 300_000_000, 1_000_000_000
_MOST_WAITING = 200
_RATE_REACH_NS, _GIMBAL_RATE_REACH_NS = 20_000_000, 80_000_000
_RATE_SAMPLES, _SLOPE_SAMPLES = 3.5, 2.1  # on either side
_RECENT_NS, _VIBRATION_PERIOD_NS = 3_000_000_000, 90_000_000
_COMPARISON_PERIOD_NS, _LONGEST_COMPARED_HOLE_NS = 1_000_000_000, 400_000_000
_HEIGHT_REACH_NS = 150_000_000


class InertialStage:
    def __init__(self, noise: ImuNoise, settings: Settings) -> None:
        self.integrator = ImuIntegrator(noise, settings.imu_noise_scale)
        self._settings = settings
        self._live_tick = 0
        self.set_odometry_rate(settings.odometry_rate)
        self.steady_clock = SteadyClock()
        self.clock = CameraClock(settings.time_offset, settings.clock_gap)
        self.vibration, self.worst_vibration, self.agreement = Vibration(), Vibration(), Agreement()
        self.worst_density = np.zeros(6)
        self._used = {"gimbal_samples": 0, "height_samples": 0, "range_samples": 0, "images_without_gimbal": 0}
        self._forget()

    def add_sample(self, sample: Sample, arrival_ns: int = 0) -> list[Motion]:
        """Return the motions that this sample completes."""
        return self._add_all(self.steady_clock.add_sample(sample, arrival_ns))

    def add_image(self, stamp_ns: int, points: Array) -> list[Motion]:
        """Add an image. Its motion is returned here, or by `add_sample` once the other sensors have passed its time."""
        return self._add_all(self.steady_clock.add_image(Image(stamp_ns, points)))

    def set_odometry_rate(self, rate: float) -> None:
        self._live_period_ns = max(1, round(1e9 / rate))

    def live_motion(self) -> Motion:
        """Return the motion since the last one returned, up to the newest sample, at most at `odometry_rate`."""
        if (tick := self.integrator.newest_ns // self._live_period_ns) == self._live_tick:
            return ()
        motion = sum(self._cut, ()) + self.integrator.since_last_cut()
        self._live_tick = tick if motion else self._live_tick
        return self._with_clock_step(motion)

    def recent_readings(self) -> Array:
        return self._readings.since(self._newest_ns - _RECENT_NS)[1]

    def compare_turning(self, largest_offset: float = LARGEST_OFFSET) -> Agreement:
        return self._image_turns.compare(self._gimbal.turns if self.has_gimbal else self._gyro_turns, largest_offset)

    def counts(self) -> dict[str, int]:
        return self.integrator.counts() | {name: count for name, count in self._used.items() if count}

    @property
    def has_gimbal(self) -> bool:
        return self._gimbal.newest_ns > 0

    @property
    def _rate_reach_ns(self) -> int:
        return self._readings.reach_ns(_RATE_REACH_NS, _RATE_SAMPLES)

    def _add_all(self, readings: list[Sample | Image]) -> list[Motion]:
        motions = []
        for one in readings:
            if isinstance(one, Image):
                self._add_image(one)
            else:
                self._add_sample(one)
            if self._cut:
                motions += self._ready()
        return motions

    def _add_sample(self, sample: Sample) -> None:
        if isinstance(sample, ImuSample):
            self._cut += self.integrator.add_sample(corrected_sample(sample, self._settings))
            for accepted in self.integrator.just_accepted:
                if isinstance(accepted, ImuSample):
                    self._remember(accepted)
        elif isinstance(sample, GimbalSample):
            self._used["gimbal_samples"] += 1
            if sample.stamp_ns < self._newest_ns + _GIMBAL_LEAD_NS:
                self._gimbal.add(sample, self._gyro_turns)
        elif isinstance(sample, HeightSample | RangeSample):
            self._add_height(sample)
        else:
            self._cut += self.integrator.add_sample(sample)

    def _add_image(self, image: Image) -> None:
        if (on_imu_clock_ns := self.clock.on_imu_clock(image.steady_ns, self._newest_ns)) is None:
            return
        cut_ns = self.clock.cut_for(on_imu_clock_ns)
        last = self._image_turns.last_points
        flutter = 0.0 if last is None else flow_and_flutter(last, image.points)[1]
        self._image_turns.add(on_imu_clock_ns, image.points)
        self._images.append((cut_ns, image.stamp_ns, (cut_ns - on_imu_clock_ns) * 1e-9, flutter))
        self._cut += self.integrator.add_image_stamp(cut_ns)

    def _with_clock_step(self, motion: Motion) -> Motion:
        if not motion or not (step_ns := self.steady_clock.step_at(motion[-1].end_ns)):
            return motion
        return tuple(replace(piece, clock_step=step_ns * 1e-9) for piece in motion)

    def _forget(self) -> None:
        self._readings, self._gyro_turns, self._gimbal, self._image_turns = History(), History(), Gimbal(), ImageTurns()
        # Each image's cut, stamp, applied offset and flutter.
        self._images: deque[tuple[int, int, float, float]] = deque(maxlen=_MOST_WAITING)
        self._heights: deque[tuple[int, float]] = deque(maxlen=_MOST_WAITING)
        self._ranges: deque[tuple[int, RangeSample]] = deque(maxlen=_MOST_WAITING)
        self._cut: deque[Motion] = deque()
        self._turned = self._gyro = 0.0, 0.0, 0.0
        self._newest_ns = self._measured_ns = self._compared_ns = 0

    def _remember(self, sample: ImuSample) -> None:
        if sample.stamp_ns <= self._newest_ns:  # a recording plays again
            self._forget()
        if self._newest_ns and sample.stamp_ns - self._newest_ns > _LONGEST_COMPARED_HOLE_NS:
            self._image_turns = ImageTurns()  # rotation during the gap would otherwise look like an extrinsic error
        # In plain floats, since this runs for every sample.
        half_s = (sample.stamp_ns - self._newest_ns) * 0.5e-9 if self._newest_ns else 0.0
        (x, y, z), (last_x, last_y, last_z), (sum_x, sum_y, sum_z) = sample.gyro.tolist(), self._gyro, self._turned
        self._turned = (
            sum_x + (last_x + x) * half_s,
            sum_y + (last_y + y) * half_s,
            sum_z + (last_z + z) * half_s,
        )
        self._newest_ns, self._gyro = sample.stamp_ns, (x, y, z)
        self._gyro_turns.add(sample.stamp_ns, self._turned)
        self._readings.add(sample.stamp_ns, sample.reading)
        if sample.stamp_ns - self._measured_ns >= _VIBRATION_PERIOD_NS or not self.vibration.sigmas[3]:
            self._measured_ns = sample.stamp_ns
            smoothed_over = self._rate_reach_ns * 1e-9
            self.vibration = measure_vibration(*self._readings.since(sample.stamp_ns - WINDOW_NS), smoothed_over)
            self.integrator.least_density = self.vibration.density
            self.worst_density = np.maximum(self.worst_density, self.vibration.density)
            self.worst_vibration = max(self.worst_vibration, self.vibration, key=lambda vibration: vibration.sigmas[3])

    def _add_height(self, sample: HeightSample | RangeSample) -> None:
        """Heights and ranges are timed by their arrival, since some have no stamp."""
        if isinstance(sample, HeightSample) and np.isfinite(sample.metres):
            self._heights.append((self._newest_ns, sample.metres))
            self._used["height_samples"] += 1
        elif isinstance(sample, RangeSample) and 0 < sample.metres < np.inf:
            self._ranges.append((self._newest_ns, sample))
            self._used["range_samples"] += 1

    def _ready(self) -> list[Motion]:
        motions = []
        while self._cut:
            end_ns = self._cut[0][-1].end_ns
            if 0 < self._gimbal.newest_ns < end_ns > self._newest_ns - _GIMBAL_PATIENCE_NS:
                break
            if self._newest_ns and end_ns > self._newest_ns - 3 * self._rate_reach_ns // 4:
                break  # the angular rate at the image needs samples on both sides
            *pieces, last = self._cut.popleft()
            last = replace(last, metadata=self._metadata(end_ns, last.end_orientation))
            motions.append(self._with_clock_step((*pieces, last)))
        return motions

    def _metadata(self, cut_ns: int, R_world_imu: Array) -> FrameMetadata:
        images = (one[1:] for one in reversed(self._images) if one[0] == cut_ns)
        image_ns, offset, flutter = next(images, (0, self.clock.offset, 0.0))
        if not self._newest_ns:  # wheels
            return FrameMetadata(image_ns, offset)
        if image_ns and cut_ns - self._compared_ns >= _COMPARISON_PERIOD_NS:
            self._compared_ns = cut_ns
            self.agreement = self.compare_turning()
        # The rate is extrapolated over the shutter's readout, so it is smoothed more than the slope is.
        reading = self._readings.value_and_slope(cut_ns, self._rate_reach_ns)[0]
        slope = self._readings.value_and_slope(cut_ns, self._readings.reach_ns(_RATE_REACH_NS, _SLOPE_SAMPLES))[1]
        metadata = FrameMetadata(
            image_ns,
            offset,
            stamp_sigma=self.clock.jitter,
            found_offset=self.agreement.found_offset,
            camera_rate=reading[:3],
            angular_acceleration=slope[:3],
            barometer=self._barometer(cut_ns),
            range=self._range(cut_ns),
            imu_rate=self.vibration.rate,
            imu_still=self.vibration.still,
            tremor=self.vibration.tremor,
            flutter=flutter,
        )
        if not self.has_gimbal:
            return metadata
        if extrinsics := self._gimbal.at(cut_ns, R_world_imu):
            rate = extrinsics[0] @ self._gimbal.turns.slope(cut_ns, _GIMBAL_RATE_REACH_NS)
            return replace(metadata, R_imu_cam=extrinsics[0], gimbal_sigma=extrinsics[1], camera_rate=rate)
        self._used["images_without_gimbal"] += bool(image_ns)
        return replace(metadata, image_ns=0)  # the camera's attitude is unknown

    def _barometer(self, cut_ns: int) -> Array:
        heights = []
        while self._heights and self._heights[0][0] <= cut_ns:
            heights.append(self._heights.popleft())
        recent = [metres for stamp_ns, metres in heights if cut_ns - stamp_ns < _HEIGHT_REACH_NS]
        return np.array([np.mean(recent), len(recent)]) if recent else np.zeros(2)

    def _range(self, cut_ns: int) -> Array:
        found = np.zeros(4)
        while self._ranges and self._ranges[0][0] <= cut_ns:
            stamp_ns, sample = self._ranges.popleft()
            if cut_ns - stamp_ns < _HEIGHT_REACH_NS:
                found = np.r_[sample.metres, np.zeros(3) if sample.beam_imu is None else sample.beam_imu]
        return found
