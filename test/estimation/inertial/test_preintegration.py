import numpy as np
import pytest

from pfslam_ros.core.geometry.rotations import exp, log
from pfslam_ros.estimation.inertial.preintegration import preintegrate
from support import numerical_jacobian

DENSITY, WALK = np.repeat([2e-4, 3e-3], 3), np.repeat([2e-5, 1e-3], 3)


def manoeuvre(seed):
    """0.12 s of hard flying, sampled unevenly at about 200 Hz."""
    rng = np.random.default_rng(seed)
    stamps_ns = np.cumsum(rng.integers(4_000_000, 6_000_000, 25))
    waves = np.sin(stamps_ns[:, None] * 1e-9 * rng.uniform(2, 15, 6) + rng.uniform(0, 6, 6))
    return stamps_ns, waves * [1, 1, 2, 4, 4, 4] + [0, 0, 0, 0, 0, 9.81]


def with_gtsam(gtsam, stamps_ns, readings):
    """GTSAM holds each reading constant, so it is given the same straight lines in fine steps."""
    parameters = gtsam.PreintegrationParams.MakeSharedU(9.81)
    parameters.setGyroscopeCovariance(np.diag(DENSITY[:3] ** 2))
    parameters.setAccelerometerCovariance(np.diag(DENSITY[3:] ** 2))
    parameters.setIntegrationCovariance(np.zeros((3, 3)))
    theirs = gtsam.PreintegratedImuMeasurements(parameters, gtsam.imuBias.ConstantBias())
    edges = np.linspace(stamps_ns[0], stamps_ns[-1], 6001)
    fine = np.column_stack([np.interp((edges[1:] + edges[:-1]) / 2, stamps_ns, column) for column in readings.T])
    for reading in fine:
        theirs.integrateMeasurement(reading[3:], reading[:3], (edges[1] - edges[0]) * 1e-9)
    return theirs


@pytest.mark.parametrize("seed", range(4))
def test_motion_bias_correction_and_covariance_agree_with_gtsam(seed):
    gtsam = pytest.importorskip("gtsam")
    stamps_ns, readings = manoeuvre(seed)
    ours, theirs = preintegrate(stamps_ns, readings, DENSITY, WALK), with_gtsam(gtsam, stamps_ns, readings)
    for bias in (np.zeros(6), np.array([0.02, -0.03, 0.01, 0.1, -0.2, 0.15])):
        R, delta_p, delta_v = ours.corrected(bias)
        end = theirs.predict(gtsam.NavState(), gtsam.imuBias.ConstantBias(bias[3:], bias[:3]))
        fall = np.array([0, 0, -9.81]) * ours.seconds
        assert np.linalg.norm(log(R.T @ end.attitude().matrix())) < 5e-6
        assert np.allclose(delta_v + fall, end.velocity(), rtol=0, atol=5e-5)
        assert np.allclose(delta_p + fall * ours.seconds / 2, end.position(), rtol=0, atol=5e-6)

    # GTSAM's rotation error is that of the rotation vector; ours multiplies from the left.
    to_ours = np.eye(9)
    to_ours[:3, :3] = numerical_jacobian(lambda d: log(exp(log(ours.R_start_end) + d) @ ours.R_start_end.T), 3)
    expected = to_ours @ theirs.preintMeasCov() @ to_ours.T
    sigmas = np.sqrt(expected.diagonal())
    assert np.abs((ours.covariance - expected) / np.outer(sigmas, sigmas)).max() < 2e-3


@pytest.mark.parametrize("seed", range(3))
def test_bias_jacobian_is_the_numerical_one(seed):
    stamps_ns, readings = manoeuvre(seed)
    plain = preintegrate(stamps_ns, readings, DENSITY, WALK)

    def integrated(bias):
        piece = preintegrate(stamps_ns, readings - bias, DENSITY, WALK)
        return np.r_[log(piece.R_start_end @ plain.R_start_end.T), piece.delta_p, piece.delta_v]

    assert np.allclose(plain.bias_jacobian, numerical_jacobian(integrated, 6), atol=5e-5)
