"""Objects as they are shown and saved."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import from_quaternion, to_quaternion

LONGEST_NAME_BYTES = 64
MAP_OBJECT = np.dtype(
    [
        ("name", "u1", LONGEST_NAME_BYTES),  # UTF-8, padded with zeros
        ("position", "<f8", 3),  # of the centroid
        ("quaternion", "<f8", 4),  # of the mesh file's axes
        ("radius", "<f8"),
        ("sigma", "<f8"),  # of the position, relative to the camera when last seen
        ("sightings", "<u4"),
        ("hypotheses", "<u4"),  # how many orientations fit; the quaternion is the leading one
    ]
)


def no_objects() -> Array:
    return np.zeros(0, MAP_OBJECT)


def name_field(name: str) -> Array:
    return np.frombuffer(name.encode(errors="replace")[:LONGEST_NAME_BYTES].ljust(LONGEST_NAME_BYTES, b"\0"), np.uint8)


def name_of(row: np.void) -> str:
    return row["name"].tobytes().rstrip(b"\0").decode(errors="replace")


def pose_of(row: np.void) -> Pose:
    return Pose(from_quaternion(row["quaternion"]), row["position"])


def moved_objects(rows: Array, T_new_old: Pose) -> Array:
    moved = rows.copy()
    for row in moved:
        T_new_object = T_new_old @ pose_of(row)
        row["position"], row["quaternion"] = T_new_object.p, to_quaternion(T_new_object.R)
    return moved


def merged_objects(earlier: Array, later: Array) -> Array:
    """Merge two lists of objects. A later one replaces an earlier one of the same name within its radius."""
    gaps = np.linalg.norm(earlier["position"][:, None] - later["position"], axis=2)
    same = (earlier["name"][:, None] == later["name"]).all(axis=2) & (gaps < later["radius"])
    return np.concatenate([earlier[~same.any(axis=1)], later])
