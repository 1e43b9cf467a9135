"""Writing a run's result files."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.samples import ImuNoise
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.state.rig import FoundRig
from pfslam_ros.io.calibration.learned import CALIBRATION_FILE, calibration_text, was_learned
from pfslam_ros.io.output_files import all_or_none, set_aside, write_atomically
from pfslam_ros.io.results.earth_log import GLOBAL_FILE, GLOBAL_REFINED_FILE, MOSAIC_FILE
from pfslam_ros.io.results.flight_log import FlightLog, trajectory_of
from pfslam_ros.io.results.mapped import REFINED_FILE, Mapped
from pfslam_ros.io.results.objects import BEST_FILE, write_object_results
from pfslam_ros.io.results.odometry_csv import ODOMETRY_FILE
from pfslam_ros.io.results.ply import as_ply
from pfslam_ros.io.results.recorder import Recorder
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.report import page, plots
from pfslam_ros.tools.report.calibration import calibration_changes, calibration_warnings
from pfslam_ros.tools.report.gnss import GEOJSON_FILE, Gnss
from pfslam_ros.tools.report.metrics import compare
from pfslam_ros.tools.report.summary import NOT_RELOCALISED, add_status_changes, relocalisation, summarise

if TYPE_CHECKING:
    from pfslam_ros.estimation.objects.feed import ObjectFeed

_OWN_FRAME_FILE = "trajectory_odometry.tum"
_PAPERS_NEED = "The papers' filters expect a known start and a very good IMU; without them they often diverge."


@dataclass
class RunFacts:
    """What the caller knows about a run, beyond the filter's log."""

    source: Mapping[str, str]
    counts: dict[str, int] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    tracked_image: Array | None = None
    mapped: Mapped | None = None
    mapper_has_written: bool = False
    in_saved_map: bool = False
    gnss: Gnss | None = None
    objects: "ObjectFeed | None" = None
    start_was_told: bool = False
    rig: FoundRig | None = None
    imu_noise: ImuNoise | None = None
    failure: Finding | None = None


def write_results(
    folder: Path, recorder: Recorder, settings: Settings, facts: RunFacts, reference: Trajectory | None
) -> dict[str, Any]:
    """Write all files and return the summary. Those of an earlier run stay as they are until all are written."""
    with all_or_none(folder) as staging:
        summary = _write_all(staging, recorder, settings, facts, reference)
        if facts.rig and _is_input(folder / CALIBRATION_FILE, settings):
            (staging / CALIBRATION_FILE).rename(staging / "calibration_next.yaml")
        stale = {BEST_FILE, GEOJSON_FILE, _OWN_FRAME_FILE, GLOBAL_FILE, GLOBAL_REFINED_FILE}
        stale |= set() if facts.mapped else {REFINED_FILE}
        if not _mosaic_must_stay(folder, settings):
            stale.add(MOSAIC_FILE)
        elif (staging / MOSAIC_FILE).exists():
            set_aside(staging / MOSAIC_FILE, "mosaic", among=folder)
        stale -= {file.name for file in staging.iterdir()}
    for name in stale:  # an earlier run's files would be mistaken for this run's
        (folder / name).unlink(missing_ok=True)
    return summary


def _is_input(file: Path, settings: Settings) -> bool:
    """Return whether the file is this run's calibration, or one that the user wrote. Neither may be replaced."""
    given = settings.calibration and Path(settings.calibration).expanduser().resolve() == file.resolve()
    return bool(given) or (file.is_file() and not was_learned(file))


def _mosaic_must_stay(folder: Path, settings: Settings) -> bool:
    """Return whether the mosaic file is this run's orthophoto, or was not written by a run."""
    file = folder / MOSAIC_FILE
    given = settings.orthophoto and file.resolve().is_relative_to(Path(settings.orthophoto).expanduser().resolve())
    return file.exists() and (bool(given) or not (folder / GLOBAL_REFINED_FILE).exists())


