"""IMU preintegration on the manifold. docs/filter.md derives the Jacobians."""

from dataclasses import dataclass, field

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.geometry.rotations import exp, rotate, skew
from pfslam_ros.inertial.shot import Shot

_NO_SHOT = Shot()


@dataclass(frozen=True)
class Preintegrated:
    """Motion from `start_ns` to `end_ns` in the IMU frame at the start, at zero bias and without gravity.

    Errors are ordered rotation, position, velocity. The rotation error multiplies from the left.
    Biases are ordered gyro, accelerometer.
    """

    start_ns: int
    end_ns: int
    R_start_end: Array
    delta_p: Array
    delta_v: Array
    covariance: Array  # (9, 9)
    bias_jacobian: Array  # (9, 6)
    bias_variance: Array  # (6,) what the biases' variance grows by over the interval
    end_gyro: Array  # rad/s at the end
    end_orientation: Array = field(default_factory=lambda: np.zeros((3, 3)))  # the IMU's own R_world_end, or zeros
    wheels: bool = False  # then delta_p is the whole displacement, and delta_v the velocity at the end
    shot: Shot = _NO_SHOT  # of the last piece before an image

    @property
    def seconds(self) -> float:
        return (self.end_ns - self.start_ns) * 1e-9

    def corrected(self, bias: Array) -> tuple[Array, Array, Array]:
        """Rotation, position and velocity change for the given biases, to first order."""
        change = self.bias_jacobian @ bias
        return exp(change[:3]) @ self.R_start_end, self.delta_p + change[3:6], self.delta_v + change[6:]


def preintegrate(stamps_ns: Array, readings: Array, noise_density: Array, bias_walk: Array) -> Preintegrated:
    """Integrate readings (n, 6) of gyro and accelerometer, taken as linear between their stamps.

    `noise_density` is (6,), or (n - 1, 6) for a value in each step. `bias_walk` is (6,).
    """
    t = ((stamps_ns - stamps_ns[0]) * 1e-9)[:, None]
    dt = np.diff(t, axis=0)
    gyro = readings[:, :3]
    coning = rotate(skew(gyro[:-1]), gyro[1:]) * dt**2 / 12
    half_turns = exp((_midpoints(gyro) * dt + coning) / 2)
    R = np.empty((len(t), 3, 3))
    R[0] = np.eye(3)
    for k, turn in enumerate(half_turns @ half_turns):
        R[k + 1] = R[k] @ turn
    force = rotate(R, readings[:, 3:])
    v = _accumulate(_midpoints(force) * dt)
    p = _accumulate(v[:-1] * dt + (force[:-1] / 3 + force[1:] / 6) * dt**2)

    # How the result answers to an error in the readings of each step.
    kick = R[:-1] @ half_turns * dt[:, :, None]
    remaining = t[-1] - _midpoints(t)
    response = np.zeros((len(dt), 9, 6))
    response[:, :3, :3] = kick
    response[:, 3:6, :3] = -skew(p[-1] - _midpoints(p) - _midpoints(v) * remaining) @ kick
    response[:, 6:, :3] = -skew(v[-1] - _midpoints(v)) @ kick
    response[:, 3:6, 3:] = kick * remaining[:, :, None]
    response[:, 6:, 3:] = kick
    spread = response * (noise_density / np.sqrt(dt))[:, None, :]
    return Preintegrated(
        start_ns=int(stamps_ns[0]),
        end_ns=int(stamps_ns[-1]),
        R_start_end=R[-1],
        delta_p=p[-1],
        delta_v=v[-1],
        covariance=(spread @ spread.transpose(0, 2, 1)).sum(axis=0),
        bias_jacobian=-response.sum(axis=0),
        bias_variance=bias_walk**2 * t[-1],
        end_gyro=gyro[-1].copy(),
    )


def _midpoints(values: Array) -> Array:
    return (values[:-1] + values[1:]) / 2


def _accumulate(steps: Array) -> Array:
    return np.vstack([np.zeros(3), np.cumsum(steps, axis=0)])
