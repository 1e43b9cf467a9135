"""Silhouettes and mapped objects as PointCloud2: one point, whose named fields are arrays of any length."""

import numpy as np
from sensor_msgs.msg import PointCloud2

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.estimation.objects.shape.silhouette import OWN, PICTURE_SIDE, SIDE, UNSEEN, Silhouette, SilhouetteFrame
from pfslam_ros.estimation.state.object_rows import MAP_OBJECT
from pfslam_ros.io.recordings.messages import stamp_of
from pfslam_ros.nodes.messages import clouds

SILHOUETTES_TOPIC, OBJECTS_TOPIC = "silhouettes", "objects"
_SILHOUETTE = np.dtype(
    [
        ("kind", "<u4"),
        ("R_cam_view", "<f8", (3, 3)),
        ("focal", "<f8"),
        ("pixel", "<f8"),
        ("cells", "u1", (SIDE, SIDE)),
        ("vouched", "u1"),
    ]
)


def silhouettes_to_cloud(frame: SilhouetteFrame, camera_frame: str) -> PointCloud2:
    rows = [tuple(getattr(one, name) for name in _SILHOUETTE.names or ()) for one in frame.silhouettes]
    pictures = {f"picture_{k}": one.picture for k, one in enumerate(frame.silhouettes) if one.picture is not None}
    fields = clouds.columns("silhouette", np.array(rows, _SILHOUETTE)) | pictures
    return clouds.record_to_cloud(fields, frame.stamp_ns, camera_frame)


def silhouettes_from_cloud(cloud: PointCloud2) -> SilhouetteFrame:
    record, silhouettes = clouds.Record(cloud), list[Silhouette]()
    for kind, R, focal, pixel, cells, vouched in record.table("silhouette", _SILHOUETTE).tolist():
        drawn = cells.max() <= UNSEEN and (cells == OWN).any()
        if not (drawn and focal > 1 and 0 < pixel < SIDE and np.allclose(R @ R.T, np.eye(3), atol=1e-6)):
            raise PfslamError("a silhouette from another node makes no sense")
        name = f"picture_{len(silhouettes)}"
        picture = record.get(name, (PICTURE_SIDE, PICTURE_SIDE, 3), np.uint8) if name in record else None
        silhouettes.append(Silhouette(kind, R, focal, pixel, cells, bool(vouched), picture))
    return SilhouetteFrame(stamp_of(cloud), tuple(silhouettes))


def objects_to_cloud(objects: Array, stamp_ns: int, map_frame: str) -> PointCloud2:
    return clouds.record_to_cloud(clouds.columns("object", objects), stamp_ns, map_frame)


def objects_from_cloud(cloud: PointCloud2) -> Array:
    objects = clouds.Record(cloud).table("object", MAP_OBJECT)
    if not np.allclose(np.linalg.norm(objects["quaternion"], axis=1), 1):
        raise PfslamError("an object from another node has no orientation")
    return objects
