"""What docs/contract.md promises, checked on the published stream."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest

import pfslam_ros
from contract import LASTING, STEPS, Fault, FaultyNodes, Stream, assert_within_covariance
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.samples import ImuNoise
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.filter.loop import ParticleLoop
from pfslam_ros.estimation.navigator.events import Health, StatusChange
from pfslam_ros.estimation.navigator.odometry import Odometry
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.pipeline import Pipeline
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg
from support import GIMBAL_FLIGHT, SHORT_FLIGHT, kept, tracked

# A hover, a U-turn, and a straight on which no new start could find the scale.
FLIGHT = replace(SHORT_FLIGHT, legs=(Leg(2), Leg(4, 6), Leg(7, 6, 180, 2), Leg(11, 6)), sway=0.01)


@pytest.fixture(scope="module")
def rendered():
    recording, truth = simulate(FLIGHT, seed=4)
    return kept(recording), truth


@pytest.fixture(scope="module")
def flight(rendered):
    return tracked(rendered[0]), rendered[1]


def seconds_of(nodes, stamps_ns):
    return (np.array(stamps_ns) - nodes.first_ns) * 1e-9


def until(recording, seconds):
    arrivals = list(recording.arrivals())
    early = [one for one in arrivals if one[0] < arrivals[0][0] + seconds * 1e9]
    return replace(recording, stream=lambda: iter(early))


def events_of(recording, at=lambda seconds, navigator: None, **settings):
    pipeline, events, first_ns = Pipeline(recording, Settings(**settings)), [], next(recording.arrivals())[0]
    pipeline.on_event = events.append
    for arrival_ns, reading in recording.arrivals():
        at((arrival_ns - first_ns) * 1e-9, pipeline.navigator)
        pipeline.add(reading)
    sent, changes = ([one for one in events if isinstance(one, kind)] for kind in (Odometry, StatusChange))
    return pipeline.navigator, sent, changes


@pytest.mark.parametrize(
    "faults",
    [
        [Fault("blind", 5.5, 8)],
        [Fault("no images", 14, 4)],
        [Fault("stall", 9, 1.5)],
        [Fault("kill filter", 14, 5)],
        [Fault("kill imu", 8, 5)],
        [Fault("kill filter", 8, 4), Fault("kill imu", 9, 4)],
        *[[Fault(kind, 15, seconds)] for kind in STEPS for seconds in (-3, 3)],
        *[[Fault("step", 15, seconds)] for seconds in (-0.06, 0.3, -1e6, 1e6)],
        *[[Fault(kind, at, seconds)] for kind in STEPS for at, seconds in ((1.5, 0.04), (9, 0.1), (15, 0.14))],
        [Fault("step camera", 15, -0.3)],
        [Fault("blind", 14, 3), Fault("step", 15, 3)],
        [Fault("step", 7, -3), Fault("kill imu", 10, 3), Fault("kill filter", 16, 3)],
    ],
    ids=lambda faults: ", ".join(f"{one.kind} {one.seconds:g}" for one in faults),
)
@pytest.mark.slow
def test_the_stream_comes_back_soon_in_the_same_frame_and_nearly_as_good(flight, faults):
    nodes = FaultyNodes(flight[0], faults)
    stream = nodes.stream()
    assert_within_covariance(stream, flight[1])
    assert stream.back_after(nodes.first_ns + round(1e9 * faults[-1].end)) < 3
    assert (nodes.navigator.reset_count, nodes.navigator.restarts, nodes.navigator.mavros_held) == (0, 0, False)
    blind = sum(one.seconds for one in faults if one.kind == "blind")  # the IMU alone then decides the scale
    assert np.linalg.norm(stream.errors(flight[1])[-1, :3]) < (3 if blind > 5 else 2)
    assert np.linalg.norm(stream.sigmas[-1, :3]) < 3
    if faults[-1].kind in ("step", "step imu"):  # the stamps are the IMU's own
        assert nodes.sent[-1][1].stamp_ns - nodes.sent[-1][0] == round(faults[-1].seconds * 1e9)


def test_an_overloaded_filter_is_silent_says_why_and_skips_frames_to_catch_up(flight):
    nodes = FaultyNodes(until(flight[0], 14), [Fault("overload", 7, 4)])
    seconds = seconds_of(nodes, [ns for ns, _ in nodes.sent])
    assert (
        not ((seconds > 7.3) & (seconds < 10.9)).any() and nodes.stream().back_after(nodes.first_ns + 11 * 10**9) < 0.5
    )
    (lost,) = (one for one in nodes.changes if one.health is Health.LOST)
    assert "fallen behind" in lost.reason and 8 < seconds_of(nodes, lost.stamp_ns) < 8.4
    assert nodes.navigator.pairing.frames_skipped > 10 and nodes.navigator.status.health is Health.TRACKING
    assert_within_covariance(nodes.stream(), flight[1])


def random_faults(seed):
    rng, faults = np.random.default_rng(seed), []
    for at in np.sort(rng.uniform(5.5, 19, rng.integers(2, 5))).tolist():
        kind = str(rng.choice([*LASTING, *STEPS, "reset"]))
        size = rng.choice([-1, 1]) * rng.uniform(1.5, 3.2) if kind in STEPS else rng.uniform(0.2, 6)
        # The contract leaves out a step that nothing can measure.
        imu_is_heard = not any(one.kind in ("no imu", "no sensors", "kill imu") and at < one.end + 1 for one in faults)
        clocks_are_one = not any(one.kind in STEPS[1:] for one in faults)
        if (imu_is_heard or kind not in STEPS) and (clocks_are_one or kind != "kill imu"):
            faults.append(Fault(kind, at, float(size)))
    return faults


@pytest.mark.parametrize("seed", range(12))
def test_random_sequences_of_faults_never_break_the_contract(flight, seed):
    faults = random_faults(seed)
    nodes = FaultyNodes(flight[0], faults)
    counts = [one.reset_count for _, one in nodes.sent]
    assert counts == sorted(counts) and nodes.navigator.mavros_held == bool(nodes.navigator.reset_count)
    assert nodes.navigator.reset_count <= sum(one.kind == "reset" for one in faults)
    for count in set(counts):
        assert_within_covariance(nodes.stream(count), flight[1])
    assert all(one.health.has_pose for _, one in nodes.sent)
    assert all(change.reason and not change.traceback for change in nodes.changes)


@pytest.mark.parametrize("kind", ["blind", "no images"])
@pytest.mark.parametrize("limit", [2.0, 5.0])
def test_it_coasts_for_as_long_as_the_setting_says(flight, kind, limit):
    nodes = FaultyNodes(until(flight[0], 16), [Fault(kind, 8, 20)], max_coast_s=limit)
    assert seconds_of(nodes, nodes.sent[-1][0]) == pytest.approx(8 + limit, abs=0.15)
    assert [change.health for change in nodes.changes[-2:]] == [Health.COASTING, Health.LOST]
    assert "max_coast_s" in nodes.changes[-1].reason


@pytest.mark.parametrize(("height", "speed"), [(6.0, 0.4), (6.0, 0.03), (0.8, 0.15)])
@pytest.mark.slow
def test_a_blind_creep_with_a_quiet_imu_is_not_taken_for_rest(height, speed):
    legs = Leg(1), Leg(2, height / 4, 40), Leg(2, height / 8, -40), Leg(17, speed)
    quiet = {"sway": 0.0, "vibration": (0.002, 0.05), "imu_noise": ImuNoise(1e-4, 2e-5, 1e-3, 1e-3), "relief": 0.0}
    recording, truth = simulate(replace(SHORT_FLIGHT, legs=legs, start_height=height, **quiet), seed=1)
    nodes = FaultyNodes(tracked(recording), [Fault("blind", 9, 20)])
    assert nodes.inertial.vibration.still and 13 < seconds_of(nodes, nodes.sent[-1][0]) < 14.1
    assert_within_covariance(nodes.stream(), truth)


@pytest.mark.parametrize(("seed", "height"), [(0, 3.0), (7, 8.0), (8, 15.0), (3, 60.0)])
@pytest.mark.slow
def test_leaving_a_hover_before_the_scale_is_known(seed, height):
    legs = Leg(3), Leg(3.5, 5)
    recording, truth = simulate(replace(SHORT_FLIGHT, legs=legs, start_height=height, relief=0.5, sway=0.01), seed)
    stream = FaultyNodes(tracked(recording), []).stream()
    assert len(stream.stamps_ns) > 100 and stream.excesses(truth).max() < 0.02


@pytest.mark.slow
def test_a_gimballed_flight_outlives_its_imu_node():
    recording, truth = simulate(replace(GIMBAL_FLIGHT, legs=FLIGHT.legs[:3]), seed=1)
    nodes = FaultyNodes(tracked(recording), [Fault("kill imu", 7, 3)])
    assert_within_covariance(nodes.stream(), truth)
    assert nodes.navigator.status.health is Health.TRACKING and not nodes.navigator.restarts


@pytest.mark.parametrize("second", [7, 9, 11])
@pytest.mark.slow
def test_a_programming_error_is_logged_and_the_restart_keeps_the_heading(flight, second, monkeypatch, caplog):
    step, due_ns = ParticleLoop.step, [flight[1].stamps_ns[0] + second * 10**9]

    def failing(loop, motion, *rest):
        if due_ns and motion[-1].end_ns > due_ns[0]:
            raise ValueError(f"shapes do not match at {due_ns.pop()}")
        return step(loop, motion, *rest)

    monkeypatch.setattr(ParticleLoop, "step", failing)
    nodes = FaultyNodes(until(flight[0], second + 8), [])
    (change,) = (one for one in nodes.changes if one.traceback)
    assert change.health is Health.LOST and "ValueError: shapes" in change.reason and "in failing" in change.traceback
    stream = nodes.stream()
    assert_within_covariance(stream, flight[1])
    assert nodes.navigator.restarts == 1 and seconds_of(nodes, stream.stamps_ns[-1]) > second + 7
    assert abs(stream.errors(flight[1])[-1, 5]) < np.radians(2)
    due_ns.append(flight[1].stamps_ns[0] + 10**9)
    with caplog.at_level(logging.ERROR):
        events_of(until(flight[0], 2))
    assert "in failing" in caplog.text


def test_a_node_that_was_gone_for_too_long_owns_up_to_a_new_frame(flight):
    nodes = FaultyNodes(until(flight[0], 15), [Fault("kill filter", 4, 3)], max_respawn_s=2.0)
    assert nodes.navigator.mavros_held and "max_respawn_s" in " ".join(one.reason for one in nodes.changes)
    assert_within_covariance(nodes.stream(1), flight[1])


def test_a_fatal_finding_stops_the_stream(flight):
    """Even that of a filter which is told never to give up."""
    recording = replace(flight[0], T_imu_cam=flight[0].T_imu_cam @ Pose(exp(np.array([0, 0, np.pi])), np.zeros(3)))
    _, sent, changes = events_of(until(recording, 14), restart_when_lost=False)
    (stopped,) = (one for one in changes if "camera-to-IMU" in one.reason)
    assert sent and sent[-1].stamp_ns <= stopped.stamp_ns < flight[1].stamps_ns[0] + 12 * 10**9


def test_a_base_that_changes_in_flight_is_a_counted_reset_and_one_that_comes_in_time_is_not(flight):
    T_imu_base = Pose(exp(np.array([0, 0, np.pi / 2])), np.zeros(3))
    for at, resets in ((0.1, 0), (2.0, 1)):
        navigator, sent, _ = events_of(until(flight[0], 4), lambda t, one, at=at: t > at and one.set_base(T_imu_base))
        assert (navigator.reset_count, navigator.mavros_held) == (resets, bool(resets))
        turned = [abs(one.state.T_world_base.R[0, 0]) < 0.5 for one in sent]
        assert turned == [one.reset_count == resets for one in sent] and turned[-1]


@pytest.mark.parametrize("step", [-3, 3])
@pytest.mark.slow
def test_a_run_keeps_the_whole_flight_across_a_clock_step_and_writes_the_stream(rendered, step, tmp_path):
    recording, truth = until(rendered[0], 14), rendered[1]
    at_ns = truth.stamps_ns[0] + 8 * 10**9
    arrivals = [
        (ns, replace(one, stamp_ns=one.stamp_ns + step * 10**9 * (one.stamp_ns > at_ns)))
        for ns, one in recording.arrivals()
    ]
    write_flight(tmp_path / "bag", replace(recording, stream=lambda: iter(arrivals)), truth)
    summary = pfslam_ros.run(tmp_path / "bag", tmp_path)
    stream = Stream.read_csv(tmp_path / "odometry.csv")
    assert len(stream.stamps_ns) > 50 * 13 and np.diff(stream.stamps_ns).max() < 0.2e9
    assert_within_covariance(stream, truth)
    assert f"stepped by {step:+.3f} s" in " ".join(summary["warnings"]) and summary["counts"]["poses"] > 130
    live, refined = (Trajectory.read_tum(tmp_path / f"trajectory{end}.tum") for end in ("", "_refined"))
    assert np.array_equal(live.stamps_ns, refined.stamps_ns)
    assert (live.stamps_ns[-1] - truth.stamps_ns[0]) * 1e-9 == pytest.approx(14 + max(step, 0), abs=0.2)
    for change in json.loads((tmp_path / "summary.json").read_text())["status_changes"]:
        assert change["reason"] in (tmp_path / "report.html").read_text()
