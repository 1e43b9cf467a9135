"""What each command does."""

import json
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.config import load_settings, parse_assignments


def run(arguments: Namespace) -> None:
    from pfslam_ros.tools.offline import run_recording

    settings = _settings(arguments)
    summary = run_recording(
        arguments.input, arguments.out, settings, arguments.start, arguments.reference, progress=True
    )
    _print_outcome(summary, arguments.out)


def check(arguments: Namespace) -> int:
    from pfslam_ros.tools.checks.recording import check_recording
    from pfslam_ros.tools.cli.check import as_text

    report = check_recording(arguments.input, _settings(arguments), arguments.start, progress=True)
    print(json.dumps(report.as_dict(), indent=2) if arguments.json else as_text(report))
    return 0 if report.usable else 1


def calibrate(arguments: Namespace) -> None:
    from pfslam_ros.tools.calibrate import calibrate as find_calibration
    from pfslam_ros.tools.report.calibration import calibration_changes, in_words

    settings = _settings(arguments)
    found = find_calibration(arguments.input, arguments.out, settings, arguments.lens, arguments.start, progress=True)
    print(f"focal length {found.camera.fx:.1f} px, principal point ({found.camera.cx:.1f}, {found.camera.cy:.1f})")
    for entry in calibration_changes(found):
        print(f"{entry['name']}: known to {in_words(entry)[1]}{'' if entry['shown'] else '; not shown by this flight'}")
    print(f"calibration: {arguments.out}")


def replay(arguments: Namespace) -> None:
    from pfslam_ros.tools.cli.replay import replay_through_nodes

    settings = _settings(arguments)
    summary = replay_through_nodes(
        arguments.input,
        arguments.out,
        settings,
        arguments.start,
        arguments.reference,
        arguments.rate,
        arguments.real_time,
    )
    _print_outcome(summary, arguments.out)


def prepare_object(arguments: Namespace) -> None:
    from pfslam_ros.tools.cli import objects

    objects.prepare_object(arguments)


def segment(arguments: Namespace) -> None:
    from pfslam_ros.tools.segment import OVERVIEW_FILE, segment_folder

    out = arguments.out.expanduser()
    result = segment_folder(arguments.images.expanduser(), arguments.objects, out, progress=True)
    for number, (name, count) in enumerate(result.found_in.items(), 1):
        print(f"{number}: {name}, found in {count} of {result.pictures} pictures")
    print(f"overview: {(out / OVERVIEW_FILE).resolve()}")


def simulate(arguments: Namespace) -> None:
    from pfslam_ros.tools.cli.objects import simulate_with_objects
    from pfslam_ros.tools.sim import flight, ground
    from pfslam_ros.tools.sim.bag_writer import write_flight
    from pfslam_ros.tools.sim.choice import named_scenario
    from pfslam_ros.tools.sim.object_scenarios import OBJECT_SCENARIOS
    from pfslam_ros.tools.sim.scenarios import SCENARIOS
    from pfslam_ros.tools.sim.sorties import SORTIES

    if arguments.flaws != "none" and (arguments.scenario in OBJECT_SCENARIOS or arguments.scenario == "paper-wall"):
        raise PfslamError(f"{arguments.scenario} cannot have --flaws")
    if arguments.scenario in OBJECT_SCENARIOS:
        return simulate_with_objects(arguments)
    if arguments.scenario not in (*SCENARIOS, *SORTIES):
        known = ", ".join([*SCENARIOS, *SORTIES, *OBJECT_SCENARIOS])
        raise PfslamError(f"unknown scenario '{arguments.scenario}'; the scenarios are: {known}")
    photo = ground.read_photo(arguments.photo) if arguments.photo else None
    scenario = named_scenario(arguments.scenario, arguments.flaws, arguments.seed)
    scenario = replace(scenario, metres_per_pixel=arguments.metres_per_pixel or scenario.metres_per_pixel)
    if scenario.layout and arguments.photo:
        raise PfslamError(f"{arguments.scenario} draws its own ground and takes no photograph")
    recording, truth = flight.simulate(scenario, arguments.seed, arguments.duration, photo)
    start, files = flight.stored_start(scenario, arguments.seed), flight.stored_files(scenario, arguments.seed, photo)
    write_flight(arguments.out, recording, truth, start, progress=True, files=files)
    print(f"{arguments.out}: {recording.images.count} frames over {truth.length:.0f} m", *files, sep=", and ")


