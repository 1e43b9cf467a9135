"""An anchor is a keyframe's position on Earth. The filter node propagates it to each frame by the odometry."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.earth import TangentPlane, on_plane
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp, heading_of
from pfslam_ros.estimation.state.estimate import Estimate

SHOWN_PARTICLES = 24
_NOWHERE = TangentPlane(0.0, 0.0)
LARGEST_SIGMA = 50.0  # metres; a position with a larger sigma is withdrawn
# Random walks of the scale error and the heading, per root metre, added to the drift that the filter reports.
SCALE_WALK, HEADING_WALK = 3e-4, 2e-4


@dataclass(frozen=True)
class PlaceMeasurement:
    """One measurement of a keyframe's position, for smoothing after the flight."""

    latitude: float
    longitude: float
    sigma: float
    from_gnss: bool


@dataclass(frozen=True)
class Anchor:
    run_ns: int
    stamp_ns: int
    located: bool  # if False, the position must not be published
    reason: str
    plane: TangentPlane = _NOWHERE  # tangent at the IMU's position
    factor: complex = 1 + 0j  # rotates and scales a displacement in the filter's frame onto that plane
    covariance: Array = field(default_factory=lambda: np.zeros((4, 4)))  # laid out as in `Mode`
    p_world_imu: Array = field(default_factory=lambda: np.zeros(3))
    drift: Array = field(default_factory=lambda: np.zeros(2))  # the filter's accumulated position and heading variances
    origin_altitude: float = np.nan  # above the WGS 84 ellipsoid; NaN without GNSS
    times_located: int = 0
    gnss: str = ""  # why GNSS fixes are not used, or empty
    measurement: PlaceMeasurement | None = None
    particles: Array = field(default_factory=lambda: np.zeros((0, 2)))  # latitudes and longitudes, for display

    def carried_to(self, p_world: Array, drift: Array) -> tuple[complex, Array]:
        """Return the point's position on the plane, and the anchor's covariance propagated to it.

        A random walk of the factor that reaches variance w over a step d adds w |d|² / 3 to the position's variance.
        """
        step = complex(on_plane(p_world - self.p_world_imu))
        by_error = np.eye(4)
        by_error[:2, 2:] = [[step.real, -step.imag], [step.imag, step.real]]
        position, heading = np.abs(drift - self.drift)
        walk = heading + max(SCALE_WALK, HEADING_WALK) ** 2 * abs(step)
        added = np.diag(np.repeat([position + walk * abs(step) ** 2 / 3, walk], 2))
        return self.factor * step, by_error @ self.covariance @ by_error.T + added


@dataclass(frozen=True)
class GlobalPosition:
    """The position, heading and velocity of the vehicle's base on Earth."""

    latitude: float
    longitude: float
    altitude: float  # NaN without GNSS
    heading_deg: float  # of the base's x axis, clockwise from true north
    covariance: Array  # east and north
    velocity_enu: Array
    velocity_sigma: float
    times_located: int
    T_earth_map: Pose | None  # None until the vehicle has been found in a saved map

    @property
    def sigma(self) -> float:
        return worst_sigma(self.covariance)


def worst_sigma(covariance: Array) -> float:
    """Return the position's standard deviation along the major axis of its error ellipse."""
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
    # A rigid transform cannot hold the scale error, so it is chosen to be exact at the vehicle's position.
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
