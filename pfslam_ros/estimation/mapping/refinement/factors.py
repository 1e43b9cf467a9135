"""The terms of the refinement, as GTSAM factors. A keyframe has an IMU pose, a velocity, biases and a camera pose."""

from typing import Any

import gtsam
import numpy as np
from gtsam import noiseModel
from gtsam.symbol_shorthand import B, C, K, L, V, X

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import log, skew
from pfslam_ros.core.samples import GRAVITY_WORLD
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.filter.navigation import EXTRINSIC, JITTER, TIME_OFFSET, jitter_sigmas
from pfslam_ros.estimation.inertial.joining import JoinedMotion

_CAUCHY = noiseModel.mEstimator.Cauchy.Create(2.5)
_HUBER = noiseModel.mEstimator.Huber.Create(5.0)
_UNIT_PLANE = gtsam.Cal3_S2()
RIG_KEY = K(0)
_RIG_SIGMAS, _RIGID = np.full(4, 0.02), 2e-5
_BIAS_SIGMAS = np.repeat([0.1, 0.2], 3)


def to_pose3(pose: Pose) -> gtsam.Pose3:
    return gtsam.Pose3(gtsam.Rot3(pose.R), pose.p)


def from_pose3(pose: gtsam.Pose3) -> Pose:
    matrix = pose.matrix()
    return Pose(matrix[:3, :3], matrix[:3, 3])


def _upper_triangular(matrices: Array) -> Array:
    """The R of each 2x2 matrix's QR. NumPy 1.21 decomposes only one at a time."""
    angles = np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0])
    cos, sin = np.cos(angles), np.sin(angles)
    return np.triu(np.stack([cos, sin, -sin, cos], axis=1).reshape(-1, 2, 2) @ matrices)


def projections(node: int, observations: Array) -> list[Any]:
    rays = observations["ray"]
    on_plane, whitening = rays[:, :2] / rays[:, 2:], observations["whitening"][:, :, :2] * rays[:, 2, None, None]
    roots = _upper_triangular(whitening)
    return [
        gtsam.GenericProjectionFactorCal3_S2(
            point,
            noiseModel.Robust.Create(_CAUCHY, noiseModel.Gaussian.SqrtInformation(root, False)),
            C(node),
            L(landmark),
            _UNIT_PLANE,
        )
        for point, root, landmark in zip(on_plane, roots, observations["landmark"].tolist(), strict=True)
    ]


def rig_of(keyframe: Keyframe) -> Array:
    """The extrinsic error and the time offset, which all keyframes share, as the filter had them at this one."""
    return np.r_[keyframe.estimate.nav.part(EXTRINSIC), keyframe.estimate.nav.time_offset]


def rig_prior(rig: Array) -> Any:
    return gtsam.PriorFactorVector(RIG_KEY, rig, noiseModel.Diagonal.Sigmas(_RIG_SIGMAS))


def extrinsics(node: int, keyframe: Keyframe) -> Any:
    """Ties the camera to the IMU, to first order about the filter's estimate of the rig."""
    nav, T_imu_cam, keys = keyframe.estimate.nav, keyframe.T_imu_exposure, [X(node), C(node), RIG_KEY]
    R_world_cam, by_error = keyframe.T_world_cam.R, keyframe.camera[1]
    by_rig = np.kron(np.eye(2), R_world_cam.T) @ by_error[:, np.r_[EXTRINSIC, TIME_OFFSET]]
    held = rig_of(keyframe) + nav.part(JITTER)

    def error(_: Any, values: gtsam.Values, jacobians: Any) -> Array:
        T_cam_imu = values.atPose3(keys[1]).between(values.atPose3(keys[0]))
        miss = from_pose3(T_cam_imu) @ T_imu_cam
        if jacobians is not None:
            jacobians[0], jacobians[1], jacobians[2] = -T_cam_imu.AdjointMap(), np.eye(6), -by_rig
        return -np.concatenate([log(miss.R), miss.p]) - by_rig @ (values.atVector(RIG_KEY) - held)

    spread = by_rig * jitter_sigmas(nav.time_offset, nav.metadata)
    return gtsam.CustomFactor(
        noiseModel.Gaussian.Covariance(spread @ spread.T + _RIGID**2 * np.eye(6), False), keys, error
    )


