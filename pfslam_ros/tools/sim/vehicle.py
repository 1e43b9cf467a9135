"""A multirotor's motion along a scenario's legs, and what its IMU reads. The world is z up; the body is FLU."""

from dataclasses import astuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, rotate, unit
from pfslam_ros.core.samples import GRAVITY_WORLD
from pfslam_ros.estimation.inertial.wheels import WHEEL_NOISE_DENSITY
from pfslam_ros.tools.sim.flaws import Tremor
from pfslam_ros.tools.sim.scenarios import Scenario

_STEP = 0.01
_LEAD = 1.0  # seconds simulated before and after, to keep the splines' ends out of the flight
_COMMAND_LAG = 0.7
_DRAG = 0.12  # 1/s


def imu_errors(scenario: Scenario, t: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The drifting bias, the white noise and the rotors' vibration, each (n, 6)."""
    noise, dt, shape = scenario.imu_noise, 1 / scenario.imu_rate, (len(t), 6)
    density = np.repeat([noise.gyroscope_noise_density, noise.accelerometer_noise_density], 3)
    walk = np.repeat([noise.gyroscope_random_walk, noise.accelerometer_random_walk], 3)
    turn_on = np.repeat(scenario.turn_on_bias, 3) * rng.standard_normal(6)
    bias = turn_on + walk * np.sqrt(dt) * rng.standard_normal(shape).cumsum(axis=0)
    rotor_phase = 2 * np.pi * dt * (rng.uniform(40, 60, 6) + 2 * np.sin(t[:, None] + np.arange(6))).cumsum(axis=0)
    white = density / np.sqrt(dt) * rng.standard_normal(shape)
    return bias, white, np.repeat(scenario.vibration, 3) * np.sin(rotor_phase)


class Vehicle:
    _tremor: Tremor | None = None

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self._scenario = scenario
        t = np.arange(-_LEAD, scenario.duration + _LEAD, _STEP)
        seconds, speeds, turns, climbs = np.array([astuple(leg) for leg in scenario.legs], float).T
        leg = np.minimum(np.searchsorted(np.cumsum(seconds), t), len(seconds) - 1)
        speed, turn_rate, climb_rate = (
            gaussian_filter1d(command[leg], _COMMAND_LAG / _STEP, mode="nearest", truncate=6.0)
            for command in (speeds, np.radians(turns) / seconds, climbs / seconds)
        )
        heading = np.cumsum(turn_rate) * _STEP + np.radians(scenario.start_heading)
        velocity = np.column_stack([speed * np.cos(heading), speed * np.sin(heading), climb_rate])
        position = np.cumsum(velocity, axis=0) * _STEP + [*scenario.start_place, scenario.start_height]

        airborne = np.tanh(np.maximum(position[:, 2] - 0.3, 0) ** 3)
        waves = np.sin(t[:, None, None] * rng.uniform(0.3, 1.8, (3, 5)) + rng.uniform(0, 2 * np.pi, (3, 5)))
        position += scenario.sway * airborne[:, None] * waves.sum(axis=2)
        self.position, self._heading = CubicSpline(t, position), CubicSpline(t, heading)
        if scenario.flaws.tremor_degrees:
            self._tremor, self._airborne = Tremor(scenario.flaws.tremor_degrees, rng), CubicSpline(t, airborne)

    def R_world_imu(self, t: Array) -> Array:
        """Return the attitudes at which the thrust gives the path's acceleration against gravity and drag."""
        up = unit(self.position(t, 2) - GRAVITY_WORLD + _DRAG * self.position(t, 1))
        if self._scenario.stabilised:
            up[:] = 0.0, 0.0, 1.0
        heading = self._heading(t)
        forward = unit(np.cross(np.column_stack([-np.sin(heading), np.cos(heading), np.zeros_like(t)]), up))
        R = np.stack([forward, np.cross(up, forward), up], axis=2)
        return R @ exp(self._tremor.turns(t) * self._airborne(t)[:, None]) if self._tremor else R

    def camera_poses(self, t: Array) -> list[Pose]:
        R_world_imu, T_imu_cam = self.R_world_imu(t), self._scenario.T_imu_cam
        R_world_mount = exp(np.outer(self._heading(t), [0, 0, 1])) if self._scenario.gimbal else R_world_imu
        return list(map(Pose, R_world_mount @ T_imu_cam.R, self.position(t) + R_world_imu @ T_imu_cam.p))

    def exact_readings(self, t: Array) -> Array:
        """Gyro and accelerometer (n, 6), free of error."""
        span = 1e-3
        turns = self.R_world_imu(t - span / 2).transpose(0, 2, 1) @ self.R_world_imu(t + span / 2)
        gyro = Rotation.from_matrix(turns).as_rotvec() / span
        return np.hstack([gyro, rotate(self.R_world_imu(t).transpose(0, 2, 1), self.position(t, 2) - GRAVITY_WORLD)])

    def readings(self, t: Array, rng: np.random.Generator) -> Array:
        """Return the readings (n, 6) with turn-on bias, bias drift, white noise and the rotors' vibration."""
        bias, white, vibration = imu_errors(self._scenario, t, rng)
        return self.exact_readings(t) + bias + white + vibration * self.rotors_turn(t)

    def rotors_turn(self, t: Array) -> Array:
        """Return a column (n, 1) of truth values."""
        return self.position(t)[:, 2:] > self._scenario.rotors_above

    def orientations(self, t: Array, error: float, rng: np.random.Generator) -> Array:
        """The IMU's own attitude as quaternions, wrong by a slowly wandering angle about each axis."""
        waves = np.sin(t[:, None, None] * rng.uniform(0.05, 0.6, (3, 2)) + rng.uniform(0, 2 * np.pi, (3, 2)))
        return Rotation.from_matrix(exp(error * waves.sum(axis=2)) @ self.R_world_imu(t)).as_quat()

    def wheel_readings(self, t: Array, rng: np.random.Generator) -> Array:
        """Return turn rate and speed (n, 2), with slip and with the systematic errors of inexact wheel sizes."""
        speed = np.linalg.norm(self.position(t, 1), axis=1)
        wheel_errors = speed[:, None] * rng.normal(0, [0.02, 0.01])
        slip = WHEEL_NOISE_DENSITY[:2] * np.sqrt(self._scenario.imu_rate) * rng.standard_normal((len(t), 2))
        return np.column_stack([self._heading(t, 1), speed]) + wheel_errors + slip
