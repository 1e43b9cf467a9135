"""A part of a recording whose images are tracked once, so that the filter can run on it repeatedly."""

from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from pfslam_ros.core.finding import Finding
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.images import BadImageError, EncodedImage
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.features.stage import FeatureStage
from pfslam_ros.estimation.inertial.camera_clock import LARGEST_OFFSET
from pfslam_ros.estimation.inertial.stage import InertialStage
from pfslam_ros.estimation.monitoring.in_flight import ImageWatch
from pfslam_ros.io.pictures import read_mask
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.tools.progress import progress_bar

_SEARCHES = LARGEST_OFFSET, 1.5, 5.0  # search ranges for the time offset, in seconds


class Stretch:
    def __init__(
        self, recording: Recording, settings: Settings, begin: float, seconds: float, progress: bool = False
    ) -> None:
        self.recording, self.begin, self._seconds = recording, begin, seconds
        self._settings, self._progress = settings, progress
        self._features, self._images = FeatureStage(recording.camera, settings, read_mask(settings)), ImageWatch(None)
        self.inertial = InertialStage(recording.imu_noise, settings)
        self.arrivals: list[tuple[int, Any]] = []
        self._damaged, self.seconds, self.is_the_end = 0, 0.0, True
        self._read()
        tries = [self.inertial.compare_turning(reach) for reach in _SEARCHES]
        self.agreement = next((one for one in tries if one.found_offset[1]), tries[0])
        self.time_offset = (
            round(float(self.agreement.found_offset[0]), 3) + 0.0 if self.agreement.found_offset[1] else None
        )

    def seen_by(self, camera: Camera) -> "Stretch":
        return Stretch(
            replace(self.recording, camera=camera), self._settings, self.begin, self._seconds, self._progress
        )

    def frames(self) -> list[FeatureFrame]:
        return [one for _, one in self.arrivals if isinstance(one, FeatureFrame)]

    def samples(self) -> list[ImuSample]:
        return [one for _, one in self.arrivals if isinstance(one, ImuSample) and np.isfinite(one.reading).all()]

    def image_findings(self) -> list[Finding]:
        findings, tracked, frozen = self._images.findings(), self._features.frames, self._features.frozen
        if self._damaged:
            findings.append(Finding("images", f"{self._damaged} image(s) cannot be decoded.", "", not tracked))
        if frozen > 0.1 * tracked and not self.inertial.vibration.still:
            findings.append(Finding("images", f"{frozen} image(s) repeat the one before.", "Check the driver."))
        if self.inertial.counts().get("images_without_gimbal", 0) > tracked / 2:
            text = (
                "The gimbal's angles cannot be used: they are seldom there, or the IMU's messages have no orientation."
            )
            findings.append(Finding("gimbal", text, "Check gimbal_topic and imu_topic.", fatal=True))
        return findings

    def _read(self) -> None:
        first_ns = None
        with seconds_bar("tracking", self._seconds, self._progress) as bar:
            for arrival_ns, reading in self.recording.arrivals(self.begin):
                first_ns = arrival_ns if first_ns is None else first_ns
                if (seconds := (arrival_ns - first_ns) * 1e-9) > self._seconds:
                    self.is_the_end = False
                    break
                self.seconds = max(self.seconds, seconds)
                if not isinstance(reading, EncodedImage):
                    self.inertial.add_sample(reading)
                    self.arrivals.append((arrival_ns, reading))
                elif frame := self._track(reading):
                    self.arrivals.append((arrival_ns, frame))
                    bar.update(self.seconds - bar.n)

    def _track(self, image: EncodedImage) -> FeatureFrame | None:
        if not self._features.wants(image.stamp_ns):
            return None
        try:
            grey = image.grey()
        except BadImageError:
            self._damaged += 1
            return None
        frame = self._features.track(image.stamp_ns, grey)
        self._images.add(grey, frame)
        self.inertial.add_image(frame.stamp_ns, frame.points)
        return frame


def seconds_bar(doing: str, seconds: float, shown: bool) -> tqdm:
    form = "{l_bar}{bar}| {n:.0f}/{total:.0f} s"
    return progress_bar(shown, desc=doing, total=np.ceil(seconds) + 1, leave=False, bar_format=form)
