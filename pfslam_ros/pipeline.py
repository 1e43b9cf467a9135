"""The stages chained in one process, for recordings."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from pfslam_ros.arrays import Array
from pfslam_ros.config import Settings, make_settings, with_stored_start
from pfslam_ros.errors import PfslamError
from pfslam_ros.evaluation.flight_log import FlightLog
from pfslam_ros.evaluation.mapped import REFINED_FILE, Mapped, refuse_to_overwrite
from pfslam_ros.evaluation.results import RunFacts, write_results
from pfslam_ros.evaluation.trajectory import Trajectory
from pfslam_ros.features.drawing import draw_tracks
from pfslam_ros.features.frame import FeatureFrame
from pfslam_ros.features.stage import FeatureStage
from pfslam_ros.features.warm_up import warm_up
from pfslam_ros.filter.keyframes import Keyframe
from pfslam_ros.filter.stage import FilterStage, FrameResult
from pfslam_ros.inertial.integrator import ImuIntegrator, Motion
from pfslam_ros.inertial.samples import MotionSample
from pfslam_ros.mapping.stage import NO_GTSAM, MapperStage, make_mapper
from pfslam_ros.recordings.images import BadImageError, EncodedImage
from pfslam_ros.recordings.opening import open_recording
from pfslam_ros.recordings.recording import Recording
from pfslam_ros.text_files import file_beside, make_directory


class Pipeline:
    def __init__(self, recording: Recording, settings: Settings, mapper: MapperStage | None = None) -> None:
        self.mapper = mapper
        self.features = FeatureStage(recording.camera, settings)
        self.integrator = ImuIntegrator(recording.imu_noise, settings.imu_noise_scale)
        self.filter = FilterStage(settings, recording.T_imu_cam)
        self.log = FlightLog()
        self.seconds: dict[str, float] = defaultdict(float)
        self.images = self.images_damaged = 0
        self.tracked_image: Array | None = None
        self._picture_at = recording.images.count // 2
        self._run = self.filter.runs
        self._last_frame: FeatureFrame | None = None

    def add_imu(self, sample: MotionSample) -> None:
        with self._timing("imu_s"):
            motions = self.integrator.add_sample(sample)
        self._filter(motions)

    def add_image(self, image: EncodedImage) -> None:
        self.images += 1
        if not self.features.wants(image.stamp_ns):
            return
        with self._timing("features_s"):
            try:
                grey = image.grey()
            except BadImageError:
                self.images_damaged += 1
                return
            frame = self.features.track(image.stamp_ns, grey)
            if self.mapper and (view := self.features.views.view_of(frame, grey)):
                self.filter.map.add_view(view)
        if self.tracked_image is None and self.images >= self._picture_at:
            self.tracked_image = draw_tracks(grey, frame, self._last_frame)
        self._last_frame = frame
        self.add_features(frame)

    def add_features(self, frame: FeatureFrame) -> None:
        with self._timing("imu_s"):
            motions = self.integrator.add_image_stamp(frame.stamp_ns)
        with self._timing("filter_s"):
            results = self.filter.add_features(frame)
        self._record(results)
        self._filter(motions)

    def finish(self) -> None:
        self._map(self.filter.map.close())
        self.log.add_landmarks(self.filter.landmarks())
        if self.mapper:
            with self._timing("final_pass_s"):
                self.mapper.finish()

    def counts(self) -> dict[str, int]:
        return {
            "restarts": self.filter.restarts,
            "images": self.images,
            "images_damaged": self.images_damaged,
            "tracks_found_again": self.features.found_again,
            **self.integrator.counts(),
            **(self.mapper.counts() if self.mapper else {}),
        }

    def _filter(self, motions: list[Motion]) -> None:
        for motion in motions:
            with self._timing("filter_s"):
                results = self.filter.add_motion(motion)
            self._record(results)

    def _record(self, results: list[FrameResult]) -> None:
        if self.filter.runs != self._run:  # time went back, and the poses so far are in another frame
            self._run, self.log, self.mapper = self.filter.runs, FlightLog(), self.mapper and self.mapper.afresh()
        for result in results:
            self.log.add(result)
            self._map(result.keyframes)

    def _map(self, keyframes: list[Keyframe]) -> None:
        if self.mapper is None:
            return
        for keyframe in keyframes:
            with self._timing("mapper_s"):
                fixes = self.mapper.add_keyframe(keyframe) + self.mapper.refine_if_due()
            for fix in fixes:
                self.filter.add_fix(fix)

    @contextmanager
    def _timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start


def find_reference(recording: Path) -> Path | None:
    """Ground truth that lies with a recording. It serves the report only; no stage ever sees it."""
    return file_beside(recording, "groundtruth.tum")


def run_recording(
    path: Path, out: Path, settings: Settings, start: float = 0.0, reference: Path | None = None, progress: bool = False
) -> dict[str, Any]:
    """Estimate the flight, write the result files and return the summary."""
    began = time.perf_counter()
    recording = open_recording(path, settings)
    settings = with_stored_start(settings, path, start)
    if recording.wheels:
        settings = make_settings(settings.as_dict() | {"odometry_topic": recording.imu.topic})
    reference = reference or find_reference(path)
    truth = Trajectory.read_tum(reference) if reference else None
    refuse_to_overwrite(settings.map, out)
    mapper = make_mapper(settings)
    make_directory(out)
    warm_up(lambda text: progress and sys.stderr.isatty() and print(text, file=sys.stderr))

    pipeline = Pipeline(recording, settings, mapper)
    # The delay keeps the bar out of the way of an error in the first frames.
    with tqdm(total=recording.images.count, unit="frame", disable=not progress, delay=0.5, mininterval=0.5) as bar:
        for _, reading in recording.arrivals(start):
            if isinstance(reading, EncodedImage):
                pipeline.add_image(reading)
                bar.update()
            else:
                pipeline.add_imu(reading)
    _require_usable_frames(pipeline, recording, start)

    pipeline.finish()
    source = {"name": str(path), "images": recording.images.topic, "imu": recording.imu.topic}
    timings = {**pipeline.seconds, "total_s": time.perf_counter() - began}
    facts = RunFacts(
        source, pipeline.counts(), timings, tracked_image=pipeline.tracked_image, in_saved_map=bool(settings.map)
    )
    if pipeline.mapper:
        facts.mapped = Mapped.of(pipeline.mapper)
        facts.mapped.write(out)
    else:
        (out / REFINED_FILE).unlink(missing_ok=True)  # an earlier run's would pass for this one's
        facts.warnings += [NO_GTSAM] if settings.maps else []
    return write_results(out, pipeline.log, settings, facts, truth)


def _require_usable_frames(pipeline: Pipeline, recording: Recording, start: float) -> None:
    if not pipeline.images:
        raise PfslamError(f"{recording.path} has no images after second {start:g}")
    if not pipeline.features.frames:
        raise PfslamError(f"none of the {pipeline.images} images of {recording.path} can be found and decoded")
    if not pipeline.filter.frames_used:
        raise PfslamError(f"no image of {recording.path} falls within the IMU's time; are they on different clocks?")
