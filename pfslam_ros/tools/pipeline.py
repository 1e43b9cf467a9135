"""The stages chained in one process, for recordings."""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.images import BadImageError, EncodedImage
from pfslam_ros.core.samples import Sample
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features.drawing import draw_tracks
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.features.stage import FeatureStage
from pfslam_ros.estimation.features.views import View
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.georeference.ground_map import Orthophoto
from pfslam_ros.estimation.inertial.input_correction import corrected_extrinsics
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.inertial.stage import InertialStage
from pfslam_ros.estimation.mapping.stage import MapperStage
from pfslam_ros.estimation.monitoring.in_flight import (
    ImageWatch,
    Watch,
    dropped_sensor_findings,
    fault_among,
    inertial_findings,
)
from pfslam_ros.estimation.navigator.events import FrameResult, RunBegins, StatusChange
from pfslam_ros.estimation.navigator.navigator import Event, Navigator
from pfslam_ros.estimation.state.rig import FoundRig, RigPrior
from pfslam_ros.io.calibration.learned import load_rig_prior
from pfslam_ros.io.pictures import read_mask
from pfslam_ros.io.recordings.recording import Arrival, Recording
from pfslam_ros.io.results.flight_log import FlightLog
from pfslam_ros.io.results.recorder import Recorder

if TYPE_CHECKING:
    from pfslam_ros.estimation.georeference.stage import GeoreferenceStage
    from pfslam_ros.estimation.objects.for_filter import FilterObjects
    from pfslam_ros.estimation.objects.shape.silhouette import SilhouetteFrame
    from pfslam_ros.io.recordings.silhouettes import RecordedSilhouettes

_READINGS_AHEAD = 300
_LOG = logging.getLogger("pfslam_ros")


@dataclass(frozen=True)
class TrackedImage:
    """The front end's results for one image. All are None if it was skipped or damaged."""

    frame: FeatureFrame | None = None
    view: View | None = None
    silhouettes: "SilhouetteFrame | None" = None


class _Stopwatch:
    """A context manager that adds its duration to a stage's total."""

    def __init__(self, seconds: dict[str, float], stage: str) -> None:
        self._seconds, self._stage, self._start = seconds, stage, time.perf_counter()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._seconds[self._stage] += time.perf_counter() - self._start


def _objects_for(recording: Recording, settings: Settings) -> tuple["FilterObjects", "RecordedSilhouettes"]:
    """The modules are imported here, so that a run without objects does not load them."""
    from pfslam_ros.estimation.objects.for_filter import FilterObjects
    from pfslam_ros.io.object_file import load_objects
    from pfslam_ros.io.recordings.silhouettes import RecordedSilhouettes

    objects = FilterObjects(load_objects(settings.objects), settings.object_iou)
    return objects, RecordedSilhouettes(objects.known, recording, settings)


