"""Health checks on the filter's steps."""

import math

import numpy as np

from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.filter.loop import Step
from pfslam_ros.estimation.state.navigation import BIAS

_FAST = 10.0  # m/s; above it, the safe velocity sigma grows with the speed
# The share of that sigma below which the stream resumes. It falls with each stop, so that a marginal one stays off.
_RESUMING = 0.8, 0.7, 0.6
# While the scale's relative sigma is above the first value, the speed is unknown, unless the image moves more slowly
# than the second (rad/s). At a creep, twice that sigma does no harm.
_OPEN_SCALE, _HOVERING = 0.15, 0.03
_AGREEMENT_SECONDS = 1.0
_BLINK_SECONDS = 0.7  # new landmarks take a few frames to match


class HealthMonitor:
    """Monitors one start of the particle loop. It only records the health; the navigator acts on it."""

    def __init__(self, settings: Settings, stamp_ns: int, on_probation: bool = False) -> None:
        self._settings = settings
        self.started = self.sees = self.precise = self.near_ground = False
        self.failure = ""  # why the loop must be restarted; empty while it is healthy
        self.seen_ns = stamp_ns  # of the last frame with enough matches or a zero-velocity update
        self.probation = 0.0  # seconds of matching still required after a long visual outage
        self._start_probation = settings.probation_s if on_probation else 0.0
        self._agreement, self._resumed = 1.0, 0
        self._fit_for, self._stood = 0.0, False

    def add(self, step: Step, seconds: float) -> None:
        settings, estimate = self._settings, step.estimate
        # Near the ground, tracks disagree for reasons of their own: blur, grass and the vehicle's shadow.
        self.near_ground = step.at_rest or 0 < step.scene_distance < settings.landed_height_m
        if step.offered >= settings.min_matches and not self.near_ground:
            share = step.matches / step.offered
            self._agreement += min(1.0, seconds / _AGREEMENT_SECONDS) * (share - self._agreement)
        self.sees = step.matches >= max(settings.min_matches, step.offered / 2) or step.at_rest
        self.seen_ns = estimate.stamp_ns if self.sees else self.seen_ns
        blind = (estimate.stamp_ns - self.seen_ns) * 1e-9
        flown = math.hypot(*estimate.nav.v_world.tolist())
        self.failure = self._failure(step, flown + estimate.velocity_sigma, blind)
        owed = max(0.0, self.probation - seconds * self.sees)
        self.probation = settings.probation_s if blind > settings.max_coast_s else owed
        # An autopilot may ignore our covariance, so a large one does not excuse a wrong velocity.
        limit = settings.safe_velocity_sigma_m_s * max(1.0, flown / _FAST)
        limit *= 1.0 if self.precise else _RESUMING[min(self._resumed, len(_RESUMING) - 1)]
        was_precise, self.precise = self.precise, estimate.own_velocity_sigma < limit
        self._resumed += self.started and self.precise and not was_precise
        if not (self.started or self.failure or self.probation):
            self._stood |= step.at_rest
            widest = _OPEN_SCALE * (2 if 2 * flown < limit else 1)
            known = self._stood or step.scale_sigma < widest or flown < _HOVERING * step.scene_distance
            self._fit_for = self._fit_for + seconds if self.sees and known and self.precise else 0.0
            self.started = self._fit_for > self._start_probation

    def _failure(self, step: Step, speed: float, blind: float) -> str:
        settings, estimate = self._settings, step.estimate
        if self._agreement < settings.min_agreement:
            return f"the filter accepts only {self._agreement:.0%} of its tracks (min_agreement)"
        # A diverging scale passes every other check, because all lengths grow consistently with it.
        if not speed < settings.max_speed_m_s:
            return f"the scale has run away, to a speed of {speed:.3g} m/s (max_speed_m_s)"
        # No working IMU has such biases, so they must be absorbing another error.
        biases = np.abs(estimate.nav.bias) - np.sqrt(np.abs(estimate.covariance.diagonal()[BIAS]))
        if not (gyro := biases[:3].max()) < settings.max_gyro_bias_rad_s:
            return f"the filter needs a gyro bias of {gyro:.2f} rad/s (max_gyro_bias_rad_s)"
        if not (accel := biases[3:].max()) < settings.max_accel_bias_m_s2:
            return f"the filter needs an accelerometer bias of {accel:.1f} m/s2 (max_accel_bias_m_s2)"
        # Without matches the filter stays consistent after its pose becomes too uncertain to publish, so it runs on.
        if self.started and step.scale_known:
            if blind > settings.max_blind_s:
                return f"no landmark has matched for {blind:.0f} s (max_blind_s)"
        elif blind > settings.max_coast_s:
            return f"no landmark has matched for {blind:.0f} s, and the scale is not known (max_coast_s)"
        if self.started and blind > _BLINK_SECONDS and estimate.velocity_sigma > settings.max_velocity_sigma_m_s:
            return f"blind, the filter knows its velocity to {estimate.velocity_sigma:.1f} m/s (max_velocity_sigma_m_s)"
        return ""
