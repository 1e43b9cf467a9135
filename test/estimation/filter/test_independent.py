"""The papers' parts, each against a plain or numerical version."""

import cv2
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, frames_along, unit
from pfslam_ros.estimation.papers import (
    births,
    evolution,
    homography_proposal,
    kernels,
    likelihoods,
    unscented_proposal,
)
from pfslam_ros.estimation.papers.kernels import COVARIANCE, MATCHES, MEAN, ROW
from pfslam_ros.estimation.papers.poses import Poses
from pfslam_ros.estimation.papers.store import LandmarkStore
from support import features_along, numerical_jacobian

DOWN = np.diag([1.0, -1.0, -1.0])
PIXEL = 1 / 400


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def camera(rng, x):
    return (exp(0.05 * rng.normal(size=3)) @ DOWN)[None], np.array([[x, 0.0, 30.0]]) + 0.3 * rng.normal(size=3)


def seen(points_world, view, sigma=PIXEL):
    return features_along(unit((points_world - view[1][0]) @ view[0][0]), sigma)


def ground(rng, count):
    return rng.uniform([-15, -15, 0], [15, 15, 0], (count, 3))


def born(rng, as_points):
    """A landmark straight below the first camera, where azimuth and elevation would fail, and a later sighting."""
    first, second, third = (camera(rng, x) for x in (0, 3, 6))
    target = first[1] * [1, 1, 0]
    point = seen(target, first)
    bases = frames_along(point["ray"] @ first[0][0].T)
    if as_points:
        rows, _ = births.triangulated_rows(point, seen(target, second), first, second)
    else:
        rows = births.inverse_depth_rows(point, first, bases, np.array([[1 / 28]]))
    return rows, bases, third, seen(target + 0.1, third)


def plain_measurement(state, basis, as_points, view, point):
    towards = state[3:] - view[1][0] if as_points else basis @ [*state[3:5], 1] + state[5] * (state[:3] - view[1][0])
    in_camera = towards @ view[0][0]
    return point["whitening"][0] @ in_camera / (point["ray"][0] @ in_camera)


@pytest.mark.parametrize("as_points", [False, True])
@pytest.mark.parametrize("unscented", [False, True])
def test_the_compiled_update_is_a_plain_six_element_kalman_filter(rng, as_points, unscented):
    rows, bases, view, point = born(rng, as_points)
    state, P = rows[0, 0, :6].copy(), np.pad(rows[0, 0, COVARIANCE : COVARIANCE + 9].reshape(3, 3), (3, 0))

    def h(change):
        return plain_measurement(state + change, bases[0], as_points, view, point)

    if unscented:
        root = np.pad(np.linalg.cholesky(5 * P[3:, 3:]), ((3, 0), (0, 0))).T
        X, weights = np.vstack([np.zeros(6), root, -root]), np.r_[0.4, np.full(6, 0.1)]
        Z = np.array([h(x) for x in X])
        z = weights @ Z
        S, cross = (Z - z).T * weights @ (Z - z) + np.eye(2), X.T * weights @ (Z - z)
    else:
        H, z = numerical_jacobian(h, 6), h(np.zeros(6))
        S, cross = H @ P @ H.T + np.eye(2), P @ H.T
    gain = cross @ np.linalg.inv(S)

    results = kernels.innovate(rows, bases, as_points, unscented, *view, point["ray"].copy(), point["whitening"].copy())
    assert likelihoods.squared_distances(results[..., :2], results)[0, 0] == pytest.approx(
        z @ np.linalg.solve(S, z), 1e-4
    )
    kernels.update(rows, results, np.ones((1, 1), bool), 0.01, 7.0)
    assert np.allclose(rows[0, 0, :6], state - gain @ z, atol=1e-7)
    expected = (P - gain @ S @ gain.T)[3:, 3:]
    assert np.allclose(rows[0, 0, COVARIANCE : COVARIANCE + 9].reshape(3, 3), expected, rtol=1e-3, atol=1e-10)


