from dataclasses import replace

import cv2
import numpy as np
import pytest
from earth_support import east_north, geodetic
from scipy.ndimage import map_coordinates

from pfslam_ros.core.geometry.earth import TangentPlane
from pfslam_ros.estimation.georeference.anchor import Anchor
from pfslam_ros.estimation.georeference.ground_map import Box, Grid
from pfslam_ros.estimation.georeference.matching import Matcher, _correlate
from pfslam_ros.estimation.georeference.orientation import centred, edge_orientations
from pfslam_ros.estimation.georeference.particles import PlaceParticles
from pfslam_ros.estimation.georeference.search import correlation_peaks
from pfslam_ros.estimation.georeference.smoothing import smoothed
from pfslam_ros.estimation.georeference.strip import SIDE, Strip
from pfslam_ros.estimation.georeference.tiles import Tiles
from pfslam_ros.tools.sim.ground import generate_picture

ORIGIN = TangentPlane(47.0, 8.0)


class Picture:
    """An orthophoto of 640 m, in memory."""

    def __init__(self, seed):
        self.grey = cv2.resize(generate_picture(np.random.default_rng(seed)), (640, 640), interpolation=cv2.INTER_AREA)
        self.searched = [Box(0j, 639 + 639j)]

    def at(self, points):
        return map_coordinates(self.grey, [points.imag, points.real], order=1, cval=np.nan)

    def read(self, grid):
        return self.at(grid.points(*np.indices(grid.shape)))

    def strip(self, place, factor):
        grid = Grid(-(SIDE - 1) * (0.5 + 0.5j), 1.0, (SIDE, SIDE))
        channels, valid = edge_orientations(self.at(place + factor * grid.points(*np.indices(grid.shape))))
        return Strip(grid, centred(channels, valid), valid)


@pytest.fixture(scope="module")
def picture():
    return Picture(0)


def test_the_plane_and_its_north_agree_with_proj():
    points = np.array([3000 - 2000j, -9000 + 500j])
    assert np.abs(east_north(*ORIGIN.geodetic(points)) - points).max() < 0.01
    assert np.abs(ORIGIN.point_of(*geodetic(points)) - points).max() < 0.01
    other = TangentPlane(*ORIGIN.geodetic(points[1]))
    assert abs(other.point_of(*ORIGIN.geodetic(points[1] + 100j)) - 100j * ORIGIN.turn_to(other)) < 0.002
    assert abs(ORIGIN.turn_to(other) - 1) > 1e-3


def test_the_kernel_is_the_plain_correlation():
    rng = np.random.default_rng(0)
    field, samples = rng.standard_normal((30, 40, 4), np.float32), rng.uniform(-5, 5, (50, 6)).astype(np.float32)
    place, factor = 21.3 + 14.6j, 1.1 * np.exp(2.3j)
    at = place + factor * (samples[:, 0] + 1j * samples[:, 1])
    theirs = np.column_stack([map_coordinates(field[..., k], [at.imag, at.real], order=1) for k in range(4)])
    ours = samples[:, 2:].copy().view(np.complex64) * np.exp(2.3j * np.array([2, 1]))
    products = theirs.view(np.complex64) * ours.conj()
    pose = np.array([[place.real, place.imag, factor.real, factor.imag]], np.float32)
    found = _correlate(field.reshape(-1, 4), 40, samples, pose)
    assert np.allclose(np.ravel(found), [products.real.sum(), (np.abs(products) ** 2).sum()], rtol=1e-4)


@pytest.mark.parametrize("heading", [0.6, 4.4])
def test_the_search_finds_a_strip_at_any_heading(picture, heading):
    tiles, place, factor = Tiles(picture, 1.0), 231.4 + 402.8j, np.exp(1j * heading)
    strip = picture.strip(place, factor)
    places, factors = correlation_peaks(strip, [tiles.tile((0, 0))], 1.0)
    assert abs(places[0] - place) < 2 and abs(factors[0] - factor) < 0.05
    assert abs(Matcher(strip, tiles, np.random.default_rng(0)).peak_near(place + 1 - 1j, factor) - place) < 0.3


def test_wrong_poses_gain_nothing_on_average_and_blank_ground_says_nothing(picture):
    rng, tiles, other = np.random.default_rng(1), Tiles(picture, 1.0), Picture(1)
    matcher = Matcher(other.strip(300 + 300j, 1), tiles, rng)
    places, factors = rng.uniform(90, 550, (3000, 2)) @ [1, 1j], np.exp(2j * np.pi * rng.random(3000))
    assert 0.9 < matcher.scores(places, factors)[0].std() < 1.1
    assert np.exp(matcher.log_ratios(places, factors)).mean() < 1
    assert not matcher.log_ratios(places[:9] + 5000, factors[:9]).any()
    other.grey = rng.normal(90, 0.7, other.grey.shape).astype(np.float32)
    assert np.median(Matcher(other.strip(300 + 300j, 1), tiles, rng).log_ratios(places, factors)) > -0.2


@pytest.mark.parametrize("searching", [False, True])
def test_resampling_keeps_the_odds_and_a_search_keeps_a_faint_mode(searching):
    particles = PlaceParticles(np.random.default_rng(0))
    for place, log_odds in ((0j, 8.0), (500j, -3.0)):
        particles.replace(np.zeros(len(particles), bool), place, 1 + 0j, np.diag([4, 4, 1e-4, 1e-4]), log_odds)
    particles.resample(1.0, searching)
    faint, mode = particles.log_weights[particles.places.imag > 250], particles.mode(1.0)
    assert mode.log_odds == pytest.approx(8 - np.log(1 + np.exp(-3)), abs=0.06) and abs(mode.place) < 0.3
    assert np.logaddexp.reduce(faint) == pytest.approx(-3, abs=0.2) if searching else len(faint) <= 1


def test_an_anchor_is_carried_as_its_samples_are():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((4, 4)) * np.array([1, 1, 0.03, 0.03])[:, None]
    anchor = replace(Anchor(0, 0, True, ""), factor=0.6 + 0.8j, covariance=root @ root.T)
    place, covariance = anchor.carried_to(np.array([40.0, -25.0, 3.0]), np.zeros(2))
    errors = (rng.standard_normal((40_000, 4)) @ root.T).view(complex)
    places = errors[:, 0] + (anchor.factor + errors[:, 1]) * (40 - 25j)
    assert abs(place - places.mean()) < 0.1
    assert np.allclose(covariance[:2, :2], np.cov(places.real, places.imag), atol=0.03 * covariance.trace())


def test_smoothing_takes_out_drift_and_noise_despite_false_matches():
    rng, t = np.random.default_rng(0), np.arange(0, 150, 0.1)
    true = 300 * np.sin(t / 20) + 8j * t
    path = np.cumsum(np.diff(true, prepend=true[0]) * np.exp(1 + 2j - 1.02 + (1e-4 + 1e-4j) * t))
    stamps_ns = 1_750_000_000 * 10**9 + (t * 1e9).astype(np.int64)
    places = true[100::15] + rng.standard_normal((94, 2)) @ [1, 1j]
    places[40:46] += 60
    found = smoothed(stamps_ns, path, stamps_ns[100::15], places, np.ones(94))
    assert np.sqrt(np.mean(np.abs(found.places - true) ** 2)) < 0.7
