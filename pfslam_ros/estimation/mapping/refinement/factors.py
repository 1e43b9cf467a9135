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
from pfslam_ros.estimation.filter.navigation import (
    EXTRINSIC,
    GRAVITY,
    GYRO_SMOOTHING,
    IMU_MATRICES,
    JITTER,
    LEVER_ARM,
    STAMP_JITTER,
    TIME_OFFSET,
    TURN_JITTER,
    WARMING,
    WARMING_SECONDS,
    jitter_sigmas,
)
from pfslam_ros.estimation.filter.rig import RigPrior
from pfslam_ros.estimation.inertial.joining import JoinedMotion
from pfslam_ros.estimation.mapping.refinement.lens import LENS_KEY

_CAUCHY = noiseModel.mEstimator.Cauchy.Create(2.5)
_HUBER = noiseModel.mEstimator.Huber.Create(5.0)
_UNIT_PLANE = gtsam.Cal3_S2()
# What all keyframes share, by its place among the navigation state's errors.
SHARED = {
    (RIG_KEY := K(0)): np.r_[EXTRINSIC, TIME_OFFSET, LEVER_ARM, GYRO_SMOOTHING],
    (IMU_KEY := K(1)): np.r_[IMU_MATRICES, GRAVITY, WARMING],
}
_GRAVITY = GRAVITY - IMU_MATRICES.start
_OFFSET_SIGMA, _RIGID = 0.02, 2e-5
_MEASURED_STEP_SHARE = 0.02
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


def projections(node: int, observations: Array, frees_lens: bool = False) -> list[Any]:
    rays = observations["ray"]
    on_plane, whitening = rays[:, :2] / rays[:, 2:], observations["whitening"][:, :, :2] * rays[:, 2, None, None]
    kind: Any
    kind, lens = (
        (gtsam.GeneralSFMFactor2Cal3DS2, LENS_KEY)
        if frees_lens
        else (gtsam.GenericProjectionFactorCal3_S2, _UNIT_PLANE)
    )
    return [
        kind(
            point,
            noiseModel.Robust.Create(_CAUCHY, noiseModel.Gaussian.SqrtInformation(root, False)),
            C(node),
            L(landmark),
            lens,
        )
        for point, root, landmark in zip(
            on_plane, _upper_triangular(whitening), observations["landmark"].tolist(), strict=True
        )
    ]


def rig_priors(prior: RigPrior, time_offset: float) -> list[Any]:
    mean, sigmas = prior.mean.copy(), prior.sigmas + 1e-9
    mean[TIME_OFFSET], sigmas[TIME_OFFSET] = time_offset, _OFFSET_SIGMA
    return [
        gtsam.PriorFactorVector(key, mean[own], noiseModel.Diagonal.Sigmas(sigmas[own])) for key, own in SHARED.items()
    ]


def warmed(seconds: float) -> float:
    """The share of their change that the biases have made by then."""
    return -float(np.expm1(-seconds / WARMING_SECONDS))


def extrinsics(node: int, keyframe: Keyframe) -> Any:
    """Ties the camera to the IMU, to first order about the filter's estimate of the rig."""
    nav, T_imu_cam, keys = keyframe.estimate.nav, keyframe.T_imu_exposure, [X(node), C(node), RIG_KEY]
    R_world_cam, by_error = keyframe.T_world_cam.R, keyframe.camera[1]
    in_camera, errors = (
        np.kron(np.eye(2), R_world_cam.T) @ by_error,
        np.r_[np.zeros(TIME_OFFSET), nav.time_offset, nav.rig],
    )
    errors[EXTRINSIC] += errors[TURN_JITTER]
    errors[TIME_OFFSET] += errors[STAMP_JITTER]
    by_rig, held = in_camera[:, SHARED[RIG_KEY]], errors[SHARED[RIG_KEY]]

    def error(_: Any, values: gtsam.Values, jacobians: Any) -> Array:
        T_cam_imu = values.atPose3(keys[1]).between(values.atPose3(keys[0]))
        miss = from_pose3(T_cam_imu) @ T_imu_cam
        if jacobians is not None:
            jacobians[0], jacobians[1], jacobians[2] = -T_cam_imu.AdjointMap(), np.eye(6), -by_rig
        return -np.concatenate([log(miss.R), miss.p]) - by_rig @ (values.atVector(RIG_KEY) - held)

    spread = in_camera[:, JITTER] * jitter_sigmas(nav.time_offset, nav.metadata)
    return gtsam.CustomFactor(
        noiseModel.Gaussian.Covariance(spread @ spread.T + _RIGID**2 * np.eye(6), False), keys, error
    )


