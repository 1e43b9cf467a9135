"""Compiling the independent particles' kernels before the first frame needs them."""

import numpy as np

from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.features import descriptors
from pfslam_ros.estimation.features.frame import descriptor_bytes
from pfslam_ros.estimation.papers import kernels


def warm_up_filter(settings: Settings) -> None:
    if settings.particle_kind != "independent":
        return
    rows, R, p = np.zeros((0, 1, kernels.ROW)), np.eye(3)[None], np.zeros((1, 3))
    bases, seen = np.zeros((0, 3, 3)), (np.zeros((0, 3)), np.zeros((0, 2, 3)))
    kernels.update(rows, kernels.innovate(rows, bases, False, False, R, p, *seen), np.zeros((0, 1), bool), 0.0, 0.0)
    kernels.offsets_from(rows, bases, False, R[None], p[None], *seen)
    descriptors.match(*np.zeros((2, 2, descriptor_bytes(settings.detector)), np.uint8))
