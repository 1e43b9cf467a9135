"""Diagnosis by trial: the filter runs a stretch of the recording as given, then with each candidate remedy."""

from dataclasses import dataclass, field, replace

import numpy as np

from pfslam_ros.core.finding import Finding
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.inertial.camera_clock import LARGEST_OFFSET
from pfslam_ros.estimation.monitoring.camera import intrinsics_findings
from pfslam_ros.tools.checks.remedies import Suspect, changed
from pfslam_ros.tools.checks.stretch import Stretch
from pfslam_ros.tools.checks.suspects import missing_rotation, suspects, unknown_lens, usual_lens
from pfslam_ros.tools.checks.timing import NOTABLE_OFFSET
from pfslam_ros.tools.checks.trial import Trial, fly
from pfslam_ros.tools.report.calibration import calibration_changes, calibration_warnings

_MOST_TRIALS, _MOST_TUNINGS = 4, 2
_WELL_TUNED = 2.0  # a `Trial.strain` below this needs no more tuning
_CALIBRATE = "`pfslam calibrate` finds the lens and the mounting from a flight that turns about two axes."


@dataclass
class Diagnosis:
    as_given: Trial | None = None
    mended: Trial | None = None
    remedies: list[Suspect] = field(default_factory=list)  # which together made it work, or work better
    findings: list[Finding] = field(default_factory=list)


def diagnose(
    stretch: Stretch, settings: Settings, known: list[Suspect], progress: bool = False, trials: int = _MOST_TRIALS
) -> Diagnosis:
    """Find the remedies that make the filter work. `known` are the mistakes already detected without the filter."""
    complete = _has_mounting(stretch) and not any(one.fatal for one in intrinsics_findings(stretch.recording.camera))
    before = _trial(stretch, settings, [], "flying" * progress) if complete else None
    if before and before.is_at_ease:
        return Diagnosis(before)
    if stretch.recording.wheels or settings.particle_kind != "joint":  # the papers' filters can fail on valid data too
        return Diagnosis(before, findings=[] if before and before.works else _unexplained(stretch, before, known))
    so_far = _trial(stretch, settings, known, "trying" * progress) if known and complete else before
    if before and before.works and not (so_far and so_far.beats(before)):
        known, so_far = [], before
    works = bool(so_far and so_far.works)
    others = [] if so_far and so_far.is_at_ease else _ranked(stretch, settings, known, so_far)
    for rough in [one for one in others if one.evident or not works][:trials]:
        suspect, after = _tried(stretch, settings, known, rough, progress)
        # Calibration in flight can make up for a wrong remedy, but only under strain.
        if after.beats(so_far) and after.beats(before) and not after.is_strained:
            return _advice(before, after, [*known, suspect])
    if not (so_far and works) or (known and not so_far.beats(before)):
        return Diagnosis(before, findings=_unexplained(stretch, before, known))
    return _advice(before, so_far, known) if known else Diagnosis(before, findings=_doubts(so_far))


def _ranked(stretch: Stretch, settings: Settings, known: list[Suspect], flown: Trial | None) -> list[Suspect]:
    """Return the further suspects, likeliest first, after applying the remedies for the known mistakes."""
    for one in known:
        settings = changed(settings, one.settings)
    settings = _with_found_offset(stretch, settings)
    if unfit := [one for one in intrinsics_findings(stretch.recording.camera) if one.fatal]:
        guessed = stretch.seen_by(usual_lens(stretch.recording.camera))
        return unknown_lens(guessed, _with_found_offset(guessed, settings), unfit[0].text) * _has_mounting(stretch)
    return suspects(stretch, settings, flown) if _has_mounting(stretch) else missing_rotation(stretch, settings)


def _tried(
    stretch: Stretch, settings: Settings, known: list[Suspect], suspect: Suspect, progress: bool
) -> tuple[Suspect, Trial]:
    """Run a trial of the remedy. A fitted one is rerun with the filter's estimates while that lowers the strain."""
    doing = f"trying {suspect.kind}" * progress
    flown = _trial(stretch, settings, [*known, suspect], doing)
    for _ in range(_MOST_TUNINGS * suspect.fitted):
        if not flown.rig or (flown.works and flown.strain() < _WELL_TUNED):
            break
        tuned = suspect.tuned_by(flown.rig)
        again = _trial(stretch, settings, [*known, tuned], doing)
        if not again.works or (flown.works and again.strain() >= flown.strain()):
            break
        suspect, flown = tuned, again
    return suspect, flown


def _doubts(trial: Trial) -> list[Finding]:
    texts = calibration_warnings(calibration_changes(trial.rig)) if trial.rig else []
    return [Finding("calibration", text) for text in texts]


def _has_mounting(stretch: Stretch) -> bool:
    return bool(stretch.recording.origins.get("mounting", True)) or stretch.inertial.has_gimbal


def _with_found_offset(stretch: Stretch, settings: Settings) -> Settings:
    """Apply the measured time offset if it is significant, as `pfslam run` does when it restarts."""
    found = stretch.time_offset
    notable = found is not None and abs(found) < LARGEST_OFFSET and abs(found - settings.time_offset) > NOTABLE_OFFSET
    return changed(settings, {"time_offset": found}) if notable else settings


def _trial(stretch: Stretch, settings: Settings, remedies: list[Suspect], doing: str) -> Trial:
    T_imu_cam = stretch.recording.T_imu_cam
    for one in remedies:
        settings = changed(settings, one.settings)
        stretch = stretch.seen_by(one.calibration.camera) if one.calibration.camera else stretch
        T_imu_cam = one.calibration.T_imu_cam or T_imu_cam
    return fly(stretch, _with_found_offset(stretch, settings), T_imu_cam, doing, to_the_end=not remedies)


def _advice(before: Trial | None, after: Trial, remedies: list[Suspect]) -> Diagnosis:
    if [one.kind for one in remedies if one.kind.startswith("gyro")] == ["gyro_unit", "gyro_scale"]:
        scale = float(f"{np.radians(remedies[-1].settings['gyro_scale']):.4g}")
        whole = Suspect("gyro_scale", "The gyro reads neither in rad/s nor in deg/s.", {"gyro_scale": scale})
        remedies = [*(one for one in remedies if not one.kind.startswith("gyro")), whole]
    seen = f"With the remedy: {after}." + (f" Without: {before}." if before else "")
    return Diagnosis(before, after, remedies, [one.finding(seen) for one in remedies])


def _unexplained(stretch: Stretch, trial: Trial | None, known: list[Suspect]) -> list[Finding]:
    """Return the findings for a failure that no remedy has fixed. They recommend no untested remedy."""
    findings = [Finding(one.kind, f"{one.text} To mend that alone is not enough.", "", fatal=True) for one in known]
    findings += [replace(one, fix=_CALIBRATE) for one in intrinsics_findings(stretch.recording.camera) if one.fatal]
    if not _has_mounting(stretch):
        text = "No camera-to-IMU transform is given, and none that works is found."
        findings.append(Finding("extrinsic", text, _CALIBRATE, fatal=True))
    if trial is None:
        return findings
    if loose := [one for one in trial.findings if one.kind == "gimbal"]:
        return findings + loose * (not known)
    why = "its checks find that camera and IMU disagree" if any(one.fatal for one in trial.findings) else trial.reason
    text = f"The filter fails from second {stretch.begin:.0f} to {stretch.begin + stretch.seconds:.0f}: {trial}; {why}."
    fix = _CALIBRATE if trial.restarts else "It needs turns or changes of speed to start; --start tries a later part."
    return [*findings, Finding("filter", text, f"None of the usual remedies helps. {fix}", fatal=True)]
