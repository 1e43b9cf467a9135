"""`pfslam check`: what a recording holds, and what is wrong with it."""

from collections import Counter
from pathlib import Path
from typing import Any

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.monitoring.camera import intrinsics_findings
from pfslam_ros.io.recordings.bag_files import Bag
from pfslam_ros.io.recordings.opening import open_source, recording_of
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.tools.checks.report import Report
from pfslam_ros.tools.checks.survey import Survey


def check_recording(location: Path, settings: Settings, start: float = 0.0) -> Report:
    report = Report(str(location))
    try:
        source = open_source(location)
        if isinstance(source, Bag):
            report.topics = _count_messages(source)
        recording = recording_of(source, settings, need_extrinsics=False)
        _describe(recording, report)
        report.findings += intrinsics_findings(recording.camera)
        Survey(recording, settings).run(start, report)
        report.findings += [Finding("input", note) for note in recording.notes]
    except PfslamError as error:
        report.findings.append(Finding("input", str(error), fatal=True))
    report.findings = sorted(dict.fromkeys(report.findings), key=lambda finding: not finding.fatal)
    return report


def _count_messages(bag: Bag) -> dict[str, dict[str, Any]]:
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
