"""Steps are taken out of the stamps, and nothing else is: not lost samples, nor frames that are dropped or slow."""

from dataclasses import replace

import numpy as np
import pytest

from pfslam_ros.core.samples import ImuSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.inertial.steady_clock import Image, SteadyClock
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.tools.sim.flaws import FLAWS
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import Leg
from support import SHORT_FLIGHT, tracked

SIZES = 0.03, 0.05, 0.1, 0.14, 0.3  # some are whole frames, as dropped ones would be
MOMENTS = 3.03, 3.57, 9.04, 9.59  # two in the hover, and two in cruise
IMU, CAMERA, BOTH = {"imu"}, {"camera"}, {"imu", "camera"}


@pytest.fixture(scope="module", params=[10.0, 20.0], ids="{:g} Hz".format)
def flight(request):
    scenario = replace(SHORT_FLIGHT, legs=(Leg(6), Leg(6, 6, 40)), flaws=FLAWS["careful"], camera_rate=request.param)
    return list(tracked(simulate(scenario, seed=1)[0]).arrivals())


def sensor_of(reading):
    return "imu" if isinstance(reading, ImuSample) else "camera"


def play(flight, at, seconds, stepped=(), lost=(), slow="", live=True, then=0.0):
    """Return the clock, the largest error of its times, and the longest wait, in seconds.

    The sensors' clocks are `stepped` by `seconds` at `at`. For as long, and `then` later, readings are `lost`, or one
    frame is `slow`: in its "stamp", its "delivery", or "both". Unless `live`, arrival times are the stamps, as in a
    folder, or in a bag whose recorder's clock has stepped too.
    """
    at_ns, size_ns, rng = flight[0][0] + round(at * 1e9), round(seconds * 1e9), np.random.default_rng(0)
    fault_ns, events, last_arrival_ns = at_ns + round(then * 1e9), [], {"imu": 0, "camera": 0}
    for arrival_ns, reading in flight:
        sensor, true_ns = sensor_of(reading), reading.stamp_ns
        if abs(true_ns - at_ns) > 2.5e9 or (sensor in lost and 0 <= true_ns - fault_ns < size_ns):
            continue
        stamp_ns = true_ns + size_ns * (sensor in stepped and true_ns >= at_ns)
        if slow and sensor == "camera" and true_ns >= fault_ns:
            late_ns, arrival_ns = size_ns * (slow != "delivery"), arrival_ns + size_ns * (slow != "stamp")
            stamp_ns, true_ns, slow = stamp_ns + late_ns, true_ns + late_ns, ""
        last_arrival_ns[sensor] = max(last_arrival_ns[sensor], arrival_ns + round(rng.exponential(1e6)))
        events.append((last_arrival_ns[sensor] if live else stamp_ns, true_ns, replace(reading, stamp_ns=stamp_ns)))
    clock, expected, errors, waits = SteadyClock(), {"imu": [], "camera": []}, [], []
    for arrival_ns, true_ns, one in sorted(events, key=lambda event: event[0]):
        expected[sensor_of(one)].append((true_ns, arrival_ns))
        for passed in add(clock, arrival_ns, one):
            true_ns, since_ns = expected[sensor_of(passed)].pop(0)
            errors.append(abs(getattr(passed, "steady_ns", passed.stamp_ns) - true_ns))
            waits.append(arrival_ns - since_ns)
    assert not any(expected.values())
    return clock, max(errors) * 1e-9, max(waits) * 1e-9


def add(clock, arrival_ns, one):
    if isinstance(one, ImuSample):
        return clock.add_sample(one, arrival_ns)
    return clock.add_image(Image(one.stamp_ns, one.points))


@pytest.mark.parametrize("seconds", SIZES)
@pytest.mark.parametrize(
    ("stepped", "live"),
    [(BOTH, True), (BOTH, False), (IMU, True), (CAMERA, True)],
    ids=["both", "both in a folder", "imu", "camera"],
)
def test_a_forward_step_is_taken_out_and_reported_once(flight, stepped, live, seconds):
    for at in MOMENTS:
        clock, error, wait = play(flight, at, seconds, stepped, live=live)
        assert error < 1e-3 and wait < 0.3, at
        assert [(step.size_ns, step.of_imu) for step in clock.steps] == [(round(seconds * 1e9), "imu" in stepped)]


@pytest.mark.parametrize("seconds", SIZES)
@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize(
    "fault",
    [
        *({"lost": sensors} for sensors in (IMU, CAMERA, BOTH)),
        *({"slow": how} for how in ("stamp", "delivery", "both")),
        {"lost": IMU, "slow": "both"},
    ],
    ids=lambda fault: " ".join(
        f"{name} {'+'.join(sorted(what)) if name == 'lost' else what}" for name, what in fault.items()
    ),
)
def test_lost_data_and_slow_frames_are_no_step(flight, fault, live, seconds):
    for at in MOMENTS:
        clock, error, _ = play(flight, at, seconds, live=live, **fault)
        assert not clock.steps and error == 0, at


@pytest.mark.parametrize("seconds", [0.1, 0.3, -0.1])
@pytest.mark.parametrize("fault", [{"lost": CAMERA}, {"slow": "delivery"}], ids=["dropped", "slow"])
def test_a_step_of_the_imu_alone_is_not_later_found_in_the_images(flight, fault, seconds):
    assert play(flight, 9.04, seconds, IMU, then=1.0, **fault)[1] < 1e-3


@pytest.mark.parametrize("fault", [{}, {"lost": CAMERA}])
def test_the_usual_stream_and_dropped_frames_are_not_delayed(flight, fault):
    assert all(play(flight, at, 0.2, **fault)[2] == 0 for at in MOMENTS)


def test_a_link_that_keeps_losing_samples_is_soon_no_longer_held_up(flight):
    clock, first_ns = SteadyClock(), flight[0][0]
    lossy = [(ns, one) for ns, one in flight if sensor_of(one) == "camera" or (ns - first_ns) % 700_000_000 < 6.4e8]
    held_ns = [ns - first_ns for ns, one in lossy if not add(clock, ns, one)]
    assert not clock.steps and max(held_ns) < 2e9


@pytest.mark.parametrize("name", ["umd-square", "umd-circle"])
@pytest.mark.slow
def test_the_gaps_of_a_real_link_stay_gaps(shared, name):
    clock, arrivals = SteadyClock(), list(tracked(open_recording(shared / "real" / name, Settings())).arrivals())
    passed = [one for ns, reading in arrivals for one in add(clock, ns, reading)]
    assert not clock.steps and len(passed) > 0.99 * len(arrivals)
