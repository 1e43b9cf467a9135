"""The quadcopter and the wind, against closed forms, conservation laws and SciPy's integrator."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.tools.sim.closed_loop.quadcopter import Airframe, Quadcopter
from pfslam_ros.tools.sim.closed_loop.wind import Wind

STEP, G = 0.005, 9.81
AIRFRAME, OFF = Airframe(), np.zeros(4)


def made(height, airframe=AIRFRAME, slope=0.0):
    R = Rotation.from_euler("y", -np.arctan(slope)).as_matrix()
    return Quadcopter(airframe, Pose(R, height * R[:, 2]), lambda xy: slope * xy[:, 0])


def after(seconds, vehicle, speeds=OFF):
    for _ in range(round(seconds / STEP)):
        vehicle.advance(speeds, STEP)
    return vehicle


def test_it_falls_as_a_body_with_quadratic_drag():
    terminal = np.sqrt(AIRFRAME.mass * G / AIRFRAME.body_drag)
    vehicle = after(3, made(100.0))
    assert -vehicle.velocity_world[2] == pytest.approx(terminal * np.tanh(3 * G / terminal), rel=1e-3)
    fallen = terminal**2 / G * np.log(np.cosh(3 * G / terminal))
    assert 100 - vehicle.T_world_base.p[2] == pytest.approx(fallen, rel=1e-3)


def test_a_tumbling_body_keeps_its_angular_momentum_and_energy():
    inertia = np.array([0.02, 0.03, 0.045])
    vehicle = made(1000.0, replace(AIRFRAME, inertia=inertia))
    start = vehicle.angular_velocity_base = np.array([0.3, 3.0, 0.2])
    end = after(3, vehicle).angular_velocity_base
    assert np.linalg.norm(end - start) > 1
    np.testing.assert_allclose(vehicle.T_world_base.R @ (inertia * end), inertia * start, atol=3e-4)
    assert inertia @ end**2 == pytest.approx(inertia @ start**2, rel=3e-3)


def test_the_rotors_lag_and_have_a_top_speed():
    rise, fall = AIRFRAME.rotor_lags
    vehicle = made(100.0)
    np.testing.assert_allclose(after(rise, vehicle, np.full(4, 500.0)).rotor_speeds, 500 * (1 - 1 / np.e))
    np.testing.assert_allclose(after(1, vehicle, np.full(4, 5000.0)).rotor_speeds, AIRFRAME.top_speed)
    np.testing.assert_allclose(after(fall, vehicle).rotor_speeds, AIRFRAME.top_speed / np.e)


def test_uneven_rotors_in_wind_move_it_as_scipy_integrates():
    a, wind = AIRFRAME, np.array([4.0, -2.0, 1.0])
    speeds = a.hover_speed + np.array([12.0, 8.0, -5.0, -3.0])

    def change(_, state):
        velocity, quaternion, rates = state[3:6], state[6:10], state[10:]
        attitude = Rotation.from_quat(quaternion)
        air, thrusts = attitude.inv().apply(wind - velocity), a.thrust_constant * speeds**2
        forces = np.outer(thrusts, [0, 0, 1]) + np.outer(speeds, air * np.take(a.rotor_drag, [0, 0, 1]))
        torque = np.cross(a.hubs_base, forces).sum(axis=0) - [0, 0, a.moment_constant * a.directions @ thrusts]
        force = attitude.apply(forces.sum(axis=0) + a.body_drag * np.linalg.norm(air) * air)
        turning = [*(quaternion[3] * rates + np.cross(quaternion[:3], rates)) / 2, -quaternion[:3] @ rates / 2]
        spinning = (torque - np.cross(rates, a.inertia * rates)) / a.inertia
        return [*velocity, *(force / a.mass - [0, 0, G]), *turning, *spinning]

    expected = solve_ivp(change, (0, 1.5), [0, 0, 50, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0], rtol=1e-9, atol=1e-9).y[:, -1]
    vehicle = made(50.0)
    vehicle.rotor_speeds, vehicle.wind_world = speeds, wind
    after(1.5, vehicle, speeds)
    attitude = Rotation.from_quat(expected[6:10])
    assert attitude.magnitude() > 0.5
    np.testing.assert_allclose(vehicle.T_world_base.p, expected[:3], atol=3e-3)
    np.testing.assert_allclose(vehicle.T_world_base.R, attitude.as_matrix(), atol=1e-3)
    acceleration = np.array(change(0, expected)[3:6])
    np.testing.assert_allclose(
        vehicle.specific_force_base, attitude.inv().apply(acceleration + G * np.eye(3)[2]), atol=0.01
    )


def test_it_comes_to_rest_on_a_slope_in_wind_and_then_reads_gravity():
    vehicle = made(0.4, slope=0.15)
    vehicle.wind_world = np.array([0.0, 7.0, 0.0])
    rested = after(2, vehicle).T_world_base
    assert np.linalg.norm(after(5, vehicle).T_world_base.p - rested.p) < 1e-5 and vehicle.touches_ground
    assert rested.p @ rested.R[:, 2] == pytest.approx(0.25, abs=0.01)
    np.testing.assert_allclose(rested.R @ vehicle.specific_force_base, [0, 0, G], atol=1e-3)


def test_it_lifts_off_when_thrust_passes_weight():
    def clearance(share):
        vehicle = after(3, made(0.25), np.full(4, np.sqrt(share * AIRFRAME.mass * G / 4 / AIRFRAME.thrust_constant)))
        return vehicle.T_world_base.p[2] - 0.25

    assert brentq(clearance, 0.5, 1.5, xtol=1e-3) == pytest.approx(1, abs=0.02)


def test_the_wind_has_its_stated_mean_gusts_and_correlation():
    velocities = Wind().velocities_world(400_000, 0.1, np.random.default_rng(0))
    assert np.linalg.norm(velocities.mean(axis=0)) == pytest.approx(3.0, abs=0.1)
    np.testing.assert_allclose(velocities.std(axis=0), [1.5, 1.5, 0.75], rtol=0.04)
    assert np.corrcoef(velocities[40:, 0], velocities[:-40, 0])[0, 1] == pytest.approx(1 / np.e, abs=0.03)
