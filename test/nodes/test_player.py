"""What the player publishes beside the readings, and how it waits."""

import signal
from dataclasses import replace

import numpy as np
import pytest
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


@pytest.mark.parametrize("real_time", [False, True])
def test_a_node_that_stalls_loses_no_image_unless_real_time_is_asked_for(bench, short_bag, real_time):
    from rosgraph_msgs.msg import Clock
    from sensor_msgs.msg import PointCloud2

    bench.listen(Clock, "/clock")
    for name in ("feature", "imu"):
        bench.start(name)
    bench.listen(PointCloud2, "/pfslam/preintegrated")  # in the filter's place
    player = bench.play(short_bag, start=6.0, rate=2.0, real_time=real_time)
    bench.wait_for(lambda: bench.received["/clock"], at_once=True)
    bench.signal("feature", signal.SIGSTOP)
    reports = len(bench.statuses("player"))
    bench.wait_for(
        lambda: (
            bench.counter("player", "images_played") > 40 if real_time else len(bench.statuses("player")) > reports + 2
        )
    )
    bench.signal("feature", signal.SIGCONT)
    bench.wait_for(lambda: player.poll() == 0)
    bench.catch_up()
    assert bench.counter("player", "images_played") == 60
    assert (bench.counter("features", "images") < 60) == real_time


def test_a_node_answers_only_once_it_has_discovered_all_that_are_asked(bench):
    from diagnostic_msgs.msg import KeyValue

    bench.start("imu")
    bench.listen(KeyValue, "/pfslam/caught_up")
    questions, answers = (
        bench.node.create_publisher(KeyValue, "/pfslam/catch_up", 20),
        bench.received["/pfslam/caught_up"],
    )
    bench.connect(questions)

    def is_answered(names):
        questions.publish(KeyValue(key=names, value=names))
        bench.catch_up(1)
        return KeyValue(key="imu", value=names) in answers

    bench.wait_for(lambda: is_answered("imu"))
    assert not is_answered("imu bench")
    bench.hold_up_the_player()
    bench.wait_for(lambda: is_answered("imu bench"))