def bench(arguments: Namespace) -> None:
    from pfslam_ros.tools.bench import long_flights, papers, robustness, runner
    from pfslam_ros.tools.bench.write_up import write_up
    from pfslam_ros.tools.cli.objects import bench_objects

    if arguments.suite == "objects":
        return bench_objects(arguments)
    if arguments.suite == "speed":
        from pfslam_ros.tools.bench import speed

        return print(speed.run(arguments.out, arguments.only))
    if arguments.suite == "long":
        return print(long_flights.run(arguments.out, arguments.minutes, arguments.only))
    if arguments.suite == "closed-loop":
        from pfslam_ros.tools.bench import closed_loop

        return print(closed_loop.run(arguments.out, arguments.seeds or 20, arguments.jobs, arguments.scheduler))
    if arguments.suite == "check":
        from pfslam_ros.tools.bench import checker

        return print(checker.run(arguments.out, arguments.seeds or 50))
    if arguments.suite in robustness.SUITES:
        results = runner.run_all(
            robustness.SUITES[arguments.suite],
            arguments.seeds or 20,
            arguments.out,
            arguments.jobs,
            arguments.scheduler,
        )
        print(robustness.write_up(arguments.suite, results, arguments.out))
        return
    tables = papers.choose_tables(arguments.only)
    rows = [row for table in tables for row in table.rows]
    results = runner.run_all(rows, arguments.seeds or 10, arguments.out, arguments.jobs, arguments.scheduler)
    print(write_up(tables, results, arguments.out))


def _settings(arguments: Namespace) -> Settings:
    names = "calibration", "seed", "particles", "refine", "map", "objects", "orthophoto", "near"
    flags = {name: getattr(arguments, name, None) for name in names}
    overrides = parse_assignments(arguments.set) | {name: value for name, value in flags.items() if value is not None}
    return load_settings(arguments.preset, arguments.config, overrides)


def _print_outcome(summary: dict[str, Any], out: Path) -> None:
    counts, report = summary["counts"], (out / "report.html").resolve()
    if not counts["odometry_poses"] and not counts.get("objects", 1):
        raise PfslamError(f"the filter never started, and none of the prepared objects was found; see {report}")
    if (failure := summary.get("failure")) and failure["fatal"]:
        never = "" if counts["odometry_poses"] else "the filter never started. "
        raise PfslamError(f"{never}{failure['text']} {failure['fix']} See {report}")
    if not counts["odometry_poses"]:
        causes = " ".join(text for text in summary["warnings"] if not text.startswith("Only "))
        raise PfslamError(f"the filter never started. {causes or '`pfslam check` may say why.'} See {report}")
    for warning in summary["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    print(f"{counts['poses']} poses over {summary['flight']['path_length_m']:.0f} m, {counts['landmarks']} landmarks")
    if after := summary.get("relocalisation", {}).get("after_s"):
        print(f"relocalised in the saved map after {after:.1f} s")
    if found := summary.get("objects", {}).get("found"):
        print(f"objects: {', '.join(one['name'] for one in found)}; mean IoU {summary['objects']['mean_iou']:.2f}")
    if summary["map"]:
        print(f"map: {summary['map']['places']} places, {summary['map']['loops']} loop(s) closed")
    if (earth := summary.get("earth")) and earth["located"]:
        place = f"{earth['final_latitude']:.6f}, {earth['final_longitude']:.6f} ± {earth['final_sigma_m']:.1f} m"
        print(f"located on Earth after {earth['located_after_m']:.0f} m of flight; last at {place}")
    for label, errors in (("position error", summary["errors"]), ("after refinement", summary["errors_refined"])):
        if errors:
            print(f"{label}: {errors['rmse_m']:.3f} m RMS, {errors['max_m']:.3f} m at most")
    print(f"report: {report}")
