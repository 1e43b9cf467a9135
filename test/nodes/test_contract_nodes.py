"""The contract, on what the real nodes send to MAVROS."""

import json
import signal
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from contract import Stream, assert_within_covariance
from pfslam_ros.io.map_file import load_map
from pfslam_ros.io.recordings.messages import stamp_of, xyz
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.nodes.processes import CRASHED, should_start_again
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg
from support import SHORT_FLIGHT, kept
from vehicle import MAVROS, Vehicle

FLIGHT = replace(SHORT_FLIGHT, legs=(Leg(2), Leg(3, 6), Leg(6, 6, 180), Leg(4, 6, -60), Leg(9, 5, 120)))


@pytest.fixture(scope="module")
def flight():
    recording, truth = simulate(FLIGHT, seed=4)
    return kept(recording), truth


def stream_of(messages, stamps_ns):
    poses, twists = [one.pose for one in messages], [one.twist for one in messages]
    quaternions = [[*xyz(one.pose.orientation), one.pose.orientation.w] for one in poses]
    return Stream(
        np.array(stamps_ns),
        np.array([xyz(one.pose.position) for one in poses]),
        Rotation.from_quat(quaternions).as_matrix(),
        np.array([xyz(one.twist.linear) for one in twists]),
        np.sqrt([[*pose.covariance[::7], *twist.covariance[:15:7]] for pose, twist in zip(poses, twists, strict=True)]),
    )


def values_of(status):
    return {entry.key: entry.value for entry in status.values}


@pytest.mark.slow
def test_odom_outlives_a_stall_a_clock_step_and_the_death_of_two_nodes(bench, flight, tmp_path):
    (recording, truth), out = flight, tmp_path / "out"
    (tmp_path / "truth.tum").write_text(truth.as_tum())
    vehicle, sent = (
        Vehicle(bench, recording, out=str(out), reference=str(tmp_path / "truth.tum")),
        bench.received[MAVROS],
    )
    vehicle.fly_until(5)
    bench.signal("filter", signal.SIGSTOP)
    vehicle.fly_until(6.5)
    bench.signal("filter", signal.SIGCONT)
    vehicle.fly_until(8)
    assert stamp_of(sent[-1]) > vehicle.first_ns + 7.9e9
    before_step, vehicle.step_ns = len(sent), -3 * 10**9
    vehicle.fly_until(10)
    bench.signal("filter", signal.SIGKILL)
    assert len(Trajectory.read_tum(out / "trajectory_partial.tum").stamps_ns) > 60
    vehicle.fly_until(13)
    vehicle.start("filter")
    vehicle.fly_until(17)
    bench.signal("imu", signal.SIGKILL)
    vehicle.fly_until(20)
    vehicle.start("imu")
    vehicle.fly_until(24)
    assert stamp_of(sent[-1]) > vehicle.first_ns + 20.9e9
    bench.end()

    stamps_ns = np.array([stamp_of(one) for one in sent])
    stamps_ns[np.flatnonzero(np.diff(stamps_ns) < 0)[0] + 1 :] += 3 * 10**9
    stream = stream_of(sent, stamps_ns)
    assert_within_covariance(stream, truth)
    assert stamps_ns[before_step + 5] > stamps_ns[before_step - 1] and np.linalg.norm(stream.sigmas[-1, :3]) < 1.5
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["counts"]["resets"], summary["counts"]["restarts"]) == (0, 0)
    assert summary["errors"]["rmse_m"] < 0.4 and summary["errors"]["coverage"] > 0.95
    reasons = [change["reason"] for change in summary["status_changes"]]
    for cause in ("filter node has started again", "the IMU was silent"):
        assert cause in " ".join(reasons) and cause in bench.log("filter")
    assert any("the IMU was silent" in values_of(status)["reason"] for status in bench.statuses("filter"))
    written = Stream.read_csv(out / "odometry.csv")
    rows = np.abs(written.stamps_ns[:, None] - stamps_ns[-200:]).argmin(axis=0)
    assert abs(len(written.stamps_ns) - len(sent)) < 0.1 * len(sent)
    assert np.allclose(written.positions[rows], stream.positions[-200:], atol=1e-4)
    assert not list(out.glob("*partial*")) + list(out.glob(".*"))


