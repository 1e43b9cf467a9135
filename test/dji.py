"""Writing a simulated gimbal flight with the topics and the mistakes of DJI's ROS 1 driver."""

import numpy as np
from rosbags.rosbag1 import Writer
from rosbags.typesys import Stores, get_typestore

from pfslam_ros.core.geometry.rotations import exp, from_quaternion, to_quaternion
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import GimbalSample, HeightSample, ImuSample
from pfslam_ros.io.recordings.aids import gimbal_degrees

STORE = get_typestore(Stores.ROS1_NOETIC)
ATTITUDE_ERROR = exp(np.radians([0.5, -0.4, 2.0]))


def new(kind, *values):
    return STORE.types[kind.replace("/", "/msg/")](*values)


def header(stamp_ns, frame):
    return new("std_msgs/Header", 0, new("builtin_interfaces/Time", *divmod(stamp_ns, 10**9)), frame)


def messages(recording, truth):
    camera, zeros = recording.camera, np.zeros(9)
    for _, one in recording.arrivals():
        row = min(np.searchsorted(truth.stamps_ns, one.stamp_ns), len(truth.stamps_ns) - 1)
        ns, attitude = one.stamp_ns, ATTITUDE_ERROR @ from_quaternion(truth.quaternions[row])
        if isinstance(one, ImuSample):
            gyro, accel = (new("geometry_msgs/Vector3", *vector) for vector in (one.gyro, one.accel))
            orientation = new("geometry_msgs/Quaternion", *to_quaternion(attitude))
            yield (
                ns,
                "imu",
                new("sensor_msgs/Imu", header(ns, "body_FLU"), orientation, zeros, gyro, zeros, accel, zeros),
            )
        elif isinstance(one, GimbalSample):
            angles = new("geometry_msgs/Vector3", *gimbal_degrees(attitude @ one.R_parent_cam).round(1))
            yield ns, "gimbal_angle", new("geometry_msgs/Vector3Stamped", header(ns, "ground_ENU"), angles)
        elif isinstance(one, HeightSample):
            yield ns, "height_above_takeoff", new("std_msgs/Float32", one.metres)
            place = truth.positions[row] / [76_061, 111_179, 1] + [8, 47, 450]
            status = new("sensor_msgs/NavSatStatus", 0, 1)
            yield (
                ns,
                "gps_position",
                new("sensor_msgs/NavSatFix", header(ns, "gps"), status, *place[[1, 0, 2]], zeros, 0),
            )
        elif isinstance(one, EncodedImage):
            ns, (width, height) = ns + 80_000_000, (camera.width, camera.height)
            head, roi = header(ns, "/camera"), new("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
            yield ns, "image_raw", new("sensor_msgs/Image", head, height, width, "mono8", 0, width, one.grey().ravel())
            lens = np.array(camera.distortion[:5]), camera.matrix.ravel(), zeros, np.zeros(12)
            yield ns, "camera_info", new("sensor_msgs/CameraInfo", head, height * 3 // 4, width, "", *lens, 0, 0, roi)


def write_dji_bag(path, recording, truth):
    connections = {}
    with Writer(path) as bag:
        for ns, name, message in sorted(messages(recording, truth), key=lambda item: item[0]):
            if name not in connections:
                connections[name] = bag.add_connection(f"/dji_sdk/{name}", message.__msgtype__, typestore=STORE)
            bag.write(connections[name], ns, STORE.serialize_ros1(message, message.__msgtype__))
    path.with_name("groundtruth.tum").write_text(truth.as_tum())
    return path
