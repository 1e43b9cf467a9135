"""Tells the ground from a surface that moves over it: water, a deck, a lorry or the vehicle's own shadow.

No gate on single tracks can, because a slow surface is within each track's noise. So each track gets an apparent
velocity over the ground, and a mixture is fitted to them all. docs/filter.md has the model.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from pfslam_ros.core.arrays import Array, Floats1, Floats2
from pfslam_ros.core.compiled import inlined, kernel
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.tables import among, pair_ids, quantile

# The slip is how far the track has moved over level ground, and the parallax how far the camera has, as seen from it.
_TRACK = np.dtype([("id", "u4"), ("odds", "f8"), ("seconds", "f8"), ("slip", "f8", 2), ("parallax", "f8", 2)])
_Tracks = Annotated[Array, _TRACK, 1, "dense"]

_MEMORY = 0.5  # seconds, of a track's sums
_LEAST_DOWNWARD = 0.35  # the sine of a ray's depression
_FEWEST_TRACKS = 8
_SWAY = 0.08  # m/s, of plants
_RELIEF, _NEAREST, _FARTHEST = 0.1, 4.0, 0.3  # a point's inverse depth over the ground's: its sigma, and its limits
_RELIEF_COST, _OUTLIER_COST = 3.0, 12.0  # in squared sigmas
_SUREST, _NEIGHBOURHOOD = 3.0, 0.15  # log odds; radians
_VELOCITY_MEMORY = 50.0  # the surface's last velocity counts as so many tracks
_ESTABLISHED, _FORGOTTEN = 0.6, 1.0  # seconds for which a surface has been seen beside the ground; unseen
_LOW = 3.0  # metres; below it the vehicle's shadow is often seen first, so no surface counts as established
_FILLED = 2.5  # seconds
_RIGID_LOSS = 0.2  # the share of its tracks that a rigid surface loses in a second, away from the image's rim


@dataclass(frozen=True)
class Flight:
    """The camera's predicted motion from one image to the next."""

    T_world_before: Pose
    T_world_now: Pose
    seconds: float
    turn_variance: float  # rad², of the errors that the tracks share
    velocity_sigma: float  # while the scale is unknown, a slower surface is not told from the ground


