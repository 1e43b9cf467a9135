"""Whether the estimate deserves trust."""

from enum import Enum

import numpy as np

from pfslam_ros.estimation.filter.loop import Step
from pfslam_ros.estimation.filter.navigation import BIAS

_FEWEST_MATCHES = 6
# Poses are given once the scale is known, or earlier below this speed (m/s), where a wrong scale does little harm.
_SLOW = 0.7
_HOVERING = 0.03  # the same for high flight, as the image's motion in rad/s
# In motion, a scale that is known but worse than this gets this many seconds to improve.
_GOOD_SCALE, _SCALE_PATIENCE = 0.04, 1.5
_PROBATION = 1.0  # seconds for which that must hold after a failure
# No working IMU has such biases (rad/s, m/s²): the filter is explaining something else away.
_LARGEST_BIAS = np.repeat([0.3, 1.0], 3)
_LOST_VELOCITY_SIGMA = 3.0
_RUNAWAY_SPEED = 200.0  # m/s; a scale that runs away passes every other test, since all grows with it
_LONGEST_COAST, _LONGEST_BLINDNESS = 5.0, 30.0  # seconds
# Lost when the filter has refused this share of its landmarks' tracks, averaged over about a second.
_LOST_BELOW_AGREEMENT = 0.5
_AGREEMENT_SECONDS = 1.0


class Health(str, Enum):
    STARTING = "starting"
    TRACKING = "tracking"
    COASTING = "coasting"  # on the IMU alone
    LOST = "lost"

    @property
    def has_pose(self) -> bool:
        return self in (Health.TRACKING, Health.COASTING)


class HealthMonitor:
    """Follows one run of the particle loop, from its start until it is lost."""

    def __init__(self, on_probation: bool = False) -> None:
        self.started = self.beyond_repair = False
        self._probation = _PROBATION if on_probation else 0.0
        self._agreement = 1.0
        self._coasted = self._slow_for = self._known_for = self._doubt = 0.0

    def judge(self, step: Step, seconds: float) -> Health:
        matched, estimate = step.matches, step.estimate
        if step.offered >= _FEWEST_MATCHES:
            self._agreement += min(1.0, seconds / _AGREEMENT_SECONDS) * (matched / step.offered - self._agreement)
        sees = matched >= max(_FEWEST_MATCHES, step.offered / 2) or (step.at_rest and self.started)
        self._coasted = 0.0 if sees else self._coasted + seconds
        speed = float(np.linalg.norm(estimate.nav.v_world)) + estimate.velocity_sigma
        largest_bias = _LARGEST_BIAS + np.sqrt(np.abs(estimate.covariance.diagonal()[BIAS]))
        plausible = speed < _RUNAWAY_SPEED and (np.abs(estimate.nav.bias) < largest_bias).all()
        # A filter that is only blind stays right for longer than its pose is of use, so it goes on without giving one.
        longest_blindness = _LONGEST_BLINDNESS if self.started and step.scale_known else _LONGEST_COAST
        self.beyond_repair = (
            self._agreement < _LOST_BELOW_AGREEMENT or self._coasted > longest_blindness or not plausible
        )
        if self.started and not sees and estimate.velocity_sigma > _LOST_VELOCITY_SIGMA:
            self.beyond_repair = True
        self._doubt = _PROBATION if self._coasted > _LONGEST_COAST else max(0.0, self._doubt - seconds * sees)
        if self.beyond_repair or self._doubt:
            return Health.LOST
        if not self.started:
            slow = sees and speed < max(_SLOW, _HOVERING * step.scene_distance)
            self._slow_for = self._slow_for + seconds if slow else 0.0
            self.started = self._slow_for > self._probation or (sees and self._is_sure_of_scale(step, seconds))
            return Health.TRACKING if self.started else Health.STARTING
        return Health.TRACKING if sees else Health.COASTING

    def _is_sure_of_scale(self, step: Step, seconds: float) -> bool:
        self._known_for += seconds * step.scale_known
        return step.scale_known and (step.scale_sigma < _GOOD_SCALE or self._known_for > _SCALE_PATIENCE)
