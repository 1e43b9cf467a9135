"""Explaining a run that has failed or is refused. Only a remedy that has flown clearly better in a trial is advised."""

from pfslam_ros.core.finding import Finding
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.tools.checks.report import Report
from pfslam_ros.tools.checks.trial import LEAST_POSED_SHARE, Trial
from pfslam_ros.tools.pipeline import Pipeline

_CHECK = "`pfslam check` lists all findings."


def failure_of(pipeline: Pipeline, recording: Recording, settings: Settings, start: float) -> Finding | None:
    """Return why the run failed, or None. The finding is fatal if the data show a mistake by the user."""
    flown = Trial.of(pipeline)
    if flown.works and not flown.is_strained:
        return None
    advice, errors = _examined(recording, settings, start) if settings.particle_kind == "joint" else ([], [])
    outcome = "The run does not fit its calibration." if flown.works else f"The run has {flown.outcome}."
    mostly_posed = flown.posed_share >= LEAST_POSED_SHARE
    if causes := advice or ([] if mostly_posed else errors[:1]):
        remedy = tuple(setting for one in causes for setting in one.remedy)
        text = f"{outcome} {'The cause' if advice else 'What was seen'}: {' '.join(map(str, causes))}"
        return Finding(causes[0].kind, text, _CHECK, True, remedy)
    if flown.works:
        text = f"The filter has moved its calibration by {flown.strain():.0f} sigmas, and no cause was found."
        return Finding("calibration", text, _CHECK) if settings.particle_kind == "joint" else None
    if mostly_posed and not flown.restarts:
        return None
    seen = " ".join(str(one.untried()) for one in flown.findings if one.fatal) or f"{flown.reason}."
    return Finding("filter", f"{outcome} What was seen: {seen}", _CHECK)


def refusal(fatal: list[Finding], recording: Recording, settings: Settings, start: float) -> str:
    """Return the message for faults that were found before the run."""
    advice = _examined(recording, settings, start)[0] if any(one.remedy for one in fatal) else []
    return " ".join(map(str, advice or [one.untried() for one in fatal]))


def _examined(recording: Recording, settings: Settings, start: float) -> tuple[list[Finding], list[Finding]]:
    """Return the findings whose remedies have helped in a trial, and the errors that name a cause."""
    from pfslam_ros.tools.checks.recording import examine  # slow to load, and a good run needs none of it

    diagnosis = examine(recording, settings, report := Report(""), start)
    errors = [one for one in report.findings if one.fatal and one.kind != "filter"]
    return diagnosis.findings if diagnosis.remedies else [], errors
