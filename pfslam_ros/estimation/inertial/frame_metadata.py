"""What is known of the vehicle at an image, apart from its motion."""

from dataclasses import dataclass, field

import numpy as np

from pfslam_ros.core.arrays import Array


@dataclass(frozen=True)
class FrameMetadata:
    """An unknown value is zero, so that all fields fit in a message as plain numbers."""

    image_ns: int = 0  # the image's own stamp; the motion ends at the corresponding IMU time
    applied_offset: float = 0.0  # the time offset, in seconds, that was added to that stamp
    stamp_sigma: float = 0.0  # the jitter of the images' stamps
    found_offset: Array = field(default_factory=lambda: np.zeros(2))  # offset and sigma from the gyro comparison
    camera_rate: Array = field(default_factory=lambda: np.zeros(3))  # rad/s in the IMU's frame, smoothed
    R_imu_cam: Array = field(default_factory=lambda: np.zeros((3, 3)))  # of a gimbal
    gimbal_sigma: float = 0.0  # radians
    barometer: Array = field(default_factory=lambda: np.zeros(2))  # height, and how many readings that is the mean of
    range: Array = field(default_factory=lambda: np.zeros(4))  # distance, and the beam in the IMU's frame
    imu_rate: float = 0.0  # samples a second
    imu_still: bool = False  # the IMU reads as it would on the ground
    angular_acceleration: Array = field(default_factory=lambda: np.zeros(3))  # rad/s² of the IMU
    tremor: Array = field(default_factory=lambda: np.zeros((3, 3)))  # as in `Vibration`
    flutter: float = 0.0  # radians by which the tracks have left a plane's flow, since the last image
