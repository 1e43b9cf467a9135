"""The zero-velocity update (ZUPT), and the tests that allow it."""

from collections import deque

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.features.flow import flow_and_flutter
from pfslam_ros.estimation.filter.joint.particle import JointParticle
from pfslam_ros.estimation.state.navigation import VELOCITY

_STILL_IMAGE = 0.001  # radians
_WATCH_NS = 350_000_000
_FLUTTER = 1.5  # the points stand still if a smooth flow explains so little of their motion
_GATE = 16.27  # chi-square with three degrees of freedom, 99.9%
_VELOCITY_SIGMA = 0.01  # m/s
_TOUCHDOWN_SIGMA = 0.1  # m/s; the last metre of a landing, in shadow and blown grass, leaves errors that are not known
_UNSEEN_RATE = 0.002  # rad/s; a drift or a turn that is too slow to show in the image


class ZeroVelocityUpdate:
    """Requires a quiet IMU, a still image and a chi-square gate, since an IMU cannot tell rest from constant velocity.

    A landed camera often sees nothing, so no image is required if the vehicle was last seen near the ground. The
    covariance then grows until any slow drift would pass the gate, so one rejection holds until the IMU reads motion.
    """

    def __init__(self, landed_height: float) -> None:
        self.at_rest = self.images_flutter = self._refused = False
        self._frames: deque[tuple[int, Array]] = deque()
        self._landed_height = landed_height

    def decide(self, leader: JointParticle, stamp_ns: int, points: Array, scale_known: bool) -> None:
        """Set `at_rest`, and `images_flutter` if the images must be ignored: grass sways, and a blur is all noise."""
        self._frames.append((stamp_ns, points))
        while len(self._frames) > 2 and stamp_ns - self._frames[1][0] >= _WATCH_NS:
            self._frames.popleft()
        imu_still = bool(leader.state.nav.metadata.imu_still)
        if not imu_still or stamp_ns - self._frames[0][0] < _WATCH_NS:
            self.at_rest, self.images_flutter, self._refused = False, imu_still and not scale_known, False
            return
        moved, scatter = flow_and_flutter(self._frames[0][1], points)
        near, seen_still = leader.scene_distance < self._landed_height, moved < max(_STILL_IMAGE, _FLUTTER * scatter)
        if seen_still or (moved < np.inf and not (near and scale_known)):
            self._refused = not (seen_still and self._passes_gate(leader, _TOUCHDOWN_SIGMA))
        else:
            self._refused = self._refused or not ((near or self.at_rest) and self._passes_gate(leader, 0.0))
        self.at_rest = not self._refused
        self.images_flutter = self.at_rest and moved > _STILL_IMAGE

    @staticmethod
    def measurement(particle: JointParticle) -> tuple[Array, Array]:
        """The whitened Jacobian and innovation that say that the vehicle neither moves nor turns."""
        nav, drift = particle.state.nav, max(_VELOCITY_SIGMA, _UNSEEN_RATE * particle.scene_distance)
        sigmas = np.concatenate([np.full(3, drift), _UNSEEN_RATE + nav.metadata.tremor[1]])
        H = np.eye(6, particle.state.size, VELOCITY.start) / sigmas[:, None]
        return H, np.concatenate([-nav.v_world, nav.gyro - nav.bias[:3]]) / sigmas

    def _passes_gate(self, particle: JointParticle, further_sigma: float) -> bool:
        H, innovations = (part[:3] for part in self.measurement(particle))
        noise = (1 + (further_sigma * H[0, VELOCITY.start]) ** 2) * np.eye(3)
        return bool(innovations @ np.linalg.solve(H @ particle.covariance @ H.T + noise, innovations) < _GATE)