def test_too_little_parallax_counts_the_match_and_leaves_the_landmark(rng):
    rows, bases, view, point = born(rng, False)
    before = rows.copy()
    results = kernels.innovate(rows, bases, False, False, *view, point["ray"].copy(), point["whitening"].copy())
    kernels.update(rows, results, np.ones((1, 1), bool), np.radians(20), 7.0)
    assert rows[0, 0, MATCHES] == 1 and np.array_equal(rows[..., :MATCHES], before[..., :MATCHES])


def test_triangulation_agrees_with_opencv_and_its_covariance_with_sampling(rng):
    views, target = (camera(rng, 0), camera(rng, 8)), np.repeat(ground(rng, 1), 2000, axis=0)
    noisy = [features_along(unit(seen(target, v)["ray"] + PIXEL * rng.normal(size=target.shape)), PIXEL) for v in views]
    rows, ahead = births.triangulated_rows(*noisy, *views)
    positions = rows[:, 0, MEAN : MEAN + 3]
    projections = [Pose(R[0], p[0]).inverse().matrix()[:3] for R, p in views]
    exact = [seen(target[:1], view) for view in views]
    theirs = cv2.triangulatePoints(*projections, *((e["ray"][:, :2] / e["ray"][:, 2:]).T for e in exact)).ravel()
    assert np.allclose(births.triangulated_rows(*exact, *views)[0][0, 0, MEAN : MEAN + 3], theirs[:3] / theirs[3])
    assert ahead.all() and np.linalg.norm(positions.mean(axis=0) - target[0]) < 0.1
    stated = rows[:, 0, COVARIANCE : COVARIANCE + 9].mean(axis=0).reshape(3, 3)
    assert np.allclose(np.linalg.eigvals(np.linalg.solve(stated, np.cov(positions.T))), 1, atol=0.15)


def test_the_store_acts_as_if_resampling_copied_every_map(rng):
    store, plain = LandmarkStore(6, 32), {}
    for _ in range(60):
        known = rng.permutation(list(plain))[:3].astype(int)
        slots = np.r_[known, store.allocate(2)]
        rows = rng.normal(size=(len(slots), 6, ROW))
        store.write(slots, rows)
        plain |= dict(zip(slots.tolist(), rows, strict=True))
        parents, untouched = np.sort(rng.integers(0, 6, 6)), store._rows.copy()[:130]
        store.resample(parents)
        plain = {slot: values[parents] for slot, values in plain.items()}
        assert np.array_equal(store._rows[:130], untouched)
    slots = np.array(list(plain))
    assert np.array_equal(store.read(slots), list(plain.values()))
    assert np.array_equal(store.read_particle(slots, 4), store.read(slots)[:, 4])


def test_the_five_weightings_follow_their_equations():
    """Two particles see three landmarks. The second fits two of them better, and the third not at all."""
    innovations = np.array([[[1.0, 1], [0.5, 0]], [[1, 0], [0, 0]], [[2, 1], [6, 0]]])
    results, held = np.zeros((3, 2, kernels.RESULT)), np.ones((3, 2), bool)
    results[..., kernels.SPREAD : kernels.SPREAD + 3] = 2.0, 0.5, 1.0
    each = multivariate_normal(cov=4 * np.array([[2, 0.5], [0.5, 1]])).logpdf(2 * innovations)  # in pixels
    plain = np.array([each[:, 0].sum(), each[:2, 1].sum()])
    expected = {
        "plain_gating": plain,
        "stratified": plain,
        "no_gating": each.sum(axis=0),
        "penalty": plain + np.log([0.95**3, 0.95**2 * 0.05]),
        "lowest_common": each[:2].sum(axis=0),
    }
    distances = likelihoods.squared_distances(innovations, results)
    for name, value in expected.items():
        assert np.allclose(likelihoods.log_likelihoods(name, distances, held, results, 2.0), value), name
    assert plain[1] > plain[0]  # the fault that stratification mends
    assert likelihoods.log_likelihoods("truncated", distances, held, results, 2.0)[1] == pytest.approx(-(1 / 7 + 3) / 2)


