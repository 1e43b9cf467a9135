"""The world file's quadcopter in the simulator's dynamics, under the control law of Gazebo's multicopter system."""

import xml.etree.ElementTree as ElementTree
from collections import deque

import numpy as np
from scipy.spatial.transform import Rotation

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import skew
from pfslam_ros.tools.sim.closed_loop import quadcopter
from support import ROOT

WORLD_FILE = ROOT / "worlds/farmland.sdf"
STEP = 0.005


def read_world():
    return ElementTree.parse(WORLD_FILE).find("world")


def numbers(element, path):
    return np.array(element.findtext(path).split(), float)


def number(element, path):
    return float(element.findtext(path))


def pose_of(element):
    values = numbers(element, "pose") if element.find("pose") is not None else np.zeros(6)
    return Pose(Rotation.from_euler("xyz", values[3:]).as_matrix(), values[:3])


def plugins(element, system):
    return element.findall(f".//plugin[@name='gz::sim::systems::{system}']")


def airframe_of(model):
    links = {link.get("name"): link for link in model.findall("link")}
    mass, inertia = 0.0, np.zeros(3)
    for link in links.values():
        part, p = number(link, "inertial/mass"), pose_of(link).p
        mass += part
        inertia += [number(link, f"inertial/inertia/i{a}{a}") for a in "xyz"] + part * (p @ p - p * p)
    motors = sorted(plugins(model, "MulticopterMotorModel"), key=lambda motor: number(motor, "actuator_number"))

    def of_every_motor(name):
        (value,) = {number(motor, name) for motor in motors}
        return value

    body = model.find("link/collision")
    corners = np.array([[1, 1, -1], [1, -1, -1], [-1, 1, -1], [-1, -1, -1]]) * numbers(body, ".//size") / 2
    return quadcopter.Airframe(
        mass=mass,
        inertia=inertia,
        hubs_base=np.array([pose_of(links[motor.findtext("linkName")]).p for motor in motors]),
        feet_base=pose_of(body).apply(corners),
        directions=np.array([{"ccw": 1.0, "cw": -1.0}[motor.findtext("turningDirection")] for motor in motors]),
        thrust_constant=of_every_motor("motorConstant"),
        moment_constant=of_every_motor("momentConstant"),
        top_speed=of_every_motor("maxRotVelocity"),
        rotor_lags=(of_every_motor("timeConstantUp"), of_every_motor("timeConstantDown")),
        rotor_drag=(of_every_motor("rotorDragCoefficient"), 0.0),
        body_drag=0.0,
    )


class Quadcopter:
    """The controller's idea of the rotors and the rotors themselves are read apart, as Gazebo reads them."""

    def __init__(self, world, T_world_base=None):
        model = world.find("model[@name='quadcopter']")
        self.body = quadcopter.Quadcopter(
            airframe_of(model), T_world_base or pose_of(model), lambda xy: np.zeros(len(xy))
        )
        (control,) = plugins(model, "MulticopterVelocityControl")
        self._gains = [numbers(control, f"{name}Gain") for name in ("velocity", "attitude", "angularRate")]
        self._most_acceleration = numbers(control, "maximumLinearAcceleration")
        self._gravity = numbers(world, "gravity")
        self.pose_period = 1 / number(model, ".//odom_publish_frequency")

        def believed_wrench(rotor):
            link = model.findtext(f"joint[@name='{rotor.findtext('jointName')}']/child")
            x, y, _ = pose_of(model.find(f"link[@name='{link}']")).p
            force, moment, direction = (number(rotor, n) for n in ("forceConstant", "momentConstant", "direction"))
            return force * np.array([y, -x, -direction * moment, 1.0])

        rotors = control.findall("rotorConfiguration/rotor")
        self._mixer = np.linalg.inv(np.transpose(list(map(believed_wrench, rotors))))

    @property
    def T_world_base(self):
        return self.body.T_world_base

    def advance(self, command, seconds):
        """`command` has `velocity_base` and `yaw_rate`, or is None before the first one."""
        for _ in range(round(seconds / STEP)):
            self.body.advance(self._wanted_speeds(command) if command else np.zeros(4), STEP)

    def _wanted_speeds(self, command):
        R, mass, (velocity_gain, attitude_gain, rate_gain) = self.T_world_base.R, self.body.airframe.mass, self._gains
        push = velocity_gain * (R @ command.velocity_base - self.body.velocity_world) / mass
        force = np.minimum(np.maximum(push, -self._most_acceleration), self._most_acceleration) - self._gravity
        up = force / np.sqrt(force @ force)
        left = skew(up) @ R[:, 0]
        left /= np.sqrt(left @ left)
        R_wanted_base = np.array([skew(left) @ up, left, up]) @ R
        tilt = (R_wanted_base - R_wanted_base.T)[[2, 0, 1], [1, 2, 0]] / 2
        torque = -attitude_gain * tilt - rate_gain * (
            self.body.angular_velocity_base - R_wanted_base[2] * command.yaw_rate
        )
        return np.sqrt(np.maximum(self._mixer @ [*torque, mass * force @ R[:, 2]], 0))


def fly_with(follower, vehicle, seconds, delay=0.02):
    """Yields the time of each pose that Gazebo would publish. The command for it takes effect `delay` later."""
    on_their_way = deque([None] * round(delay / vehicle.pose_period))
    for t in np.arange(0, seconds, vehicle.pose_period):
        yield t
        on_their_way.append(follower.command(t, vehicle.T_world_base))
        vehicle.advance(on_their_way.popleft(), vehicle.pose_period)
