"""The path follower in closed loop with a model of the world file's quadcopter."""

import numpy as np
import pytest
from quadcopter import Quadcopter, fly_with, number, numbers, pose_of, read_world

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, rotate
from pfslam_ros.io.calibration.files import load_calibration
from pfslam_ros.tools.gazebo.follower import FLIGHT, PathFollower
from pfslam_ros.tools.sim.scenarios import SCENARIOS
from pfslam_ros.tools.sim.vehicle import Vehicle
from support import ROOT

FOLLOWER = PathFollower()


def flown(vehicle, seconds, delay):
    rows = [(t, vehicle.T_world_base, vehicle.body.rotor_speeds) for t in fly_with(FOLLOWER, vehicle, seconds, delay)]
    t, poses, rotor_speeds = zip(*rows, strict=True)
    return np.array(t), np.array([T.R for T in poses]), np.array([T.p for T in poses]), np.array(rotor_speeds)


@pytest.fixture(scope="module")
def flight():
    return flown(Quadcopter(read_world()), FLIGHT.duration + 4, delay=0.02)


def test_it_takes_off_flies_the_four_loops_and_hovers(flight):
    t, R_world_base, p_world_base, rotor_speeds = flight
    assert not rotor_speeds[t < 3].any() and rotor_speeds.max() < 0.8 * number(read_world(), ".//maxRotVelocity")
    assert np.linalg.norm(p_world_base - FOLLOWER.position(np.minimum(t, FLIGHT.duration)), axis=1).max() < 0.4
    assert np.ptp(p_world_base[t > FLIGHT.duration], axis=0).max() < 0.02

    loops, began = SCENARIOS["loops"], FLIGHT.legs[0].seconds + FLIGHT.legs[1].seconds
    built_in, during = Vehicle(loops, np.random.default_rng(0)), (t > began + 2) & (t < began + loops.duration - 2)
    assert np.linalg.norm(p_world_base[during] - built_in.position(t[during] - began), axis=1).max() < 0.7
    noses = np.sum(R_world_base[during, :, 0] * built_in.R_world_imu(t[during] - began)[:, :, 0], axis=1)
    assert np.degrees(np.arccos(noses.min())) < 8
    assert np.unwrap(np.arctan2(R_world_base[:, 1, 0], R_world_base[:, 0, 0]))[-1] == pytest.approx(8 * np.pi, abs=0.05)


def test_the_camera_sees_textured_ground_all_the_way(flight):
    _, R_world_base, p_world_base, _ = flight
    told, fields = load_calibration(ROOT / "worlds/calibration.yaml"), read_world().find(".//visual[@name='fields']")
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * (told.camera.width, told.camera.height)
    for ray_base in told.camera.unproject(corners) @ told.T_imu_cam.R.T:
        rays = rotate(R_world_base, ray_base)
        seen = p_world_base - rays * (p_world_base[:, 2:] / rays[:, 2:])
        assert rays[:, 2].max() < 0 and (np.abs(seen - pose_of(fields).p)[:, :2] < numbers(fields, ".//size") / 2).all()


def test_it_finds_the_path_from_a_wrong_place_in_wind_with_late_commands():
    vehicle = Quadcopter(read_world(), Pose(exp(np.array([0.0, 0.0, 2.5])), np.array([-20.0, 15.0, 0.25])))
    vehicle.body.wind_world = np.array([0.0, 5.0, 0.0])
    t, R_world_base, p_world_base, _ = flown(vehicle, 40, delay=0.1)
    assert np.linalg.norm(p_world_base - FOLLOWER.position(t), axis=1)[t > 18].max() < 1.2
    assert np.degrees(np.arccos(R_world_base[:, 2, 2].min())) < 45