class Pipeline:
    def __init__(
        self,
        recording: Recording,
        settings: Settings,
        mapper: MapperStage | None = None,
        recorder: Recorder | None = None,
        rig: RigPrior | None = None,
        orthophoto: Orthophoto | None = None,
    ) -> None:
        self.settings, self.mapper, self._T_imu_cam = (
            settings,
            mapper,
            corrected_extrinsics(recording.T_imu_cam, settings),
        )
        self._watch, self._image_watch, self._watched_ns = Watch(), ImageWatch(), 0
        self.on_event: Callable[[Event], object] | None = None
        self.features = FeatureStage(recording.camera, settings, read_mask(settings))
        self.inertial = InertialStage(recording.imu_noise, settings)
        self.objects: FilterObjects | None = None
        self.silhouettes: RecordedSilhouettes | None = None
        if settings.objects:
            self.objects, self.silhouettes = _objects_for(recording, settings)
        rig = rig or load_rig_prior(settings)
        self.navigator = Navigator(settings, recording.T_imu_cam, self.objects, recording.T_imu_base, rig)
        self.recorder = recorder or Recorder()
        self.seconds: dict[str, float] = defaultdict(float)
        self.last_damage = ""
        self.images = self.images_damaged = 0
        self.tracked_image: Array | None = None
        self._picture_at = recording.images.count // 2
        self.runs = 0
        self._orthophoto, self._fixes = orthophoto, recording.gnss_fixes() if settings.use_gnss else deque()
        self.georeference = self._new_georeference()
        self._last_frame: FeatureFrame | None = None

    @property
    def log(self) -> FlightLog:
        return self.recorder.log

    def add(self, reading: Sample | EncodedImage | TrackedImage | FeatureFrame, arrival_ns: int = 0) -> None:
        if isinstance(reading, EncodedImage):
            self.add_tracked(self.track(reading))
        elif isinstance(reading, TrackedImage):
            self.add_tracked(reading)
        elif isinstance(reading, FeatureFrame):
            self.add_features(reading)
        else:
            self.add_imu(reading, arrival_ns)

    def tracking_ahead(self, arrivals: Iterator[Arrival]) -> Iterator[tuple[int, Sample | TrackedImage]]:
        """Track a batch of images before the filter sees them. Both run a tenth faster with warm CPU caches."""
        tracked = ((ns, self.track(one) if isinstance(one, EncodedImage) else one) for ns, one in arrivals)
        while batch := list(islice(tracked, _READINGS_AHEAD)):
            yield from batch

    def add_imu(self, sample: Sample, arrival_ns: int = 0) -> None:
        began = time.perf_counter()  # `_timing` would cost a fifth as much as the sample
        motions, live = self.inertial.add_sample(sample, arrival_ns), self.inertial.live_motion()
        self.seconds["imu_s"] += time.perf_counter() - began
        if motions or live:
            self._navigate(motions, live)

    def track(self, image: EncodedImage) -> TrackedImage:
        self.images += 1
        if not self.features.wants(image.stamp_ns):
            return TrackedImage()
        with self._timing("features_s"):
            try:
                grey = image.grey()
            except BadImageError as error:
                self.images_damaged, self.last_damage = self.images_damaged + 1, str(error)
                return TrackedImage()
            frame = self.features.track(image.stamp_ns, grey)
            view = self.features.views.view_of(frame, grey) if self.mapper or self.georeference else None
        if self.tracked_image is None and self.images >= self._picture_at:
            self.tracked_image = draw_tracks(grey, frame, self._last_frame)
        self._last_frame = frame
        self._image_watch.add(grey, frame)
        if not self.silhouettes:
            return TrackedImage(frame, view)
        with self._timing("segmentation_s"):
            return TrackedImage(frame, view, self.silhouettes.of(image))

    def add_tracked(self, image: TrackedImage) -> None:
        if image.view:
            self.navigator.filter.map.add_view(image.view)
        if self.objects and image.silhouettes:
            self.objects.add(image.silhouettes)
        if image.frame:
            self.add_features(image.frame)

    def add_features(self, frame: FeatureFrame) -> None:
        with self._timing("imu_s"):
            motions = self.inertial.add_image(frame.stamp_ns, frame.points)
        with self._timing("filter_s"):
            self.navigator.add_features(frame)
        if abs(frame.stamp_ns - self._watched_ns) >= 10**9:
            self._watched_ns = frame.stamp_ns
            findings = inertial_findings(self.inertial, None if self.navigator.confirms_rig else self._T_imu_cam)
            findings += self._image_watch.findings(self.navigator.near_ground)
            findings += dropped_sensor_findings(self.navigator.dropped_sensors)
            self.navigator.set_fault(fault_among(self._watch.standing(findings)))
        self._navigate(motions)

    def finish(self) -> None:
        self._map(self.navigator.filter.map.close())
        self.log.add_landmarks(self.navigator.landmarks())
        if self.mapper:
            with self._timing("final_pass_s"):
                self.mapper.finish()

    def calibration(self) -> FoundRig | None:
        found = self.navigator.calibration()
        return found.refined(self.mapper.flight.rig) if found and self.mapper and self.mapper.flight.added else found

    def counts(self) -> dict[str, int]:
        return {
            "restarts": self.navigator.restarts,
            "images": self.images,
            "images_damaged": self.images_damaged,
            "images_frozen": self.features.frozen,
            "tracks_found_again": self.features.found_again,
            **self.inertial.counts(),
            **(self.mapper.counts() if self.mapper else {}),
        }

    def findings(self) -> list[Finding]:
        return list(self._watch.ever.values())

    def warnings(self) -> list[str]:
        return [str(finding) for finding in self.findings()]

    def _navigate(self, motions: list[Motion], live: Motion = ()) -> None:
        self._hand_on()
        for motion in motions:
            with self._timing("filter_s"):
                self.navigator.add_motion(motion)
            self._hand_on()
        if live:
            with self._timing("filter_s"):
                self.navigator.add_live_motion(live)
            self._hand_on()

    def _hand_on(self) -> None:
        for event in self.navigator.events():
            self.recorder.add(event)
            if isinstance(event, FrameResult):
                self.inertial.clock.offset = self.navigator.filter.time_offset
                self._map(event.keyframes)
                self._locate(event)
            elif isinstance(event, RunBegins):
                self.mapper = self.mapper.afresh() if self.mapper and self.runs else self.mapper
                self.georeference = self._new_georeference() if self.runs else self.georeference
                self.runs += 1
            elif isinstance(event, StatusChange):
                level = logging.ERROR if event.traceback else logging.INFO
                _LOG.log(level, "%s", event)
            if self.on_event:
                self.on_event(event)

    def _map(self, keyframes: list[Keyframe]) -> None:
        if self.mapper is None:
            return
        if self.objects:
            self.mapper.objects = self.objects.findings.objects
        for keyframe in keyframes:
            with self._timing("mapper_s"):
                corrections = self.mapper.add_keyframe(keyframe) + self.mapper.refine_if_due()
            for correction in corrections:
                self.navigator.filter.add_correction(correction)

    def _new_georeference(self) -> "GeoreferenceStage | None":
        if not (self._orthophoto or self.settings.use_gnss):
            return None
        from pfslam_ros.estimation.georeference.stage import GeoreferenceStage

        return GeoreferenceStage(self.settings, self._orthophoto)

    def _locate(self, result: FrameResult) -> None:
        if self.georeference is None:
            return
        while self._fixes and self._fixes[0].stamp_ns <= result.imu_ns:
            self.georeference.add_fix(self._fixes.popleft())
        with self._timing("georeference_s"):
            for anchor in filter(None, map(self.georeference.add_keyframe, result.keyframes)):
                self.navigator.add_anchor(anchor)

    def _timing(self, stage: str) -> _Stopwatch:
        return _Stopwatch(self.seconds, stage)
