"""The three core nodes on one core: how soon they are ready, and how long an image takes to become a pose."""

import json
import os
import subprocess
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.nodes.processes import start_node, stop_nodes

_NODES = "feature", "imu", "filter"


def time_nodes(bag: Path, times_file: Path) -> dict[str, str]:
    """The bag is played from the other cores, where there are any."""
    shared_core, *others = sorted(os.sched_getaffinity(0), reverse=True)
    processes = [_start_on(others or [shared_core], "stopwatch", bag=str(bag), out=str(times_file))]
    try:
        while not times_file.exists() and processes[0].poll() is None:
            time.sleep(0.05)
        started_at = time.time()
        processes += [_start_on([shared_core], name) for name in _NODES]
        while all(process.poll() is None for process in processes):
            time.sleep(0.2)
        busy_seconds = sum(_cpu_seconds(process.pid) for process in processes[1:] if process.poll() is None)
        elapsed = time.time() - started_at
    finally:
        stop_nodes(processes)
    if any(process.returncode for process in processes):
        raise PfslamError("a node has failed; `pfslam replay` shows the nodes' messages")
    return latency_figures(json.loads(times_file.read_text()), started_at) | {
        "Core used": f"{busy_seconds / elapsed:.0%}"
    }


def latency_figures(times: dict[str, Any], started_at: float) -> dict[str, str]:
    """A pose's stamp is its image's plus the time offset, which is far less than the interval between images."""
    if not times["poses"]:
        raise PfslamError("the nodes gave no pose")
    (image_ns, sent_at), (pose_ns, heard_at) = (
        map(np.array, zip(*times[key], strict=True)) for key in ("images", "poses")
    )
    images = np.abs(pose_ns[:, None] - image_ns).argmin(axis=1)
    milliseconds = 1e3 * (heard_at - sent_at[images])
    return {
        "Ready after": f"{times['heard_at'] - started_at:.1f} s",
        "Images with a pose, from the first on": f"{len(set(images))} of {len(image_ns) - images[0]}",
        "Image to pose, median": f"{np.median(milliseconds):.0f} ms",
        "99th percentile": f"{np.percentile(milliseconds, 99):.0f} ms",
        "Worst": f"{milliseconds.max():.0f} ms",
    }


def _start_on(cores: list[int], name: str, **parameters: str) -> subprocess.Popen[Any]:
    return start_node(name, parameters, preexec_fn=partial(os.sched_setaffinity, 0, cores), stderr=subprocess.DEVNULL)


def _cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
