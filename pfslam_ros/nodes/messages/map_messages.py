"""Views, keyframes and map corrections as PointCloud2: one point, whose named fields are arrays of any length."""

from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.features.views import View, view_camera
from pfslam_ros.estimation.filter.map_link.keyframes import KEY_POINT, Keyframe
from pfslam_ros.estimation.filter.map_link.map_to_odom import DEPTH, MapCorrection
from pfslam_ros.estimation.state.estimate import Estimate
from pfslam_ros.estimation.state.navigation import CALIBRATION, NAV_SIZE, RIG, NavState
from pfslam_ros.io.recordings.messages import stamp_of
from pfslam_ros.nodes.messages import clouds
from pfslam_ros.nodes.messages.clouds import Record

VIEWS_TOPIC, KEYFRAMES_TOPIC, CORRECTIONS_TOPIC, SAVED_MAP_TOPIC = "views", "keyframes", "fixes", "uses_saved_map"
SAVE_SERVICE = "save_map"
# The filter node holds about two minutes of keyframes for a mapper that is cut off or has started again.
KEYFRAMES_QOS = QoSProfile(depth=300, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_NAV_SHAPES = {
    "R_world_imu": (3, 3),
    "p_world_imu": (3,),
    "v_world": (3,),
    "bias": (6,),
    "gyro": (3,),
    "time_offset": (),
    "rig": (RIG.stop - RIG.start,),
}
_SENT_SIZE = CALIBRATION.start  # the mapper needs no covariance of the calibration
_CORRECTION_SHAPES = {
    "p_world_imu": (3,),
    "variances": (2,),
    "map_variances": (2,),
}


def view_to_cloud(view: View, camera_frame: str) -> PointCloud2:
    return clouds.record_to_cloud(_view_fields(view), view.stamp_ns, camera_frame)


def view_from_cloud(cloud: PointCloud2) -> View:
    return _view(Record(cloud), stamp_of(cloud))


def keyframe_to_cloud(keyframe: Keyframe, imu_frame: str) -> PointCloud2:
    nav = keyframe.estimate.nav
    metadata = np.array([clouds.metadata_row(nav.metadata)], clouds.METADATA)
    fields = {
        "run": clouds.time_pairs(keyframe.run_ns),
        "frames": clouds.time_pairs(keyframe.frames_ns),
        "tracking": np.uint8(keyframe.tracking),
        **{name: getattr(nav, name) for name in _NAV_SHAPES},
        "covariance": keyframe.estimate.covariance[:_SENT_SIZE, :_SENT_SIZE],
        "lens": clouds.lens_numbers(keyframe.lens),
        "T_imu_cam": keyframe.T_imu_cam.matrix()[:3],
        "T_map_world": keyframe.T_map_world.matrix()[:3],
        "scene_distance": keyframe.scene_distance,
        "wander": keyframe.drift,
        "scale_sigma": float(keyframe.scale_sigma),
        **clouds.columns("shot", metadata),
        **clouds.columns("point", keyframe.points),
        **clouds.columns("motion", clouds.motion_table(keyframe.motion)),
        **(_view_fields(keyframe.view) if keyframe.view else {}),
    }
    return clouds.record_to_cloud(fields, keyframe.stamp_ns, imu_frame)


def keyframe_from_cloud(cloud: PointCloud2) -> Keyframe:
    record, stamp_ns = Record(cloud), stamp_of(cloud)
    parts: dict[str, Any] = {name: record.get(name, shape) for name, shape in _NAV_SHAPES.items()}
    if len(rows := record.table("shot", clouds.METADATA)) != 1:
        raise PfslamError("a keyframe holds no frame metadata, or that of several frames")
    nav = NavState(**parts, metadata=clouds.metadata_of(rows))
    covariance = np.pad(record.get("covariance", (_SENT_SIZE,) * 2), (0, NAV_SIZE - _SENT_SIZE))
    _require_rotation(nav.R_world_imu)
    return Keyframe(
        run_ns=clouds.nanoseconds(record.get("run", (2,))),
        estimate=Estimate(stamp_ns, nav, covariance),
        tracking=bool(record.get("tracking")),
        T_imu_cam=_pose(record, "T_imu_cam"),
        scene_distance=abs(float(record.get("scene_distance"))),
        drift=record.get("wander", (2,)),
        T_map_world=_pose(record, "T_map_world"),
        points=record.table("point", KEY_POINT),
        view=_view(record, stamp_ns) if "jpeg" in record else None,
        motion=clouds.motion_in(record, "motion"),
        frames_ns=tuple(map(clouds.nanoseconds, record.get("frames", (-1, 2)))),
        lens=clouds.lens_of(tuple(record.get("lens", clouds.lens_numbers(None).shape).tolist())),
        scale_sigma=min(abs(float(record.get("scale_sigma"))), 1.0),
    )


def whole_keyframe_from_cloud(cloud: PointCloud2) -> Keyframe:
    """Decode a keyframe, and also raise PfslamError if its image cannot be decoded."""
    keyframe = keyframe_from_cloud(cloud)
    if keyframe.view:
        keyframe.view.grey()
    return keyframe


def correction_to_cloud(correction: MapCorrection, map_frame: str) -> PointCloud2:
    fields = {
        "run": clouds.time_pairs(correction.run_ns),
        "tracking": np.uint8(correction.tracking),
        "T_map_world": correction.T_map_world.matrix()[:3],
        "wander": correction.drift,
        **{name: getattr(correction, name) for name in _CORRECTION_SHAPES},
        **clouds.columns("depth", correction.depths),
    }
    return clouds.record_to_cloud(fields, correction.stamp_ns, map_frame)


def correction_from_cloud(cloud: PointCloud2) -> MapCorrection:
    record = Record(cloud)
    correction = MapCorrection(
        run_ns=clouds.nanoseconds(record.get("run", (2,))),
        stamp_ns=stamp_of(cloud),
        tracking=bool(record.get("tracking")),
        T_map_world=_pose(record, "T_map_world"),
        drift=record.get("wander", (2,)),
        depths=record.table("depth", DEPTH),
        **{name: record.get(name, shape) for name, shape in _CORRECTION_SHAPES.items()},
    )
    if min(*correction.variances, *correction.map_variances) < 0 or (correction.depths["distance"] <= 0).any():
        raise PfslamError("a map correction holds a negative variance or distance")
    return correction


def _view_fields(view: View) -> dict[str, Array]:
    return {"camera": np.array(view.camera_numbers, float), "jpeg": view.jpeg}


def _view(record: Record, stamp_ns: int) -> View:
    return View(stamp_ns, view_camera(record.get("camera", (5,))), record.get("jpeg", (-1,), np.uint8))


def _pose(record: Record, name: str) -> Pose:
    matrix = record.get(name, (3, 4))
    _require_rotation(matrix[:, :3])
    return Pose(matrix[:, :3], matrix[:, 3])


def _require_rotation(R: Array) -> None:
    if np.abs(R).max() > 1.01 or np.abs(R @ R.T - np.eye(3)).max() > 1e-3:
        raise PfslamError("a message from another node holds a matrix that is no rotation")