def test_the_epipolar_likelihood_is_the_distance_to_the_lines_in_pixels():
    views = (DOWN[None], np.array([[-1.0, 0, 30]])), (DOWN[None], np.array([[1.0, 0, 30]]))
    before, now = seen(np.zeros((1, 3)), views[0]), seen(np.array([[0.5, 2 * 30 * PIXEL, 0]]), views[1])
    assert likelihoods.epipolar_log_likelihoods(before, now, *views)[0] == pytest.approx(-(2 + 2) / 2, abs=0.01)


def test_the_homography_gives_the_direction_and_its_jacobian_is_the_numerical_one(rng):
    before, now, points = camera(rng, 0), camera(rng, 2.4), ground(rng, 80)
    true, J = homography_proposal.predict(before, now)
    direction, R = homography_proposal.measure(seen(points, before), seen(points, now), unit(true[0, :3] + 0.2))
    assert np.allclose(direction, true[0, :3], atol=1e-3) and np.allclose(R, now[0][0].T @ before[0][0], atol=1e-4)
    level = (before[0], before[1]), (before[0], now[1])  # the change of yaw is linearised for a stabilised camera
    moved = numerical_jacobian(
        lambda e: homography_proposal.predict(level[0], (exp(e[:3]) @ before[0], now[1] + e[3:6]))[0][0], 9
    )
    assert np.allclose(homography_proposal.predict(*level)[1][0], moved, atol=1e-6) and J.shape == (1, 4, 9)


def test_only_particles_between_the_angle_gates_are_corrected():
    angles = np.radians([0.1, 5.0, 40.0])
    before = np.tile(DOWN, (3, 1, 1)), np.zeros((3, 3))
    now = before[0], 2 * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(3)])
    P = np.diag(np.repeat([1e-8, 0.1**2, 0.0], 3))
    errors = homography_proposal.corrections((np.array([1.0, 0, 0]), np.eye(3)), before, now, P)
    assert not errors[[0, 2]].any() and abs(now[1][1, 1] + errors[1, 4]) < 0.2 * now[1][1, 1]


def test_the_unscented_proposal_is_the_kalman_filter_where_all_is_linear(rng):
    poses, root = Poses(np.eye(3)[None], np.zeros((1, 3)), np.zeros((1, 3))), 0.05 * rng.normal(size=(9, 9))
    P, H, offset, noise = (
        root @ root.T,
        20 * rng.normal(size=(10, 9)),
        0.5 * rng.normal(size=10),
        np.array([[2, 0.5], [0.5, 1.5]]),
    )
    results = np.tile([0, 0, 2, 0.5, 1.5], (5, 1, 1))
    offset[8:] = 1e3  # the last match is an outlier

    def offsets_from(sigma_poses):
        return (sigma_poses.minus(poses) @ H.T + offset).reshape(1, -1, 5, 2)

    moved, covariance = unscented_proposal.correct(poses, P[None], offsets_from, results, np.ones((5, 1), bool))
    gain = P @ H[:8].T @ np.linalg.inv(H[:8] @ P @ H[:8].T + np.kron(np.eye(4), noise))
    assert np.allclose(moved.minus(poses)[0], -gain @ offset[:8]) and np.allclose(covariance[0], P - gain @ H[:8] @ P)

    def coast(one):
        return Poses(one.R_world_imu, one.p_world_imu + one.v_world, one.v_world)

    F = np.eye(9) + np.pad(np.eye(3), ((3, 3), (6, 0)))
    assert np.allclose(unscented_proposal.predict(poses, P[None], coast, np.eye(9))[1][0], F @ P @ F.T + np.eye(9))


def test_evolution_spreads_copies_and_moves_them_to_the_likelihood(rng):
    evolved = evolution.evolve(np.full((50, 2), 3.0), lambda s: -(s**2).sum(axis=1) / 2, 0.5 * np.eye(2), 30, rng)
    assert len(np.unique(evolved, axis=0)) > 45 and np.abs(evolved.mean(axis=0)).max() < 0.7
    fitness = np.array([0.0, 0.5, 1.0])
    assert np.allclose(evolution.crossover_chance(fitness, fitness), [0.85, 0.85, 0.65])
    assert np.allclose(evolution.mutation_chance(fitness), [0.1, 0.001, 0.1])  # equation 19 as printed