def inertial_misfit(
    motion: JoinedMotion, T_start: Pose, v_start: Array, bias: Array, T_end: Pose, v_end: Array
) -> tuple[Array, list[Array]]:
    """The states' motion less the IMU's, and its Jacobians by each argument in GTSAM's coordinates."""
    dt, R_start_map = motion.whole.seconds, T_start.R.T
    turn, delta_p, delta_v = motion.corrected(bias)
    R_start_end = R_start_map @ T_end.R
    moved = R_start_map @ (T_end.p - T_start.p - v_start * dt - GRAVITY_WORLD * dt**2 / 2)
    sped = R_start_map @ (v_end - v_start - GRAVITY_WORLD * dt)
    by_start, by_v_start, by_end, by_v_end = (np.zeros((9, size)) for size in (6, 3, 6, 3))
    by_start[:6] = -np.eye(6)
    by_start[3:6, :3], by_start[6:, :3] = skew(moved), skew(sped)
    by_end[:3, :3] = by_end[3:6, 3:] = R_start_end
    by_v_start[3:6], by_v_start[6:], by_v_end[6:] = -R_start_map * dt, -R_start_map, R_start_map
    misfit = np.concatenate([log(R_start_end @ turn.T), moved - delta_p, sped - delta_v])
    return misfit, [by_start, by_v_start, -motion.whole.bias_jacobian, by_end, by_v_end]


def inertial(node: int, motion: JoinedMotion) -> list[Any]:
    """From the node before. GTSAM's own IMU factor needs the raw samples, which stay on the vehicle."""
    keys = [X(node - 1), V(node - 1), B(node - 1), X(node), V(node)]

    def error(_: Any, values: gtsam.Values, jacobians: Any) -> Array:
        T_start, T_end = from_pose3(values.atPose3(keys[0])), from_pose3(values.atPose3(keys[3]))
        v_start, bias, v_end = (values.atVector(keys[k]) for k in (1, 2, 4))
        misfit, found = inertial_misfit(motion, T_start, v_start, bias, T_end, v_end)
        for k, jacobian in enumerate(found if jacobians is not None else ()):
            jacobians[k] = jacobian
        return misfit

    noise = noiseModel.Gaussian.Covariance(motion.whole.covariance + 1e-12 * np.eye(9), False)
    return [
        gtsam.CustomFactor(noiseModel.Robust.Create(_HUBER, noise), keys, error),
        _bias_walk(node, motion.whole.bias_variance),
    ]


def known_step(node: int, before: Keyframe, after: Keyframe, T_before_after: Pose | None) -> list[Any]:
    """The step as an earlier refinement or else the filter has it, good to the drift."""
    position, heading = np.sqrt(np.abs(after.drift - before.drift)) + 0.01
    T_before_after = T_before_after or before.estimate.T_world_imu.inverse() @ after.estimate.T_world_imu
    noise = noiseModel.Diagonal.Sigmas(np.repeat([heading, position], 3))
    return [gtsam.BetweenFactorPose3(X(node - 1), X(node), to_pose3(T_before_after), noise)]


def chain_start(node: int, v_map: Array) -> list[Any]:
    """Weak priors, so that a short chain of IMU factors is determined too."""
    return [
        gtsam.PriorFactorVector(B(node), np.zeros(6), noiseModel.Diagonal.Sigmas(_BIAS_SIGMAS)),
        gtsam.PriorFactorVector(V(node), v_map, noiseModel.Isotropic.Sigma(3, 5.0)),
    ]


def gauge(node: int, T_map_imu: Pose) -> Any:
    """Holds position and heading, which nothing measures. Tilt is left to gravity."""
    root = np.zeros((6, 6))
    root[:3, :3], root[3:, 3:] = np.diag([1.0, 1.0, 1e3]) @ T_map_imu.R, 1e3 * np.eye(3)
    return gtsam.PriorFactorPose3(X(node), to_pose3(T_map_imu), noiseModel.Gaussian.Information(root.T @ root, False))


def landmark_prior(landmark: int, position: Array, sigma: float) -> Any:
    return gtsam.PriorFactorPoint3(L(landmark), position, noiseModel.Isotropic.Sigma(3, sigma))


def _bias_walk(node: int, variances: Array) -> Any:
    return gtsam.BetweenFactorVector(
        B(node - 1), B(node), np.zeros(6), noiseModel.Diagonal.Variances(variances + 1e-14)
    )
