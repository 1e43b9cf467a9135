import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pfslam_ros.core.geometry import rotations

AXES = rotations.unit(np.random.default_rng(0).normal(size=(40, 3)))


@pytest.mark.parametrize("angle", [0.0, 1e-12, 1e-5, 0.3, 2.0, np.pi - 1e-7])
def test_conversions_agree_with_scipy(angle):
    vectors = angle * np.vstack([AXES, np.eye(3)])
    expected = Rotation.from_rotvec(vectors)
    assert np.allclose(rotations.exp(vectors), expected.as_matrix(), atol=1e-12)
    for vector, R, quaternion in zip(vectors, expected.as_matrix(), expected.as_quat(), strict=True):
        assert np.allclose(rotations.exp(vector), R, atol=1e-12)
        assert np.allclose(rotations.log(R), vector, atol=1e-9)
        assert np.allclose(rotations.to_quaternion(R), quaternion, atol=1e-9)
        assert np.allclose(rotations.from_quaternion(3 * quaternion), R, atol=1e-12)


def test_frames_are_rotations_in_every_direction():
    directions = np.vstack([AXES, np.eye(3), -np.eye(3)])
    frames = rotations.frames_along(directions)
    assert np.allclose(frames @ frames.transpose(0, 2, 1), np.eye(3))
    assert np.allclose(np.linalg.det(frames), 1)
    assert np.allclose(frames[:, :, 2], directions)


def test_levelling_works_for_any_mounting_and_keeps_a_given_heading():
    for up in np.vstack([AXES, np.eye(3), -np.eye(3)]):
        R = rotations.level(9.81 * up)
        assert np.allclose(R @ up, [0, 0, 1]) and np.isclose(np.linalg.det(R), 1)
        turned = rotations.exp(np.array([0, 0, 2.0])) @ R
        assert np.allclose(rotations.level(up, turned), turned)
