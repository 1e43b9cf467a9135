"""A simulated flight: its readings in the order of their arrival, and its ground truth."""

import heapq
from collections.abc import Callable, Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import ImuSample, MotionSample, Sample, WheelSample
from pfslam_ros.io.recordings.recording import Arrival, Channel, Recording
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.sim.aids import aid_samples
from pfslam_ros.tools.sim.flaws import MovingGround
from pfslam_ros.tools.sim.ground import Ground, generate_picture, layout_picture
from pfslam_ros.tools.sim.hazards import Light, Ripples
from pfslam_ros.tools.sim.orthophoto import ORTHOPHOTO_FILE, changed_orthophoto
from pfslam_ros.tools.sim.renderer import Renderer
from pfslam_ros.tools.sim.scenarios import Scenario
from pfslam_ros.tools.sim.vehicle import Vehicle

_EPOCH_NS = 1_750_000_000 * 10**9
_FIRST_IMAGE = 0.0123  # seconds; the camera is not triggered by the IMU
_IMAGE_LATENCY_NS = 25_000_000


def simulate(
    scenario: Scenario,
    seed: int = 0,
    duration: float | None = None,
    photo: Array | None = None,
    vehicle: Vehicle | None = None,
    paint: Callable[[Array, Camera, Pose, np.random.Generator], Array] | None = None,
    period: float | None = None,
) -> tuple[Recording, Trajectory]:
    """Return a recording, rendered as it is read, and its ground truth. `paint` draws objects on the ground.

    If the vehicle's path repeats with a `period`, the first period's images are reused.
    """
    rng = np.random.default_rng(seed)
    vehicle = vehicle or Vehicle(scenario, rng)
    if scenario.layout:
        picture = layout_picture(scenario.layout, scenario.metres_per_pixel, rng)
    else:
        picture = generate_picture(rng) if photo is None else photo
    ground = Ground(picture, scenario.metres_per_pixel, scenario.relief, rng, scenario.grain_cells)
    duration = min(duration or scenario.duration, scenario.duration)
    imu_times = np.arange(0, duration, 1 / scenario.imu_rate)
    image_times = np.arange(_FIRST_IMAGE, imu_times[-1], 1 / scenario.camera_rate)
    flaws, flaw_rng = scenario.flaws, np.random.default_rng([seed, 3])
    camera = flaws.stated_camera(scenario.camera, flaw_rng)
    T_imu_cam = flaws.stated_extrinsics(scenario.T_imu_cam, flaw_rng)
    samples = _motion_samples(scenario, vehicle, imu_times, rng, flaw_rng, np.random.default_rng([seed, 5]))
    image_times = image_times[flaw_rng.random(len(image_times)) >= flaws.dropped]
    image_stamps = _stamps(image_times + flaw_rng.normal(flaws.image_delay, flaws.image_jitter, len(image_times)))
    readout = scenario.readout or flaws.readout
    T_ground_world = _wall_as_ground(scenario.start_height) if scenario.wheeled else Pose.identity()

    aids = aid_samples(scenario, vehicle, ground, imu_times, _stamps(imu_times), np.random.default_rng([seed, 2]))

    def images() -> Iterator[Arrival]:
        noise = np.random.default_rng([seed, 1])
        moving = MovingGround(flaws, np.random.default_rng([seed, 4])) if flaws.plants or flaws.downwash else None
        river = scenario.hazards.river
        renderer = Renderer(
            scenario.camera,
            ground,
            noise,
            scenario.movers,
            scenario.airframe_in_view,
            moving=moving,
            ripples=Ripples(river, np.random.default_rng([seed, 6])) if river else None,
            light=Light(scenario.hazards, duration, np.random.default_rng([seed, 7])),
        )
        rendered = image_times[: round(period * scenario.camera_rate) if period else None]
        middles, ends = (vehicle.camera_poses(rendered + delay) for delay in (0.0, readout / 2))

        def jpegs() -> Iterator[Array]:
            for t, middle, end in zip(rendered, middles, ends, strict=True):
                exposure = scenario.exposure * (1 + 0.1 * float(np.sin(0.4 * t)))
                image = renderer.render(T_ground_world @ middle, exposure, t, end if readout else None)
                if paint:
                    image = paint(image, scenario.camera, middle, noise)
                yield cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 90])[1].ravel()

        for stamp_ns, jpeg in zip(image_stamps.tolist(), cycle(jpegs()) if period else jpegs(), strict=False):
            yield stamp_ns + _IMAGE_LATENCY_NS, EncodedImage(stamp_ns, jpeg)

    def stream() -> Iterator[Arrival]:
        readings: list[Sample] = sorted([*samples, *aids], key=lambda sample: sample.stamp_ns)
        return heapq.merge(((sample.stamp_ns, sample) for sample in readings), images(), key=lambda arrival: arrival[0])

    recording = Recording(
        path=Path("simulation"),
        images=Channel("/camera/image_raw/compressed", "camera_optical_frame", len(image_times)),
        imu=Channel("/odom" if scenario.wheeled else "/imu/data", "base_link", len(samples)),
        compressed=True,
        camera=camera,
        T_imu_cam=T_imu_cam,
        imu_noise=scenario.imu_noise,
        stream=stream,
        wheels=scenario.wheeled,
        found={"gimbal": "/tf"} if scenario.gimbal else {},
    )
    quaternions = Rotation.from_matrix(vehicle.R_world_imu(imu_times)).as_quat()
    return recording, Trajectory(_stamps(imu_times), vehicle.position(imu_times), quaternions)


