"""Dead reckoning, which preserves the world frame across a restart of the filter."""

from collections import deque
from dataclasses import replace

import numpy as np

from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import POSITION, VELOCITY, YAW

# A diverging filter corrupts its biases before it fails a health check, so dead reckoning starts from a pose this old.
_TRUSTED_AFTER_NS = 2_000_000_000
# The velocity's extra sigma at that pose: a fraction of the speed, plus a constant in m/s.
_SPEED_SHARE, _SPEED_SIGMA = 0.15, 0.3
_USEFUL_VELOCITY_SIGMA = 8.0  # m/s; above it, holding the position is better than integrating the accelerometer
_CRUISE_SPEED = 8.0  # m/s; the rate at which the sigma of a held position grows
_LARGEST_SIGMA = 1000.0  # metres; more would make a later start's covariance too large to compute with


class DeadReckoning:
    """Propagates a published pose with the IMU alone."""

    def __init__(self, given: Estimate) -> None:
        self._given: deque[tuple[Estimate, list[Motion]]] = deque([(given, [])])  # each with the motion after it
        self._carried: Estimate | None = None
        self._stayed_seconds = 0.0

    def add_pose(self, given: Estimate) -> None:
        if self._carried:
            self._given.clear()
        self._given.append((given, []))
        self._carried, self._stayed_seconds = None, 0.0
        while len(self._given) > 1 and self._given[1][0].stamp_ns <= given.stamp_ns - _TRUSTED_AFTER_NS:
            self._given.popleft()

    def add_motion(self, motion: Motion) -> None:
        if self._carried:
            self._carry(self._carried, motion)
        else:
            self._given[-1][1].append(motion)

    @property
    def estimate(self) -> Estimate:
        """The propagated estimate, valid for position and heading only. Its covariance covers any plausible travel."""
        carried = self._carried or self._catch_up()
        covariance = carried.covariance.copy()
        reach = max(_CRUISE_SPEED, float(np.linalg.norm(self._given[0][0].nav.v_world))) * self._stayed_seconds
        widest = float(np.sqrt(np.abs(np.linalg.eigvalsh(covariance[POSITION, POSITION])).max()))
        covariance[POSITION, POSITION] = min(widest + reach, _LARGEST_SIGMA) ** 2 * np.eye(3)
        covariance[YAW, YAW] = min(covariance[YAW, YAW], np.pi**2)
        return replace(carried, covariance=covariance)

    def peek(self) -> Estimate:
        """Return the newest published pose if it is current, which avoids the propagation, or else `estimate`."""
        given, motions = self._given[-1]
        return self.estimate if self._carried or motions else given

    def _catch_up(self) -> Estimate:
        """Propagate the oldest trusted pose to the present. That is put off until a restart needs it."""
        oldest = self._given[0][0]
        covariance = oldest.covariance.copy()
        sigma = _SPEED_SHARE * float(np.linalg.norm(oldest.nav.v_world)) + _SPEED_SIGMA
        covariance[VELOCITY, VELOCITY] += sigma**2 * np.eye(3)
        carried = self._carried = replace(oldest, covariance=covariance)
        for _, motions in self._given:
            for motion in motions:
                carried = self._carry(carried, motion)
        return carried

    def _carry(self, before: Estimate, motion: Motion) -> Estimate:
        after = before.predicted(motion)
        if self._stayed_seconds or before.velocity_sigma > _USEFUL_VELOCITY_SIGMA:  # hold the position only
            self._stayed_seconds += sum(piece.seconds for piece in motion)
            after.covariance[POSITION, POSITION] = before.covariance[POSITION, POSITION]
            after = replace(after, nav=replace(after.nav, p_world_imu=before.nav.p_world_imu))
        self._carried = after
        return after
