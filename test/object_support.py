"""Prepared objects and perfect masks for the tests of objects."""

import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import from_quaternion
from pfslam_ros.estimation.objects.shape.raster import rasterise
from pfslam_ros.io.recordings.messages import encoded_image
from pfslam_ros.tools.sim.props import PROPS
from pfslam_ros.tools.training.preparation import prepare

CAMERA = Camera(640, 480, 520.0, 515.0, 322.0, 237.0, distortion=(-0.1, 0.02))
_FOLDER = tempfile.TemporaryDirectory()


@cache
def known(name):
    """Without a network, and alone in its folder."""
    return prepare(PROPS[name](), name, Path(_FOLDER.name) / name, None)


def random_pose(rng):
    return Pose(from_quaternion(rng.standard_normal(4)), rng.uniform([-0.25, -0.15, 0.8], [0.25, 0.15, 1.2]))


def mask_of(mesh, T_cam_mesh, camera=CAMERA):
    points = T_cam_mesh.apply(mesh.vertices)
    return rasterise(camera.project(points), points[:, 2], mesh.faces, camera.width, camera.height)[0] >= 0


def in_view(silhouette, T_cam_object):
    return Pose(silhouette.R_cam_view.T, np.zeros(3)) @ T_cam_object


def with_masks(flight, path):
    """A copy of a bag, with a user's own masks of the lorry on /my/mask. Each arrives 90 ms late."""
    types, kind = get_typestore(Stores.ROS2_JAZZY), "sensor_msgs/msg/Image"
    with AnyReader([flight]) as reader, Writer(path, version=8) as writer:
        copies = {one.id: writer.add_connection(one.topic, one.msgtype, typestore=types) for one in reader.connections}
        masks = writer.add_connection("/my/mask", kind, typestore=types)
        for connection, arrival_ns, raw in reader.messages():
            writer.write(copies[connection.id], arrival_ns, raw)
            if connection.topic.endswith("compressed"):
                image = reader.deserialize(raw, connection.msgtype)
                pixels = orange(encoded_image(image).colour()).ravel()
                mask = types.types[kind](image.header, 480, 640, "mono8", 0, 640, pixels)
                writer.write(masks, arrival_ns + 90_000_000, types.serialize_cdr(mask, kind))
    shutil.copy(flight / "groundtruth.tum", path)
    shutil.copytree(flight / "meshes", path / "meshes")
    return path


def orange(bgr):
    """A user's own segmenter for the lorry."""
    return 255 * (bgr[..., 2].astype(int) - bgr[..., 0] > 80).astype(np.uint8)
