"""The files around the code say the same as the code."""

import ast
import re
import sys
import xml.etree.ElementTree as ElementTree

import pytest
import yaml

import pfslam_ros
from support import ROOT

ROSDEP_KEYS = {"cv2": "python3-opencv"}
ONLY_FROM_PIP = {"backports", "lz4", "numba", "rosbags"}  # apt lacks them on one Ubuntu or both
SOURCES = sorted((ROOT / "pfslam_ros").rglob("*.py"))


def imports_of(path):
    return set(re.findall(r"^\s*(?:from (\w+)[\w.]* import |import (\w+)[\w. ]*$)", path.read_text(), re.MULTILINE))


def libraries_of(path):
    return (
        {a or b for a, b in imports_of(path)}
        - set(sys.stdlib_module_names)
        - {"pfslam_ros", "compression", "distributed", "gtsam", "mavros_msgs", "px4_msgs", "torch"}
    )  # these are optional


def test_package_xml_declares_everything_imported_and_the_same_version():
    manifest = ElementTree.parse(ROOT / "package.xml")
    declared = {element.text for element in manifest.findall("exec_depend")}
    used = set().union(*map(libraries_of, [*SOURCES, *(ROOT / "launch").glob("*.py")]))
    assert {name for name in used if not {name, f"python3-{name}", ROSDEP_KEYS.get(name)} & declared} == ONLY_FROM_PIP
    required = (ROOT / "pfslam_ros/core/requirements.txt").read_text()
    assert set(re.findall(r"^\w+", required, re.MULTILINE)) >= ONLY_FROM_PIP
    assert not [key for key in declared if key.endswith("-pip")]  # rosdep would change the system's Python
    assert manifest.findtext("version") == pfslam_ros.__version__
    assert f'version="{pfslam_ros.__version__}"' in (ROOT / "setup.py").read_text()


def test_only_the_nodes_import_ros():
    for path in SOURCES:
        ros = {name for name in libraries_of(path) if name == "rclpy" or name.endswith(("_msgs", "_ros"))}
        assert not ros or path.is_relative_to(ROOT / "pfslam_ros/nodes"), path


@pytest.mark.parametrize("name", ["pfslam.rviz", "earth.rviz"])
def test_rviz_is_given_the_entries_that_it_would_otherwise_read_uninitialised(name):
    window = yaml.safe_load((ROOT / "rviz" / name).read_text())["Window Geometry"]
    assert window["Hide Left Dock"] is window["Hide Right Dock"] is False


def test_rviz_shows_path_particles_landmarks_uncertainty_and_image():
    displays = yaml.safe_load((ROOT / "rviz/pfslam.rviz").read_text())["Visualization Manager"]["Displays"]
    assert {d["Topic"]["Value"]: d["Class"].split("/")[1] for d in displays if "Topic" in d} == {
        "/pfslam/path": "Path",
        "/pfslam/refined_path": "Path",
        "/pfslam/loop_closures": "MarkerArray",
        "/pfslam/map_points": "PointCloud2",
        "/pfslam/pose": "PoseWithCovariance",
        "/pfslam/particles": "PoseArray",
        "/pfslam/landmarks": "PointCloud2",
        "/pfslam/markers": "MarkerArray",
        "/pfslam/object_meshes": "MarkerArray",
        "/pfslam/debug_image": "Image",
    }


def test_no_progress_bar_is_drawn_without_asking_where_it_goes():
    """tqdm's default is to write to a pipe or a log too."""
    calls = [(path, node) for path in SOURCES for node in ast.walk(ast.parse(path.read_text()))]
    makers = {
        path.name for path, call in calls if isinstance(call, ast.Call) and ast.unparse(call.func) in ("tqdm", "trange")
    }
    assert makers == {"progress.py"}
