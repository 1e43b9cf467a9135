"""A run that does not reach its end."""

import resource
import signal
import subprocess
import sys
import time

import pytest

from pfslam_ros.io.results.trajectory import Trajectory

EARLIER = {"trajectory.tum": "an earlier path", "report.html": "an earlier report", "map.pfmap": "an earlier map"}


def start(bag, out, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "pfslam_ros", "run", bag, "--out", out], stderr=subprocess.PIPE, text=True, **options
    )


def assert_kept(process, out, status, earlier):
    name, error = "trajectory_partial.tum" if earlier else "trajectory.tum", process.communicate(timeout=120)[1]
    assert process.returncode == status and f"so far is in {out / name}" in error and "Traceback" not in error
    assert len(Trajectory.read_tum(out / name).stamps_ns) > 5
    assert {file.name: file.read_text() for file in out.iterdir() if file.name != name} == earlier


@pytest.mark.parametrize("earlier", [{}, EARLIER], ids=["new folder", "earlier result"])
def test_ctrl_c_keeps_the_trajectory_so_far(short_bag, tmp_path, earlier):
    for name, text in earlier.items():
        (tmp_path / name).write_text(text)
    # A shell's background jobs inherit an ignored SIGINT.
    process = start(short_bag, tmp_path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    partial = tmp_path / "trajectory_partial.tum"
    while process.poll() is None and not (partial.exists() and partial.stat().st_size > 1000):
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    assert_kept(process, tmp_path, 130, earlier)


@pytest.mark.parametrize("room", [3000, 30_000], ids=["in flight", "in the results"])
def test_a_full_disk_keeps_it_too(short_bag, tmp_path, room):
    for name, text in EARLIER.items():
        (tmp_path / name).write_text(text)
    process = start(short_bag, tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)))
    assert_kept(process, tmp_path, 1, EARLIER)
