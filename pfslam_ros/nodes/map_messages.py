"""Views, keyframes and fixes as PointCloud2: one point, whose named fields are arrays of any length."""

from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2

from pfslam_ros.arrays import Array
from pfslam_ros.errors import PfslamError
from pfslam_ros.features.views import View, view_camera
from pfslam_ros.filter.estimate import Estimate
from pfslam_ros.filter.keyframes import KEY_POINT, Keyframe
from pfslam_ros.filter.navigation import NAV_SIZE, RIG, NavState
from pfslam_ros.filter.placement import DEPTH, Fix
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.nodes import clouds
from pfslam_ros.nodes.clouds import Record
from pfslam_ros.recordings.messages import stamp_of

VIEWS_TOPIC, KEYFRAMES_TOPIC, FIXES_TOPIC, SAVED_MAP_TOPIC = "views", "keyframes", "fixes", "uses_saved_map"
SAVE_SERVICE = "save_map"
# The filter node holds about two minutes of keyframes for a mapper that is cut off or has started again.
KEYFRAMES_QOS = QoSProfile(depth=300, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_NAV_SHAPES = {
    "R_world_imu": (3, 3),
    "p_world_imu": (3,),
    "v_world": (3,),
    "bias": (6,),
    "gyro": (3,),
    "time_offset": (),
    "rig": (RIG.stop - RIG.start,),
}
_FIX_SHAPES = {"p_world_imu": (3,), "wander": (2,), "variances": (2,), "map_variances": (2,), "R_map_imu": (3, 3)}


def view_to_cloud(view: View, camera_frame: str) -> PointCloud2:
    return clouds.record_to_cloud(_view_fields(view), view.stamp_ns, camera_frame)


def view_from_cloud(cloud: PointCloud2) -> View:
    return _view(Record(cloud), stamp_of(cloud))


def keyframe_to_cloud(keyframe: Keyframe, imu_frame: str) -> PointCloud2:
    nav, shot = keyframe.estimate.nav, np.zeros(1, clouds.SHOT)
    clouds.fill_shot(shot[0], nav.shot)
    fields = {
        "run": clouds.time_pairs(keyframe.run_ns),
        "frames": clouds.time_pairs(keyframe.frames_ns),
        "tracking": np.uint8(keyframe.tracking),
        **{name: getattr(nav, name) for name in _NAV_SHAPES},
        "covariance": keyframe.estimate.covariance,
        "T_imu_cam": keyframe.T_imu_cam.matrix()[:3],
        "T_map_world": keyframe.T_map_world.matrix()[:3],
        **{name: getattr(keyframe, name) for name in ("scene_distance", "wander")},
        **clouds.columns("shot", shot),
        **clouds.columns("point", keyframe.points),
        **clouds.columns("motion", clouds.motion_table(keyframe.motion)),
        **(_view_fields(keyframe.view) if keyframe.view else {}),
    }
    return clouds.record_to_cloud(fields, keyframe.stamp_ns, imu_frame)


def keyframe_from_cloud(cloud: PointCloud2) -> Keyframe:
    record, stamp_ns = Record(cloud), stamp_of(cloud)
    parts: dict[str, Any] = {name: record.get(name, shape) for name, shape in _NAV_SHAPES.items()}
    if len(shots := record.table("shot", clouds.SHOT)) != 1:
        raise PfslamError("a keyframe holds no shot, or several")
    nav = NavState(**parts, shot=clouds.shot_of(shots[0]))
    _require_rotation(nav.R_world_imu)
    motion = record.table("motion", clouds.PIECE)
    return Keyframe(
        run_ns=clouds.nanoseconds(record.get("run", (2,))),
        estimate=Estimate(stamp_ns, nav, record.get("covariance", (NAV_SIZE, NAV_SIZE))),
        tracking=bool(record.get("tracking")),
        T_imu_cam=_pose(record, "T_imu_cam"),
        scene_distance=abs(float(record.get("scene_distance"))),
        wander=record.get("wander", (2,)),
        T_map_world=_pose(record, "T_map_world"),
        points=record.table("point", KEY_POINT),
        view=_view(record, stamp_ns) if "jpeg" in record else None,
        motion=clouds.motion_of(motion) if len(motion) else (),
        frames_ns=tuple(map(clouds.nanoseconds, record.get("frames", (-1, 2)))),
    )


def fix_to_cloud(fix: Fix, map_frame: str) -> PointCloud2:
    fields = {
        "run": clouds.time_pairs(fix.run_ns),
        "tracking": np.uint8(fix.tracking),
        "T_map_world": fix.T_map_world.matrix()[:3],
        **{name: getattr(fix, name) for name in _FIX_SHAPES},
        **clouds.columns("depth", fix.depths),
    }
    return clouds.record_to_cloud(fields, fix.stamp_ns, map_frame)


def fix_from_cloud(cloud: PointCloud2) -> Fix:
    record = Record(cloud)
    fix = Fix(
        run_ns=clouds.nanoseconds(record.get("run", (2,))),
        stamp_ns=stamp_of(cloud),
        tracking=bool(record.get("tracking")),
        T_map_world=_pose(record, "T_map_world"),
        depths=record.table("depth", DEPTH),
        **{name: record.get(name, shape) for name, shape in _FIX_SHAPES.items()},
    )
    _require_rotation(fix.R_map_imu)
    if min(*fix.variances, *fix.map_variances) < 0 or (fix.depths["distance"] <= 0).any():
        raise PfslamError("a fix holds a negative variance or distance")
    return fix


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
