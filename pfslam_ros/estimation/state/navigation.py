"""The vehicle's state, and its propagation with preintegrated motion.

Errors are in the world frame; the rotation error multiplies from the left.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pfslam_ros.core.arrays import Array, Dense2, Floats1, Floats2
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.small import (
    Vector,
    added,
    as_array,
    axis,
    column,
    cross,
    product,
    set_column,
    spin,
    store,
    times,
    turned,
    vector,
)
from pfslam_ros.core.samples import GRAVITY_WORLD
from pfslam_ros.estimation.inertial.frame_metadata import FrameMetadata
from pfslam_ros.estimation.inertial.preintegration import Preintegrated

ROTATION, POSITION, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
BIAS, GYRO_BIAS, ACCEL_BIAS = slice(9, 15), slice(9, 12), slice(12, 15)
YAW, HEIGHT, TIME_OFFSET = 2, 5, 15
# The rig's states: the extrinsic rotation error in the camera frame, the rolling shutter's readout time, and the
# barometer's reading at height zero.
# The jitter states are the errors that all tracks of the current image share: of
# its rotation about the IMU's axes and of its stamp, the rotations that grow with the row and with its square under a
# rolling shutter, and the shift of the ground.
RIG, EXTRINSIC, READOUT, BAROMETER_ZERO = slice(16, 69), slice(16, 19), 19, 20
JITTER, TURN_JITTER, STAMP_JITTER = slice(21, 34), slice(21, 24), 24
SKEW, BEND, SHIFT = slice(25, 28), slice(28, 31), slice(31, 34)
SHUTTER = np.r_[READOUT, SKEW, BEND]  # what moves a ray according to its row
# The calibration errors: the lens, as in `rig.py`; the lever arm; the gyro's smoothing, as the error of its integrated
# angle per unit of angular acceleration (s²); the scale and misalignment matrices of gyro and accelerometer, row by
# row; the magnitude of gravity; and the bias drift that remains as the board warms up.
CALIBRATION, LENS, LEVER_ARM, GYRO_SMOOTHING = slice(34, 69), slice(34, 40), slice(40, 43), 43
IMU_MATRICES, GRAVITY, WARMING = slice(44, 62), 62, slice(63, 69)
NAV_SIZE = 69
GYRO_MATRIX, ACCEL_MATRIX, ACCEL_WARMING = slice(44, 53), slice(53, 62), slice(66, 69)
ACCEL_MODEL = np.r_[ACCEL_MATRIX, GRAVITY, ACCEL_WARMING]  # these errors enter the IMU's equation as its bias does
_POSITION, _VELOCITY, _BIAS = POSITION.start, VELOCITY.start, BIAS.start  # kernels take no slices
_RIG, _MATRICES, _WARMING, _GRAVITY_Z = RIG.start, IMU_MATRICES.start, WARMING.start, float(GRAVITY_WORLD[2])
_JITTER, _SHIFT, _LEVER_ARM = JITTER.start, SHIFT.start, LEVER_ARM.start
WARMING_SECONDS = 100.0  # the time constant of a small board
_WARMING_LEFT = np.repeat([5e-4, 0.01], 3)  # steady-state sigmas, since air temperature and load keep changing
_CLEAR_TURN = 5.0  # standard deviations
_OFFSET_DRIFT, BAROMETER_DRIFT = 1e-4, 0.06  # random walks, in s/√s and m/√s
_GRASS_SWAY, _GRASS_PATCH = 0.02, 1.0  # metres: how far plants sway, and over what distance they do so together
_GRASS_FLUTTER = 0.004  # radians between two images; ground that flutters much less is bare
_TURN_ACCELERATION = 1.0  # rad/s²; sets the error of extrapolating the pose to an image's time


@dataclass(frozen=True)
class NavState:
    R_world_imu: Array
    p_world_imu: Array
    v_world: Array
    bias: Array  # gyro, then accelerometer
    time_offset: float  # seconds to add to an image's stamp to get its time on the IMU's clock
    gyro: Array  # the latest reading; an input, not an estimate
    rig: Array = field(default_factory=lambda: np.zeros(RIG.stop - RIG.start))
    metadata: FrameMetadata = field(default_factory=FrameMetadata)  # an input too
    # The last result of `camera_pose`.
    cameras: list[Any] = field(default_factory=list, init=False, repr=False, compare=False)

    def part(self, index: int | slice) -> Array:
        """Return the part of the rig that has this index in the error vector."""
        if isinstance(index, slice):
            return self.rig[index.start - RIG.start : index.stop - RIG.start]
        return self.rig[index - RIG.start]

    @property
    def camera_rate_imu(self) -> Array:
        return self.metadata.camera_rate - (0.0 if self.metadata.gimbal_sigma else self.bias[:3])

    @property
    def gravity_world(self) -> Array:
        return GRAVITY_WORLD - (0.0, 0.0, self.part(GRAVITY))

    def reading_error(self, piece: Preintegrated) -> Array:
        """Return the error of gyro and accelerometer over the piece. Over a short one, their matrices act as a bias."""
        return _reading(self.bias, self.rig, piece.R_start_end, piece.delta_v, piece.covariance, piece.seconds)[1]

    def excitation(self, piece: Preintegrated) -> Array:
        """Return the mean reading, without rates that may be noise: a smaller gyro scale would seem to fit those."""
        return _reading(self.bias, self.rig, piece.R_start_end, piece.delta_v, piece.covariance, piece.seconds)[0]

    def moved(self, T_new_old: Pose) -> NavState:
        """Return the state in another gravity-aligned frame."""
        R, p = T_new_old.R, T_new_old.apply(self.p_world_imu)
        return self.placed(R @ self.R_world_imu, p, R @ self.v_world)

    def placed(self, R_world_imu: Array, p_world_imu: Array, v_world: Array) -> NavState:
        """Equivalent to `replace`, which takes twice as long."""
        return NavState(
            R_world_imu, p_world_imu, v_world, self.bias, self.time_offset, self.gyro, self.rig, self.metadata
        )

    def plus(self, error: Array) -> NavState:
        R, p, v, bias, rig = _plus(self.R_world_imu, self.p_world_imu, self.v_world, self.bias, self.rig, error)
        return NavState(R, p, v, bias, self.time_offset + float(error[TIME_OFFSET]), self.gyro, rig, self.metadata)


@kernel
def _plus(
    R: Floats2, p: Floats1, v: Floats1, bias: Floats1, rig: Floats1, error: Floats1
) -> tuple[Array, Array, Array, Array, Array]:
    turned_R = R.copy()
    spin(vector(error, 0), turned_R)
    return (
        turned_R,
        _sum(p, error, _POSITION),
        _sum(v, error, _VELOCITY),
        _sum(bias, error, _BIAS),
        _sum(rig, error, _RIG),
    )


@inlined
def lever_arm(calibrated: Array, rig: Array) -> Vector:
    """Return p_imu_cam. To the camera, a shift of the ground is the same as one of its own."""
    return added(added(vector(calibrated, 0), 1.0, vector(rig, _LEVER_ARM - _RIG)), 1.0, vector(rig, _SHIFT - _RIG))


@inlined
def _sum(values: Array, error: Array, first: int) -> Array:
    result = values.copy()
    for k in range(len(result)):
        result[k] += error[first + k]
    return result


@kernel
def _reading(
    bias: Floats1, rig: Floats1, R: Floats2, delta_v: Floats1, noise: Floats2, seconds: float
) -> tuple[Array, Array]:
    reading = _excitation(R, delta_v, noise, seconds, bias)
    return reading, _error_of(reading, bias, rig)


@inlined
def _excitation(R: Array, delta_v: Array, noise: Array, seconds: float, bias: Array) -> Array:
    reading = np.empty(6)
    sine = (R[2, 1] - R[1, 2]) / 2, (R[0, 2] - R[2, 0]) / 2, (R[1, 0] - R[0, 1]) / 2
    turn = times(1 + (3 - R[0, 0] - R[1, 1] - R[2, 2]) / 6, sine)
    store(reading, 0, times(1 / seconds, turn))
    store(reading, 3, times(1 / seconds, added(vector(delta_v, 0), -0.5, cross(turn, vector(delta_v, 0)))))
    for k in range(3):
        reading[k] *= ((reading[k] - bias[k]) * seconds) ** 2 > _CLEAR_TURN**2 * noise[k, k]
    return reading


@inlined
def _error_of(reading: Array, bias: Array, rig: Array) -> Array:
    error = bias.copy()
    for k in range(18):
        error[k // 3] += rig[_MATRICES - _RIG + k] * reading[k // 9 * 3 + k % 3]
    return error


def propagate(state: NavState, covariance: Array, piece: Preintegrated) -> NavState:
    """Return the state after the motion. The covariance, which may go on past the state, changes in place."""
    before = state.R_world_imu, state.p_world_imu, state.v_world, state.bias, state.rig
    deltas, noise = (piece.R_start_end, piece.delta_p, piece.delta_v), (piece.covariance, piece.bias_variance)
    R, p, v, bias, rig = _propagate(
        covariance, *before, *deltas, piece.bias_jacobian, *noise, piece.seconds, not piece.wheels
    )
    return NavState(R, p, v, bias, state.time_offset, piece.end_gyro, rig, state.metadata)


def advance(state: NavState, piece: Preintegrated) -> NavState:
    """Return the state after the motion, without propagating a covariance."""
    return propagate(state, np.empty((0, 0)), piece)


@kernel
def _propagate(
    covariance: Dense2,
    R_world_imu: Floats2,
    p_world_imu: Floats1,
    v_world: Floats1,
    bias: Floats1,
    rig: Floats1,
    R_start_end: Floats2,
    unbiased_p: Floats1,
    unbiased_v: Floats1,
    bias_jacobian: Floats2,
    noise: Floats2,
    bias_variance: Floats1,
    seconds: float,
    coasts: bool,  # False for wheel odometry, whose motion needs no velocity or gravity term
) -> tuple[Array, Array, Array, Array, Array]:
    reading, change = _excitation(R_start_end, unbiased_v, noise, seconds, bias), np.zeros(9)
    error = _error_of(reading, bias, rig)
    for i in range(9):
        for k in range(6):
            change[i] += bias_jacobian[i, k] * error[k]
    moved = turned(R_world_imu, added(vector(unbiased_p, 0), 1.0, vector(change, _POSITION)))
    sped = turned(R_world_imu, added(vector(unbiased_v, 0), 1.0, vector(change, _VELOCITY)))
    if len(covariance):
        _carry_errors(
            covariance, R_world_imu, moved, sped, reading, seconds, coasts, bias_jacobian, noise, bias_variance
        )
    R = product(R_world_imu, R_start_end)
    spin(turned(R_world_imu, vector(change, 0)), R)
    fallen, v = (0.0, 0.0, (_GRAVITY_Z - rig[GRAVITY - _RIG]) * seconds), vector(v_world, 0)
    p = added(added(vector(p_world_imu, 0), 1.0, moved), coasts * seconds, added(v, 0.5, fallen))
    warmer_bias, warmer_rig = bias.copy(), rig.copy()
    for k in range(6):
        gained = rig[_WARMING - _RIG + k] * (1 - np.exp(-seconds / WARMING_SECONDS))
        warmer_bias[k] += gained
        warmer_rig[_WARMING - _RIG + k] -= gained
    return R, as_array(p), as_array(added(sped, 1.0 * coasts, added(v, 1.0, fallen))), warmer_bias, warmer_rig


@inlined
def _carry_errors(
    covariance: Array,
    R_world_imu: Array,
    moved: Vector,
    sped: Vector,
    reading: Array,
    seconds: float,
    coasts: bool,
    bias_jacobian: Array,
    noise: Array,
    bias_variance: Array,
) -> None:
    """Make the covariance F P F' + Q. Below the biases' rows, F is the identity except for the warming's decay."""
    F, to_world = np.zeros((TIME_OFFSET, NAV_SIZE)), np.zeros((_BIAS, _BIAS))
    left = np.exp(-seconds / WARMING_SECONDS)
    for k in range(3):
        F[k, k] = F[_POSITION + k, _POSITION + k] = 1.0
        F[_POSITION + k, _VELOCITY + k], F[_VELOCITY + k, _VELOCITY + k] = coasts * seconds, coasts * 1.0
        set_column(F, _POSITION, k, cross(axis(k), moved))
        set_column(F, _VELOCITY, k, cross(axis(k), sped))
    F[_POSITION + 2, GRAVITY], F[_VELOCITY + 2, GRAVITY] = -(seconds**2) / 2 * coasts, -seconds * coasts
    for first in range(0, _BIAS, 3):
        for k in range(3):
            set_column(to_world, first, first + k, column(R_world_imu, 0, k))
        for k in range(6):
            set_column(F, first, _BIAS + k, turned(R_world_imu, column(bias_jacobian, first, k)))
    for i in range(_BIAS):
        for k in range(18):
            F[i, _MATRICES + k] = F[i, _BIAS + k // 3] * reading[k // 9 * 3 + k % 3]
    for k in range(6):
        F[_BIAS + k, _BIAS + k], F[_BIAS + k, _WARMING + k] = 1.0, 1 - left
    rows, added_noise = np.zeros((TIME_OFFSET, len(covariance))), product(to_world, product(to_world, noise).T)
    for i in range(TIME_OFFSET):
        out = rows[i]
        for k in range(NAV_SIZE):
            factor = F[i, k]
            for j in range(len(out) if factor else 0):
                out[j] += factor * covariance[k, j]
    for i in range(TIME_OFFSET):
        for j in range(i + 1):
            total = added_noise[i, j] if i < _BIAS else 0.0
            for k in range(NAV_SIZE):
                total += rows[i, k] * F[j, k]
            covariance[i, j] = covariance[j, i] = total
        for j in range(np.uint64(TIME_OFFSET), np.uint64(len(covariance))):
            covariance[i, j] = rows[i, j]
    for j in range(np.uint64(TIME_OFFSET), np.uint64(len(covariance))):
        for i in range(TIME_OFFSET):
            covariance[j, i] = rows[i, j]
        for k in range(6):
            covariance[j, _WARMING + k] *= left
    for k in range(6):
        for i in range(TIME_OFFSET):
            covariance[i, _WARMING + k] *= left
        for j in range(len(covariance)):
            covariance[_WARMING + k, j] *= left
        warms = covariance[_WARMING + k, _WARMING + k] > 0  # not every kind of particle estimates it
        covariance[_WARMING + k, _WARMING + k] += warms * _WARMING_LEFT[k] ** 2 * (1 - left**2)
        covariance[_BIAS + k, _BIAS + k] += bias_variance[k]
    covariance[TIME_OFFSET, TIME_OFFSET] += _OFFSET_DRIFT**2 * seconds
    covariance[BAROMETER_ZERO, BAROMETER_ZERO] += BAROMETER_DRIFT**2 * seconds


def at_new_image(state: NavState, covariance: Array, metadata: FrameMetadata, distance: float = np.inf) -> NavState:
    """Reset the jitter states, which are independent from image to image. The covariance changes in place."""
    rig = _with_new_jitter(state.rig, covariance, jitter_sigmas(state, metadata, covariance, distance))
    kept = state.R_world_imu, state.p_world_imu, state.v_world, state.bias, state.time_offset, state.gyro
    return NavState(*kept, rig, metadata)


@kernel
def _with_new_jitter(rig: Floats1, covariance: Dense2, sigmas: Floats1) -> Array:
    renewed = rig.copy()
    for k in range(len(sigmas)):
        covariance[_JITTER + k], covariance[:, _JITTER + k], renewed[_JITTER - _RIG + k] = 0.0, 0.0, 0.0
        covariance[_JITTER + k, _JITTER + k] = sigmas[k] ** 2
    return renewed


def jitter_sigmas(state: NavState, metadata: FrameMetadata, covariance: Array, distance: float) -> Array:
    """Return the sigmas of the errors that an image's tracks share, at that distance from the scene.

    Each row's pose is extrapolated to its true time at a constant rate, which misses the tremor that the gyro does not
    resolve. The lag includes the unknown part of the time offset, which is tens of milliseconds in the first frames.
    """
    lag_squared = metadata.stamp_sigma**2 + (state.time_offset - metadata.applied_offset) ** 2
    angle, rate, acceleration = metadata.tremor * (not metadata.gimbal_sigma)
    steady = metadata.gimbal_sigma**2 + (_TURN_ACCELERATION * lag_squared) ** 2
    turn = np.sqrt(steady + angle**2 + rate**2 * (lag_squared + covariance[TIME_OFFSET, TIME_OFFSET]))
    # At three sigmas, or an early estimate near zero would make the filter too sure to correct it.
    readout = math.sqrt(state.part(READOUT) ** 2 + 9 * covariance[READOUT, READOUT])
    grassy = metadata.flutter**2 / (metadata.flutter**2 + _GRASS_FLUTTER**2) if metadata.flutter else 1.0
    shift = grassy * _GRASS_SWAY / (1 + (distance / _GRASS_PATCH) ** 2)
    shutter = rate * readout, acceleration * readout**2 / 2
    return np.concatenate([turn, [metadata.stamp_sigma], *shutter, [shift] * 3])


def retreat(state: NavState, piece: Preintegrated) -> NavState:
    """Propagate the state backwards through a piece of IMU motion."""
    (R_start_end, delta_p, delta_v), dt = piece.corrected(state.reading_error(piece)), piece.seconds
    R = state.R_world_imu @ R_start_end.T
    v = state.v_world - state.gravity_world * dt - R @ delta_v
    p = state.p_world_imu - v * dt - state.gravity_world * dt**2 / 2 - R @ delta_p
    return state.placed(R, p, v)
