"""One pass through a recording, with the feature and IMU stages but no filter."""

from collections import Counter

import numpy as np

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.images import BadImageError, EncodedImage
from pfslam_ros.core.samples import ImuSample, WheelSample
from pfslam_ros.core.settings import Settings, make_settings
from pfslam_ros.estimation.features.stage import FeatureStage
from pfslam_ros.estimation.inertial.camera_clock import LARGEST_OFFSET
from pfslam_ros.estimation.inertial.input_correction import corrected_extrinsics
from pfslam_ros.estimation.inertial.stage import InertialStage
from pfslam_ros.estimation.inertial.turning import Agreement
from pfslam_ros.estimation.monitoring.extrinsics import extrinsics_findings, missing_extrinsics
from pfslam_ros.estimation.monitoring.imu import unit_findings, vibration_findings
from pfslam_ros.estimation.monitoring.in_flight import ImageWatch, clock_findings
from pfslam_ros.io.pictures import read_mask
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.tools.checks import timing
from pfslam_ros.tools.checks.report import Report

_TRACKED_NS = 60_000_000_000  # the stamps are checked to the end, the images only this far
_ROUND_NS = 4_000_000_000
_SEARCHES = LARGEST_OFFSET, 1.5, 5.0  # seconds of time offset


class Survey:
    def __init__(self, recording: Recording, settings: Settings) -> None:
        self._recording, self._settings = recording, settings
        tracking = {name: getattr(settings, name) for name in ("mask", "frame_rate")}
        self._features = FeatureStage(recording.camera, make_settings(tracking), read_mask(settings))
        self._inertial, self._images = InertialStage(recording.imu_noise, settings), ImageWatch(None)
        self._image_ns: list[int] = []
        self._imu_ns: list[int] = []
        self._agreements: list[Agreement] = []
        self._units: list[list[Finding]] = []
        self._damaged = self._invalid_samples = 0

    def run(self, start: float, report: Report) -> None:
        first_ns, rounds = None, 0
        for arrival_ns, reading in self._recording.arrivals(start):
            is_image = isinstance(reading, EncodedImage)
            if is_image or isinstance(reading, ImuSample | WheelSample):
                (self._image_ns if is_image else self._imu_ns).append(reading.stamp_ns)
            self._invalid_samples += isinstance(reading, ImuSample) and not np.isfinite(reading.reading).all()
            first_ns = arrival_ns if first_ns is None else first_ns
            if arrival_ns - first_ns > _TRACKED_NS:
                continue
            if isinstance(reading, EncodedImage):
                self._track(reading)
            else:
                self._inertial.add_sample(reading)
            if (arrival_ns - first_ns) // _ROUND_NS > rounds:
                rounds += 1
                self._take_stock(with_turning=rounds % 5 == 0)
        self._take_stock(with_turning=rounds % 5 > 0 or not self._agreements)
        if not self._image_ns or not self._imu_ns:
            raise PfslamError(f"{self._recording.path} has no images or no IMU samples after second {start:g}")
        self._conclude(report)

    def _track(self, image: EncodedImage) -> None:
        if not self._features.wants(image.stamp_ns):
            return
        try:
            grey = image.grey()
        except BadImageError:
            self._damaged += 1
            return
        frame = self._features.track(image.stamp_ns, grey)
        self._images.add(grey, frame)
        self._inertial.add_image(frame.stamp_ns, frame.points)

    def _take_stock(self, with_turning: bool) -> None:
        self._units.append(unit_findings(self._inertial.recent_readings()))
        if with_turning:
            tries = [self._inertial.compare_turning(reach) for reach in _SEARCHES]
            self._agreements.append(next((one for one in tries if one.found_offset[1]), tries[0]))

    def _conclude(self, report: Report) -> None:
        recording, stage = self._recording, self._inertial
        image_ns, imu_ns = np.array(self._image_ns), np.array(self._imu_ns)
        offsets = [one.found_offset[0] for one in self._agreements if one.found_offset[1]]
        offset = round(float(np.median(offsets)), 3) + 0.0 if offsets else None
        report.measured = {
            "duration_s": float(imu_ns[-1] - imu_ns[0]) * 1e-9,
            "image_rate_hz": timing.rate_of(image_ns),
            "imu_rate_hz": timing.rate_of(imu_ns),
            "time_offset_s": offset,
            "vibration_m_s2": float(stage.worst_vibration.sigmas[3]),
        }
        findings = report.findings
        findings += timing.stream_findings(recording.images.topic, image_ns, is_imu=False)
        findings += [] if recording.wheels else timing.stream_findings(recording.imu.topic, imu_ns, is_imu=True)
        findings += clock_findings(stage) or timing.overlap_findings(image_ns + stage.clock.gap_ns, imu_ns)
        findings += timing.offset_findings(offset, self._settings.time_offset, stage.clock.jitter)
        kinds = Counter(finding.kind for found in self._units for finding in found)
        findings += {
            one.kind: one for found in self._units for one in found if 2 * kinds[one.kind] >= len(self._units)
        }.values()
        findings += vibration_findings(stage.worst_vibration) + self._images.findings() + self._extrinsics_findings()
        if invalid := self._invalid_samples:
            text = f"{recording.imu.topic} has {invalid} invalid sample(s), which are dropped."
            findings.append(Finding("imu", text, "Check the IMU and its driver.", 2 * invalid > len(imu_ns)))
        if self._damaged:
            findings.append(
                Finding("images", f"{self._damaged} image(s) cannot be decoded.", "", not self._features.frames)
            )
        if self._features.frozen > 0.1 * self._features.frames:
            findings.append(
                Finding("images", f"{self._features.frozen} image(s) repeat the one before.", "Check the driver.")
            )
        if stage.counts().get("images_without_gimbal", 0) > self._features.frames / 2:
            text = (
                "The gimbal's angles cannot be used: they are seldom there, or the IMU's messages have no orientation."
            )
            findings.append(Finding("gimbal", text, "Check gimbal_topic and imu_topic.", fatal=True))

    def _extrinsics_findings(self) -> list[Finding]:
        seen, felt = (np.vstack([getattr(one, side) for one in self._agreements]) for side in ("seen", "felt"))
        if not self._recording.origins["mounting"] and not self._inertial.has_gimbal:
            return missing_extrinsics(seen, felt)
        T_imu_cam = corrected_extrinsics(self._recording.T_imu_cam, self._settings)
        return extrinsics_findings(seen, felt, T_imu_cam, self._inertial.has_gimbal)
