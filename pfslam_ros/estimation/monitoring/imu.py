"""Faults that can be detected from the IMU's readings alone."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.finding import Finding
from pfslam_ros.estimation.inertial.input_correction import STANDARD_GRAVITY
from pfslam_ros.estimation.inertial.vibration import Vibration

_FEWEST_READINGS = 30
_FASTEST_TURN = 12.0  # rad/s
_SHAKING, _STRONG_VIBRATION = 0.9, 1.8  # m/s²
_ALIASED = 0.1  # m/s²/√Hz, on every axis. Without visible vibration it takes twice that, which no hand reaches
_MUCH_CLIPPING = 0.01
_MOSTLY_HELD, _TOO_SELDOM, _SELDOM = 0.45, 15.0, 45.0  # a fraction of the samples; two rates of new readings in Hz
_SENSORS = {"gyro": slice(0, 3), "accelerometer": slice(3, 6)}
_RAW_TOPIC = "Record the IMU's raw topic, such as MAVROS's imu/data_raw"

GYRO_IN_DEGREES = Finding.mended_by("gyro_unit", "The gyro reads in degrees a second.", gyro_unit="deg/s")


def unit_findings(readings: Array) -> list[Finding]:
    """Check units and gravity over a few seconds of readings (n, 6), in which the vehicle's accelerations cancel."""
    if len(readings) < _FEWEST_READINGS:
        return []
    findings = [GYRO_IN_DEGREES] if np.median(np.linalg.norm(readings[:, :3], axis=1)) > _FASTEST_TURN else []
    forces = np.linalg.norm([part.mean(axis=0) for part in np.array_split(readings[:, 3:], 6)], axis=1)
    force, reads = float(np.median(forces)), f"The accelerometer reads {np.median(forces):.3g} on average, not 9.8"
    if not readings[:, 3:].any():
        findings += dead_sensor_findings(readings)
    elif 0.93 < force < 1.3 and forces.min() > 0.8 * force and forces.max() < 1.4 * force:
        findings.append(Finding.mended_by("accel_unit", f"{reads}: it is in g.", accel_unit="g"))
    elif force < 0.4 * STANDARD_GRAVITY:
        fix = "Set imu_topic to the raw data, or add_gravity=true if the messages have an orientation."
        findings.append(Finding("gravity", f"{reads}: gravity has been removed.", fix, True, (("add_gravity", True),)))
    elif force > 3 * STANDARD_GRAVITY:
        scale = float(f"{max(STANDARD_GRAVITY / force, 1e-9):.3g}")
        findings.append(Finding.mended_by("accel_unit", f"{reads}: it is not in m/s2.", accel_scale=scale))
    return findings


def dead_sensor_findings(readings: Array) -> list[Finding]:
    """Report sensors whose readings never change. It needs a whole flight, since some gyros read zero at rest."""
    return [
        Finding(
            "imu",
            f"The {name} reads {'the same' if readings[0, part].any() else 'zero'} throughout.",
            f"{_RAW_TOPIC}, or both topics if gyro and accelerometer have one each.",
            fatal=True,
        )
        for name, part in _SENSORS.items()
        if len(readings) >= _FEWEST_READINGS and not np.ptp(readings[:, part], axis=0).any()
    ]


def held_findings(readings: Array, rate: float) -> list[Finding]:
    """Report a driver that repeats its last reading. Its holds are short, unlike those of a coarse sensor at rest."""
    if len(readings) < _FEWEST_READINGS:
        return []
    held = {}
    for name, part in _SENSORS.items():
        lengths = np.diff(np.flatnonzero(np.diff(readings[:, part], axis=0).any(axis=1)))
        if len(lengths) >= _FEWEST_READINGS // 3 and (lengths > 1).mean() > _MOSTLY_HELD:
            held[name] = rate / np.median(lengths[lengths > 1])
    if not held or (fresh := min(held.values())) >= _SELDOM:
        return []
    text = f"The {' and the '.join(held)}'s readings are held between updates, which come at only {fresh:.0f} Hz."
    return [Finding("held", text, f"{_RAW_TOPIC}, with new readings at 100 Hz or more.", bool(fresh < _TOO_SELDOM))]


def vibration_findings(vibration: Vibration) -> list[Finding]:
    findings = []
    if vibration.sigmas[3] > _STRONG_VIBRATION:
        text = f"The IMU vibrates at {vibration.sigmas[3]:.1f} m/s2 RMS, so more noise is assumed of it."
        findings.append(Finding("vibration", text, "Damp its mount; imu_noise_scale raises the noise further."))
    if (density := vibration.density[3:].min()) > _ALIASED * (1 if vibration.sigmas[3] > _SHAKING else 2):
        text = (
            f"At {vibration.rate:.0f} Hz the IMU's samples alias the rotors' vibration, so its velocity wanders "
            f"by {density:.2f} m/s in a second. No pose is given while the velocity is too uncertain."
        )
        fix = f"Send {2 * vibration.rate:.0f} Hz or more, or samples that are averaged rather than skipped."
        findings.append(Finding("aliasing", text, fix))
    if vibration.clipped > _MUCH_CLIPPING:
        text = f"The IMU clips in {vibration.clipped:.0%} of its samples, which biases it."
        findings.append(Finding("clipping", text, "Damp its mount or widen its range."))
    return findings
