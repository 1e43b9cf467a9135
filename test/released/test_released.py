"""What programs and files of users rely on. interface.yaml records the last release: names are only ever added."""

import argparse
import ast
import inspect
import json
import re

import numpy as np
import pytest
import yaml

import pfslam_ros
from pfslam_ros.core.presets import PRESETS
from pfslam_ros.core.settings import describe_settings
from pfslam_ros.io.calibration.files import load_calibration
from pfslam_ros.io.calibration.learned import load_rig_prior, was_learned
from pfslam_ros.io.config import load_settings
from pfslam_ros.io.map_file import load_map, save_map
from pfslam_ros.io.object_file import load_network, load_objects
from pfslam_ros.tools.cli import main
from pfslam_ros.tools.cli.arguments import build_parser
from support import RELEASED, ROOT


def commands():
    (parsers,) = (one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction))
    return {
        name: sorted(
            str(word) for action in parser._actions for word in (*action.option_strings, *(action.choices or ()))
        )
        for name, parser in parsers.choices.items()
    }


def keys_of(value, path=""):
    if not isinstance(value, dict):
        return [path]
    return [key for name, inner in value.items() for key in keys_of(inner, f"{path}.{name}".lstrip("."))]


def test_the_python_api():
    assert list(inspect.signature(pfslam_ros.run).parameters)[:3] == ["recording", "out", "settings"]
    assert issubclass(pfslam_ros.PfslamError, Exception)


def test_every_setting_keeps_its_default_and_what_it_allows():
    now = {name: [info.default, info.allowed] for name, info in describe_settings().items()}
    for name, (default, allowed) in RELEASED["settings"].items():
        assert now[name][0] == default, name
        if allowed.startswith("one of "):
            assert set(re.split(r",? ", allowed)) <= set(re.split(r",? ", now[name][1])), name
        else:
            assert now[name][1] == allowed, name
    assert set(RELEASED["presets"]) <= set(PRESETS)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_every_command_keeps_its_flags_and_choices(command):
    assert set(RELEASED["commands"][command]) <= set(commands()[command])


@pytest.mark.parametrize("name", RELEASED["executables"])
def test_every_executable_is_installed_and_its_module_runs(name):
    (module,) = re.findall(rf'"{name} = ([\w.]+):main"', (ROOT / "setup.py").read_text())
    path = ROOT / module.replace(".", "/")
    assert "def main(" in (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text()
    assert name == "pfslam" or module == f"pfslam_ros.nodes.{name}"


@pytest.mark.parametrize("name", RELEASED["launch_arguments"])
def test_every_launch_file_still_names_its_arguments(name):
    """Without the launch system, only the text can be read. test_launch.py asks the system itself."""
    texts = [(ROOT / "launch" / name).read_text()]
    texts += [(ROOT / "launch" / included).read_text() for included in re.findall(r'"(\w+\.launch\.py)"', texts[0])]
    texts += [
        (ROOT / f"{module.replace('.', '/')}.py").read_text()
        for module in re.findall(r"from (pfslam_ros\S+) import", texts[0])
    ]
    words = {node.value for text in texts for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Constant)}
    assert set(RELEASED["launch_arguments"][name]) <= words


def test_a_run_writes_every_file_and_summary_key(short_bag, tmp_path):
    summary = pfslam_ros.run(short_bag, tmp_path)
    assert set(RELEASED["files"]) <= {file.name for file in tmp_path.iterdir()}
    assert set(RELEASED["summary"]) <= set(keys_of(summary))
    assert keys_of(json.loads((tmp_path / "summary.json").read_text())) == keys_of(summary)


def test_check_prints_every_key(short_bag, capsys):
    assert main(["check", str(short_bag), "--json"]) == 0
    assert set(RELEASED["check"]) <= set(keys_of(json.loads(capsys.readouterr().out)))


@pytest.fixture
def stored(shared):
    folders = [folder for folder in (shared / "released").iterdir() if folder.is_dir()]
    assert folders
    return folders


def test_the_names_that_each_release_listed_are_recorded(stored):
    for folder in stored:
        listed = json.loads((folder / "interface.json").read_text())
        assert set(listed["executables"]) <= set(RELEASED["executables"])
        assert set(listed["launch"]) <= set(RELEASED["launch_arguments"])
        assert set(listed["files"]) <= set(RELEASED["files"])
        assert all(set(flags) <= set(RELEASED["commands"][name]) for name, flags in listed["flags"].items())
        assert {f"{part}.{key}" for part, keys in listed["summary"].items() for key in keys} <= {
            ".".join(key.split(".")[:2]) for key in RELEASED["summary"]
        }


def test_stored_configs_open_whole(stored):
    for file in (folder / "config.yaml" for folder in stored):
        assert yaml.safe_load(file.read_text()).items() <= load_settings(config_file=file).as_dict().items()


def test_stored_calibrations_open_whole(stored):
    """The reader gets Kalibr's entries, and the filter's prior the rest."""
    files = [file for folder in stored for file in folder.glob("calibration.yaml")]
    assert files
    for file in files:
        written, opened = yaml.safe_load(file.read_text()), load_calibration(file)
        cam, imu, camera = written["cam0"], written["imu0"], opened.camera
        assert [camera.width, camera.height] == cam["resolution"]
        assert [camera.fx, camera.fy, camera.cx, camera.cy] == cam["intrinsics"]
        assert list(camera.distortion[:4]) == cam["distortion_coeffs"]
        assert np.allclose(opened.T_imu_cam.matrix(), cam["T_imu_cam"], atol=1e-6)
        assert opened.time_offset == cam["timeshift_cam_imu"]
        assert all(getattr(opened.imu_noise, name) == imu[name] for name in imu if name.endswith(("density", "walk")))
        prior = load_rig_prior(load_settings(overrides={"calibration": str(file)}))
        means = [cam["readout_time"], *(imu[name] for name in imu if name.endswith(("errors", "smoothing")))]
        assert np.isin(np.hstack(means), prior.mean).all() and was_learned(file)
        assert np.isin(written["uncertainty"]["rotation"], prior.sigmas).all()


def test_stored_maps_open_whole(stored, tmp_path):
    """Saved again, they give back every picture and landmark."""
    for file in (file for folder in stored for file in folder.glob("*.pfmap")):
        opened = load_map(file)
        save_map(tmp_path / file.name, opened)
        again = load_map(tmp_path / file.name)
        assert (tmp_path / file.name).stat().st_size == file.stat().st_size and len(opened.places) > 5
        assert np.array_equal(again.positions, opened.positions) and np.array_equal(again.objects, opened.objects)
        assert bool(len(opened.objects)) == ("objects" in file.name)


def test_stored_objects_open_with_their_networks(stored):
    for folder in stored:
        for known in load_objects(folder / "objects"):
            found, passed = load_network(known).masks(np.full((240, 320, 3), 128, np.uint8))
            assert found.shape == passed.shape == (240, 320) and len(known.mesh.faces)
