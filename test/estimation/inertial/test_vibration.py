import numpy as np
import pytest

from pfslam_ros.estimation.inertial.vibration import measure_vibration, steadied


def density_of(t, readings):
    return measure_vibration(np.rint(1e9 * t).astype(np.int64), readings, 0.05).density[3:]


def rotors(rng, t, hertz):
    """Four rotors whose speeds wander by a few per cent, each shaking every axis."""
    coarse = np.arange(-1, 4, 0.15)
    speeds = [np.interp(t, coarse, hertz * (1 + 0.04 * rng.normal(size=len(coarse)))) for _ in range(4)]
    phases = 2 * np.pi * np.cumsum(np.array(speeds) * np.gradient(t), axis=1)
    return np.sin(phases[..., None] + rng.uniform(0, 2 * np.pi, (4, 1, 6))).sum(axis=0)


@pytest.mark.parametrize("rate", [50, 200, 400])
def test_white_noise_gives_its_own_density(rate):
    rng, t = np.random.default_rng(rate), np.arange(int(2.5 * rate)) / rate
    densities = [density_of(t, rng.normal(0, 0.1 * np.sqrt(rate), (len(t), 6))) for _ in range(60)]
    assert np.mean(densities) == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize(("rate", "hertz"), [(50, 48), (50, 103), (100, 100), (100, 195), (200, 200)])
def test_the_noise_density_allows_for_the_velocity_that_aliased_rotors_add(rate, hertz):
    rng, t = np.random.default_rng(rate), np.arange(int(2.5 * rate)) / rate
    flights = [rotors(rng, t, hertz) for _ in range(60)]
    # Over one second, white noise of a density adds a velocity of that size.
    velocity = np.std([shaking[-rate:, 3:].sum(axis=0) / rate for shaking in flights])
    assert 0.4 < np.mean([density_of(t, shaking) for shaking in flights]) / velocity < 2


@pytest.mark.parametrize("rate", [250, 400])
def test_rotors_that_the_imu_resolves_cost_next_to_nothing(rate):
    rng, t = np.random.default_rng(rate), np.arange(int(2.5 * rate)) / rate
    shaking = rotors(rng, t, 95)
    assert density_of(t, shaking).max() < 0.05 * shaking.std() / np.sqrt(rate)


@pytest.mark.parametrize(("density", "left"), [(0.0, 1.0), (0.01, 1.0), (0.5, 0.2)])
def test_an_aliased_tone_is_taken_out_across_the_thrust_alone(density, left):
    thrust, across = np.array([0.6, 0.0, 0.8]), np.array([0.8, 0.0, -0.6])
    tone, forces = np.sin(2 * np.pi * 2 * np.arange(500) / 100), np.tile(9.8 * thrust, (2, 1))
    readings = np.c_[np.zeros((500, 3)), 9.8 * thrust + np.outer(tone, thrust + across)]
    got = np.array([steadied(reading, forces, np.full(6, density), 0.01) for reading in readings])[100:, 3:]
    assert (got @ thrust).std() == pytest.approx(tone.std(), rel=0.02)
    assert (got @ across).std() == pytest.approx(left * tone.std(), rel=0.1)
    assert got.mean(axis=0) == pytest.approx(9.8 * thrust, abs=0.02)
