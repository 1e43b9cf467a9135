"""The mapper as a process of its own, as on a ground station."""

import json
import signal
from dataclasses import replace

import numpy as np
import pytest

from pfslam_ros.core.settings import Settings
from pfslam_ros.io.map_file import load_map
from pfslam_ros.io.recordings.messages import stamp_of
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.report.metrics import compare
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg
from support import CIRCUIT, ROOT
from vehicle import Vehicle


@pytest.mark.slow
def test_killing_the_mapper_or_cutting_it_off_leaves_odometry_alone_and_mapping_resumes(bench, tmp_path):
    from nav_msgs.msg import Path
    from sensor_msgs.msg import PointCloud2
    from visualization_msgs.msg import MarkerArray

    recording, truth = simulate(replace(CIRCUIT, legs=(Leg(2.5), Leg(2.5, 6), Leg(33, 6, 850))), seed=1)
    for kind, name in ((Path, "refined_path"), (MarkerArray, "loop_closures"), (PointCloud2, "map_points")):
        bench.listen(kind, f"/pfslam/{name}", keep=1)
    out, odometry = tmp_path / "out", bench.received["/pfslam/odometry"]
    bench.start("mapper", remote=True, out=str(out))
    vehicle = Vehicle(bench, recording, out=str(out))

    vehicle.fly_until(6)
    bench.wait_for(lambda: bench.counter("mapper", "keyframes") > 8)
    bench.signal("mapper", signal.SIGKILL)
    vehicle.fly_until(9)
    bench.received["/diagnostics"].clear()
    bench.start("mapper", remote=True, out=str(out))
    bench.wait_for(lambda: bench.counter("mapper", "keyframes") > 8)
    bench.signal("mapper", signal.SIGSTOP)
    vehicle.fly_until(29)
    bench.signal("mapper", signal.SIGCONT)
    fixes_before, keyframes_before = bench.counter("filter", "fixes_accepted"), bench.counter("mapper", "keyframes")
    bench.wait_for(lambda: bench.counter("mapper", "keyframes") > keyframes_before)
    vehicle.fly_until(38)
    bench.wait_for(lambda: bench.counter("filter", "fixes_accepted") > fixes_before + 10)
    bench.wait_for(lambda: bench.received["/pfslam/loop_closures"][-1].markers[0].points)
    bench.end()

    seconds = np.diff([stamp_of(message) for message in odometry]) * 1e-9
    positions = np.array([[getattr(message.pose.pose.position, axis) for axis in "xyz"] for message in odometry])
    assert seconds.sum() > 35 and np.mean(seconds < 0.03) > 0.8 and seconds.max() < 1
    assert (np.linalg.norm(np.diff(positions, axis=0), axis=1) / seconds).max() < 7
    summary, refined = (
        json.loads((out / "summary.json").read_text()),
        Trajectory.read_tum(out / "trajectory_refined.tum"),
    )
    assert len(refined.stamps_ns) == summary["counts"]["poses"] and not summary["counts"]["restarts"]
    assert compare(refined, truth).figures()["rmse_m"] < 0.1 and summary["map"]["loops"] >= 1
    assert "Mosaic" in (out / "report.html").read_text()
    assert (
        len(bench.received["/pfslam/refined_path"][-1].poses) > 20
        and bench.received["/pfslam/map_points"][-1].width > 200
    )


@pytest.mark.slow
def test_with_a_saved_map_there_is_no_map_frame_until_it_is_found_and_a_service_saves(bench, short_bag, tmp_path):
    from geometry_msgs.msg import PoseWithCovarianceStamped
    from sensor_msgs.msg import PointCloud2
    from std_srvs.srv import Trigger
    from tf2_msgs.msg import TFMessage

    from pfslam_ros.nodes.messages.map_messages import KEYFRAMES_QOS

    saved = ROOT / "test/io/version-1.pfmap"
    bench.listen(PoseWithCovarianceStamped, "/pfslam/pose")
    bench.listen(TFMessage, "/tf")
    rubbish = bench.node.create_publisher(PointCloud2, "/pfslam/keyframes", KEYFRAMES_QOS)
    rubbish.publish(PointCloud2(width=1))
    bench.start("mapper", map=str(saved), out=str(tmp_path / "out"))
    vehicle = Vehicle(bench, open_recording(short_bag, Settings()))
    bench.signal("mapper", signal.SIGSTOP)  # or it would find the place before the filter has started
    vehicle.fly_until(2)
    bench.catch_up(1, for_report=True)
    bench.signal("mapper", signal.SIGCONT)
    bench.wait_for(lambda: bench.counter("mapper", "keyframes"))
    vehicle.fly_until(4)
    assert bench.call(Trigger, "/pfslam/reset", Trigger.Request()).success  # odom now lies apart from the map
    vehicle.fly_until(12)

    parents = [[edge.header.frame_id for edge in message.transforms] for message in bench.received["/tf"]]
    assert parents[0] == ["odom"] and parents[-1] == ["map", "odom"]
    assert "tracking, but not relocalised in the saved map" in [status.message for status in bench.statuses("filter")]
    truth, end = (
        Trajectory.read_tum(short_bag / "groundtruth.tum"),
        bench.received["/pfslam/pose"][-1].pose.pose.position,
    )
    assert abs(np.hypot(end.x, end.y) - np.hypot(*(truth.positions[-1] - truth.positions[0])[:2])) < 1
    answer = bench.call(Trigger, "/pfslam/save_map", Trigger.Request())
    assert answer.success and len(load_map(answer.message).places) > len(load_map(saved).places)
    assert bench.counter("mapper", "malformed_messages") == 1


def test_without_gtsam_it_ends_with_a_notice_and_no_failure(bench, no_gtsam):
    assert bench.start("mapper").wait(300) == 0 and "GTSAM is missing" in bench.log("mapper")
