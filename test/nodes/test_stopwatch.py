import pytest

from pfslam_ros.tools.bench.latency import time_nodes
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.flight import simulate
from support import SHORT_FLIGHT


@pytest.mark.slow
def test_the_benchmark_hears_poses_for_raw_images_from_nodes_on_one_core(tmp_path):
    write_flight(tmp_path / "flight", *simulate(SHORT_FLIGHT, duration=2))
    posed, _, sent = time_nodes(tmp_path / "flight", tmp_path / "times.json")[
        "Images with a pose, from the first on"
    ].split()
    assert 0 < int(posed) <= int(sent)