class Surfaces:
    def __init__(self) -> None:
        self._tracks = np.zeros(0, _TRACK)
        self._velocity = np.zeros(2)  # of the moving surface, horizontal in the world frame; zero if there is none
        self._height = self._beside_for = self._unseen_for = self._filled_for = self._loss = 0.0

    @property
    def are_swapped(self) -> bool:
        """Whether the moving surface fills the image and keeps its texture, as the land does to one who left a deck."""
        return self._filled_for > _FILLED and self._loss < _RIGID_LOSS * _FILLED

    def moving(self, before: Array, now: Array, flight: Flight, scene: tuple[Array, Array]) -> Array:
        """Return which points of `now` move. `scene` has the rays and inverse distances of the landmarks before."""
        T_before, T_now, seconds, (rays, inverse_distances) = (
            flight.T_world_before,
            flight.T_world_now,
            flight.seconds,
            scene,
        )
        downward = np.maximum(-rays @ T_before.R[2], _LEAST_DOWNWARD)
        if len(rays) >= _FEWEST_TRACKS and (nearness := quantile(inverse_distances / downward)) > 0:
            self._height = 1 / nearness
        flown, height = T_now.p - T_before.p, self._height
        self._height = max(height + flown[2], height / 4)
        points = now.compress(now["ray"] @ T_now.R[2] < -_LEAST_DOWNWARD)
        if not height or len(points) < _FEWEST_TRACKS:
            return among(now["id"], self._tracks["id"][self._tracks["odds"] > 0])
        tracks, rays = np.zeros(len(points), _TRACK), points["ray"] @ T_now.R.T
        known, again = pair_ids(self._tracks, points)
        tracks[again], tracks["id"] = self._tracks[known], points["id"]
        last, paired = pair_ids(before, points)
        start, end = (ray[:, :2] / -ray[:, 2:] for ray in (before["ray"][last] @ T_before.R.T, rays[paired]))
        steps = seconds, end * self._height - start * height + flown[:2], flown[:2] + flown[2] * end
        for name, step in zip(("seconds", "slip", "parallax"), steps, strict=True):
            tracks[name] *= np.exp(-seconds / _MEMORY)
            tracks[name][paired] += step
        tracks["seconds"] += 1e-6
        angles = 4 / (points["whitening"] ** 2).sum(axis=(1, 2)) + 2 * flight.turn_variance
        variances = angles * (height / rays[:, 2] ** 2 / tracks["seconds"]) ** 2 + _SWAY**2
        established, self._tracks = self._beside_for > _ESTABLISHED, tracks
        velocity = _fit(tracks, variances, rays, self._velocity, 3 * flight.velocity_sigma, established)
        self._note(velocity, before, now, seconds)
        return among(now["id"], tracks["id"][tracks["odds"] > 0])

    def _note(self, velocity: Array, before: Array, now: Array, seconds: float) -> None:
        moving, still = np.count_nonzero(self._tracks["odds"] > 0), np.count_nonzero(self._tracks["odds"] < 0)
        same = np.linalg.norm(velocity - self._velocity) < np.linalg.norm(self._velocity) / 2
        self._beside_for += seconds * (min(moving, still) >= _FEWEST_TRACKS)
        self._beside_for *= same and self._height > _LOW
        self._unseen_for = 0.0 if 2 * moving >= _FEWEST_TRACKS else self._unseen_for + seconds
        self._velocity = velocity * (self._unseen_for < _FORGOTTEN)
        if 4 * still > moving or self._beside_for < _ESTABLISHED or not len(before):
            self._filled_for = self._loss = 0.0
            return
        offsets = np.abs(before["ray"][:, :2])
        inner = (offsets < 0.6 * offsets.max(axis=0)).all(axis=1)
        lost = np.count_nonzero(inner & ~among(before["id"], now["id"])) / (np.count_nonzero(inner) or 1)
        self._loss = lost + self._loss * (np.exp(-seconds / _FILLED) if self._filled_for > _FILLED else 1.0)
        self._filled_for += seconds


@inlined
def _cost(x: float, y: float, parallax: Array, variance: float) -> float:
    """Return the squared distance of a velocity from zero. Relief adds one along the parallax."""
    length = np.sqrt(parallax[0] ** 2 + parallax[1] ** 2) + 1e-9
    along = -(x * parallax[0] + y * parallax[1]) / length
    beyond = max(along - (_NEAREST - 1) * length, (_FARTHEST - 1) * length - along, 0.0)
    by_relief = min(along**2 / (variance + (_RELIEF * length) ** 2), _RELIEF_COST + beyond**2 / variance)
    return min((x * x + y * y - along**2) / variance + by_relief, _OUTLIER_COST)


@inlined
def _costs(velocities: Array, parallax: Array, variances: Array, x: float, y: float) -> Array:
    costs = np.empty(len(velocities))
    for n in range(len(costs)):
        costs[n] = _cost(velocities[n, 0] - x, velocities[n, 1] - y, parallax[n], variances[n])
    return costs


@inlined
def _mode(velocities: Array, parallax: Array, variances: Array, ceilings: Array) -> tuple[float, float, float]:
    """Return the velocity that brings the costs furthest below their ceilings, and how far in all."""
    best_x = best_y = most = 0.0
    for k in range(len(velocities)):
        if ceilings[k] > _OUTLIER_COST / 2:
            costs, gain = _costs(velocities, parallax, variances, velocities[k, 0], velocities[k, 1]), 0.0
            x = y = weights = 1e-30
            for n in range(len(costs)):
                saved = max(ceilings[n] - costs[n] - _RELIEF_COST, 0.0)
                weight = saved / variances[n]
                gain, x, y, weights = (
                    gain + saved,
                    x + weight * velocities[n, 0],
                    y + weight * velocities[n, 1],
                    weights + weight,
                )
            if gain > most:
                best_x, best_y, most = x / weights, y / weights, gain
    return best_x, best_y, most


