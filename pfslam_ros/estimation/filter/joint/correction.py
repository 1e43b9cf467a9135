"""How a joint particle's mean and covariance move together."""

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2
from pfslam_ros.core.compiled import kernel
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.filter.joint import algebra
from pfslam_ros.estimation.filter.joint.state import JointState, rotate_covariance, rotated_errors
from pfslam_ros.estimation.state.exposure import camera_pose
from pfslam_ros.estimation.state.navigation import ACCEL_BIAS, ACCEL_MODEL, NAV_SIZE, POSITION, VELOCITY

_LARGEST_FACTOR = 2.5
_POSITION, _VELOCITY = POSITION.start, VELOCITY.start
_ACCEL_ERRORS = np.r_[ACCEL_BIAS, ACCEL_MODEL]


class Correction:
    """A state moved by an error vector, with the linear map T that carries errors from the old state to the new.

    The acceleration that the images show is linear in 1/s, bias/s and tilt/s, where s is the scale, so the step is
    taken in those. T = G (diag(stretch) + shift @ reading) maps the old unobservable directions onto the new ones, and
    G rotates the errors in the world frame as the step has rotated the camera. Without T, the filter would gain false
    information on heading, scale and extrinsics. docs/filter.md has the derivation.
    """

    def __init__(self, before: JointState, error: Array, scale_reading: Array, T_imu_cam: Pose) -> None:
        centre, p_imu_cam = before.p_world_anchors[0], T_imu_cam.p
        self._reading = np.eye(4, len(error))
        self._reading[3] = scale_reading

        directions = before.unobservable_subspace(centre, p_imu_cam)
        rest, factor = _without_scaling(error, directions, scale_reading)
        self.scale_factor, self.state = factor, before.plus(rest).scaled(factor, centre, p_imu_cam)

        self._R_new_old = camera_pose(self.state.nav, T_imu_cam)[0].R @ camera_pose(before.nav, T_imu_cam)[0].R.T
        after = self.state.unobservable_subspace(centre, p_imu_cam)
        after = rotated_errors(after.T, self._R_new_old.T, before.first_landmark).T
        self._stretch, self._shift = _error_map(directions, after, rest, factor, before.first_landmark)

    def pull_back(self, jacobian: Array) -> Array:
        """Convert a Jacobian at the new state to one by the old state's errors: jacobian @ T."""
        jacobian = rotated_errors(jacobian, self._R_new_old.T, self.state.first_landmark)
        return jacobian * self._stretch + (jacobian @ self._shift) @ self._reading

    def carry(self, covariance: Array, gain_root: Array, withheld: Array) -> Array:
        """T @ (covariance - gain_root.T @ gain_root + outer(withheld, withheld)) @ T.T"""
        result = gain_root.T @ gain_root
        algebra.downdate_and_transform(covariance, result, withheld, self._stretch, self._shift, self._reading)
        rotate_covariance(result, self._R_new_old, self.state.first_landmark)
        return result


@kernel
def _without_scaling(error: Floats1, directions: Floats2, scale_reading: Floats1) -> tuple[Array, float]:
    """Split the error into a scale factor and a remainder in the old scale's units. Return (remainder, factor)."""
    enlarged, rest = 0.0, error.copy()
    for i in range(len(error)):
        enlarged += scale_reading[i] * error[i]
    factor = 1 / min(max(1 - enlarged, 1 / _LARGEST_FACTOR), _LARGEST_FACTOR)
    for i in range(len(error)):
        rest[i] -= enlarged * directions[i, 3]
    for i in _ACCEL_ERRORS:
        rest[i] *= factor
    about_x, about_y = (factor - 1) * rest[0], (factor - 1) * rest[1]
    for i in range(len(error)):
        rest[i] += about_x * directions[i, 0] + about_y * directions[i, 1]
    return rest, factor


@kernel
def _error_map(
    before: Floats2, after: Floats2, rest: Floats1, factor: float, first_landmark: int
) -> tuple[Array, Array]:
    """Return `stretch` and `shift`.

    The first rescales each error by its unit. The second takes the stretched unobservable directions to the new ones.
    Its scale column has further terms, because the steps in tilt and in the accelerometer's errors depend on the scale.
    """
    stretch, shift = np.ones(len(rest)), np.empty((len(rest), 4))
    stretch[_POSITION : _VELOCITY + 3], stretch[first_landmark + 2 :: 3] = factor, 1 / factor
    for first in range(NAV_SIZE + _POSITION, first_landmark, 6):
        stretch[first : first + 3] = factor
    for i in _ACCEL_ERRORS:
        stretch[i] = factor
    for i in range(len(rest)):
        for k in range(4):
            shift[i, k] = after[i, k] * (1.0 if k == 2 else factor) - stretch[i] * before[i, k]
        shift[i, 3] += factor * (after[i, 0] * rest[0] + after[i, 1] * rest[1])
    for i in _ACCEL_ERRORS:
        shift[i, 3] += factor * rest[i]
    return stretch, shift
