"""`pfslam run`: a recording through the pipeline, and its result files."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pfslam_ros.core.compiled import load_kernels
from pfslam_ros.core.errors import PfslamError, plain_interruptions
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import Sample
from pfslam_ros.core.settings import Settings, make_settings
from pfslam_ros.estimation.georeference.ground_map import Orthophoto
from pfslam_ros.estimation.inertial.camera_clock import LARGEST_OFFSET
from pfslam_ros.estimation.mapping.stage import MapperStage
from pfslam_ros.io.calibration.rigs import with_calibrated_offset
from pfslam_ros.io.map_file import NO_GTSAM, make_mapper
from pfslam_ros.io.orthophoto import open_orthophoto
from pfslam_ros.io.output_files import make_directory
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.io.recordings.start_file import with_stored_start
from pfslam_ros.io.results.mapped import Mapped, refuse_to_overwrite
from pfslam_ros.io.results.recorder import Recorder
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.io.text_files import file_beside
from pfslam_ros.tools.checks.failed_run import failure_of, refusal
from pfslam_ros.tools.checks.first_seconds import cheap_findings
from pfslam_ros.tools.checks.timing import overlap_findings
from pfslam_ros.tools.pipeline import Pipeline
from pfslam_ros.tools.progress import progress_bar
from pfslam_ros.tools.report.gnss import gnss_of
from pfslam_ros.tools.report.results import RunFacts, write_results

# If the time offset proves this far off (s) this early, the start was poor, and the run is repeated with the new one.
_SPOILING_OFFSET, _EARLY_NS, _MOST_PASSES = 0.035, 40_000_000_000, 3


def find_reference(recording: Path) -> Path | None:
    """Return the ground-truth file beside a recording, if any. Only the report uses it."""
    return file_beside(recording, "groundtruth.tum")


def run_recording(
    path: Path, out: Path, settings: Settings, start: float = 0.0, reference: Path | None = None, progress: bool = False
) -> dict[str, Any]:
    """Estimate the flight, write the result files and return the summary."""
    began = time.perf_counter()
    recording = open_recording(path, settings)
    settings = with_calibrated_offset(with_stored_start(settings, path, start), recording.images.topic)
    findings = cheap_findings(recording, settings, start)
    if fatal := [finding for finding in findings if finding.fatal]:
        raise PfslamError(f"{path}: {refusal(fatal, recording, settings, start)}")
    reference = reference or find_reference(path)
    truth = Trajectory.read_tum(reference) if reference else None
    refuse_to_overwrite(settings.map, out)
    mapper, orthophoto = make_mapper(settings), open_orthophoto(settings)
    make_directory(out)
    load_kernels(partial(print, flush=True) if progress else None)

    with _recording_to(out) as recorder:
        pipeline = play(recording, settings, mapper, start, progress, recorder, orthophoto)
        _require_usable_frames(pipeline, recording, start)
        pipeline.finish()
        dropped = {finding.kind for finding in pipeline.findings()} & {"height", "range"}
        found = {role: topic for role, topic in recording.found.items() if role not in dropped}
        source = {"name": str(path), "images": recording.images.topic, "imu": recording.imu.topic, **found}
        timings = {**pipeline.seconds, "total_s": time.perf_counter() - began}
        warnings = [*map(str, findings), *recording.notes, *(str(one.untried()) for one in pipeline.findings())]
        warnings += [NO_GTSAM] if settings.maps and not mapper else []
        facts = RunFacts(source, pipeline.counts(), timings, warnings, pipeline.tracked_image)
        facts.in_saved_map, facts.gnss = bool(settings.map), gnss_of(recording.gnss_rows())
        facts.mapped = Mapped.of(pipeline.mapper) if pipeline.mapper else None
        facts.objects, facts.start_was_told = pipeline.objects, pipeline.navigator.filter.starter.start_was_told
        facts.rig, facts.imu_noise = pipeline.calibration(), recording.imu_noise
        facts.failure = failure_of(pipeline, recording, settings, start)
        return write_results(out, recorder, pipeline.settings, facts, truth)


@contextmanager
def _recording_to(folder: Path) -> Iterator[Recorder]:
    """Yield a recorder. If the run fails or is interrupted, the error names the file with the trajectory so far."""
    recorder = Recorder(folder)
    try:
        with plain_interruptions():
            yield recorder
    except (PfslamError, KeyboardInterrupt) as error:
        raise type(error)(f"{error}{recorder.journal.keep() if recorder.journal else ''}") from None
    recorder.discard()


def play(
    recording: Recording,
    settings: Settings,
    mapper: MapperStage | None = None,
    start: float = 0.0,
    progress: bool = False,
    recorder: Recorder | None = None,
    orthophoto: Orthophoto | None = None,
) -> Pipeline:
    for passes_left in reversed(range(_MOST_PASSES)):
        pipeline = Pipeline(recording, settings, mapper, recorder, orthophoto=orthophoto)
        if _feed(pipeline, recording, start, progress, may_stop=passes_left > 0):
            break
        settings = make_settings(settings.as_dict() | {"time_offset": _found_offset(pipeline)})
        mapper = mapper and mapper.afresh()
        pipeline.recorder.discard()
    return pipeline


def _feed(pipeline: Pipeline, recording: Recording, start: float, progress: bool, may_stop: bool) -> bool:
    """Feed the recording to the pipeline. Return False if it stopped early because the time offset was far off."""
    first_ns = 0
    # The delay keeps the bar out of the way of an error in the first frames.
    with progress_bar(progress, total=recording.images.count, unit="frame", delay=0.5, mininterval=0.5) as bar:
        for arrival_ns, reading in pipeline.tracking_ahead(recording.arrivals(start)):
            first_ns = first_ns or arrival_ns
            pipeline.add(reading, arrival_ns)
            if not isinstance(reading, Sample):
                bar.update()
                spoilt = abs(_found_offset(pipeline) - pipeline.settings.time_offset) > _SPOILING_OFFSET
                if spoilt and may_stop and arrival_ns - first_ns < _EARLY_NS:
                    bar.leave = False
                    return False
    return True


def _found_offset(pipeline: Pipeline) -> float:
    return round(min(max(float(pipeline.navigator.filter.trusted_time_offset), -LARGEST_OFFSET), LARGEST_OFFSET), 3)


def _require_usable_frames(pipeline: Pipeline, recording: Recording, start: float) -> None:
    if not pipeline.images:
        raise PfslamError(f"{recording.path} has no images after second {start:g}")
    if not pipeline.features.frames:
        raise PfslamError(
            f"none of the {pipeline.images} images of {recording.path} can be used: {pipeline.last_damage}"
        )
    if not pipeline.navigator.pairing.frames_used:
        stamps: dict[bool, list[int]] = {True: [], False: []}
        for _, reading in recording.arrivals(start):
            stamps[isinstance(reading, EncodedImage)].append(reading.stamp_ns)
        found = overlap_findings(np.array(stamps[True]), np.array(stamps[False])) if stamps[False] else []
        cause = " ".join(map(str, found)) or "`pfslam check` says why."
        raise PfslamError(f"no image of {recording.path} can be paired with the IMU's motion. {cause}")
