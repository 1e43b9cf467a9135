"""The simulations with known objects in them."""

from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, unit
from pfslam_ros.io.mesh_file import as_ply
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.props import PROPS
from pfslam_ros.tools.sim.scenarios import Leg, Scenario
from pfslam_ros.tools.sim.scene import Prop, Scene
from pfslam_ros.tools.sim.tabletop import TABLETOP, Hand, table_picture, table_props
from pfslam_ros.tools.sim.vehicle import Vehicle

OBJECT_SCENARIOS = {
    "tabletop": TABLETOP,
    "blank-ground": Scenario((Leg(2), Leg(18, 1.2, 360, -6), Leg(2)), 24.0, (0.0, -3.5), relief=0.0, grain_cells=()),
    "constant-speed": Scenario((Leg(20, 5),), 25.0, relief=0.0, sway=0.005),
}
_LORRY_PLACES = {"blank-ground": [(0.0, 0.0)], "constant-speed": [(25.0, 3.0), (70.0, -4.0)]}
_BLANK = 120


@dataclass(frozen=True)
class ObjectFlight:
    recording: Recording
    truth: Trajectory
    scene: Scene
    vehicle: Vehicle

    def true_mask(self, name: str, stamp_ns: int) -> Array:
        t, recording = np.array([(stamp_ns - self.truth.stamps_ns[0]) * 1e-9]), self.recording
        T_world_imu = Pose(self.vehicle.R_world_imu(t)[0], self.vehicle.position(t)[0])
        return self.scene.mask(name, recording.camera, T_world_imu @ recording.T_imu_cam)

    def mesh_files(self) -> dict[str, bytes]:
        return {f"meshes/{prop.name}.ply": as_ply(prop.mesh) for prop in self.scene.props if prop.name}


def simulate_objects(name: str, seed: int = 0, duration: float | None = None) -> ObjectFlight:
    """On the table, even seeds have both objects; odd ones have the rabbit and the jug in turn."""
    scenario, rng = OBJECT_SCENARIOS[name], np.random.default_rng([seed, 2])
    picture: Array | None
    if name == "tabletop":
        names = [["rabbit", "jug"], ["rabbit"], ["rabbit", "jug"], ["jug"]][seed % 4]
        vehicle: Vehicle = Hand(scenario, rng)
        props, picture, tint = table_props(names, rng), table_picture(rng), rng.uniform([0.6, 0.8, 0.9], [1, 1, 1.1])
    else:
        poses = [Pose(exp(np.array([0, 0, rng.uniform(0, 7)])), np.array([*xy, 0])) for xy in _LORRY_PLACES[name]]
        vehicle, props = Vehicle(scenario, rng), [Prop("lorry", PROPS["lorry"](), pose) for pose in poses]
        picture = np.full((64, 64), _BLANK, np.uint8) if name == "blank-ground" else None
        tint = rng.uniform([0.7, 0.9, 0.8], [1, 1.1, 1.1])
    scene = Scene(props, tint, unit(np.r_[rng.uniform(-0.7, 0.7, 2), 1.0]))
    return ObjectFlight(*simulate(scenario, seed, duration, picture, vehicle, scene.paint), scene, vehicle)
