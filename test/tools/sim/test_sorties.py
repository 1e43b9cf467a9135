"""Each hazard is in the simulated data, at the size that the manual states."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.signal import periodogram

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.tools.cli import main
from pfslam_ros.tools.sim.choice import FlightChoice
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.ground import Ground
from pfslam_ros.tools.sim.hazards import Hazards, Light, Ripples, River
from pfslam_ros.tools.sim.renderer import Renderer
from pfslam_ros.tools.sim.rotors import Rotors
from pfslam_ros.tools.sim.scenarios import downward_extrinsics
from pfslam_ros.tools.sim.sorties import KINDS, sortie
from pfslam_ros.tools.sim.vehicle import Vehicle
from support import SMALL_CAMERA

PLAIN = np.full((200, 200), 120, np.uint8)


def path_of(scenario, seed):
    vehicle, t = Vehicle(scenario, np.random.default_rng(seed)), np.arange(0, scenario.duration, 0.05)
    return vehicle, t, vehicle.position(t)


def view_from(height, hazards, t=0.0, grain_cells=(), yaw=0.0):
    rng = np.random.default_rng(0)
    ground, light = Ground(PLAIN, 0.1, 0.0, rng, grain_cells), Light(hazards, 10.0, np.random.default_rng(1))
    T_world_cam = Pose(exp(np.array([0, 0, yaw])) @ downward_extrinsics(0.0).R, np.array([0.0, 0.0, height]))
    return Renderer(SMALL_CAMERA, ground, rng, light=light).render(T_world_cam, t=t).astype(float)


def readings_of(scenario, kind):
    return [one for _, one in simulate(scenario, 1, 6.0, PLAIN)[0].arrivals() if isinstance(one, kind)]


@pytest.mark.parametrize("kind", KINDS)
def test_every_sortie_is_short_and_one_that_a_multirotor_can_fly(kind):
    for seed in range(12):
        scenario = sortie(kind, "hobby", seed)
        vehicle, t, places = path_of(scenario, seed)
        assert 15 <= scenario.duration <= 28 and scenario.legs == sortie(kind, "careful", seed).legs
        assert vehicle.R_world_imu(t)[:, 2, 2].min() > np.cos(np.radians(35)) and places[:, 2].min() > 0.13
    assert sortie(kind, "hobby", 0).legs != sortie(kind, "hobby", 1).legs


@pytest.mark.parametrize("seed", range(6))
def test_a_relanding_vehicle_rests_twice_with_its_rotors_stopped(seed):
    vehicle, t, places = path_of(sortie("reland", "careful", seed), seed)
    for rest in (t < 1.5, (t > 16.5) & (t < 19)):
        assert np.ptp(places[rest], axis=0).max() < 2e-3 and not vehicle.rotors_turn(t[rest]).any()
    assert places[t < 15, 2].max() > 3.5 and places[-1, 2] > 3.5


@pytest.mark.parametrize("seed", range(6))
def test_a_deck_carries_the_vehicle_and_both_flights_over_water_end_over_land(seed):
    scenario = sortie("deck", "careful", seed)
    (deck,), (_, t, places) = scenario.movers, path_of(scenario, seed)
    aboard = (places[:, :2] - deck.start - np.outer(t, deck.velocity))[t < 1.5]
    assert np.abs(aboard).max() < 0.05 and np.ptp(aboard, axis=0).max() < 1e-3 and deck.velocity[1] >= 1
    for one in (scenario, sortie("river", "careful", seed)):
        _, t, places = path_of(one, seed)
        ashore = places[:, 0] - places[:, 2] > one.hazards.river.banks[1]
        assert ashore[t > t[-1] - 2].all()


def test_the_near_ground_is_dark_and_blurred_and_the_far_ground_is_not():
    def detail(height, hazards):
        image = cv2.GaussianBlur(view_from(height, hazards, grain_cells=(height / 100,)), (0, 0), 1)
        return (image - cv2.GaussianBlur(image, (0, 0), 8)).std()

    dark, blurred = Hazards(dark_within=0.4), Hazards(defocus=1.0)
    assert view_from(0.1, dark).mean() < 10 and np.array_equal(view_from(3, dark), view_from(3, Hazards()))
    assert detail(0.1, blurred) < 0.25 * detail(0.1, Hazards()) and detail(5, blurred) > 0.95 * detail(5, Hazards())


def test_the_shadow_keeps_its_bearing_shrinks_with_height_and_turns_with_the_vehicle():
    def shaded(height, sun, yaw=0.0):
        return view_from(height, Hazards(shadow=sun), yaw=yaw) < 0.85 * view_from(height, Hazards(), yaw=yaw)

    low, high = (np.argwhere(shaded(height, (0.2, -0.1))) for height in (1.5, 3.0))
    for pixels in (low, high):
        assert pixels.mean(axis=0)[::-1] == pytest.approx(SMALL_CAMERA.project(np.array([[0.1, -0.2, 1]]))[0], abs=2)
    assert len(low) / len(high) == pytest.approx(4, rel=0.2)
    assert (shaded(1.5, (0.0, 0.0)) != shaded(1.5, (0.0, 0.0), yaw=0.8)).sum() < 0.05 * len(low)


def test_ripples_drift_with_the_current_and_die():
    ripples = Ripples(River((0.0, 20.0), current=1.0, ripple_life=1.5), np.random.default_rng(0))
    x, y = np.meshgrid(*[np.arange(-2, 20, 0.1, dtype=np.float32)] * 2)

    def water(t, downstream):
        ripples.paint(image := np.zeros_like(x), x, y + downstream, t)
        assert not image[x < 0].any()
        return image[x > 0.05]

    def likeness(t, downstream):
        return np.corrcoef(water(0, 0), water(t, downstream))[0, 1]

    assert likeness(0.4, 0.4) > 0.85 > 0.4 > likeness(0.4, 0)
    assert likeness(1.5, 1.5) == pytest.approx(1 / np.e, abs=0.1) and abs(likeness(4, 4)) < 0.1


def test_at_dusk_the_exposure_jumps_and_the_noise_is_larger():
    dusk = Hazards(exposure_jumps=(1.0, 1.4), noise_gain=2.0)
    jumps = np.abs(np.diff(np.log([view_from(10, dusk, t).mean() for t in np.arange(0.25, 5, 0.5)])))
    assert jumps[::2].max() < 0.01 and jumps[1::2].min() > np.log(1.39)
    assert np.diff(view_from(10, dusk)).std() == pytest.approx(2 * np.diff(view_from(10, Hazards())).std(), rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_rotors_shake_as_hard_as_stated_at_a_speed_that_wanders(seed):
    t = np.arange(0, 30, 1e-3)
    shaking = Rotors().vibration(t, np.random.default_rng(seed))
    assert shaking.std(axis=0) * np.sqrt(2) == pytest.approx(np.repeat([0.06, 2.5], 3), rel=0.15)
    hertz, power = periodogram(shaking[:, 5].reshape(30, -1), 1000, "hann")
    each_second = power @ hertz / power.sum(axis=1)
    assert 55 < each_second.mean() < 115 and 1.5 < each_second.std() < 5


def test_only_a_flying_vehicle_shakes_and_a_skipping_link_passes_every_second_sample():
    careful, skipping = (
        np.array([one.reading for one in readings_of(replace(sortie("takeoff", rig, 1), camera_rate=0.1), ImuSample)])
        for rig in ("careful", "skipping")
    )
    assert np.array_equal(careful[::2], skipping)
    assert careful[:300, 3:].std(axis=0).max() < 0.1 and careful[-300:, 3:].std(axis=0).min() > 1


def test_the_rotors_change_no_image_and_the_hazards_no_reading():
    scenario = replace(sortie("deck", "careful", 1), camera_rate=1.0)
    images = (readings_of(one, EncodedImage) for one in (scenario, replace(scenario, rotors=None)))
    assert all(np.array_equal(one.data, other.data) for one, other in zip(*images, strict=True))
    samples = (readings_of(one, ImuSample) for one in (scenario, replace(scenario, hazards=Hazards())))
    assert all(np.array_equal(one.reading, other.reading) for one, other in zip(*samples, strict=True))


def test_the_command_and_the_launch_file_know_the_sorties(tmp_path):
    options = ["--flaws", "skipping", "--seed", "2", "--duration", "1", "--out", str(tmp_path / "bag")]
    assert main(["simulate", "sortie-gloom", *options]) == 0
    recording = open_recording(tmp_path / "bag", Settings())
    assert (recording.camera.width, recording.images.count, recording.imu.count) == (400, 10, 100)
    assert FlightChoice("sortie-river", world_seed=2).chosen_scenario().hazards == sortie("river", "hobby", 2).hazards