@kernel
def _fit(
    tracks: _Tracks, variances: Floats1, rays: Floats2, surface: Floats1, least: float, established: bool
) -> Array:
    """Update each track's log odds of moving, and return the moving surface's velocity."""
    count, u, v = len(tracks), surface[0], surface[1]
    velocities, parallax, labelled = np.empty((count, 2)), np.empty((count, 2)), np.empty((count, 2))
    prior, ceilings = np.full(count, -_SUREST), np.empty(count)
    for n in range(count):
        total = weights = 1e-9
        for k in range(count if u or v else 0):
            apart = (rays[n, 0] - rays[k, 0]) ** 2 + (rays[n, 1] - rays[k, 1]) ** 2
            weight = 1 / (apart + _NEIGHBOURHOOD**2) ** 2
            total, weights = total + weight * tracks[k].odds, weights + weight * abs(tracks[k].odds)
            prior[n] = (tracks[n].odds + _SUREST * total / weights) / 2
        for k in range(2):
            velocities[n, k], parallax[n, k] = (
                tracks[n].slip[k] / tracks[n].seconds,
                tracks[n].parallax[k] / tracks[n].seconds,
            )
            labelled[n, k] = velocities[n, k] - surface[k] * (prior[n] > 0)
        ceilings[n] = _OUTLIER_COST
    # The error of the predicted velocity moves all tracks alike.
    x, y, _ = _mode(labelled, parallax, variances, ceilings)
    still, moving = _costs(velocities, parallax, variances, x, y), _costs(velocities, parallax, variances, x + u, y + v)
    members = standing = sum_u = sum_v = 0.0
    for n in range(count):
        ceilings[n] = min(still[n], moving[n])
        standing += still[n] < moving[n] - _RELIEF_COST
        if prior[n] > 0 and moving[n] < still[n] - _RELIEF_COST:
            members, sum_u, sum_v = members + 1, sum_u + labelled[n, 0] - x, sum_v + labelled[n, 1] - y
    new_x, new_y, gain = _mode(velocities, parallax, variances, ceilings)
    speed = np.hypot(new_x - x, new_y - y)
    # A third surface that appears while the ground is out of sight is no reason to take the second for the ground.
    third = established and standing < _FEWEST_TRACKS and speed > np.hypot(u, v) / 2
    if gain > max(_FEWEST_TRACKS, members) * _OUTLIER_COST / 2 and speed > least and not third:
        u, v, moving = new_x - x, new_y - y, _costs(velocities, parallax, variances, new_x, new_y)
        prior[:], established = -_RELIEF_COST / 2, False
    elif standing >= _FEWEST_TRACKS:
        u, v = u + sum_u / (members + _VELOCITY_MEMORY), v + sum_v / (members + _VELOCITY_MEMORY)
    # Until the surface is established, the ground is the only one in view, or the clearly stiller one by the IMU.
    off_still = off_moving = distinct = 0.0
    for n in range(count):
        off_still += _cost(x, y, parallax[n], (u * u + v * v) / 9 + _SWAY**2)
        off_moving += _cost(x + u, y + v, parallax[n], (u * u + v * v) / 9 + _SWAY**2)
        distinct += _cost(u, v, parallax[n], 2 * _SWAY**2) / count
    alone = standing < _FEWEST_TRACKS and members > count / 2 and np.hypot(u - surface[0], v - surface[1]) < _SWAY
    sign = -1.0 if (alone or off_moving < off_still / 2) and not established else 1.0
    for n in range(count):
        odds = sign * (prior[n] + (still[n] - moving[n]) / 2) if distinct > _RELIEF_COST else -_SUREST
        tracks[n].odds = min(max(odds, -_SUREST), _SUREST)
    return sign * (distinct > _RELIEF_COST) * np.array([u, v])