def stored_start(scenario: Scenario, seed: int) -> dict[str, Any]:
    """Return the settings that give the state at the first image, if the scenario has `tells_start`."""
    if not scenario.tells_start:
        return {}
    vehicle, t = Vehicle(scenario, np.random.default_rng(seed)), np.array([_FIRST_IMAGE])
    velocity = vehicle.position(t, 1)[0] @ vehicle.R_world_imu(t)[0]
    return {"start_height": float(vehicle.position(t)[0, 2]), "start_velocity": velocity.tolist()}


def stored_files(scenario: Scenario, seed: int, photo: Array | None = None) -> dict[str, bytes]:
    """The orthophoto, for a scenario that has one."""
    if not scenario.has_orthophoto:
        return {}
    rng = np.random.default_rng(seed)
    Vehicle(scenario, rng)  # advance the random generator as `simulate` does
    picture = generate_picture(rng) if photo is None else photo
    return {ORTHOPHOTO_FILE: changed_orthophoto(picture, scenario.metres_per_pixel, seed)}


def _motion_samples(
    scenario: Scenario,
    vehicle: Vehicle,
    t: Array,
    rng: np.random.Generator,
    flaw_rng: np.random.Generator,
    rotor_rng: np.random.Generator,
) -> list[MotionSample]:
    flaws = scenario.flaws
    stamps_ns = _stamps(t + flaw_rng.normal(0, flaws.imu_jitter, len(t))).tolist()
    if scenario.wheeled:
        readings = vehicle.wheel_readings(t, rng).tolist()
        return [WheelSample(ns, speed, turn_rate) for ns, (turn_rate, speed) in zip(stamps_ns, readings, strict=True)]
    rows, error = vehicle.readings(t, rng), scenario.attitude_error
    if scenario.rotors:
        rows += scenario.rotors.vibration(t, rotor_rng) * vehicle.rotors_turn(t)
    rows = flaws.imu_readings(t, rows, vehicle.R_world_imu(t)[:, 2], flaw_rng)
    orientations = [None] * len(t) if error is None else list(vehicle.orientations(t, error, rng))
    passed = list(zip(stamps_ns, rows, orientations, strict=True))[:: flaws.imu_every]
    return [ImuSample(ns, row[:3], row[3:], q) for ns, row, q in passed]


def _wall_as_ground(distance: float) -> Pose:
    """Return T_ground_world, which puts the wall on the robot's left below it, as the renderer draws only ground."""
    return Pose(np.array([[1.0, 0.0, 0.0], [0.0, 0.0, 1.0], [0.0, -1.0, 0.0]]), np.array([-2.0, -distance, distance]))


def _stamps(seconds: Array) -> Array:
    return _EPOCH_NS + np.rint(seconds * 1e9).astype(np.int64)
