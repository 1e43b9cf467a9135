import cv2
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.tools.sim.ground import Ground
from pfslam_ros.tools.sim.renderer import Renderer
from pfslam_ros.tools.sim.scenarios import SCENARIOS, downward_extrinsics
from pfslam_ros.tools.sim.vehicle import Vehicle
from support import SHORT_FLIGHT, SMALL_CAMERA


def test_the_exact_readings_integrate_to_the_true_path():
    vehicle = Vehicle(SHORT_FLIGHT, np.random.default_rng(0))

    def derivative(t, state):
        (reading,), R = vehicle.exact_readings(np.array([t])), state[6:].reshape(3, 3)
        return np.r_[state[3:6], R @ reading[3:] - [0, 0, 9.81], np.cross(R, reading[:3]).ravel()]

    start = np.r_[vehicle.position(1.0), vehicle.position(1.0, 1), vehicle.R_world_imu(np.array([1.0])).ravel()]
    end = solve_ivp(derivative, (1, 7), start, max_step=0.01).y[:, -1]
    assert np.linalg.norm(end[:3] - vehicle.position(7.0)) < 0.01


def test_a_mark_on_the_photograph_appears_where_opencv_projects_it():
    rng, photo = np.random.default_rng(0), np.full((1000, 1000), 40, np.uint8)
    cv2.circle(photo, (540, 470), 3, 255, -1)  # 4 m along x and 3 m along y
    ground = Ground(photo, 0.1, relief=8.0, rng=rng)
    T_world_cam = Pose(exp(np.array([0.1, -0.15, 0.7])), np.array([1.0, 0.0, 25.0])) @ downward_extrinsics()
    rows, columns = np.nonzero(Renderer(SMALL_CAMERA, ground, rng).render(T_world_cam) > 120)

    mark, T = np.array([[4.0, 3.0, ground.height(np.array([4.0, 3.0]))]]), T_world_cam.inverse()
    K = np.array([[240.0, 0, 201.0], [0, 240.5, 148.0], [0, 0, 1]])
    pixel = cv2.projectPoints(mark, Rotation.from_matrix(T.R).as_rotvec(), T.p, K, np.array([-0.1, 0.02, 0, 0]))[0]
    assert np.allclose([columns.mean(), rows.mean()], pixel.ravel(), atol=0.3)


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_is_one_that_a_multirotor_can_fly(name):
    scenario = SCENARIOS[name]
    vehicle, t = Vehicle(scenario, np.random.default_rng(0)), np.arange(0, scenario.duration, 0.05)
    assert vehicle.R_world_imu(t)[:, 2, 2].min() > np.cos(np.radians(50))
    assert vehicle.position(t)[:, 2].min() > 0.2


def test_a_vehicle_on_the_ground_stands_still():
    vehicle = Vehicle(SCENARIOS["survey"], np.random.default_rng(0))
    assert np.ptp(vehicle.position(np.linspace(0, 1.5, 50)), axis=0).max() < 1e-3
