"""GNSS beside a drifting odometry, on made-up keyframes."""

import numpy as np
import pytest
from earth_support import east_north, geodetic

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.samples import GnssFix
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.filter.map_link.keyframes import KEY_POINT, Keyframe
from pfslam_ros.estimation.georeference.anchor import worst_sigma
from pfslam_ros.estimation.georeference.gnss import CREPT, JUMPED, SILENT
from pfslam_ros.estimation.georeference.stage import GeoreferenceStage
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import NAV_SIZE, NavState

T = np.arange(0, 200, 0.5)


def fly(offset, seed=0, speed=5.0):
    """`offset` is what GNSS has wrong at a time, or None without a fix. It also wanders as real receivers do."""
    rng, stage = np.random.default_rng(seed), GeoreferenceStage(Settings(use_gnss=True, seed=seed), None)
    velocity = speed * np.exp(1j * T / 25)
    own_velocity = velocity * np.exp(0.01 - 1j * rng.uniform(0, 6) + 3e-5j * T)
    true, own, wander, rows = np.cumsum(velocity) / 2, np.cumsum(own_velocity) / 2, 0j, []
    for t, place, p, v in zip(T, true, own, own_velocity, strict=True):
        stamp_ns, wander = round((1000 + t) * 1e9), 0.98 * wander + 0.25 * complex(*rng.standard_normal(2))
        if (wrong := offset(t)) is not None:
            stage.add_fix(GnssFix(stamp_ns, *np.ravel(geodetic(place + wander + wrong)), 500.0, 2.0))
        nav = NavState(
            np.eye(3),
            np.array([p.real, p.imag, 20]),
            np.array([v.real, v.imag, 0]),
            np.zeros(6),
            time_offset=0.0,
            gyro=np.zeros(3),
        )
        estimate, drift = Estimate(stamp_ns, nav, np.zeros((NAV_SIZE,) * 2)), np.array([0.01 * t, 0])
        frame = Keyframe(1, estimate, True, Pose.identity(), 20.0, drift, Pose.identity(), np.zeros(0, KEY_POINT))
        anchor = stage.add_keyframe(frame)
        error = abs(east_north(anchor.plane.latitude, anchor.plane.longitude)[0] - place) if anchor.located else np.nan
        rows.append((anchor.located, error, worst_sigma(anchor.covariance), anchor.gnss))
    return np.rec.fromrecords(rows, names="located,error,sigma,gnss")


@pytest.mark.parametrize("seed", range(3))
def test_sound_fixes_locate_it_once_the_heading_is_known_and_are_kept(seed):
    flight = fly(lambda t: 0, seed)
    assert not flight.located[T < 3].any() and flight.located[T > 25].all() and set(flight.gnss) == {""}
    assert np.nanmean(flight.error) < 2.5 and not (flight.error > 3 * flight.sigma).any()


def test_a_hover_has_no_heading_and_so_no_position():
    assert not fly(lambda t: 0, speed=0.0).located.any()


def test_without_fixes_it_goes_on_with_a_growing_sigma_and_takes_them_again():
    flight = fly(lambda t: None if 60 < t < 150 else 0)
    assert set(flight.gnss[(T > 65) & (T < 150)]) == {SILENT} and set(flight.gnss[T > 151]) == {""}
    assert flight.located[T > 25].all() and not (flight.error > 3 * flight.sigma).any()
    assert flight.sigma[298] > 1.3 * max(flight.sigma[118], flight.sigma[-1])


@pytest.mark.parametrize("jump", [25, 3000j])
def test_a_jump_is_refused_until_the_fixes_are_back(jump):
    flight = fly(lambda t: jump * (80 < t < 110))
    assert set(flight.gnss[(T > 83) & (T < 118)]) == {JUMPED} and set(flight.gnss[T > 150]) == {""}
    assert flight.located[T > 25].all() and np.nanmax(flight.error) < 7


@pytest.mark.parametrize("rate", [0.6, 1.5j])
def test_a_creep_is_noticed_and_undone(rate):
    flight = fly(lambda t: rate * max(0, t - 90))
    noticed = T[np.isin(flight.gnss, (CREPT, JUMPED))][0]
    assert 0 < (noticed - 90) * abs(rate) < 25 and "" not in flight.gnss[noticed <= T]
    assert (flight.error < 3 * flight.sigma)[noticed <= T].all() and flight.error[-1] < 20
