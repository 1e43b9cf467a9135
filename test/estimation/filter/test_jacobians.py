"""Every derivative in the joint particle against a numerical one."""

from dataclasses import replace

import numpy as np
import pytest

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, log, unit
from pfslam_ros.estimation.filter.estimate import Estimate, difference
from pfslam_ros.estimation.filter.joint.correction import Correction
from pfslam_ros.estimation.filter.joint.projection import Projection
from pfslam_ros.estimation.filter.joint.state import JointState
from pfslam_ros.estimation.filter.landmarks import Observations, new_landmarks
from pfslam_ros.estimation.filter.navigation import ACCEL_BIAS, NAV_SIZE, NavState, propagate
from pfslam_ros.estimation.inertial.frame_metadata import FrameMetadata
from pfslam_ros.estimation.inertial.preintegration import preintegrate
from pfslam_ros.estimation.navigator.odometry import base_state
from support import features_along, numerical_jacobian


@pytest.fixture(params=range(4))
def rng(request):
    return np.random.default_rng(request.param)


def random_nav(rng, bias_size=0.02):
    R, p, v, gyro = exp(rng.normal(size=3)), *rng.normal(size=(3, 3))
    rig = np.r_[0.005 * rng.normal(size=3), 0.0, 1.0, 0.001 * rng.normal(size=3), 0.0]
    return NavState(R, 50 * p, 5 * v, bias_size * rng.normal(size=6), 0.004, gyro, rig, FrameMetadata(camera_rate=gyro))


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
        Observations(np.arange(6), points["ray"], points["whitening"], rng.uniform(-0.5, 0.5, 6)),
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
    noise = np.zeros_like(before)
    propagate(nav, noise, piece)
    assert np.allclose(after, F @ before @ F.T + noise, rtol=0, atol=1e-10)


@pytest.mark.parametrize("gimbal_sigma", [0.0, 0.001])
def test_projection(rng, gimbal_sigma):
    state, table, observations, T_imu_cam = random_scene(rng)
    metadata = replace(state.nav.metadata, R_imu_cam=T_imu_cam.R @ exp(np.full(3, 0.1)), gimbal_sigma=gimbal_sigma)
    state = replace(state, nav=replace(state.nav, metadata=metadata))

    def predicted(error):
        return -Projection(state.plus(error), table, observations.slots, T_imu_cam).innovations(observations).ravel()

    H = Projection(state, table, observations.slots, T_imu_cam).jacobian(observations)
    assert np.allclose(H, numerical_jacobian(predicted, state.size), atol=5e-5)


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
    correction = Correction(state, 0.01 * rng.normal(size=state.size), covariance, T_imu_cam.p)
    T = correction.pull_back(np.eye(state.size))
    carried = T @ state.unobservable_subspace(centre, T_imu_cam.p)
    carried[ACCEL_BIAS] = 0.0  # no image sees that either
    unseen = correction.state.unobservable_subspace(centre, T_imu_cam.p)
    assert np.allclose(unseen @ np.linalg.lstsq(unseen, carried, rcond=None)[0], carried)
    assert np.allclose(carried[:, 2], unseen[:, 2]) and np.linalg.matrix_rank(carried) == 4
    assert np.allclose(correction.carry(covariance), T @ covariance @ T.T)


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
