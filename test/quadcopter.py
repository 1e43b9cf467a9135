"""The world file's quadcopter as one rigid body, with the control and rotor laws of Gazebo's multicopter systems."""

import xml.etree.ElementTree as ElementTree
from collections import deque

import numpy as np
from scipy.spatial.transform import Rotation

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, skew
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


class Quadcopter:
    """The controller's idea of the rotors and the rotors themselves are read apart, as Gazebo reads them."""

    def __init__(self, world):
        model = world.find("model[@name='quadcopter']")
        (self._control,) = plugins(model, "MulticopterVelocityControl")
        self._gains = [numbers(self._control, f"{name}Gain") for name in ("velocity", "attitude", "angularRate")]
        self._most_acceleration = numbers(self._control, "maximumLinearAcceleration")
        self._gravity = numbers(world, "gravity")
        self.pose_period = 1 / number(model, ".//odom_publish_frequency")

        links = {link.get("name"): link for link in model.findall("link")}
        self._mass, self._inertia = 0.0, np.zeros(3)
        for link in links.values():
            mass, p = number(link, "inertial/mass"), pose_of(link).p
            self._mass += mass
            self._inertia += [number(link, f"inertial/inertia/i{a}{a}") for a in "xyz"] + mass * (p @ p - p * p)

        def hub(element):
            return pose_of(links[model.findtext(f"joint[@name='{element.findtext('jointName')}']/child")]).p

        def wrench_per_squared_speed(p, force, moment, direction):
            return force * np.array([p[1], -p[0], -direction * moment, 1.0])

        believed = [
            wrench_per_squared_speed(hub(r), *(number(r, n) for n in ("forceConstant", "momentConstant", "direction")))
            for r in self._control.findall("rotorConfiguration/rotor")
        ]
        self._mixer = np.linalg.inv(np.transpose(believed))
        motors = sorted(plugins(model, "MulticopterMotorModel"), key=lambda motor: number(motor, "actuator_number"))
        self._hubs = np.array([pose_of(links[motor.findtext("linkName")]).p for motor in motors])
        force, moment, self._top_speed, self._drag, up, down = (
            np.array([number(motor, name) for motor in motors])
            for name in (
                *("motorConstant", "momentConstant", "maxRotVelocity"),
                *("rotorDragCoefficient", "timeConstantUp", "timeConstantDown"),
            )
        )
        directions = [{"ccw": 1, "cw": -1}[motor.findtext("turningDirection")] for motor in motors]
        self._wrenches = np.transpose(list(map(wrench_per_squared_speed, self._hubs, force, moment, directions)))
        self._rise, self._fall = 1 - np.exp(-STEP / up), 1 - np.exp(-STEP / down)

        self.T_world_base = pose_of(model)
        feet = model.find("link/collision")
        self._standing_height = numbers(feet, ".//size")[2] / 2 - pose_of(feet).p[2]
        self.velocity, self.rates, self.acceleration = np.zeros((3, 3))
        self.rotor_speeds = np.zeros(4)
        self.wind = np.zeros(3)

    def advance(self, command, seconds):
        """`command` has `velocity_base` and `yaw_rate`, or is None before the first one."""
        for _ in range(round(seconds / STEP)):
            wanted = self._wanted_speeds(command) if command else np.zeros(4)
            change = wanted - self.rotor_speeds
            self.rotor_speeds = self.rotor_speeds + change * np.where(change > 0, self._rise, self._fall)
            self._move()

    def _wanted_speeds(self, command):
        R, (velocity_gain, attitude_gain, rate_gain) = self.T_world_base.R, self._gains
        push = velocity_gain * (R @ command.velocity_base - self.velocity) / self._mass
        force = np.minimum(np.maximum(push, -self._most_acceleration), self._most_acceleration) - self._gravity
        up = force / np.sqrt(force @ force)
        left = skew(up) @ R[:, 0]
        left /= np.sqrt(left @ left)
        R_wanted_base = np.array([skew(left) @ up, left, up]) @ R
        tilt = (R_wanted_base - R_wanted_base.T)[[2, 0, 1], [1, 2, 0]] / 2
        torque = -attitude_gain * tilt - rate_gain * (self.rates - R_wanted_base[2] * command.yaw_rate)
        squares = self._mixer @ [*torque, self._mass * force @ R[:, 2]]
        return np.minimum(np.sqrt(np.maximum(squares, 0)), self._top_speed)

    def _move(self):
        R, p = self.T_world_base.R, self.T_world_base.p
        wrench, drags = self._wrenches @ self.rotor_speeds**2, self._drag * self.rotor_speeds
        sideways_air = (self.wind - self.velocity) @ R * (1, 1, 0)
        force = drags.sum() * sideways_air + (0, 0, wrench[3])
        torque = wrench[:3] + skew(drags @ self._hubs) @ sideways_air - skew(self.rates) @ (self._inertia * self.rates)
        self.acceleration = R @ force / self._mass + self._gravity
        if p[2] <= self._standing_height and self.acceleration[2] <= 0:
            self.velocity, self.rates, self.acceleration = np.zeros((3, 3))
            return
        self.velocity = self.velocity + STEP * self.acceleration
        self.rates = self.rates + STEP * torque / self._inertia
        self.T_world_base = Pose(R @ exp(STEP * self.rates), p + STEP * self.velocity)


def fly_with(follower, vehicle, seconds, delay=0.02):
    """Yields the time of each pose that Gazebo would publish. The command for it takes effect `delay` later."""
    on_their_way = deque([None] * round(delay / vehicle.pose_period))
    for t in np.arange(0, seconds, vehicle.pose_period):
        yield t
        on_their_way.append(follower.command(t, vehicle.T_world_base))
        vehicle.advance(on_their_way.popleft(), vehicle.pose_period)
