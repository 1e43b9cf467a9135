"""A user's way in: a colcon workspace on the system's own Python. `make test-workspace` makes the machine for it."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from pfslam_ros.nodes.processes import local_dds_environment
from support import ROOT

MACHINE = os.environ.get("PFSLAM_MACHINE", "")
pytestmark = pytest.mark.skipif(not MACHINE, reason="`make test-workspace` runs it")
SCRIPTS = "install/pfslam_ros/lib/pfslam_ros"
# These need neither ROS nor a whole flight, and so are cheap to repeat on old libraries.
QUICK_TESTS = (
    "core/geometry tools/report estimation/features estimation/filter/test_jacobians.py estimation/inertial "
    "estimation/mapping/test_maths.py io/test_config.py io/test_map_file.py io/results io/recordings/test_images.py "
    "io/recordings/test_calibration.py io/recordings/test_recordings.py nodes/test_clouds.py"
)


class Workspace:
    def __init__(self, folder):
        self.folder = folder
        listed = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT, text=True)
        for name in filter(lambda name: (ROOT / name).exists(), listed.splitlines()):
            (folder / "src/pfslam_ros" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, folder / "src/pfslam_ros" / name)
        foreign = "PYTHON", "LD_LIBRARY_PATH", "_ROS_WHEELS", "AMENT", "COLCON", "NUMBA", "PYTEST"
        self._environment = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
        self._environment |= local_dds_environment()

    def start(self, command):
        """In a new shell, with ROS 2 and whatever has been built sourced."""
        script = f'source "{MACHINE}/setup.bash"; [ ! -d install ] || source install/setup.bash; exec {command}'
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen(["bash", "-c", script], cwd=self.folder, env=self._environment, **pipes)

    def run(self, command, status=0):
        process = self.start(command)
        output = process.communicate()[0]
        assert process.returncode == status, output
        return output

    def systems_packages(self):
        folders = self.run("python3 -c 'import site; print(*site.getsitepackages(), site.getusersitepackages())'")
        files = (file for folder in folders.split() for file in Path(folder).rglob("*") if file.is_file())
        return {file: (file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.suffix != ".pyc"}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The workspace, the system's packages before it, and what a node and the command said after a plain build."""
    workspace = Workspace(tmp_path_factory.mktemp("workspace"))
    before = workspace.systems_packages()
    workspace.run("colcon build")
    said = [workspace.run(f"{SCRIPTS}/{command}", status=1) for command in ("filter_node", "pfslam check x")]
    return workspace, before, said


@pytest.fixture(scope="module")
def installed(built):
    workspace = built[0]
    workspace.run("src/pfslam_ros/tools/install.sh")
    workspace.run("colcon build")  # as the user will, for another package
    return workspace


def test_after_a_plain_build_one_line_says_what_to_run(built):
    for output in built[2]:
        (line,) = output.splitlines()
        assert "rosbags" in line and line.endswith("run: ros2 run pfslam_ros pfslam install")


def test_installing_leaves_the_systems_python_as_it_was(built, installed):
    assert len(built[1]) > 1000 and installed.systems_packages() == built[1]
    assert "No module named 'rosbags'" in installed.run("python3 -c 'import rosbags'", status=1)
    where = "import cv2, numpy; print(cv2.__file__, numpy.__file__)"
    assert installed.run(f"python3 -c 'import pfslam_ros, rosbags; {where}'") == installed.run(f"python3 -c '{where}'")


def test_the_first_flight_through_colcons_scripts_neither_compiles_nor_warns(installed, short_bag):
    quiet = "--ros-args -p use_sim_time:=true -p out:=result"
    nodes = [
        installed.start(f"{SCRIPTS}/{name}_node {quiet} -p 'reference:={short_bag}/groundtruth.tum'")
        for name in ("feature", "imu", "filter", "mapper")
    ]
    try:
        said = installed.run(f"timeout 600 {SCRIPTS}/player_node --ros-args -p 'bag:={short_bag}' -p rate:=100")
    finally:
        for node in nodes:
            node.send_signal(signal.SIGINT)
        print(*(outputs := [node.communicate()[0] for node in nodes]))
    assert [node.returncode for node in nodes] == [0] * 4
    assert all("[INFO]" in line and "compiling" not in line for line in "".join([said, *outputs]).splitlines())
    summary = json.loads((installed.folder / "result/summary.json").read_text())
    assert summary["errors"]["rmse_m"] < 0.3 and summary["errors_refined"]["rmse_m"] < 0.3
    assert (summary["counts"]["images"], summary["counts"]["imu_lost"]) == (120, 0)


def test_the_quick_tests_pass_on_these_libraries(installed):
    """pytest is colcon's."""
    tests = " ".join(f"src/pfslam_ros/test/{name}" for name in QUICK_TESTS.split())
    python = "install/pfslam_ros/opt/pfslam_ros/bin/python"
    installed.run(f"env PFSLAM_REQUIRE_ROS=1 {python} -m pytest -q --tb=short -o pythonpath=test {tests}")
