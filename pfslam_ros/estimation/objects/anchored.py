"""Objects in a joint particle. Each is stored as an anchor (a pose in the Gaussian) with no landmarks."""

from dataclasses import replace

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import skew
from pfslam_ros.estimation.filter.joint import gating
from pfslam_ros.estimation.filter.joint.particle import JointParticle
from pfslam_ros.estimation.objects.pose.fit import Belief, Fit, spread_about
from pfslam_ros.estimation.state.exposure import camera_pose
from pfslam_ros.estimation.state.navigation import NAV_SIZE, POSITION, ROTATION

# The noise floor from errors of mesh and mask: radians, then fractions of the distance across and along the ray.
_MODEL_ERROR = 0.02, 0.001, 0.01
_MOST_STEPS = 8
_SCALE_STEP = 0.08
_REFUSED = 60.0  # squared Mahalanobis distance


def predicted(particle: JointParticle, anchor: int, T_imu_cam: Pose, R_cam_view: Array) -> tuple[Pose, Array]:
    """Return the predicted T_view_object, and the Jacobian (6, size) of its error, which is defined in `fit`."""
    state = particle.state
    T_world_cam, by_nav = camera_pose(state.nav, T_imu_cam)
    R_view_world, apart = (T_world_cam.R @ R_cam_view).T, state.p_world_anchors[anchor] - T_world_cam.p
    to_view, H = np.kron(np.eye(2), R_view_world), np.zeros((6, state.size))
    H[:, :NAV_SIZE], H[:, _columns(anchor)] = -to_view @ _carried(apart) @ by_nav, to_view
    return Pose(R_view_world @ state.R_world_anchors[anchor], R_view_world @ apart), H


def with_object(particle: JointParticle, belief: Belief, T_imu_cam: Pose, R_cam_view: Array) -> JointParticle:
    """Return the particle with the object appended to its state as the last anchor."""
    old = particle.state
    T_world_cam, by_nav = camera_pose(old.nav, T_imu_cam)
    T_world_object = T_world_cam @ Pose(R_cam_view, np.zeros(3)) @ belief.T_view_object
    at, to_world = old.first_landmark, np.kron(np.eye(2), T_world_cam.R @ R_cam_view)
    grow = np.insert(np.eye(old.size), [at] * 6, 0.0, axis=0)
    grow[at : at + 6, :NAV_SIZE] = _carried(T_world_object.p - T_world_cam.p) @ by_nav
    covariance = grow @ particle.covariance @ grow.T
    covariance[at : at + 6, at : at + 6] += to_world @ belief.covariance @ to_world.T
    state = replace(
        old,
        R_world_anchors=np.concatenate([old.R_world_anchors, T_world_object.R[None]]),
        p_world_anchors=np.vstack([old.p_world_anchors, T_world_object.p]),
    )
    return replace(particle, state=state, covariance=covariance)


def loosened(particle: JointParticle, anchor: int, angle: float) -> JointParticle:
    covariance = particle.covariance.copy()
    covariance[_columns(anchor), _columns(anchor)][ROTATION, ROTATION] += angle**2 * np.eye(3)
    return replace(particle, covariance=covariance)


def measured(
    particle: JointParticle, anchor: int, fit: Fit, T_imu_cam: Pose, R_cam_view: Array
) -> tuple[JointParticle, float]:
    """Return the particle updated with a fitted outline, and the log likelihood.

    A QR decomposition compresses the outline's residuals to six rows. The fit's information matrix is never inverted,
    so directions that the outline does not observe stay unconstrained.
    """
    floor = spread_about(fit.T_view_object, *_MODEL_ERROR)
    basis, root = np.linalg.qr(fit.jacobian)
    whitener = gating.whitener(np.eye(6) + root @ floor.covariance @ root.T)
    root, offset = whitener @ root, whitener @ (basis.T @ fit.residuals)

    def linearised(at: JointParticle) -> tuple[Array, Array]:
        T_view_object, H = predicted(at, anchor, T_imu_cam, R_cam_view)
        return root @ H, offset - root @ floor.error_of(T_view_object)

    H, innovations = linearised(particle)
    S = H @ particle.covariance @ H.T + np.eye(6)
    pull = np.linalg.solve(S, innovations)
    log_likelihood = -float(min(innovations @ pull, _REFUSED) + np.linalg.slogdet(S)[1]) / 2
    if innovations @ pull > _REFUSED:
        return particle, log_likelihood
    # A large scale correction is nonlinear, so the update is split into steps that are relinearised. Their shares of
    # the measurement's information sum to one.
    rescaling = 0.0
    if len(particle.misses):
        rescaling = abs(particle.scale_reading @ particle.covariance @ H.T @ pull)
    shares = 3.0 ** np.arange(min(1 + int(rescaling / _SCALE_STEP), _MOST_STEPS))
    for share in np.sqrt(shares / shares.sum()):
        H, innovations = linearised(particle)
        particle, _ = particle.measured(share * H, share * innovations, T_imu_cam)
    return particle, log_likelihood


def _carried(apart: Array) -> Array:
    """Return the Jacobian, by the camera's pose error, of a pose rigidly attached to the camera at offset `apart`."""
    jacobian = np.eye(6)
    jacobian[POSITION, ROTATION] = -skew(apart)
    return jacobian


def _columns(anchor: int) -> slice:
    return slice(NAV_SIZE + 6 * anchor, NAV_SIZE + 6 * anchor + 6)