def _write_all(
    folder: Path, recorder: Recorder, settings: Settings, facts: RunFacts, reference: Trajectory | None
) -> dict[str, Any]:
    if facts.mapped and not facts.mapper_has_written:
        facts.mapped.write(folder)
    log = recorder.log
    frames, landmarks = log.frames(), log.landmarks()
    trajectory = trajectory_of(frames)
    comparison = compare(trajectory, reference) if reference else None
    odometry = log.odometry()
    summary = summarise(frames, len(landmarks), facts.counts, comparison, len(odometry.stamps_ns))
    refined = compare(facts.mapped.refined, reference) if facts.mapped and reference else None
    summary.update(errors_refined=refined.figures() if refined else None, map=facts.mapped and facts.mapped.figures())
    to_gnss = compare(trajectory, facts.gnss.trajectory) if facts.gnss else None
    summary["errors_gnss"] = to_gnss.figures() if to_gnss else None
    if facts.gnss and (geojson := facts.gnss.geojson(facts.mapped.refined if facts.mapped else trajectory)):
        write_atomically(folder / GEOJSON_FILE, geojson)
    earth_plots = _write_earth(folder, recorder.log, settings, facts, summary) if settings.locates else []
    if facts.in_saved_map:
        summary["relocalisation"] = relocalisation(frames)
        write_atomically(folder / _OWN_FRAME_FILE, odometry.as_tum())
        if not summary["relocalisation"]["relocalised"]:
            summary["warnings"].insert(0, NOT_RELOCALISED)
    summary["calibration"] = calibration_changes(facts.rig) if facts.rig else []
    summary["warnings"] += calibration_warnings(summary["calibration"])
    if facts.rig:
        write_atomically(folder / CALIBRATION_FILE, calibration_text(facts.rig, facts.imu_noise))
    add_status_changes(summary, recorder.status_changes(), frames)
    summary["warnings"][:0] = recorder.warnings
    summary.update(input=dict(facts.source), timings=facts.timings, warnings=facts.warnings + summary["warnings"])
    summary["failure"] = asdict(facts.failure) | {"remedy": dict(facts.failure.remedy)} if facts.failure else None
    summary["warnings"][:0] = [str(facts.failure)] if facts.failure else []
    if settings.particle_kind == "independent" and not facts.start_was_told:
        summary["warnings"].append(_PAPERS_NEED)
    if reference and len(trajectory.stamps_ns) and not comparison:
        summary["warnings"].append("The reference shares no time with the estimate, so no error is given.")

    write_atomically(folder / "trajectory.tum", trajectory.as_tum())
    write_atomically(folder / ODOMETRY_FILE, recorder.odometry_csv())
    if facts.objects:
        write_object_results(folder, log, facts.objects, summary)
    write_atomically(folder / "map.ply", as_ply(landmarks))
    write_atomically(folder / "config.yaml", yaml.safe_dump(settings.as_dict(), sort_keys=False))
    write_atomically(folder / "summary.json", json.dumps(summary, indent=2) + "\n")

    others = {"reference": (reference, comparison), "GNSS": (facts.gnss and facts.gnss.trajectory, to_gnss)}
    compared = {name: (path, fit) for name, (path, fit) in others.items() if path and fit}
    figures = earth_plots + plots.all_figures(frames, landmarks, compared, facts.mapped)
    if facts.objects:
        from pfslam_ros.tools.report.object_plot import object_figures

        figures += object_figures(log, facts.objects)
    write_atomically(folder / "report.html", page.render(summary, settings, figures, facts.tracked_image))
    return summary


def _write_earth(
    folder: Path, log: FlightLog, settings: Settings, facts: RunFacts, summary: dict[str, Any]
) -> list[plots.Plot]:
    from pfslam_ros.tools.report.earth_plot import earth_figures
    from pfslam_ros.tools.report.located import add_earth_summary, refined_on_earth, write_earth_results

    # A flight that has not been found in its saved map has no refined path.
    mapped = facts.mapped if facts.mapped and len(facts.mapped.refined.stamps_ns) else None
    located = refined_on_earth(log.earth.anchors(), mapped.refined if mapped else log.odometry())
    write_earth_results(folder, log.earth, located, mapped.map if mapped else None, facts.gnss)
    add_earth_summary(summary, log.earth, log.frames(), log.odometry())
    return earth_figures(log.earth, located, settings)
