"""Faults that the IMU's readings show by themselves."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.finding import Finding
from pfslam_ros.estimation.inertial.input_correction import STANDARD_GRAVITY
from pfslam_ros.estimation.inertial.vibration import Vibration

_FEWEST_READINGS = 30
_FASTEST_TURN = 12.0  # rad/s
_STRONG_VIBRATION = 1.8  # m/s²
_MUCH_CLIPPING = 0.01

GYRO_IN_DEGREES = Finding("gyro_unit", "The gyro reads in degrees a second.", "Set gyro_unit=deg/s.", fatal=True)


def unit_findings(readings: Array) -> list[Finding]:
    """Over a few seconds of readings (n, 6), in which a vehicle's own acceleration mostly cancels."""
    if len(readings) < _FEWEST_READINGS:
        return []
    findings = [GYRO_IN_DEGREES] if np.median(np.linalg.norm(readings[:, :3], axis=1)) > _FASTEST_TURN else []
    forces = np.linalg.norm([part.mean(axis=0) for part in np.array_split(readings[:, 3:], 6)], axis=1)
    force, reads = float(np.median(forces)), f"The accelerometer reads {np.median(forces):.2g} on average, not 9.8"
    if 0.93 < force < 1.3 and forces.min() > 0.8 * force and forces.max() < 1.4 * force:
        findings.append(Finding("accel_unit", f"{reads}: it is in g.", "Set accel_unit=g.", fatal=True))
    elif force < 0.4 * STANDARD_GRAVITY:
        fix = "Set imu_topic to the raw data, or add_gravity=true if the messages have an orientation."
        findings.append(Finding("gravity", f"{reads}: gravity has been removed.", fix, fatal=True))
    elif force > 3 * STANDARD_GRAVITY:
        findings.append(
            Finding("accel_unit", f"{reads}.", "It must be in m/s2, or in g with accel_unit=g.", fatal=True)
        )
    return findings


def vibration_findings(vibration: Vibration) -> list[Finding]:
    findings = []
    if vibration.sigmas[3] > _STRONG_VIBRATION:
        text = f"The IMU vibrates at {vibration.sigmas[3]:.1f} m/s2 RMS, so more noise is assumed of it."
        findings.append(Finding("vibration", text, "Damp its mount; imu_noise_scale raises the noise further."))
    if vibration.clipped > _MUCH_CLIPPING:
        text = f"The IMU clips in {vibration.clipped:.0%} of its samples, which biases it."
        findings.append(Finding("clipping", text, "Damp its mount or widen its range."))
    return findings
