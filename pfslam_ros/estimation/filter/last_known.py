"""Keeping the frame across a new start."""

from dataclasses import replace

import numpy as np

from pfslam_ros.estimation.filter.estimate import Estimate
from pfslam_ros.estimation.filter.navigation import POSITION, YAW
from pfslam_ros.estimation.inertial.integrator import Motion

_DEAD_RECKONING_SECONDS = 3.0
_LARGEST_SIGMA = 1000.0  # metres


class LastKnownPose:
    """The last pose given, carried on by the IMU, so that a new start stays in the same frame."""

    def __init__(self, given: Estimate) -> None:
        self._given = self._carried = given
        self._unmeasured_seconds = 0.0

    def follow(self, motion: Motion) -> None:
        before = self._carried
        self._unmeasured_seconds += (motion[0].start_ns - before.stamp_ns) * 1e-9
        self._carried = before.predicted(motion)
        if self._seconds > _DEAD_RECKONING_SECONDS:  # from here on the gyro is of use, the accelerometer is not
            self._carried = replace(self._carried, nav=replace(self._carried.nav, p_world_imu=before.nav.p_world_imu))

    @property
    def estimate(self) -> Estimate:
        """Its uncertainty covers wherever the vehicle may have gone, since the last pose may already have been off."""
        reach = (float(np.linalg.norm(self._given.nav.v_world)) + 2.0) * self._seconds
        covariance = self._carried.covariance.copy()
        # A hypothesis that had run away must not make every later start's covariance too large to compute with.
        given = min(self._given.position_sigma, _LARGEST_SIGMA)
        covariance[POSITION, POSITION] = (given**2 + reach**2) * np.eye(3)
        covariance[YAW, YAW] = min(covariance[YAW, YAW], np.pi**2)
        covariance[YAW, YAW] += min(self._unmeasured_seconds, 2.0) ** 2
        return replace(self._carried, covariance=covariance)

    @property
    def _seconds(self) -> float:
        return (self._carried.stamp_ns - self._given.stamp_ns) * 1e-9