def test_after_a_reset_or_a_late_base_mavros_gets_nothing_until_it_is_allowed(bench, flight):
    from diagnostic_msgs.msg import DiagnosticStatus
    from std_srvs.srv import Trigger

    from pfslam_ros.core.geometry.pose import Pose
    from pfslam_ros.nodes.messages.conversions import transform_message

    bench.listen(DiagnosticStatus, "/pfslam/status")
    vehicle, sent, odometry = Vehicle(bench, flight[0]), bench.received[MAVROS], bench.received["/pfslam/odometry"]
    vehicle.fly_until(3)
    assert sent
    late = [transform_message(0, "base_link", "imu", Pose(np.diag([-1.0, -1.0, 1.0]), np.zeros(3)))]
    for count, until, change in (
        (1, 10, lambda: bench.call(Trigger, "/pfslam/reset", Trigger.Request())),
        (2, 12.5, lambda: vehicle.send_static(late)),
    ):
        change()
        bench.catch_up()
        vehicle.fly_until(until - 1.5 if count == 2 else 3.2)
        bench.wait_for(lambda count=count: bench.counter("filter", "reset_count") == count)
        sent.clear(), odometry.clear()
        vehicle.fly_until(until)
        assert len(odometry) > 10
        assert not sent and values_of(bench.received["/pfslam/status"][-1])["reset_count"] == str(count)
        bench.wait_for(lambda: "allow_mavros" in bench.statuses("filter")[-1].message)
        assert bench.call(Trigger, "/pfslam/allow_mavros", Trigger.Request()).success
        vehicle.fly_until(until + 0.5)
        assert sent


def test_a_fatal_finding_of_the_imu_node_stops_the_odometry(bench, flight):
    vehicle = Vehicle(bench, flight[0], accel_unit="g", restart_when_lost=False)
    vehicle.fly_until(2)
    bench.wait_for(lambda: "not in m/s2" in values_of(bench.statuses("filter")[-1])["reason"])
    bench.received["/pfslam/odometry"].clear()
    vehicle.fly_until(4)
    assert not bench.received["/pfslam/odometry"] and "accel_scale=" in bench.log("imu")


@pytest.mark.slow
def test_a_pulled_battery_leaves_a_map_and_a_trajectory_that_the_next_flight_keeps(bench, flight, tmp_path):
    write_flight(tmp_path / "bag", *flight)
    names, out = ("feature", "imu", "filter", "mapper"), tmp_path / "out"
    for name in names:
        bench.start(name, out=str(out))
    bench.play(tmp_path / "bag")
    bench.wait_for((out / "map.pfmap").exists)
    for process in bench.processes.values():
        process.kill()
        process.wait()
    path = (out / "trajectory_partial.tum").read_text()
    assert load_map(out / "map.pfmap").places and path.endswith("\n")
    for name in names:
        bench.start(name, out=str(out))
    bench.play(tmp_path / "bag")
    bench.wait_for(lambda: len(list(out.glob("*-interrupted-1.*"))) == 3)
    assert (out / "trajectory-interrupted-1.tum").read_text() == path and load_map(
        out / "map-interrupted-1.pfmap"
    ).places


def test_a_node_that_raises_in_flight_logs_the_traceback_and_asks_to_be_started_again(bench, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "from pfslam_ros.estimation.inertial.stage import InertialStage\nInertialStage.counts = lambda self: 1 / 0\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    assert bench.start("imu").wait(300) == CRASHED and "ZeroDivisionError" in bench.log("imu")
    assert "Traceback" in bench.log("imu")
    statuses = CRASHED, -signal.SIGKILL, -signal.SIGSEGV, 0, 1, -signal.SIGINT
    assert list(map(should_start_again, statuses)) == [True] * 3 + [False] * 3
