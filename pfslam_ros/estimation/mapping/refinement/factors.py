"""The terms of the refinement, as GTSAM factors. A keyframe has an IMU pose, a velocity, biases and a camera pose."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import gtsam
import numpy as np
from gtsam import noiseModel
from gtsam.symbol_shorthand import B, C, K, L, V, X

from pfslam_ros.core.arrays import Array, Floats1, Floats2
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.small import (
    added,
    axis,
    column,
    cross,
    inner,
    product,
    rotation_vector_of,
    row,
    set_column,
    spin,
    store,
    times,
    turned,
    turned_back,
    vector,
)
from pfslam_ros.core.samples import GRAVITY_WORLD
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.inertial.joining import JoinedMotion
from pfslam_ros.estimation.mapping.refinement.lens import LENS_KEY
from pfslam_ros.estimation.state.navigation import (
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
from pfslam_ros.estimation.state.rig import RigPrior

_CAUCHY = noiseModel.mEstimator.Cauchy.Create(2.5)
_HUBER = noiseModel.mEstimator.Huber.Create(5.0)
_UNIT_PLANE = gtsam.Cal3_S2()
# The variables shared by all keyframes, with their indices in the navigation state's error vector.
SHARED = {
    (RIG_KEY := K(0)): np.r_[EXTRINSIC, TIME_OFFSET, LEVER_ARM, GYRO_SMOOTHING],
    (IMU_KEY := K(1)): np.r_[IMU_MATRICES, GRAVITY, WARMING],
}
_GRAVITY = GRAVITY - IMU_MATRICES.start
# Where each variable's columns begin in the inertial factor's Jacobian.
_BY_V_START, _BY_BIAS, _BY_END, _BY_V_END, _BY_SHARED = 6, 9, 15, 21, 24
_INERTIAL_BLOCKS = [slice(*ends) for ends in pairwise([0, _BY_V_START, _BY_BIAS, _BY_END, _BY_V_END, _BY_SHARED, None])]
_OFFSET_SIGMA, _RIGID = 0.02, 2e-5
_MEASURED_STEP_SHARE = 0.02
_IDENTITY, _GRAVITY_Z = np.eye(6), float(GRAVITY_WORLD[2])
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
    if not len(observations):
        return []
    rays = observations["ray"]
    on_plane, whitening = rays[:, :2] / rays[:, 2:], observations["whitening"][:, :, :2] * rays[:, 2, None, None]
    kind: Any
    camera, robust, gaussian = C(node), noiseModel.Robust.Create, noiseModel.Gaussian.SqrtInformation
    kind, lens = (
        (gtsam.GeneralSFMFactor2Cal3DS2, LENS_KEY)
        if frees_lens
        else (gtsam.GenericProjectionFactorCal3_S2, _UNIT_PLANE)
    )
    return [
        kind(point, robust(_CAUCHY, gaussian(root, False)), camera, L(landmark), lens)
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
    """Return the share of the warm-up's change of bias that has taken place by then."""
    return -float(np.expm1(-seconds / WARMING_SECONDS))


def extrinsics(node: int, keyframe: Keyframe) -> Any:
    """Return the factor between the camera's and the IMU's poses, linearised at the filter's estimate of the rig."""
    nav, T_imu_cam, keys = keyframe.estimate.nav, keyframe.T_imu_exposure, [X(node), C(node), RIG_KEY]
    R_world_cam, by_error = keyframe.T_world_cam.R, keyframe.camera[1]
    in_camera, errors = (
        (R_world_cam.T @ by_error.reshape(2, 3, -1)).reshape(6, -1),
        np.concatenate([np.zeros(TIME_OFFSET), [nav.time_offset], nav.rig]),
    )
    errors[EXTRINSIC] += errors[TURN_JITTER]
    errors[TIME_OFFSET] += errors[STAMP_JITTER]
    by_rig, held = -in_camera[:, SHARED[RIG_KEY]], errors[SHARED[RIG_KEY]]

    def error(_: Any, values: gtsam.Values, jacobians: Any) -> Array:
        T_cam_imu = values.atPose3(keys[1]).between(values.atPose3(keys[0]))
        if jacobians is not None:
            jacobians[0], jacobians[1], jacobians[2] = -T_cam_imu.AdjointMap(), _IDENTITY, by_rig
        return _extrinsic_misfit(T_cam_imu.matrix(), T_imu_cam.R, T_imu_cam.p, by_rig, values.atVector(RIG_KEY), held)

    spread = in_camera[:, JITTER] * jitter_sigmas(
        nav, nav.metadata, keyframe.estimate.covariance, keyframe.scene_distance or np.inf
    )
    return gtsam.CustomFactor(
        noiseModel.Gaussian.Covariance(spread @ spread.T + _RIGID**2 * _IDENTITY, False), keys, error
    )


