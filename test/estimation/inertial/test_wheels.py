import numpy as np

from pfslam_ros.core.geometry.rotations import exp, from_quaternion, log, to_quaternion
from pfslam_ros.core.samples import ImuNoise, ImuSample
from pfslam_ros.estimation.inertial.integrator import ImuIntegrator
from pfslam_ros.estimation.inertial.wheels import integrate_wheels


def test_wheel_motion_is_equation_25_and_its_covariance_that_of_sampling():
    rng, dt, density = np.random.default_rng(0), 0.05, np.array([0.02, 0.03, 0.01])
    piece = integrate_wheels(np.arange(11) * 50_000_000, np.tile([0.8, 1.5], (11, 1)), density)
    place, heading = np.zeros(20_000, complex), np.zeros(20_000)
    for _ in range(10):
        turn, along, across = density[:, None] / np.sqrt(dt) * rng.normal(size=(3, 20_000))
        heading += (0.8 + turn) * dt
        place += (1.5 + along + 1j * across) * dt * np.exp(1j * heading)
    samples = np.array([heading, place.real, place.imag])
    assert np.allclose(samples.mean(axis=1), [log(piece.R_start_end)[2], *piece.delta_p[:2]], atol=1e-3)
    assert np.allclose(np.cov(samples), piece.covariance[2:5, 2:5], atol=1.5e-5)


def test_the_imus_orientation_is_carried_to_the_cut():
    integrator, rate, start = ImuIntegrator(ImuNoise(), 1.0), np.array([0.5, -1.0, 2.0]), from_quaternion(np.ones(4))
    for ms in range(0, 110, 10):
        integrator.add_sample(ImuSample(ms * 10**6, rate, np.zeros(3), to_quaternion(start @ exp(rate * ms / 1000))))
    assert np.allclose(integrator.add_image_stamp(53 * 10**6)[0][-1].end_orientation, start @ exp(rate * 0.053))
