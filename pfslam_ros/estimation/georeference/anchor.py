"""Where on Earth a keyframe is, and from that, where the vehicle is now. It is all that the filter node needs."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.earth import TangentPlane, on_plane
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, heading_of
from pfslam_ros.estimation.filter.estimate import Estimate

SHOWN_PARTICLES = 24
_NOWHERE = TangentPlane(0.0, 0.0)
LARGEST_SIGMA = 50.0  # metres; a position that is less sure is withdrawn
# Random walks of the scale error and the heading, per root metre, beyond what the filter says of its own drift.
SCALE_WALK, HEADING_WALK = 3e-4, 2e-4


@dataclass(frozen=True)
class PlaceMeasurement:
    """One measurement of a keyframe's place, for the refinement."""

    latitude: float
    longitude: float
    sigma: float
    from_gnss: bool


@dataclass(frozen=True)
class Anchor:
    run_ns: int
    stamp_ns: int
    located: bool  # if not, the place must not be given out
    reason: str
    plane: TangentPlane = _NOWHERE  # which touches at the IMU's place
    factor: complex = 1 + 0j  # turns and scales a step in the filter's frame into one on that plane
    covariance: Array = field(default_factory=lambda: np.zeros((4, 4)))  # as a `Mode`'s
    p_world_imu: Array = field(default_factory=lambda: np.zeros(3))
    drift: Array = field(default_factory=lambda: np.zeros(2))  # the filter's, at the keyframe
    origin_altitude: float = np.nan  # above WGS 84. Only GNSS tells it.
    times_located: int = 0
    gnss: str = ""  # why its fixes are not used
    measurement: PlaceMeasurement | None = None
    particles: Array = field(default_factory=lambda: np.zeros((0, 2)))  # a few, as latitude and longitude, to be shown

    def carried_to(self, p_world: Array, drift: Array) -> tuple[complex, Array]:
        """The place of that point on the plane, and the covariance there."""
        step = complex(on_plane(p_world - self.p_world_imu))
        by_error = np.eye(4)
        by_error[:2, 2:] = [[step.real, -step.imag], [step.imag, step.real]]
        position, heading = np.abs(drift - self.drift)
        walk = heading + max(SCALE_WALK, HEADING_WALK) ** 2 * abs(step)
        added = np.diag(np.repeat([position + walk * abs(step) ** 2 / 3, walk], 2))
        return self.factor * step, by_error @ self.covariance @ by_error.T + added


@dataclass(frozen=True)
class GlobalPosition:
    """Of the vehicle's base."""

    latitude: float
    longitude: float
    altitude: float  # NaN without GNSS
    heading_deg: float  # of its x axis, clockwise from true north
    covariance: Array  # east and north
    velocity_enu: Array
    velocity_sigma: float
    times_located: int
    T_earth_map: Pose | None  # None until the vehicle has been found in a saved map

    @property
    def sigma(self) -> float:
        return worst_sigma(self.covariance)


def worst_sigma(covariance: Array) -> float:
    """Of the place, along its least certain direction."""
    (east, both), (_, north) = covariance[:2, :2].tolist()
    return float(np.sqrt((east + north) / 2 + np.hypot((east - north) / 2, both)))


def global_position(
    anchor: Anchor, estimate: Estimate, drift: Array, T_imu_base: Pose, T_map_world: Pose | None
) -> GlobalPosition | None:
    if not anchor.located:
        return None
    T_world_base = estimate.T_world_imu @ T_imu_base
    place, covariance = anchor.carried_to(T_world_base.p, drift)
    if worst_sigma(covariance) > LARGEST_SIGMA:
        return None
    here = TangentPlane(*map(float, anchor.plane.geodetic(place)))
    factor, v_world = anchor.factor * anchor.plane.turn_to(here), estimate.nav.v_world
    R_enu_world, velocity = exp(np.array([0.0, 0.0, np.angle(factor)])), factor * on_plane(v_world)
    # A transform cannot scale, so it is made exact at the vehicle.
    T_enu_world = Pose(R_enu_world, -R_enu_world @ (T_world_base.p * [1, 1, 0]))
    T_earth_world = here.T_earth_enu(float(np.nan_to_num(anchor.origin_altitude))) @ T_enu_world
    return GlobalPosition(
        here.latitude,
        here.longitude,
        anchor.origin_altitude + T_world_base.p[2],
        (90 - np.degrees(heading_of(R_enu_world @ T_world_base.R))) % 360,
        covariance[:2, :2],
        np.array([velocity.real, velocity.imag, v_world[2]]),
        float(np.sqrt(estimate.velocity_sigma**2 + (v_world @ v_world) * covariance[2:, 2:].trace())),
        anchor.times_located,
        T_map_world and T_earth_world @ T_map_world.inverse(),
    )