@kernel
def _extrinsic_misfit(
    T_cam_imu: Floats2, R_imu_cam: Floats2, p_imu_cam: Floats1, by_rig: Floats2, rig: Floats1, held: Floats1
) -> Array:
    misfit = np.empty(6)
    store(misfit, 0, times(-1.0, rotation_vector_of(product(T_cam_imu[:3, :3], R_imu_cam))))
    store(misfit, 3, times(-1.0, added(column(T_cam_imu, 0, 3), 1.0, turned(T_cam_imu, vector(p_imu_cam, 0)))))
    for i in range(6):
        misfit[i] += inner(by_rig[i], rig) - inner(by_rig[i], held)
    return misfit


def inertial_model(motion: JoinedMotion, excitation: Array, warmed_share: float) -> Callable[..., tuple[Array, Array]]:
    """Return a function that gives the states' motion minus the IMU's, and the Jacobian in GTSAM's coordinates.

    It takes the first pose as a 4x4 matrix, its velocity and biases, the second pose and its velocity, and the shared
    IMU parameters. The Jacobian's columns are in that order. The biases are those of a cold board, to which the warming
    and the IMU's matrices add.
    """
    as_bias, whole = np.zeros((6, len(SHARED[IMU_KEY]))), motion.whole
    as_bias[:, _GRAVITY + 1 :] = warmed_share * _IDENTITY
    for k in range(6):
        as_bias[k, 3 * k : 3 * k + 3] = excitation[k // 3 * 3 :][:3]
    measured = whole.R_start_end, whole.delta_p, whole.delta_v, whole.bias_jacobian, motion.bias
    return partial(_inertial_misfit, *measured, as_bias, whole.seconds)


@kernel
def _inertial_misfit(
    R_measured: Floats2,
    delta_p: Floats1,
    delta_v: Floats1,
    bias_jacobian: Floats2,
    integrated_bias: Floats1,
    as_bias: Floats2,
    dt: float,
    T_start: Floats2,
    v_start: Floats1,
    bias: Floats1,
    T_end: Floats2,
    v_end: Floats1,
    shared: Floats1,
) -> tuple[Array, Array]:
    change, misfit, jacobian = np.zeros(9), np.empty(9), np.zeros((9, _BY_SHARED + len(shared)))
    for k in range(6):
        error = bias[k] + inner(as_bias[k], shared) - integrated_bias[k]
        for i in range(9):
            change[i] += bias_jacobian[i, k] * error
            jacobian[i, _BY_BIAS + k] = -bias_jacobian[i, k]
            for j in range(len(shared)):
                jacobian[i, _BY_SHARED + j] -= bias_jacobian[i, k] * as_bias[k, j]
    turn, R_start_end = R_measured.copy(), product(T_start[:3, :3].T, T_end[:3, :3])
    spin(vector(change, 0), turn)
    fallen, v = (0.0, 0.0, (_GRAVITY_Z - shared[_GRAVITY]) * dt), vector(v_start, 0)
    moved = turned_back(
        T_start, added(added(column(T_end, 0, 3), -1.0, column(T_start, 0, 3)), -dt, added(v, 0.5, fallen))
    )
    sped = turned_back(T_start, added(added(vector(v_end, 0), -1.0, v), -1.0, fallen))
    store(misfit, 0, rotation_vector_of(product(R_start_end, turn.T)))
    store(misfit, 3, added(added(moved, -1.0, vector(delta_p, 0)), -1.0, vector(change, 3)))
    store(misfit, 6, added(added(sped, -1.0, vector(delta_v, 0)), -1.0, vector(change, 6)))
    for k in range(3):
        jacobian[k, k] = jacobian[3 + k, 3 + k] = -1.0
        set_column(jacobian, 3, k, cross(moved, axis(k)))
        set_column(jacobian, 6, k, cross(sped, axis(k)))
        set_column(jacobian, 3, _BY_V_START + k, times(-dt, row(T_start, k)))
        set_column(jacobian, 6, _BY_V_START + k, times(-1.0, row(T_start, k)))
        set_column(jacobian, 0, _BY_END + k, column(R_start_end, 0, k))
        set_column(jacobian, 3, _BY_END + 3 + k, column(R_start_end, 0, k))
        set_column(jacobian, 6, _BY_V_END + k, row(T_start, k))
    set_column(jacobian, 3, _BY_SHARED + _GRAVITY, times(dt**2 / 2, row(T_start, 2)))
    set_column(jacobian, 6, _BY_SHARED + _GRAVITY, times(dt, row(T_start, 2)))
    return misfit, jacobian


def inertial(node: int, motion: JoinedMotion, excitation: Array, warmed_share: float) -> list[Any]:
    """Return the factors from the node before. GTSAM's own IMU factor needs the raw samples, which are not sent."""
    keys = start, v_start, bias, end, v_end, _ = X(node - 1), V(node - 1), B(node - 1), X(node), V(node), IMU_KEY
    model = inertial_model(motion, excitation, warmed_share)

    def error(_: Any, values: gtsam.Values, jacobians: Any) -> Array:
        pose, numbers = values.atPose3, values.atVector
        first = pose(start).matrix(), numbers(v_start), numbers(bias)
        misfit, jacobian = model(*first, pose(end).matrix(), numbers(v_end), numbers(IMU_KEY))
        for k, columns in enumerate(_INERTIAL_BLOCKS if jacobians is not None else ()):
            jacobians[k] = jacobian[:, columns]
        return misfit

    noise = noiseModel.Gaussian.Covariance(motion.whole.covariance + 1e-12 * np.eye(9), False)
    return [
        gtsam.CustomFactor(noiseModel.Robust.Create(_HUBER, noise), list(keys), error),
        _bias_walk(node, motion.whole.bias_variance),
    ]


def known_step(node: int, before: Keyframe, after: Keyframe, T_before_after: Pose | None, measured: bool) -> list[Any]:
    """Return a relative-pose factor from an earlier refinement or else the filter, with the drift as its noise.

    A step that the filter has `measured` against an object of known size gets a tighter position sigma.
    """
    position, heading = np.sqrt(np.abs(after.drift - before.drift)) + 0.01
    T_before_after = T_before_after or before.estimate.T_world_imu.inverse() @ after.estimate.T_world_imu
    if measured:
        position = min(position, _MEASURED_STEP_SHARE * np.linalg.norm(T_before_after.p) + 0.01)
    noise = noiseModel.Diagonal.Sigmas(np.repeat([heading, position], 3))
    return [gtsam.BetweenFactorPose3(X(node - 1), X(node), to_pose3(T_before_after), noise)]


def chain_start(node: int, v_map: Array) -> list[Any]:
    """Return weak priors on bias and velocity, which keep a short chain of IMU factors well determined."""
    return [
        gtsam.PriorFactorVector(B(node), np.zeros(6), noiseModel.Diagonal.Sigmas(_BIAS_SIGMAS)),
        gtsam.PriorFactorVector(V(node), v_map, noiseModel.Isotropic.Sigma(3, 5.0)),
    ]


def gauge(node: int, T_map_imu: Pose) -> Any:
    """Return the prior that fixes the gauge: position and heading, which are unobservable. Gravity determines tilt."""
    root = np.zeros((6, 6))
    root[:3, :3], root[3:, 3:] = np.diag([1.0, 1.0, 1e3]) @ T_map_imu.R, 1e3 * np.eye(3)
    return gtsam.PriorFactorPose3(X(node), to_pose3(T_map_imu), noiseModel.Gaussian.Information(root.T @ root, False))


def landmark_prior(landmark: int, position: Array, sigma: float) -> Any:
    return gtsam.PriorFactorPoint3(L(landmark), position, noiseModel.Isotropic.Sigma(3, sigma))


def _bias_walk(node: int, variances: Array) -> Any:
    return gtsam.BetweenFactorVector(
        B(node - 1), B(node), np.zeros(6), noiseModel.Diagonal.Variances(variances + 1e-14)
    )
