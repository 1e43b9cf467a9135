"""The flights that the simulator knows."""

from dataclasses import dataclass, field, replace

import numpy as np

from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.samples import ImuNoise
from pfslam_ros.tools.sim.flaws import Flaws
from pfslam_ros.tools.sim.hazards import Hazards
from pfslam_ros.tools.sim.rotors import Rotors


@dataclass(frozen=True)
class Leg:
    """A stretch flown at one speed. The changes between legs are smoothed."""

    seconds: float
    speed: float = 0.0  # m/s over the ground
    turn: float = 0.0  # degrees to the left, over the whole leg
    climb: float = 0.0  # metres, over the whole leg


@dataclass(frozen=True)
class Mover:
    """A textured slab that slides over the ground."""

    start: tuple[float, float]
    velocity: tuple[float, float]
    size: tuple[float, float]


def downward_extrinsics(pitch_degrees: float = 2.0) -> Pose:
    """Return T_imu_cam for a camera under the nose, image top forward, pitched up from the nadir by this angle."""
    R_imu_nadir = np.array([[0.0, -1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
    return Pose(exp(np.radians([0.0, -pitch_degrees, 0.0])) @ R_imu_nadir, np.array([0.1, 0.02, -0.05]))


@dataclass(frozen=True)
class Scenario:
    legs: tuple[Leg, ...]
    start_height: float  # of the IMU above the ground; below a metre the vehicle stands on its legs
    start_place: tuple[float, float] = (0.0, 0.0)
    start_heading: float = 0.0  # degrees from x towards y
    exposure: float = 1.0
    relief: float = 6.0  # metres between the lowest and the highest ground
    camera: Camera = field(
        default_factory=lambda: Camera(640, 480, 380.0, 380.5, 322.0, 237.0, distortion=(-0.1, 0.02))
    )
    T_imu_cam: Pose = field(default_factory=downward_extrinsics)
    camera_rate: float = 15.0
    imu_rate: float = 200.0
    imu_noise: ImuNoise = field(default_factory=ImuNoise)
    turn_on_bias: tuple[float, float] = (0.004, 0.06)  # gyro and accelerometer, standard deviations
    vibration: tuple[float, float] = (0.012, 0.5)  # gyro and accelerometer, amplitudes
    rotors: Rotors | None = None  # a real airframe's vibration, on top of that
    rotors_above: float = -np.inf  # the rotors, and their vibration, stop below this height
    attitude_error: float | None = None  # radians; None for an IMU that gives no orientation
    sway: float = 0.03  # metres for each of the wind's five waves
    movers: tuple[Mover, ...] = ()
    airframe_in_view: bool = False
    readout: float = 0.0  # seconds from the top row to the bottom one
    gimbal: bool = False  # the camera stays level while the IMU banks; its angles are read to a tenth of a degree
    barometer: bool = False
    rangefinder: bool = False
    stabilised: bool = False  # camera and IMU stay level
    wheeled: bool = False  # a robot with odometry and no IMU; the picture is on a wall `start_height` to its left
    metres_per_pixel: float = 0.12  # of the generated ground
    grain_cells: tuple[float, ...] = (0.03, 0.008, 0.002)  # metres; pebbles and blades, finer than any aerial picture
    layout: str = ""  # blank ground with texture only in one of paper 5's layouts
    tells_start: bool = False  # height and velocity at the first image are stored with the flight
    has_orthophoto: bool = False  # an orthophoto of the ground is stored with the flight
    flaws: Flaws = field(default_factory=Flaws)
    hazards: Hazards = field(default_factory=Hazards)

    @property
    def duration(self) -> float:
        return sum(leg.seconds for leg in self.legs)


_PAPER_LOOPS = Scenario(
    (Leg(6.5, 12), *[leg for turn in (270, -270) * 2 for leg in (Leg(9, 12, turn), Leg(8.5, 12))][:-1], Leg(7, 12)),
    start_height=30.0,
    relief=0.0,
    camera_rate=5.0,
    imu_noise=ImuNoise(5e-5, 2e-6, 1e-3, 1e-4),
    turn_on_bias=(2e-4, 0.01),
    vibration=(0.0, 0.0),
    attitude_error=np.radians(0.05),
    stabilised=True,
    grain_cells=(),
    tells_start=True,
)
_PAPER_WALL = Scenario(
    (Leg(19, 0.2),),
    start_height=2.0,
    relief=0.0,
    camera=Camera(320, 240, 368.83, 369.9, 159.67, 121.54),
    T_imu_cam=Pose(np.array([[1.0, 0.0, 0.0], [0.0, 0.0, 1.0], [0.0, -1.0, 0.0]]), np.array([0.0, 0.0, 0.1])),
    camera_rate=2.0,
    imu_rate=20.0,
    sway=0.0,
    stabilised=True,
    wheeled=True,
    metres_per_pixel=0.004,
    grain_cells=(0.03, 0.008),
)
_HAND_HELD = Scenario(
    (),
    start_height=1.2,
    relief=0.0,
    camera=Camera(320, 240, 280.0, 280.0, 160.0, 120.0),
    camera_rate=10.0,
    vibration=(0.0, 0.0),
    sway=0.006,
    stabilised=True,
    metres_per_pixel=0.0025,
    grain_cells=(0.03, 0.008),
)
_LAYOUT_CIRCLE = Scenario(
    (Leg(2), Leg(14, 1.8, 720)), start_height=24.0, relief=0.0, camera_rate=10.0, stabilised=True, metres_per_pixel=0.04
)
LAYOUTS = ("uniform", "random", "one-arc", "two-arcs", "four-arcs")

SCENARIOS = {
    "demo": Scenario((Leg(2), Leg(4, 7), Leg(11, 7, 270, 4), Leg(5, 7), Leg(11, 7, -270, -4), Leg(2, 7)), 20.0),
    # With the same seed, the ground is the demo's.
    "demo-again": Scenario((Leg(2), Leg(8, 6), Leg(8, 6, 90, -8)), 32.0, (45.0, 40.0), -120.0, exposure=0.6),
    "loops": Scenario((Leg(3), *[Leg(5, 12), Leg(13, 12, 360)] * 4, Leg(2, 12)), 30.0, relief=12.0),
    "survey": Scenario(
        (Leg(4), Leg(10, climb=25), Leg(18, 7), Leg(6, 6, 180), Leg(18, 7), Leg(6, 6, -180), Leg(18, 7)), 0.25
    ),
    "gimbal": Scenario(
        (Leg(2), Leg(4, 4), Leg(14, 4, 360), Leg(4, 4)), 12.0, relief=2.0, gimbal=True, readout=0.015, barometer=True
    ),
    "orthophoto": Scenario(
        (Leg(2), Leg(6, 13), Leg(8, 13, 70), Leg(8, 13), Leg(12, 13, -160), Leg(6, 13)),
        70.0,
        (-190.0, -150.0),
        20.0,
        camera_rate=10.0,
        metres_per_pixel=0.25,
        has_orthophoto=True,
    ),
    "hover": Scenario((Leg(20), Leg(20, turn=360), Leg(20)), 10.0),
    "paper-loops": _PAPER_LOOPS,
    "paper-wall": _PAPER_WALL,
    "paper-line": replace(_HAND_HELD, legs=(Leg(2), Leg(6, 1 / 6), Leg(2))),
    "paper-arc": replace(_HAND_HELD, legs=(Leg(2), Leg(6, 0.6 * np.pi / 2 / 6, 90), Leg(2))),
    **{f"paper-{layout}": replace(_LAYOUT_CIRCLE, layout=layout, grain_cells=()) for layout in LAYOUTS},
}
