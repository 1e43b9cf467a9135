"""The checks that are cheap enough to precede every run."""

import numpy as np

from pfslam_ros.checks.camera import intrinsics_findings
from pfslam_ros.checks.finding import Finding
from pfslam_ros.checks.imu import unit_findings
from pfslam_ros.config import Settings
from pfslam_ros.inertial.mending import mended_sample
from pfslam_ros.inertial.samples import ImuSample
from pfslam_ros.recordings.recording import Recording

_CHEAP_NS = 4_000_000_000


def cheap_findings(recording: Recording, settings: Settings, start: float) -> list[Finding]:
    """What the first seconds show without an image being decoded."""
    readings, first_ns = [], None
    for arrival_ns, reading in recording.arrivals(start):
        first_ns = arrival_ns if first_ns is None else first_ns
        if arrival_ns - first_ns > _CHEAP_NS:
            break
        if isinstance(reading, ImuSample) and np.isfinite(reading.reading).all():
            readings.append(mended_sample(reading, settings).reading)
    return intrinsics_findings(recording.camera) + unit_findings(np.array(readings))
