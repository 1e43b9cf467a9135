"""One simulated run with objects, and its figures. A run without poses has infinite errors."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.compiled import load_kernels
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.estimation.navigator.events import Health
from pfslam_ros.estimation.objects.warm_up import warm_up_objects
from pfslam_ros.estimation.state.object_rows import name_of, no_objects
from pfslam_ros.io.config import load_settings
from pfslam_ros.io.object_file import SUFFIX
from pfslam_ros.io.results.flight_log import posed, trajectory_of
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.pipeline import Pipeline
from pfslam_ros.tools.report.metrics import compare, errors_from_first_pose
from pfslam_ros.tools.sim.object_scenarios import ObjectFlight, simulate_objects
from pfslam_ros.tools.sim.props import PROPS
from pfslam_ros.tools.training.preparation import Training, prepare


def prepared(folder: Path, *names: str) -> Path:
    for name in names:
        if not (folder / f"{name}{SUFFIX}").exists():
            prepare(PROPS[name](), name, folder, Training(), progress=True)
    return folder


def mask_counts(found: Array, true: Array) -> Array:
    """Return the pixel counts of the intersection, the found mask and the true mask."""
    return np.array([np.count_nonzero(mask) for mask in (found & true, found, true)])


def run_tabletop(objects: Path, seed: int, duration: float | None = None) -> dict[str, Any]:
    """Run the tabletop scene and return its figures. Both networks run, even if only one object is on the table."""
    flight = simulate_objects("tabletop", seed, duration)
    pipeline = Pipeline(flight.recording, load_settings("objects", overrides={"objects": str(objects), "seed": seed}))
    assert pipeline.objects
    known, pixels, seconds = pipeline.objects.known, np.zeros((2, 3)), 0.0
    load_kernels()
    warm_up_objects(known)
    for _, reading in flight.recording.arrivals():
        began = time.process_time()
        pipeline.add(reading)
        seconds += time.process_time() - began
        if isinstance(reading, EncodedImage) and pipeline.silhouettes:
            for one, masks in zip(known, pipeline.silhouettes.segmenter.masks, strict=True):
                true = flight.true_mask(one.name, reading.stamp_ns)
                pixels += [mask_counts(mask, true) for mask in masks if mask is not None]

    frames, figures = pipeline.log.frames(), pipeline.objects.findings.figures()
    errors, best_errors = (
        _errors(path, flight.truth) for path in (trajectory_of(frames), pipeline.log.best_particle())
    )
    started = frames["health"][np.cumsum(frames["health"] != Health.STARTING.value) > 0]
    return {
        "path_m": flight.truth.length,
        "end_m": errors[-1],
        "end_share": errors[-1] / flight.truth.length,
        "best_end_m": best_errors[-1],
        "worst_m": errors.max(),
        "end_sigmas": errors[-1] / np.linalg.norm(posed(frames)["position_sigma"][-1:]).clip(1e-9),
        "mean_iou": figures["mean_iou"] or 0.0,
        "occluded": figures["occluded"] / len(frames),
        # This includes the frames in which nothing was segmented.
        "failed": float(np.mean(started != Health.TRACKING.value)) if len(started) else 1.0,
        "false_objects": _false_objects(flight, pipeline),
        "precision": pixels[1, 0] / max(pixels[1, 1], 1),
        "recall": pixels[1, 0] / max(pixels[1, 2], 1),
        "unet_precision": pixels[0, 0] / max(pixels[0, 1], 1),
        "unet_recall": pixels[0, 0] / max(pixels[0, 2], 1),
        "cpu_ms": 1000 * seconds / len(frames),
    }


def run_flight(objects: Path, scenario: str, seed: int) -> dict[str, Any]:
    """Compare the live estimate with and without the objects, on the same images."""
    flight, common = simulate_objects(scenario, seed), {"seed": seed, "refine": False}
    known = common | {"objects": str(objects)}
    settings = {"default": load_settings(overrides=common), "default, --objects": load_settings(overrides=known)}
    if scenario == "blank-ground":
        settings["--preset objects"] = load_settings("objects", overrides=known)
    pipelines = {label: Pipeline(flight.recording, chosen) for label, chosen in settings.items()}
    for _, reading in flight.recording.arrivals():
        for pipeline in pipelines.values():
            pipeline.add(reading)
    results = {}
    for label, pipeline in pipelines.items():
        frames = pipeline.log.frames()
        comparison = compare(trajectory_of(frames), flight.truth)
        results[label] = {
            "scale_error": abs(comparison.scale - 1) if comparison else np.inf,
            "rmse_m": comparison.figures()["rmse_m"] if comparison else np.inf,
            "posed": len(posed(frames)) / len(frames),
        }
    return results


def _errors(path: Trajectory, truth: Trajectory) -> Array:
    """Return the position errors, or infinity if the path stops before the end of the flight."""
    if not len(path.stamps_ns) or path.stamps_ns[-1] < truth.stamps_ns[-1] - 500_000_000:
        return np.array([np.inf])
    return np.linalg.norm(errors_from_first_pose(path, truth), axis=1)


def _false_objects(flight: ObjectFlight, pipeline: Pipeline) -> int:
    found = pipeline.objects.findings.objects if pipeline.objects else no_objects()
    comparison = compare(trajectory_of(pipeline.log.frames()), flight.truth)
    T_true_map = comparison.T_reference_estimate if comparison else Pose.identity()
    centres = [(prop.name, prop.T_world_mesh.apply(prop.mesh.centroid)) for prop in flight.scene.props]
    return sum(
        not any(
            name == name_of(row) and np.linalg.norm(T_true_map.apply(row["position"]) - centre) < row["radius"]
            for name, centre in centres
        )
        for row in found
    )
