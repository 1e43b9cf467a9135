"""The package as a wheel installs it. `make test-wheel` runs these."""

import json
import os
import subprocess
import sys
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

import pytest

import pfslam_ros
from support import ROOT

pytestmark = pytest.mark.skipif(not os.environ.get("PFSLAM_INSTALLED"), reason="`make test-wheel` runs it")
PACKAGE, SHARE = Path(pfslam_ros.__file__).parent, Path(sys.prefix, "share/pfslam_ros")


def files_in(folder):
    return {
        file.relative_to(folder) for file in folder.rglob("*") if file.is_file() and "__pycache__" not in file.parts
    }


def test_the_wheel_holds_every_file_and_a_command_for_each_node():
    assert PACKAGE.is_relative_to(sys.prefix) and files_in(PACKAGE) == files_in(ROOT / "pfslam_ros")
    for folder in ("launch", "config", "rviz", "worlds"):
        assert files_in(SHARE / folder) == files_in(ROOT / folder)
    scripts = [one for one in entry_points(group="console_scripts") if one.module.startswith("pfslam_ros.")]
    nodes = {file.stem for file in PACKAGE.glob("nodes/*_node.py")} - {"stopwatch_node"}  # only a benchmark's
    assert {one.name for one in scripts} == nodes | {"pfslam"}
    assert callable(next(one for one in scripts if one.name == "pfslam").load())
    for one in scripts:  # without ROS, a node's module cannot be imported
        assert f"def {one.attr}(" in Path(find_spec(one.module).origin).read_text()


def test_simulate_and_run_work_outside_the_checkout_and_without_ros(tmp_path):
    assert not find_spec("rclpy")
    options = ["--config", SHARE / "config/default.yaml"]
    pfslam = Path(sys.prefix, "bin/pfslam")
    subprocess.run([pfslam, "simulate", "demo", "--duration", "6", "--out", "flight"], cwd=tmp_path, check=True)
    subprocess.run([pfslam, "run", "flight", "--out", "result", *options], cwd=tmp_path, check=True)
    summary = json.loads((tmp_path / "result/summary.json").read_text())
    assert summary["errors"]["rmse_m"] < 0.5 and summary["errors"]["coverage"] > 0.8
    assert "data:image" in (tmp_path / "result/report.html").read_text()
