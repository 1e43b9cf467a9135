"""Prepared objects and perfect masks for the tests of objects."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import from_quaternion
from pfslam_ros.estimation.objects.shape.raster import rasterise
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


def orange(bgr):
    """A user's own segmenter for the lorry."""
    return 255 * (bgr[..., 2].astype(int) - bgr[..., 0] > 80).astype(np.uint8)
