"""Until the scale is known the linearisation is poor, and a particle grows too sure. That is undone once."""

from dataclasses import replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import skew
from pfslam_ros.core.samples import GRAVITY_WORLD
from pfslam_ros.estimation.filter.joint.particle import JointParticle
from pfslam_ros.estimation.filter.navigation import ACCEL_BIAS, ACCEL_MATRIX, ACCEL_MODEL, CALIBRATION, GRAVITY

START_INFLATION = 2.0  # on the covariance
_SCALE_DOUBT = 0.015
_BIAS_SIGMA = 0.12  # m/s²


def inflated(particle: JointParticle, T_imu_cam: Pose) -> JointParticle:
    """A change of scale has also scaled the prior on the accelerometer's bias, which is put right here."""
    state, nav = particle.state, particle.state.nav
    unseen = state.unobservable_subspace(nav.p_world_imu, T_imu_cam.p)
    # A bias with the tilt that hides it, about either axis; a bias along gravity; the scale.
    doubts = unseen * [1 / 9.81, 1 / 9.81, 0.0, _SCALE_DOUBT]
    doubts[ACCEL_BIAS, :2] = nav.R_world_imu.T @ skew(GRAVITY_WORLD)[:, :2] / 9.81
    doubts[ACCEL_BIAS, 2] = nav.R_world_imu[2]
    doubts[:, :3] *= _BIAS_SIGMA * np.sqrt(max(0.0, 1 - particle.grown_by**2))
    factors = np.full(state.size, np.sqrt(START_INFLATION))
    factors[CALIBRATION] = 1.0  # a start has shown little of it, and its prior stands
    widened = replace(particle, covariance=particle.covariance * np.outer(factors, factors) + doubts @ doubts.T)
    H = np.eye(3, state.size, ACCEL_BIAS.start) / (2 * _BIAS_SIGMA)
    return widened.measured(H, -H[:, ACCEL_BIAS] @ nav.bias[3:], T_imu_cam)[0]


def with_accelerometer_model(particle: JointParticle, sigmas: Array) -> JointParticle:
    """Begin to estimate the accelerometer's matrix and warming, and gravity. So far, the bias has stood for them."""
    up_imu, errors = particle.state.nav.R_world_imu[2], np.zeros((particle.state.size, len(sigmas)))
    errors[ACCEL_MODEL, ACCEL_MODEL] = 1.0
    errors[ACCEL_BIAS, ACCEL_MATRIX] = np.kron(np.eye(3), GRAVITY_WORLD[2] * up_imu)
    errors[ACCEL_BIAS, GRAVITY] = -up_imu
    return replace(particle, covariance=particle.covariance + errors * sigmas**2 @ errors.T)
