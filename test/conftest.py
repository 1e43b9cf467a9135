from pfslam_ros.core.threads import use_one_thread

use_one_thread()

from dataclasses import replace  # noqa: E402

import pytest  # noqa: E402

import support  # noqa: E402
from dji import write_dji_bag  # noqa: E402
from pfslam_ros.tools.sim.bag_writer import write_flight  # noqa: E402
from pfslam_ros.tools.sim.flight import simulate, stored_files  # noqa: E402
from pfslam_ros.tools.sim.scenarios import SCENARIOS, Leg  # noqa: E402


@pytest.fixture(scope="session")
def short_bag(tmp_path_factory):
    """Twelve seconds of simulated flight as a ROS 2 bag."""
    folder = tmp_path_factory.mktemp("flights") / "short flight"
    # The hover lasts long enough to start in, even where a best-effort link loses the first images.
    scenario = replace(support.SHORT_FLIGHT, legs=(Leg(2.5), Leg(2.5, 5), Leg(7, 5, 120, 2)))
    write_flight(folder, *simulate(scenario, seed=3))
    return folder


@pytest.fixture(scope="session")
def shared():
    if not support.SHARED.is_dir():
        pytest.skip("needs the reference data in ../shared")
    return support.SHARED


@pytest.fixture(scope="session")
def wall_bag(tmp_path_factory):
    """Six seconds of a wheeled robot along a wall."""
    folder = tmp_path_factory.mktemp("flights") / "wall"
    write_flight(folder, *simulate(SCENARIOS["paper-wall"], duration=6))
    return folder


@pytest.fixture
def no_gtsam(tmp_path_factory, monkeypatch):
    """Processes started from now on cannot import GTSAM."""
    folder = tmp_path_factory.mktemp("no gtsam")
    (folder / "gtsam.py").write_text("raise ModuleNotFoundError(\"No module named 'gtsam'\")")
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=":")


@pytest.fixture(scope="session")
def dji_bag(tmp_path_factory):
    return write_dji_bag(tmp_path_factory.mktemp("dji") / "m100.bag", *simulate(support.GIMBAL_FLIGHT, seed=1))


@pytest.fixture(scope="session")
def earth_bag(tmp_path_factory):
    """Twenty seconds at 70 m, with an orthophoto of the ground."""
    from earth_support import EARTH_FLIGHT

    folder = tmp_path_factory.mktemp("flights") / "earth"
    write_flight(folder, *simulate(EARTH_FLIGHT, seed=1), files=stored_files(EARTH_FLIGHT, 1))
    return folder


@pytest.fixture(scope="session")
def masked_bag(tmp_path_factory):
    """Four seconds over blank ground and a lorry, with masks of that."""
    from object_support import with_masks
    from pfslam_ros.tools.cli import main

    folder = tmp_path_factory.mktemp("objects")
    assert main(["simulate", "blank-ground", "--duration", "4", "--out", str(folder / "plain")]) == 0
    return with_masks(folder / "plain", folder / "flight")
