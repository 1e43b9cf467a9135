"""The autopilot, the sensors and the scoring, on a stream that the test makes from the true state and spoils."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import GRAVITY_WORLD, ImuNoise, ImuSample
from pfslam_ros.tools.sim.closed_loop.autopilot import Mode
from pfslam_ros.tools.sim.closed_loop.flight import START_NS, ClosedLoopFlight, Conditions
from pfslam_ros.tools.sim.closed_loop.mission import Phase, Plan
from pfslam_ros.tools.sim.closed_loop.scoring import score
from pfslam_ros.tools.sim.closed_loop.stream import StreamSample
from pfslam_ros.tools.sim.ground import Ground, generate_picture
from pfslam_ros.tools.sim.renderer import Renderer

PLAN = Plan(waypoints=((15.0, 0.0), (15.0, 15.0)), height=4.0, hover_seconds=10.0, blind_after=1.0)
RIG = replace(Conditions().rig, camera_rate=0.01, relief=1.0)  # nothing here needs the images
T_ODOM_WORLD = Pose(exp(np.array([0.0, 0.0, 2.0])), np.array([5.0, -7.0, 3.0]))


def flown(spoil=lambda sample, state: sample, seed=0, **changes):
    flight, readings = ClosedLoopFlight(Conditions(**{"plan": PLAN, "rig": RIG} | changes), seed), []
    for now_ns, reading in flight.recording.arrivals():
        readings.append((now_ns, reading))
        state = flight.truth[-1]
        if isinstance(reading, ImuSample) and now_ns % 20_000_000 == 0:
            T, velocity = state.T_world_base, state.velocity_world
            if sample := spoil(StreamSample(now_ns, T_ODOM_WORLD @ T, velocity @ T.R, np.full(3, 0.1)), state):
                flight.publish(sample)
    return flight, readings


def shifted(sample, by):
    return replace(sample, T_odom_base=Pose(sample.T_odom_base.R, sample.T_odom_base.p + by))


@pytest.mark.parametrize("delay_ms", [40, 70])
def test_on_a_true_stream_it_flies_the_plan(delay_ms):
    flight, _ = flown(stream_delay_ns=delay_ms * 10**6)
    figures = score(flight)
    assert (figures.outcome, figures.excess_m) == ("landed", 0.0) and figures.silence_s == pytest.approx(0.02)
    assert 0.01 < figures.hover_m < 0.15 and figures.landing_m < 0.15
    hover = [state for state in flight.truth if state.phase is Phase.HOVER]
    assert len(hover) / 200 == pytest.approx(10, abs=0.05)
    np.testing.assert_allclose(
        flight.truth[0].T_world_base.inverse().apply(hover[0].T_world_base.p), [15, 15, 4], atol=0.5
    )


def test_it_feels_the_streams_delay():
    assert score(flown(stream_delay_ns=140_000_000)[0]).outcome != "landed"


def test_it_follows_a_drifting_stream_and_the_figures_show_the_drift():
    def drifting(sample, state):
        return shifted(sample, np.array([0.05e-9 * (sample.stamp_ns - START_NS), 0.0, 0.0]))

    figures = score(flown(drifting)[0])
    assert figures.hover_m == pytest.approx(0.5, abs=0.1)
    assert figures.landing_m == pytest.approx(0.05 * figures.seconds, abs=0.25)
    assert figures.excess_m == pytest.approx(0.05 * figures.seconds - 0.3, abs=0.01)


def test_it_stays_on_the_ground_without_a_stream():
    figures = score(flown(lambda *_: None)[0])
    assert figures.outcome == "no take-off" and figures.path_m < 0.02 and figures.excess_m is None


def test_a_short_silence_stops_it_and_then_it_goes_on():
    flight, _ = flown(lambda sample, state: None if state.blind else sample)
    figures, holding = score(flight), [state for state in flight.truth if state.mode is Mode.FAILSAFE_HOLD]
    assert figures.outcome == "landed" and figures.silence_s == pytest.approx(3, abs=0.05)
    assert np.linalg.norm(holding[0].velocity_world) > 2 and np.linalg.norm(holding[-1].velocity_world) < 0.6


@pytest.mark.parametrize("fault", [lambda _: None, lambda sample: replace(shifted(sample, 50.0), reset_count=1)])
def test_it_comes_down_on_its_imu_when_the_stream_ends_or_changes_its_frame(fault):
    flight, _ = flown(lambda sample, state: fault(sample) if state.phase is Phase.HOVER else sample)
    assert score(flight).outcome == "failsafe landing"


@pytest.mark.parametrize(("drift", "outcome"), [((1.5, 0.0, 0.0), "fly-away"), ((0.0, 0.0, 0.8), "crash")])
def test_a_stream_that_runs_off_ends_the_flight(drift, outcome):
    hovered = []

    def running_off(sample, state):
        hovered.append(state.phase is Phase.HOVER)
        return shifted(sample, 0.02 * sum(hovered) * np.array(drift))

    figures = score(flown(running_off)[0])
    assert (figures.outcome, figures.last_phase, figures.landing_m) == (outcome, "hover", None)


def test_a_flawless_imu_integrates_to_the_true_flight():
    rig = replace(RIG, imu_noise=ImuNoise(0, 0, 0, 0), turn_on_bias=(0, 0), vibration=(0, 0))
    flight, readings = flown(rig=rig, longest_seconds=12.0)
    rows = np.array([reading.reading for _, reading in readings if isinstance(reading, ImuSample)])
    attitudes = [flight.truth[0].T_world_base.R]
    for turn in exp(0.005 * (rows[1:, :3] + rows[:-1, :3]) / 2):
        attitudes.append(attitudes[-1] @ turn)
    accelerations = np.einsum("nij,nj->ni", attitudes, rows[:, 3:]) + GRAVITY_WORLD
    velocities = cumulative_trapezoid(accelerations, dx=0.005, axis=0, initial=0) + flight.truth[0].velocity_world
    np.testing.assert_allclose(attitudes, [state.T_world_base.R for state in flight.truth], atol=5e-4)
    np.testing.assert_allclose(velocities, [state.velocity_world for state in flight.truth], atol=0.02)


@pytest.mark.parametrize("seed", [0, 1])
def test_images_come_late_and_are_black_or_missing_while_blind(seed):
    flight, readings = flown(seed=seed, rig=replace(RIG, camera_rate=2.0))
    images = [(now_ns, reading) for now_ns, reading in readings if isinstance(reading, EncodedImage)]
    assert all(50e6 <= now_ns - image.stamp_ns < 55e6 for now_ns, image in images)
    blind = [state.stamp_ns for state in flight.truth if state.blind]
    assert len(blind) == 600
    during = [blind[0] <= image.stamp_ns <= blind[-1] for _, image in images]
    assert during == [image.grey().mean() < 5 for _, image in images] and sum(during) == (0 if seed else 6)


def test_the_quick_renderer_differs_from_the_usual_one_by_the_noise_alone():
    rng = np.random.default_rng(0)
    ground = Ground(generate_picture(rng), RIG.metres_per_pixel, 6.0, rng, RIG.grain_cells)
    T_world_cam = Pose(exp(np.array([0.3, 0.2, 1.0])), np.array([4.0, 9.0, 15.0])) @ RIG.T_imu_cam
    usual, quick = Renderer(RIG.camera, ground, rng), Renderer(RIG.camera, ground, rng, quick=True)
    first, *others = (renderer.render(T_world_cam).astype(float) for renderer in (quick, quick, usual))
    assert [np.std(first - other) for other in others] == pytest.approx([2 * np.sqrt(2)] * 2, rel=0.03)
