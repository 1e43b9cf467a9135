"""The initialiser and the surface model on exact geometry, so that no renderer or tracker has a part."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from contract import Fault, FaultyNodes
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.samples import ImuNoise, ImuSample
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.state.navigation import CALIBRATION, EXTRINSIC
from pfslam_ros.io.results.trajectory import Trajectory
from support import features_along

FIRST_NS, RATE = 10**15, 200
R_IMU_CAM = np.diag([1.0, -1.0, -1.0])


def slalom(height, seconds, seed, speed, water=(np.inf, np.inf), current=0.0):
    """Fly east over points. Those between the `water`'s banks drift north."""
    rng, t = np.random.default_rng(seed), np.arange(seconds * RATE) / RATE
    hertz, sizes = np.array([1.1, 1.5, 0.9]), np.array([0.7, 0.8, 0.3])
    waves = sizes * np.sin(np.outer(t, hertz) + rng.uniform(0, 2 * np.pi, 3))
    places, attitudes = (
        waves + np.outer(t, [speed, 0, 0]) + [0, 0, height],
        Rotation.from_rotvec(np.outer(t, [0, 0, 0.1])),
    )
    forces = attitudes.inv().apply([0, 0, 9.81] - hertz**2 * waves) + rng.normal(0, 0.03, 3)
    readings = np.c_[np.tile(rng.normal([0, 0, 0.1], 0.005), (len(t), 1)), forces]
    readings += rng.normal(size=readings.shape) * np.repeat([2e-4, 2e-3], 3) * np.sqrt(RATE)
    low, high = np.array([-height - 2, -height - 2, -0.05 * height]), [speed * seconds + height, height + 2, 0]
    count = int(60 * np.prod((high - low)[:2]) / height**2)
    ground = rng.uniform(low, high, (count, 3))
    wet = (water[0] < ground[:, 0]) & (ground[:, 0] < water[1])
    stamps_ns, arrivals = FIRST_NS + np.arange(len(t)) * (10**9 // RATE), []
    for k, stamp_ns in enumerate(stamps_ns.tolist()):
        arrivals.append((stamp_ns, ImuSample(stamp_ns, readings[k, :3], readings[k, 3:])))
        if k % 20 == 10:
            now = ground.copy()
            now[wet, 1] = (now[wet, 1] + current * t[k] - low[1]) % (high[1] - low[1]) + low[1]
            seen = attitudes[k].inv().apply(now - places[k]) @ R_IMU_CAM
            (ids,) = (np.abs(seen[:, :2]) < 0.6 * seen[:, 2:]).all(axis=1).nonzero()
            rays = seen[ids] / seen[ids, 2:] + rng.normal(0, 5e-4, (len(ids), 3)) * [1, 1, 0]
            points = features_along(rays / np.linalg.norm(rays, axis=1, keepdims=True), 5e-4)
            points["id"] = ids + count * wet[ids] * ((k + 37 * ids) // RATE)  # a ripple lasts a second
            arrivals.append((stamp_ns, FeatureFrame(stamp_ns, points)))
    rig = {"imu_noise": ImuNoise(2e-4, 2e-5, 2e-3, 1e-3), "T_imu_cam": Pose(R_IMU_CAM, np.zeros(3))}
    return SimpleNamespace(arrivals=lambda: iter(arrivals), **rig), Trajectory(stamps_ns, places, attitudes.as_quat())


@pytest.mark.parametrize("height", [1.5, 5.0, 20.0, 60.0])
def test_a_start_in_flight_finds_any_height_and_knows_how_well(height):
    ratios = []
    for seed in range(4):
        recording, truth = slalom(height, 7, seed, speed=min(height / 3, 5))
        stream = FaultyNodes(recording, []).stream()
        assert stream.stamps_ns[0] < FIRST_NS + 5e9 and np.abs(stream.errors(truth)[:, 6:]).max() < 0.6
        ratios.append(stream.errors(truth)[:, 6:] / stream.sigmas[:, 6:])
    assert 0.05 < np.mean(np.concatenate(ratios) ** 2) < 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("current", [-1.5, 0.7])
def test_a_river_that_fills_the_image_does_not_carry_the_filter_along(current, seed):
    recording, truth = slalom(10.0, 17, seed, 4.0, water=(30, 52), current=current)
    nodes = FaultyNodes(recording, [])
    stream = nodes.stream()
    assert stream.excesses(truth)[0] < 0.1 and np.abs(stream.errors(truth)[:, 6:]).max() < 0.5
    assert stream.stamps_ns[-1] > FIRST_NS + 16.9e9 and not nodes.navigator.reset_count


def test_a_respawn_does_not_take_the_published_margin_for_its_own():
    recording, _ = slalom(10.0, 12, 0, 3.0)
    kills = [Fault("kill filter", at, 0.3) for at in (6, 8, 10)]
    steady, respawned = (FaultyNodes(recording, faults).stream().sigmas[-1, :3] for faults in ([], kills))
    assert np.linalg.norm(respawned) < 1.4 * np.linalg.norm(steady)  # the margin is 1.25 each time


def test_a_restart_keeps_the_calibration_that_was_learnt():
    recording, _ = slalom(10.0, 14, 0, 3.0)
    navigator = FaultyNodes(recording, []).navigator
    learnt, recent = navigator._earlier(), navigator.filter._recent
    again = navigator.filter.starter.first(recent, features_along(np.tile([0.0, 0.0, 1.0], (20, 1)))).estimate
    assert learnt.nav.part(CALIBRATION).any() and (again.nav.part(CALIBRATION) == learnt.nav.part(CALIBRATION)).all()
    assert again.covariance[EXTRINSIC, EXTRINSIC].trace() < 0.9 * (navigator.rig.sigmas[EXTRINSIC] ** 2).sum()
