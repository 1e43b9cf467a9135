"""One simulated flight through several configurations, and the figures of each run."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import Sample
from pfslam_ros.core.settings import Settings
from pfslam_ros.core.version import __version__
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.features.stage import FeatureStage
from pfslam_ros.estimation.navigator.events import Health
from pfslam_ros.estimation.papers.warm_up import warm_up_filter
from pfslam_ros.io.config import load_settings
from pfslam_ros.io.recordings.recording import Arrival, Recording
from pfslam_ros.io.results.flight_log import posed, trajectory_of
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.bench.loops import loop_windows, loops_closed
from pfslam_ros.tools.pipeline import Pipeline
from pfslam_ros.tools.report.metrics import Comparison, compare, errors_from_first_pose
from pfslam_ros.tools.sim.flight import simulate, stored_start
from pfslam_ros.tools.sim.scenarios import SCENARIOS

Figures = dict[str, Any]


@dataclass(frozen=True)
class Row:
    """A configuration on a scenario."""

    label: str
    scenario: str
    preset: str
    changes: Mapping[str, Any] = field(default_factory=dict)
    published: str = ""  # what the paper reports for it

    def settings(self, seed: int) -> Settings:
        """Return the settings, with restarts off so that a lost filter's whole error counts."""
        return load_settings(self.preset, None, {**self.changes, "seed": seed, "restart_when_lost": False})

    def key(self, seed: int) -> str:
        """Return a cache key that is the same for identical runs, whatever their labels."""
        identity = json.dumps([__version__, repr(SCENARIOS[self.scenario]), self.settings(seed).as_dict()])
        return f"{self.scenario}-{seed}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}"

    @staticmethod
    def run_together(rows: Sequence["Row"], seed: int) -> list[Figures]:
        return run_flight(rows, seed)


def run_flight(rows: Sequence[Row], seed: int) -> list[Figures]:
    """Run rows that share a scenario. Its images are rendered once, and each distinct front end runs once."""
    scenario = SCENARIOS[rows[0].scenario]
    recording, truth = simulate(scenario, seed)
    arrivals, front_ends, figures = list(recording.arrivals()), {}, []
    for row in rows:
        settings = row.settings(seed)
        if settings.particle_kind == "independent":
            settings = load_settings(overrides=settings.as_dict() | stored_start(scenario, seed))
        front_end = settings.detector, settings.max_features, settings.frame_rate, settings.selection
        if front_end not in front_ends:
            front_ends[front_end] = _with_features(arrivals, FeatureStage(recording.camera, settings))
        figures.append(_run(recording, front_ends[front_end], settings, truth))
    return figures


def _with_features(arrivals: list[Arrival], stage: FeatureStage) -> list[Sample | FeatureFrame]:
    return [
        stage.track(reading.stamp_ns, reading.grey()) if isinstance(reading, EncodedImage) else reading
        for _, reading in arrivals
        if not isinstance(reading, EncodedImage) or stage.wants(reading.stamp_ns)
    ]


def _run(recording: Recording, inputs: list[Sample | FeatureFrame], settings: Settings, truth: Trajectory) -> Figures:
    warm_up_filter(settings)
    pipeline = Pipeline(recording, settings)
    for item in inputs:
        pipeline.add(item)
    frames = pipeline.log.frames()
    trajectory = trajectory_of(frames)
    comparison = compare(trajectory, truth)
    errors = errors_from_first_pose(trajectory, truth) if comparison else np.full((1, 3), np.inf)
    distances = np.linalg.norm(errors, axis=1)
    return {
        "rmse_m": _rms(distances),
        "height_rmse_m": _rms(errors[:, 2]),
        "aligned_rmse_m": comparison.figures()["rmse_m"] if comparison else np.inf,
        "shape_rmse_m": _shape_rmse(trajectory, comparison, truth) if comparison else np.inf,
        "failed": comparison is None
        or bool((frames["health"] == Health.LOST.value).any() or pipeline.navigator.restarts),
        "posed_share": len(posed(frames)) / len(frames),
        "loops_closed": loops_closed(frames, loop_windows(truth)),
        "resamplings": int(frames["resampled"].sum()),
        "median_matches": float(np.median(frames["matches"])),
        "filter_ms": 1e3 * pipeline.seconds["filter_s"] / len(frames),
    }


def _shape_rmse(trajectory: Trajectory, comparison: Comparison, truth: Trajectory) -> float:
    rescaled = compare(replace(trajectory, positions=trajectory.positions / comparison.scale), truth)
    return rescaled.figures()["rmse_m"] if rescaled else np.inf


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
