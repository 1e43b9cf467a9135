"""Substitute motion for an IMU gap that is too long to interpolate, as when the IMU node restarts.

The substitute has zero rotation and acceleration, with a covariance that covers a multirotor's manoeuvres. Any images
from the gap then constrain heading, position and scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfslam_ros.core.samples import GRAVITY_WORLD
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.inertial.frame_metadata import FrameMetadata
from pfslam_ros.estimation.inertial.preintegration import Preintegrated
from pfslam_ros.estimation.state.navigation import NavState

_TURN_RATE, _ACCELERATION, _BANK = 0.5, 3.0, 0.3  # sigmas in rad/s, m/s² and radians
_SHORTEST_MANOEUVRE, _LONGEST_MANOEUVRE = 0.15, 4.0  # seconds
_GIMBAL_BANK = 0.2  # radians by which the airframe may have turned about a gimballed camera
_FEWEST_POINTS = 12


@dataclass(frozen=True)
class Span:
    start_ns: int
    end_ns: int
    frame: FeatureFrame | None  # at its end


def spans_across(start_ns: int, end_ns: int, frames: Sequence[FeatureFrame], image_to_cut_ns: int) -> list[Span]:
    """Split the gap into spans that end at the frames with enough tracks. The last span has no frame."""
    spans = []
    for frame in frames:
        cut_ns = frame.stamp_ns + image_to_cut_ns
        if start_ns < cut_ns < end_ns and (frame.points["age"] > 0).sum() >= _FEWEST_POINTS:
            spans.append(Span(start_ns, cut_ns, frame))
            start_ns = cut_ns
    return [*spans, Span(start_ns, end_ns, None)]


def stand_in(span: Span, nav: NavState, last: Preintegrated) -> Preintegrated:
    """Return a motion over the span that keeps the attitude and velocity of `nav` constant."""
    dt, before = (span.end_ns - span.start_ns) * 1e-9, last.metadata
    up = nav.R_world_imu[2]
    # A rate with this sigma and correlation time `lasts` is modelled as white noise of spectral density sigma² lasts.
    lasts = min(max(dt, _SHORTEST_MANOEUVRE), _LONGEST_MANOEUVRE)
    heading, pushed = _TURN_RATE**2 * lasts * dt, _ACCELERATION**2 * lasts
    tilt = min(heading, _BANK**2) + (_GIMBAL_BANK**2 if before.gimbal_sigma and not span.frame else 0.0)
    covariance = np.zeros((9, 9))
    covariance[:3, :3] = tilt * np.eye(3) + max(heading - tilt, 0.0) * np.outer(up, up)
    covariance[3:, 3:] = np.kron(pushed * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), np.eye(3))
    force = -GRAVITY_WORLD[2] * up
    return Preintegrated(
        span.start_ns,
        span.end_ns,
        np.eye(3),
        force * dt**2 / 2,
        force * dt,
        covariance,
        np.zeros((9, 6)),
        last.bias_variance * dt / last.seconds,
        nav.bias[:3],
        metadata=FrameMetadata(
            span.frame.stamp_ns if span.frame else 0,
            nav.time_offset,
            before.stamp_sigma,
            camera_rate=np.zeros(3) if before.gimbal_sigma else nav.bias[:3],
            R_imu_cam=before.R_imu_cam,
            gimbal_sigma=before.gimbal_sigma,
        ),
        clock_step=last.clock_step,
    )
