"""`pfslam bench objects`: its tables. Networks and finished runs are kept, so an interrupted benchmark resumes."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.io.output_files import make_directory, write_atomically
from pfslam_ros.tools.bench.object_runs import prepared, run_flight, run_tabletop
from pfslam_ros.tools.bench.objects_bop import score_bop_scene
from pfslam_ros.tools.bench.write_up import markdown
from pfslam_ros.tools.progress import progress_bar

_TABLES = ("tabletop", "constant-speed", "blank-ground", "bop")
_Runs = list[dict[str, Any]]
# The key in a run's figures, its heading, and the factor and format it is shown with.
_Column = tuple[str, str, float, str]
_FLIGHT: list[_Column] = [
    ("scale_error", "Scale error (%)", 100, ".1f"),
    ("rmse_m", "RMSE (m)", 1, ".2f"),
    ("posed", "Frames with a pose (%)", 100, ".0f"),
]
_TABLETOP: list[_Column] = [
    ("path_m", "Path (m)", 1, ".1f"),
    ("end_m", "End-point error (cm)", 100, ".1f"),
    ("end_share", "The same (% of the path)", 100, ".2f"),
    ("best_end_m", "End-point error of the best particle (cm)", 100, ".1f"),
    ("worst_m", "Largest error on the way (cm)", 100, ".1f"),
    ("end_sigmas", "End-point error over its stated sigma", 1, ".1f"),
    ("mean_iou", "Mean IoU", 1, ".3f"),
    ("occluded", "Frames with occlusion (%)", 100, ".0f"),
    ("failed", "Failed updates (%)", 100, ".1f"),
    ("false_objects", "Objects mapped where there is none", 1, ".1f"),
    ("precision", "Segmentation precision", 1, ".3f"),
    ("recall", "Segmentation recall", 1, ".3f"),
    ("unet_precision", "Precision with the rejected patches", 1, ".3f"),
    ("unet_recall", "Recall with the rejected patches", 1, ".3f"),
    ("cpu_ms", "CPU time a frame, all stages (ms)", 1, ".0f"),
]


def run_bench(out: Path, seeds: int, only: Sequence[str] | None, bop: Path | None) -> str:
    """Write objects.md and return its text."""
    if unknown := [name for name in only or () if name not in _TABLES]:
        raise PfslamError(f"unknown table '{unknown[0]}'; the tables are: {', '.join(_TABLES)}")
    if only and "bop" in only and not bop:
        raise PfslamError("the table bop needs --bop DIR")
    make_directory(out / "runs")
    wanted, sections = only or _TABLES, []
    if bop and "bop" in wanted:
        sections.append(f"## Real images\n\n{markdown(score_bop_scene(bop, out / 'objects' / 'bop'))}")
    if "tabletop" in wanted:
        runs = _runs(
            out, "tabletop", seeds, partial(run_tabletop, prepared(out / "objects" / "table", "rabbit", "jug"))
        )
        sections.append(f"## tabletop, with --preset objects\n\n{markdown(_spread(runs, _TABLETOP))}")
    for scenario in ("constant-speed", "blank-ground"):
        if scenario in wanted:
            runs = _runs(
                out, scenario, seeds, partial(run_flight, prepared(out / "objects" / "lorry", "lorry"), scenario)
            )
            rows = [{"Filter": label, **_medians([run[label] for run in runs])} for label in runs[0]]
            sections.append(f"## {scenario}\n\nThe median, and the worst in brackets.\n\n{markdown(rows)}")
    text = f"# Objects, over {seeds} seeds\n\nWritten by `pfslam bench objects`.\n\n" + "\n".join(sections)
    write_atomically(out / "objects.md", text)
    return text


def _runs(out: Path, name: str, seeds: int, run: Callable[[int], dict[str, Any]]) -> _Runs:
    runs = []
    for seed in progress_bar(True, range(seeds), desc=name, unit="run", delay=1):
        file = out / "runs" / f"objects-{name}-{seed}.json"
        try:
            runs.append(json.loads(file.read_text()))
        except (OSError, ValueError):
            runs.append(run(seed))
            write_atomically(file, json.dumps(runs[-1]))
    return runs


def _spread(runs: _Runs, columns: list[_Column]) -> list[dict[str, str]]:
    measures: dict[str, Callable[..., Any]] = {"Median": np.median, "Mean": np.mean, "Least": np.min, "Most": np.max}
    return [
        {"Figure": heading}
        | {name: format(factor * measure([run[key] for run in runs]), form) for name, measure in measures.items()}
        for key, heading, factor, form in columns
    ]


def _medians(runs: _Runs) -> dict[str, str]:
    cells = {}
    for key, heading, factor, form in _FLIGHT:
        values = factor * np.array([run[key] for run in runs])
        cells[heading] = f"{np.median(values):{form}} ({values.min() if key == 'posed' else values.max():{form}})"
    return {heading: cell.replace("inf (inf)", "no pose").replace("inf", "no pose") for heading, cell in cells.items()}
