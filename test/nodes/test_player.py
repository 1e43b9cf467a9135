"""What the player publishes beside the readings."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg
from support import SHORT_FLIGHT


def test_the_player_hangs_the_imu_under_the_base(bench, tmp_path):
    from pfslam_ros.io.recordings.transforms import Transforms
    from pfslam_ros.nodes import tf

    recording, truth = simulate(replace(SHORT_FLIGHT, legs=(Leg(0.3),)), seed=1)
    T_imu_base = Pose(Rotation.from_euler("z", 1).as_matrix(), np.array([0.1, 0.2, 0.3]))
    recording = replace(recording, imu=replace(recording.imu, frame="imu"), T_imu_base=T_imu_base)
    write_flight(tmp_path / "bag", recording, truth)
    heard, tree = [], Transforms()
    tf.listen_to_static(bench.node, heard.append)
    bench.start("player", bag=str(tmp_path / "bag"))
    bench.wait_for(lambda: heard)
    assert sorted(tree.add(heard[0])) == ["camera_optical_frame", "imu"]  # base_link is left for odom
    assert np.allclose(tree.lookup("imu", "base_link").matrix(), T_imu_base.matrix())