def inertial_misfit(
    motion: JoinedMotion,
    T_start: Pose,
    v_start: Array,
    bias: Array,
    T_end: Pose,
    v_end: Array,
    gravity: Array = GRAVITY_WORLD,
) -> tuple[Array, list[Array]]:
    """The states' motion less the IMU's, and its Jacobians by each argument in GTSAM's coordinates."""
    dt, R_start_map = motion.whole.seconds, T_start.R.T
    turn, delta_p, delta_v = motion.corrected(bias)
    R_start_end = R_start_map @ T_end.R
    moved = R_start_map @ (T_end.p - T_start.p - v_start * dt - gravity * dt**2 / 2)
    sped = R_start_map @ (v_end - v_start - gravity * dt)
    by_start, by_v_start, by_end, by_v_end = (np.zeros((9, size)) for size in (6, 3, 6, 3))
    by_start[:6] = -np.eye(6)
    by_start[3:6, :3], by_start[6:, :3] = skew(moved), skew(sped)
    by_end[:3, :3] = by_end[3:6, 3:] = R_start_end
    by_v_start[3:6], by_v_start[6:], by_v_end[6:] = -R_start_map * dt, -R_start_map, R_start_map
    misfit = np.concatenate([log(R_start_end @ turn.T), moved - delta_p, sped - delta_v])
    return misfit, [by_start, by_v_start, -motion.whole.bias_jacobian, by_end, by_v_end]


def inertial(node: int, motion: JoinedMotion, excitation: Array, warmed_share: float) -> list[Any]:
    """From the node before. GTSAM's own IMU factor needs the raw samples, which stay on the vehicle.

    Its biases are those of a cold board, to which the warming and the matrices add.
    """
    keys, dt = [X(node - 1), V(node - 1), B(node - 1), X(node), V(node), IMU_KEY], motion.whole.seconds
    as_bias = np.hstack([np.zeros((6, 19)), warmed_share * np.eye(6)])
    as_bias[:3, :9], as_bias[3:, 9:18] = np.kron(np.eye(3), excitation[:3]), np.kron(np.eye(3), excitation[3:])
    by_shared = -motion.whole.bias_jacobian @ as_bias

    def error(_: Any, values: gtsam.Values, jacobians: Any) -> Array:
        T_start, T_end = from_pose3(values.atPose3(keys[0])), from_pose3(values.atPose3(keys[3]))
        v_start, bias, v_end, shared = (values.atVector(keys[k]) for k in (1, 2, 4, 5))
        gravity = GRAVITY_WORLD - (0.0, 0.0, shared[_GRAVITY])
        misfit, found = inertial_misfit(motion, T_start, v_start, bias + as_bias @ shared, T_end, v_end, gravity)
        by_shared[3:6, _GRAVITY], by_shared[6:, _GRAVITY] = T_start.R[2] * dt**2 / 2, T_start.R[2] * dt
        found.append(by_shared)
        for k, jacobian in enumerate(found if jacobians is not None else ()):
            jacobians[k] = jacobian
        return misfit

    noise = noiseModel.Gaussian.Covariance(motion.whole.covariance + 1e-12 * np.eye(9), False)
    return [
        gtsam.CustomFactor(noiseModel.Robust.Create(_HUBER, noise), keys, error),
        _bias_walk(node, motion.whole.bias_variance),
    ]


def known_step(node: int, before: Keyframe, after: Keyframe, T_before_after: Pose | None, measured: bool) -> list[Any]:
    """The step as an earlier refinement or else the filter has it, good to the drift.

    One that the filter has `measured`, by an object of known size, is better than the drift says.
    """
    position, heading = np.sqrt(np.abs(after.drift - before.drift)) + 0.01
    T_before_after = T_before_after or before.estimate.T_world_imu.inverse() @ after.estimate.T_world_imu
    if measured:
        position = min(position, _MEASURED_STEP_SHARE * np.linalg.norm(T_before_after.p) + 0.01)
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
