"""The interface that each kind of particle implements for the particle loop."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.state.estimate import Estimate


@dataclass(frozen=True)
class Evidence:
    """The result of one update for each particle. Splitting may have increased their number."""

    parents: Array  # the earlier particle from which each one comes
    log_likelihoods: Array
    strata: Array  # a larger number for a particle that matched more landmarks
    matches: Array  # how many each particle accepted
    offered: int  # the landmarks whose tracks were in the frame
    loop_matches: Array  # each particle's matches with landmarks that it had not seen for five seconds
    at_rest: bool = False
    refused_ids: Array = field(
        default_factory=lambda: np.zeros(0, np.uint32)
    )  # tracks that all particles have given up
    track_noise: float = 1.0  # a typical track's sigma, divided by the one that the tracker reported
    dropped_sensors: frozenset[str] = frozenset()  # "height" or "range", if it keeps failing its gate


class Particles(Protocol):
    resample_below: float  # the share of the particle count under which the effective sample size must not fall
    models_camera: bool  # whether the state holds the time offset and follows a gimbal

    @property
    def T_world_best(self) -> Pose | None:
        """The best particle's pose of the IMU, for a kind that reports it beside the estimate."""

    @property
    def scale_known(self) -> bool:
        """Whether the motion so far has settled the distance to the scene."""

    @property
    def scale_sigma(self) -> float:
        """The scale's relative standard deviation."""

    def propose(self, motion: Motion) -> None:
        """Move every particle to the end of the motion."""

    def __len__(self) -> int: ...

    def pose(self, particle: int) -> Estimate:
        """That particle's own estimate."""

    def estimate(self, weights: Array) -> Estimate:
        """The estimate of all particles together."""

    def scene(self, particle: int) -> tuple[Array, Array]:
        """Rays and inverse distances of the landmarks, from that particle's camera."""

    def update(self, points: Array, outliers: Array, weights: Array) -> Evidence:
        """Gate and use the frame's points (FEATURE rows), apart from those marked as outliers."""

    def move_origin(self) -> None:
        """Put the origin at the present position, unless the start was given."""

    def draws(self) -> int:
        """How many draws a resampling makes."""

    def resample(self, copies: Array) -> Array:
        """Give each particle that many copies, and return the new weights."""

    def consolidate(self, weights: Array) -> Array:
        """Join or drop particles that add nothing, and return the new weights."""

    def manage_landmarks(self, candidates: Array, best: int) -> Array:
        """Remove spent landmarks and adopt some of the candidates. Return the removed ones as MAP_POINT rows."""

    def landmarks(self, particle: int) -> Array:
        """That particle's present landmarks as MAP_POINT rows."""
