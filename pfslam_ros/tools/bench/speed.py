"""`pfslam bench speed`: the time of each stage, how it grows, and the nodes' latency."""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pfslam_ros.core.compiled import load_kernels
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.papers.warm_up import warm_up_filter
from pfslam_ros.io.config import load_settings
from pfslam_ros.io.map_file import make_mapper
from pfslam_ros.io.output_files import make_directory, write_atomically
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.bench.latency import throttle_nodes, time_nodes
from pfslam_ros.tools.bench.write_up import markdown
from pfslam_ros.tools.offline import play
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.flight import simulate, stored_start
from pfslam_ros.tools.sim.scenarios import SCENARIOS

_CAMERA = Camera(752, 480, 420.0, 420.0, 374.0, 238.0, distortion=(-0.1, 0.02))
_FLIGHT = replace(SCENARIOS["demo"], camera=_CAMERA, camera_rate=20.0)
_SHORT = 10.0  # seconds
_STAGES = {
    "features_s": "Features",
    "imu_s": "IMU",
    "filter_s": "Filter",
    "mapper_s": "Mapper",
    "final_pass_s": "Final pass",
}
_Rows = Iterator[dict[str, str]]


def run(out: Path, only: Sequence[str] | None) -> str:
    """Write `speed.md` and return it."""
    if unknown := set(only or ()) - set(_TABLES):
        raise PfslamError(f"unknown table '{min(unknown)}'; the tables are: {', '.join(_TABLES)}")
    make_directory(out)
    load_kernels()
    text = "# Speed\n\nStages are in ms a frame, on simulated flights with a 200 Hz IMU. Features include decoding.\n"
    for name in only or _TABLES:
        print(f"measuring: {name}", file=sys.stderr)
        title, rows = _TABLES[name]
        text += f"\n## {title}\n\n{markdown(list(rows()))}"
    write_atomically(out / "speed.md", text)
    return text


def _stages() -> _Rows:
    yield _timed(_rendered(*simulate(_FLIGHT)), Settings())


def _particles() -> _Rows:
    """Time several particle counts. Joint particles merge after the start, while independent ones all remain."""
    flight = _rendered(*simulate(_FLIGHT, duration=_SHORT))
    for count in (1, 8, 32):
        yield {"Kind": "joint", "Particles": str(count), **_timed(flight, _without_mapper(particles=count))}
    papers = replace(SCENARIOS["paper-loops"], camera=_CAMERA)
    flight, start = _rendered(*simulate(papers, duration=2 * _SHORT)), stored_start(papers, 0)
    for count in (20, 80, 320):
        settings = _without_mapper("stratified", particles=count, **start)
        yield {"Kind": "independent", "Particles": str(count), **_timed(flight, settings)}


def _landmarks() -> _Rows:
    flight = _rendered(*simulate(_FLIGHT, duration=_SHORT))
    for count in (25, 50, 100, 150):
        settings = _without_mapper(max_landmarks=count, max_features=2 * count)
        yield {"Landmarks": str(count), "Tracks": str(2 * count), **_timed(flight, settings)}


def _images() -> _Rows:
    for width, height in ((376, 240), (752, 480), (1002, 640), (1504, 960)):
        flight = _rendered(*simulate(replace(_FLIGHT, camera=_CAMERA.resized(width, height)), duration=_SHORT))
        yield {"Image": f"{width}x{height}", **_timed(flight, _without_mapper())}


def _nodes(core_shares: Sequence[float] = ()) -> _Rows:
    if sys.platform != "linux" or not (find_spec("rclpy") and find_spec("tf2_msgs")):
        yield {"Not measured": "this needs Linux and ROS 2"}
        return
    with tempfile.TemporaryDirectory() as folder:
        (recording, truth), bag, times_file = simulate(_FLIGHT), Path(folder) / "flight", Path(folder) / "times.json"
        write_flight(bag, recording, truth)
        yield from (throttle_nodes(bag, times_file, truth, share) for share in core_shares)
        if not core_shares:
            yield time_nodes(bag, times_file)


_TABLES = {
    "stages": (f"Stages: 752x480 at 20 Hz, {_FLIGHT.duration:.0f} s", _stages),
    "particles": ("Particles: the first seconds of a flight, in which a start keeps all joint ones", _particles),
    "landmarks": ("Landmarks: the same seconds", _landmarks),
    "images": ("Image size: the same seconds; above 1024 pixels a side, images are shrunk", _images),
    "nodes": ("The feature, IMU and filter nodes on one core: 752x480 at 20 Hz", _nodes),
    "throttled": ("The same nodes with less of that core: their odometry", lambda: _nodes((1.0, 0.5, 0.25))),
}


def _rendered(recording: Recording, _: Trajectory) -> Recording:
    arrivals = list(recording.stream())
    return replace(recording, stream=lambda: iter(arrivals))


def _without_mapper(preset: str = "default", **overrides: Any) -> Settings:
    return load_settings(preset, overrides={"refine": False, **overrides})


def _timed(recording: Recording, settings: Settings) -> dict[str, str]:
    warm_up_filter(settings)
    pipeline = play(recording, settings, make_mapper(settings))
    pipeline.finish()
    times = {label: pipeline.seconds[key] for key, label in _STAGES.items() if key in pipeline.seconds}
    return {
        label: f"{1e3 * seconds / pipeline.images:.2f}"
        for label, seconds in {**times, "All": sum(times.values())}.items()
    }
