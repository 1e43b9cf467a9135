"""Landmarks as a PLY file, for any viewer."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.state.landmarks import position_sigmas

_VERTEX = np.dtype([("position", "<f4", 3), ("colour", "u1", 3), ("sigma", "<f4")])
_HEADER = """ply
format binary_little_endian 1.0
comment landmarks in the map frame, in metres; sigma is the standard deviation of the position
element vertex {count}
property float x
property float y
property float z
property uchar red
property uchar green
property uchar blue
property float sigma
end_header
"""


def as_ply(landmarks: Array) -> bytes:
    vertices = np.zeros(len(landmarks), _VERTEX)
    vertices["position"], vertices["colour"] = landmarks["position"], np.clip(landmarks["grey"], 0, 255)[:, None]
    vertices["sigma"] = position_sigmas(landmarks)
    return _HEADER.format(count=len(vertices)).encode() + vertices.tobytes()
