"""Every derivative in the joint particle against a numerical one."""

from dataclasses import replace

import numpy as np
import pytest

from pfslam_ros.core.geometry.camera import EQUIDISTANT, Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, log, unit
from pfslam_ros.estimation.filter.joint.correction import Correction
from pfslam_ros.estimation.filter.joint.particle import JointParticle
from pfslam_ros.estimation.filter.joint.particles import JointParticles
from pfslam_ros.estimation.filter.joint.projection import Projection
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.inertial.frame_metadata import FrameMetadata
from pfslam_ros.estimation.inertial.preintegration import preintegrate
from pfslam_ros.estimation.inertial.vibration import measure_vibration
from pfslam_ros.estimation.navigator.odometry import base_state
from pfslam_ros.estimation.state.estimate import Estimate, difference
from pfslam_ros.estimation.state.landmarks import Observations, new_landmarks
from pfslam_ros.estimation.state.navigation import (
    ACCEL_BIAS,
    ACCEL_MODEL,
    BAROMETER_ZERO,
    EXTRINSIC,
    GRAVITY,
    GYRO_SMOOTHING,
    IMU_MATRICES,
    LENS,
    LEVER_ARM,
    NAV_SIZE,
    RIG,
    TIME_OFFSET,
    TURN_JITTER,
    WARMING,
    NavState,
    at_new_image,
    propagate,
)
from pfslam_ros.estimation.state.rig import LENS_SIZE, FoundRig, RigPrior, lens_jacobians
from support import features_along, numerical_jacobian

LENSES = {
    "pinhole": Camera(640, 480, 400.0, 410.0, 322.0, 236.0, distortion=(-0.1, 0.02, 1e-3, -1e-3)),
    "rational": Camera(640, 480, 400.0, 410.0, 322.0, 236.0, distortion=(0.3, 0.05, 0.0, 0.0, 0.0, 0.4, 0.06, 0.0)),
    "fisheye": Camera(640, 480, 250.0, 255.0, 322.0, 236.0, EQUIDISTANT, (-0.03, 0.01, 0.0, 0.0)),
}


@pytest.fixture(params=range(4))
def rng(request):
    return np.random.default_rng(request.param)


def random_nav(rng, bias_size=0.02):
    R, p, v, gyro = exp(rng.normal(size=3)), *rng.normal(size=(3, 3))
    sizes = np.zeros(NAV_SIZE)
    sizes[EXTRINSIC], sizes[BAROMETER_ZERO], sizes[TURN_JITTER], sizes[LEVER_ARM] = 0.005, 1.0, 0.001, 0.02
    sizes[GYRO_SMOOTHING], sizes[IMU_MATRICES], sizes[GRAVITY], sizes[WARMING] = 1e-4, bias_size / 4, 0.02, 0.01
    rig = (sizes * rng.normal(size=NAV_SIZE))[RIG]
    bias = bias_size * rng.normal(size=6)
    # About the axis of the turn. Across it, the derivatives leave out the product of the lag and the smoothing.
    metadata = FrameMetadata(camera_rate=gyro, angular_acceleration=2 * (gyro - bias[:3]))
    return NavState(R, 50 * p, 5 * v, bias, 0.004, gyro, rig, metadata)


def random_scene(rng, lever=0.1):
    nav, T_imu_cam = random_nav(rng), Pose(exp(rng.normal(size=3)), lever * rng.normal(size=3))
    points = features_along(unit(np.vstack([rng.uniform([-1, -1, 1], [1, 1, 1], (5, 3)), [0, 0, 1]])), sigma=1.0)
    table = np.concatenate([new_landmarks(points[:2], 0, 0), new_landmarks(points[2:], 1, 0)])
    R_anchors = exp(0.1 * rng.normal(size=(2, 3))) @ nav.R_world_imu @ T_imu_cam.R
    landmarks = rng.uniform([-0.01, -0.01, 0.03], [0.01, 0.01, 0.1], (6, 3))
    state = JointState(nav, R_anchors, nav.p_world_imu + rng.normal(size=(2, 3)), landmarks)
    return (
        state,
        table,
        Observations(np.arange(6), points["ray"], points["whitening"], rng.uniform(-0.5, 0.5, 6).astype("f4")),
        T_imu_cam,
    )


def random_covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T * 1e-5


def test_propagation(rng):
    nav, stamps_ns = random_nav(rng, bias_size=0.0), np.arange(21) * 5_000_000
    piece = preintegrate(stamps_ns, rng.normal(size=(21, 6)) + 2, np.zeros(6), np.zeros(6))
    before = random_covariance(rng, NAV_SIZE)
    after = before.copy()
    end = propagate(nav, after, piece)
    F = numerical_jacobian(lambda e: difference(propagate(nav.plus(e), before.copy(), piece), end), NAV_SIZE)
    noise = 1e-30 * np.eye(NAV_SIZE)  # a state that is held at zero variance gains none
    propagate(nav, noise, piece)
    assert np.allclose(after, F @ before @ F.T + noise, rtol=0, atol=1e-10)
    assert np.abs(F[: RIG.start, np.r_[IMU_MATRICES, GRAVITY, WARMING]]).max(axis=0).min() > 1e-4


