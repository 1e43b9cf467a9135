"""A flight as PX4 reports it, written out here apart from the package's conversions."""

import numpy as np
from rosbags.rosbag2 import Reader, StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from support import ROOT

IMU_TOPIC, KIND = "/fmu/out/sensor_combined", "px4_msgs/msg/SensorCombined"
DEFINITION = (ROOT / "tools/px4_msgs/msg/SensorCombined.msg").read_text()
INTEGRAL_US = 5000


def px4_fields(stamp_ns, gyro_flu, accel_flu):
    """PX4 stamps the end of the interval over which it has averaged."""
    gyro_frd, accel_frd = (np.array([x, -y, -z], np.float32) for x, y, z in (gyro_flu, accel_flu))
    return {
        "timestamp": round(stamp_ns / 1000) + INTEGRAL_US // 2,
        "gyro_rad": gyro_frd,
        "gyro_integral_dt": INTEGRAL_US,
        "accelerometer_timestamp_relative": 0,
        "accelerometer_m_s2": accel_frd,
        "accelerometer_integral_dt": INTEGRAL_US,
    }


def write_px4_bag(source, path, definition=DEFINITION, alter=lambda number, fields: fields):
    """A SQLite copy of a bag, with SensorCombined in place of its Imu."""
    types, connections, number = get_typestore(Stores.EMPTY), {}, 0
    types.register({**get_typestore(Stores.ROS2_JAZZY).fielddefs, **get_types_from_msg(definition, KIND)})
    zeros = {name: 0 for name, _ in types.fielddefs[KIND][1]}
    with Reader(source) as reader, Writer(path, version=8, storage_plugin=StoragePlugin.SQLITE3) as writer:
        for connection, arrival_ns, raw in reader.messages():
            topic, kind, data = connection.topic, connection.msgtype, raw
            if kind == "sensor_msgs/msg/Imu":
                imu, number = types.deserialize_cdr(raw, kind), number + 1
                gyro, accel = ((v.x, v.y, v.z) for v in (imu.angular_velocity, imu.linear_acceleration))
                fields = px4_fields(imu.header.stamp.sec * 10**9 + imu.header.stamp.nanosec, gyro, accel)
                message = types.types[KIND](**zeros | alter(number, fields))
                topic, kind, data = IMU_TOPIC, KIND, types.serialize_cdr(message, KIND)
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=types)
            writer.write(connections[topic], arrival_ns, data)
    return path
