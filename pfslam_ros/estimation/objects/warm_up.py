"""Compiling the hot loops and indexing the contours before the first image, rather than during it."""

from collections.abc import Sequence

import numpy as np

from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.estimation.objects.pose.first_sight import first_sight
from pfslam_ros.estimation.objects.pose.fit import Edge
from pfslam_ros.estimation.objects.shape.known import KnownObject
from pfslam_ros.estimation.objects.shape.silhouette import Silhouette, find_silhouettes


def warm_up_silhouettes() -> Silhouette:
    return find_silhouettes(0, np.pad(np.ones((20, 20)), 22), Camera(64, 64, 200.0, 200.0, 32.0, 32.0))[0]


def warm_up_objects(known: Sequence[KnownObject]) -> None:
    for one in known:
        first_sight(one, Edge(warm_up_silhouettes()))