@pytest.mark.parametrize("gimbal_sigma", [0.0, 0.001])
def test_projection(rng, gimbal_sigma):
    state, table, observations, T_imu_cam = random_scene(rng)
    metadata = replace(state.nav.metadata, R_imu_cam=T_imu_cam.R @ exp(np.full(3, 0.1)), gimbal_sigma=gimbal_sigma)
    state = replace(state, nav=replace(state.nav, metadata=metadata))

    def predicted(error):
        return -Projection(state.plus(error), table, observations.slots, T_imu_cam).innovations(observations).ravel()

    H = Projection(state, table, observations.slots, T_imu_cam).jacobian(observations)
    assert np.allclose(H, numerical_jacobian(predicted, state.size), atol=5e-5)
    assert H[:, LEVER_ARM].all() and H[:, GYRO_SMOOTHING].any() != bool(gimbal_sigma)


@pytest.mark.parametrize("lens", LENSES)
def test_a_ray_moves_with_the_lens_as_that_of_the_corrected_camera_does(rng, lens):
    camera, pixels = LENSES[lens], rng.uniform([40, 40], [600, 440], (8, 2))

    def rays(lens_errors):
        errors = np.zeros(NAV_SIZE)
        errors[LENS] = lens_errors
        return FoundRig(RigPrior(), camera, Pose.identity(), errors, errors, False).camera.unproject(pixels).ravel()

    by_lens = lens_jacobians(camera, camera.unproject(pixels)).reshape(-1, LENS_SIZE)
    assert np.allclose(by_lens, numerical_jacobian(rays, LENS_SIZE, 1e-4), atol=5e-5)


@pytest.mark.parametrize("lens", LENSES)
def test_projection_by_the_lens(rng, lens):
    """It is taken at the predicted pixel, so it is exact for a point that is seen there."""
    state, table, observations, T_imu_cam = random_scene(rng)
    projection = Projection(state, table, observations.slots, T_imu_cam)
    points = features_along(projection.rays, sigma=1.0)
    observations = replace(observations, rays=points["ray"], whitening=points["whitening"], camera=LENSES[lens])

    def predicted(error):
        return -Projection(state.plus(error), table, observations.slots, T_imu_cam).innovations(observations).ravel()

    H = projection.jacobian(observations)
    assert np.allclose(H, numerical_jacobian(predicted, state.size), atol=5e-5) and H[:, LENS].any(axis=0).all()


def test_images_say_nothing_of_heading_tilt_or_scale(rng):
    state, table, observations, T_imu_cam = random_scene(rng, lever=0.5)
    state = replace(state, nav=replace(state.nav, time_offset=0.0))
    projection, centre = Projection(state, table, observations.slots, T_imu_cam), rng.normal(size=3)
    assert np.abs(projection.jacobian(observations) @ state.unobservable_subspace(centre, T_imu_cam.p)).max() < 1e-9
    doubled = Projection(state.scaled(2.0, centre, T_imu_cam.p), table, observations.slots, T_imu_cam)
    assert np.allclose(doubled.rays, projection.rays)


def test_a_correction_carries_the_unseen_directions_along(rng):
    state, *_, T_imu_cam = random_scene(rng)
    covariance, centre = random_covariance(rng, state.size), state.p_world_anchors[0]
    correction = Correction(state, 0.01 * rng.normal(size=state.size), state.scale_reading(covariance), T_imu_cam)
    T = correction.pull_back(np.eye(state.size))
    carried = T @ state.unobservable_subspace(centre, T_imu_cam.p)
    carried[ACCEL_BIAS] = carried[ACCEL_MODEL] = 0.0  # no image sees those either
    unseen = correction.state.unobservable_subspace(centre, T_imu_cam.p)
    assert np.allclose(unseen @ np.linalg.lstsq(unseen, carried, rcond=None)[0], carried)
    assert np.allclose(carried[:, 2], unseen[:, 2]) and np.linalg.matrix_rank(carried) == 4
    root, withheld = rng.normal(size=(5, state.size)), rng.normal(size=state.size)
    reduced = covariance - root.T @ root + np.outer(withheld, withheld)
    assert np.allclose(correction.carry(covariance, root, withheld), T @ reduced @ T.T)


