"""`pfslam check`: what a recording holds, and what is wrong with it."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.monitoring.camera import intrinsics_findings
from pfslam_ros.estimation.monitoring.imu import vibration_findings
from pfslam_ros.estimation.monitoring.in_flight import clock_findings
from pfslam_ros.io.calibration.rigs import with_calibrated_offset
from pfslam_ros.io.recordings.opening import open_source, recording_of
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.io.recordings.start_file import with_stored_start
from pfslam_ros.tools.checks import timing
from pfslam_ros.tools.checks.diagnosis import Diagnosis, diagnose
from pfslam_ros.tools.checks.remedies import Suspect, changed
from pfslam_ros.tools.checks.report import Report
from pfslam_ros.tools.checks.stretch import Stretch
from pfslam_ros.tools.checks.survey import Survey

if TYPE_CHECKING:  # rosbags is slow to import, and a folder does not need it
    from pfslam_ros.io.recordings.bag_files import Bag

_SECONDS, _FRAMES, _FEWEST_SECONDS = 25.0, 500, 12.0  # of the stretch
_SECONDS_TO_START = 60.0  # for a filter that has not failed, but is still waiting for motion


def check_recording(location: Path, settings: Settings, start: float = 0.0, progress: bool = False) -> Report:
    report = Report(str(location))
    try:
        source = open_source(location)
        if not isinstance(source, Path):
            report.topics = _count_messages(source)
        recording = recording_of(source, settings, need_extrinsics=False)
        _describe(recording, report)
        settings = with_calibrated_offset(with_stored_start(settings, Path(location), start), recording.images.topic)
        examine(recording, settings, report, start, progress)
    except PfslamError as error:
        report.findings.append(Finding("input", str(error), fatal=True))
    report.findings = sorted(dict.fromkeys(report.findings), key=lambda finding: not finding.fatal)
    return report


def examine(
    recording: Recording, settings: Settings, report: Report, start: float = 0.0, progress: bool = False
) -> Diagnosis:
    """Run all checks, add their measurements and findings to the report, and return the diagnosis."""
    settings, diagnosis = _for_the_filter_alone(settings), Diagnosis()
    survey = Survey(recording, settings, start, progress)
    stretch = _stretch_of(recording, settings, survey, start, progress)
    findings, known = _without_the_filter(survey, stretch, settings)
    if any(one.fatal for one in findings):  # no setting can fix these
        findings += [Finding(one.kind, one.text, "", fatal=True) for one in known]
        findings += intrinsics_findings(recording.camera)
    else:
        diagnosis = diagnose(stretch, settings, known, progress)
        if (trial := diagnosis.as_given) and trial.is_waiting and not diagnosis.remedies and not stretch.is_the_end:
            stretch = Stretch(recording, settings, stretch.begin, _SECONDS_TO_START, progress)
            diagnosis = diagnose(stretch, settings, known, progress, trials=1)
        findings = _with_diagnosis(findings, diagnosis, recording)
    report.measured = {
        "duration_s": float(survey.imu_ns[-1] - survey.imu_ns[0]) * 1e-9,
        "image_rate_hz": survey.image_rate,
        "imu_rate_hz": survey.imu_rate,
        "time_offset_s": stretch.time_offset,
        "vibration_m_s2": float(stretch.inertial.worst_vibration.sigmas[3]),
    }
    span = {"from_s": stretch.begin, "to_s": stretch.begin + stretch.seconds}
    trials = {"as_given": diagnosis.as_given, "with_remedy": diagnosis.mended}
    report.flown = {name: span | trial.figures() for name, trial in trials.items() if trial}
    dropped = {one.kind for one in findings} & {"height", "range"}
    used = {"images": recording.images.topic, "imu": recording.imu.topic, **recording.found}
    report.used = {role: topic for role, topic in used.items() if role not in dropped}
    report.findings += [*findings, *(Finding("input", note) for note in recording.notes)]
    return diagnosis


def _for_the_filter_alone(settings: Settings) -> Settings:
    kind = {"particle_kind": "joint", "particles": Settings().particles} if settings.particle_kind == "objects" else {}
    return changed(settings, {"objects": "", "mask_topic": "", "map": "", "refine": False, **kind})


def _stretch_of(recording: Recording, settings: Settings, survey: Survey, start: float, progress: bool) -> Stretch:
    seconds = min(max(_FRAMES / max(survey.image_rate, 1.0), _FEWEST_SECONDS), _SECONDS)
    begin = start if settings.start_height else start + survey.first_lively(seconds)
    return Stretch(recording, settings, begin, seconds, progress)


def _without_the_filter(survey: Survey, stretch: Stretch, settings: Settings) -> tuple[list[Finding], list[Suspect]]:
    """Return the findings that have no remedy, and as suspects those with a remedy that is still to be tried."""
    stage = stretch.inertial
    found = survey.findings() + vibration_findings(stage.worst_vibration) + stretch.image_findings()
    if any(one.kind == "held" for one in found):  # a held peak looks like a clipped one
        found = [one for one in found if one.kind != "clipping"]
    found += clock_findings(stage) or timing.overlap_findings(survey.image_ns + stage.clock.gap_ns, survey.imu_ns)
    found += timing.offset_findings(stretch.time_offset, settings, stage.clock.jitter)
    return [one for one in found if not one.remedy], [
        Suspect(one.kind, one.text, dict(one.remedy)) for one in found if one.remedy
    ]


def _with_diagnosis(findings: list[Finding], diagnosis: Diagnosis, recording: Recording) -> list[Finding]:
    kinds, trial = {one.kind for one in diagnosis.findings}, diagnosis.mended or diagnosis.as_given
    if "filter" in kinds and any(one.kind == "held" for one in findings):
        return [replace(one, fatal=one.kind == "held") for one in findings] + diagnosis.findings
    doubts = [] if "intrinsics" in kinds else intrinsics_findings(recording.camera)
    doubts += [one for one in (trial.findings if trial else ()) if one.kind in {"height", "range"} - kinds]
    return findings + diagnosis.findings + doubts


def _count_messages(bag: "Bag") -> dict[str, dict[str, Any]]:
    counts: Counter[str] = Counter()
    spans: dict[str, list[int]] = {}
    for _, connection, arrival_ns, _ in bag.raw_messages(bag.types):
        counts[connection.topic] += 1
        spans.setdefault(connection.topic, [arrival_ns, 0])[1] = arrival_ns
    rates = {
        topic: (counts[topic] - 1) * 1e9 / (last - first) for topic, (first, last) in spans.items() if last > first
    }
    return {
        topic: {"type": kind, "messages": counts[topic], "indexed": bag.counts[topic], "rate_hz": rates.get(topic, 0.0)}
        for topic, kind in sorted(bag.types.items())
    }


def _describe(recording: Recording, report: Report) -> None:
    camera, origins = recording.camera, recording.origins
    report.used = {"images": recording.images.topic, "imu": recording.imu.topic, **recording.found}
    lens = f"{camera.width}x{camera.height}, focal length {camera.fx:.1f} by {camera.fy:.1f}, {camera.lens}"
    report.calibration = {
        "intrinsics": f"{lens}; from {origins['intrinsics']}",
        "mounting": f"from {origins['mounting']}" if origins["mounting"] else "not given",
        "imu_noise": f"from {origins['imu_noise']}" if "imu_noise" in origins else "defaults, and measured in flight",
    }