def test_a_step_that_only_tilts_the_world_changes_nothing_that_the_images_can_observe(rng):
    """Otherwise each tilt step would pass for a turn of the vehicle, and reveal the extrinsics falsely."""
    state, table, observations, T_imu_cam = random_scene(rng)
    angle, reading = 1e-3, state.scale_reading(random_covariance(rng, state.size))
    step = state.unobservable_subspace(state.p_world_anchors[0], T_imu_cam.p)[:, :2] @ (
        angle * unit(rng.normal(size=2))
    )
    correction = Correction(state, step, reading, T_imu_cam)
    before, after = (
        Projection(one, table, observations.slots, T_imu_cam).jacobian(observations)
        for one in (state, correction.state)
    )
    assert np.abs(after - before).max() > angle / 4
    assert np.abs(correction.pull_back(after) - before).max() < angle / 100


@pytest.mark.parametrize("offset_sigma", [0.002, 0.02])
@pytest.mark.parametrize("hertz", [40.0, 90.0])
def test_an_images_jitter_covers_the_tremor_that_an_unknown_time_offset_hides(rng, offset_sigma, hertz):
    """A pose is extrapolated with the smoothed rate, while the camera has turned at the trembling one."""
    rate = 0.2 * np.sin(2 * np.pi * hertz * np.arange(1000) / 1000)
    tremor = measure_vibration(np.arange(1000) * 10**6, np.outer(rate, np.eye(6)[0]), 0.1).tremor
    covariance = np.zeros((NAV_SIZE, NAV_SIZE))
    covariance[TIME_OFFSET, TIME_OFFSET] = offset_sigma**2
    at_new_image(replace(random_nav(rng), time_offset=0.0), covariance, FrameMetadata(tremor=tremor))
    missed = rng.choice(rate, 50000) * rng.normal(0, offset_sigma, 50000)
    assert covariance[TURN_JITTER, TURN_JITTER].trace() == pytest.approx(np.mean(missed**2), rel=0.15)


def test_hypotheses_that_differ_in_place_and_heading_alone_agree_once_the_origin_is_set(rng):
    state, table, observations, T_imu_cam = random_scene(rng)
    first = JointParticle(state, random_covariance(rng, state.size), np.zeros(6, int), 0.05)
    second = first.turned_like(state.nav.moved(Pose(exp(np.array([0.0, 0.0, rng.uniform(0.1, 3)])), np.zeros(3))))

    def innovation_covariance(particle):
        H = Projection(particle.state, table, observations.slots, T_imu_cam).jacobian(observations)
        return H @ particle.covariance @ H.T

    assert np.allclose(innovation_covariance(second), innovation_covariance(first))
    particles = JointParticles([first, second], 0, T_imu_cam, 8, 50, scale_known=True)
    assert particles.estimate(np.full(2, 0.5)).covariance[2, 2] > first.covariance[2, 2] + 0.002
    particles.move_origin()
    assert np.allclose(difference(particles.pose(1).nav, particles.pose(0).nav), 0.0)
    assert np.allclose(particles.pose(1).covariance, particles.pose(0).covariance)
    assert particles.estimate(np.full(2, 0.5)).covariance[2, 2] == pytest.approx(0.0, abs=1e-9)


def test_second_order_noise_is_that_of_sampling(rng):
    state, table, observations, T_imu_cam = random_scene(rng, lever=0.0)
    sigmas = np.full(state.size, 1e-9)
    sigmas[3:6], sigmas[-1] = 0.02, 0.01  # the camera's position and the last inverse depth
    projection = Projection(state, table, observations.slots, T_imu_cam)

    def seen(error):
        return Projection(state.plus(error), table, observations.slots, T_imu_cam).innovations(observations)[-1]

    depth_only = np.arange(state.size) == state.size - 1
    errors = sigmas * rng.normal(size=(600, state.size))
    products = [seen(e) - seen(e * depth_only) - seen(e * ~depth_only) + seen(0 * e) for e in errors]
    expected = projection.second_order_noise(observations, np.diag(sigmas**2))[-1]
    assert np.trace(np.cov(np.transpose(products))) == pytest.approx(np.trace(expected), rel=0.5)


def test_pose_and_twist_covariance_of_the_base(rng):
    nav, T_imu_base, covariance = random_nav(rng), Pose(exp(rng.normal(size=3)), rng.normal(size=3)), np.eye(NAV_SIZE)
    centre, without = (base_state(Estimate(0, nav, c), T_imu_base) for c in (covariance, 0 * covariance))

    def outputs(error):
        moved = base_state(Estimate(0, nav.plus(error), covariance), T_imu_base)
        turn = log(moved.T_world_base.R @ centre.T_world_base.R.T)
        return np.r_[moved.T_world_base.p, turn, moved.velocity_base, moved.angular_velocity_base]

    J = numerical_jacobian(outputs, NAV_SIZE)
    assert np.allclose(centre.pose_covariance, (J @ J.T)[:6, :6], atol=1e-5)
    assert np.allclose(centre.twist_covariance - without.twist_covariance, (J @ J.T)[6:, 6:], atol=1e-5)
