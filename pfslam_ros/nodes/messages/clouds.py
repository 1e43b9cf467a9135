"""Tables as PointCloud2 with named fields: the messages between the nodes, and the landmarks."""

import array
from collections.abc import Mapping, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2, PointField

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import EQUIDISTANT, RADIAL_TANGENTIAL, Camera
from pfslam_ros.core.tables import bytes_of, floats_are_below
from pfslam_ros.estimation.features.frame import ORB_BYTES, VECTOR_BYTES, FeatureFrame, are_sound, feature_row
from pfslam_ros.estimation.inertial.frame_metadata import FrameMetadata
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.inertial.preintegration import Preintegrated
from pfslam_ros.estimation.state.landmarks import position_sigmas
from pfslam_ros.io.recordings.messages import stamp_of
from pfslam_ros.nodes.messages.conversions import header

FEATURES_TOPIC, MOTION_TOPIC, LIVE_MOTION_TOPIC = "features", "preintegrated", "preintegrated_live"
TIME_OFFSET_TOPIC, RIG_CONFIRMED_TOPIC, NEAR_GROUND_TOPIC = "time_offset", "rig_confirmed", "near_ground"
QUEUE_DEPTH = 200
# Features and motion are kept for a filter node that has started again: 20 s of them at 20 Hz.
HISTORY_QOS = QoSProfile(depth=400, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_UNEXPECTED = "a message from another node does not have the expected fields"
_NOT_FINITE = "a message from another node holds a value that is not finite"
_LARGEST_VALUE = 1e15  # products of larger ones overflow
_FIELD_TYPES = {"u1": PointField.UINT8, "u4": PointField.UINT32, "f4": PointField.FLOAT32, "f8": PointField.FLOAT64}
_MOTION_ARRAYS = [
    ("R_start_end", "<f8", (3, 3)),
    ("delta_p", "<f8", (3,)),
    ("delta_v", "<f8", (3,)),
    ("covariance", "<f8", (9, 9)),
    ("bias_jacobian", "<f8", (9, 6)),
    ("bias_variance", "<f8", (6,)),
    ("end_gyro", "<f8", (3,)),
    ("end_orientation", "<f8", (3, 3)),
    ("wheels", "u1", ()),
    ("clock_step", "<f8", ()),
]
_METADATA_ARRAYS = [
    *[(name, "<f8", ()) for name in ("applied_offset", "stamp_sigma", "gimbal_sigma", "flutter", "imu_rate")],
    *[
        (name, "<f8", (size,))
        for name, size in (("found_offset", 2), ("camera_rate", 3), ("barometer", 2), ("range", 4))
    ],
    ("angular_acceleration", "<f8", (3,)),
    *[(name, "<f8", (3, 3)) for name in ("R_imu_cam", "tremor")],
    ("imu_still", "u1", ()),
]
_MOTION_OF, _METADATA_OF = (attrgetter(*(one[0] for one in fields)) for fields in (_MOTION_ARRAYS, _METADATA_ARRAYS))
# PointCloud2 has no 64-bit integers, so times are seconds and nanoseconds.
_METADATA_FIELDS = [("image", "<u4", (2,)), *_METADATA_ARRAYS]
METADATA = np.dtype(_METADATA_FIELDS)
PIECE = np.dtype([("start", "<u4", (2,)), ("end", "<u4", (2,)), *_MOTION_ARRAYS, *_METADATA_FIELDS])
_LENS_NUMBERS = 24  # width, height, then `Camera.numbers`, then zeros
_POINTS = [feature_row(size) for size in (ORB_BYTES, VECTOR_BYTES)]
FEATURE_ROWS = [
    np.dtype([*((name, row[name]) for name in row.names or ()), ("lens", "<f4", _LENS_NUMBERS)]) for row in _POINTS
]
_POSITION = np.dtype([(name, "<f4") for name in "xyz"])
_LANDMARK = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity", "sigma")])


def features_table(frame: FeatureFrame) -> Array:
    table = np.zeros(len(frame.points), FEATURE_ROWS[frame.points.dtype != _POINTS[0]])
    bytes_of(table)[:, : frame.points.itemsize] = bytes_of(frame.points)
    table["lens"] = lens_numbers(frame.camera)
    return table


def lens_numbers(camera: Camera | None) -> Array:
    numbers = [camera.width, camera.height, *camera.numbers.tolist()] if camera else []
    return np.array(numbers + [0] * (_LENS_NUMBERS - len(numbers)), float)


@lru_cache(maxsize=4)
def lens_of(numbers: tuple[float, ...]) -> Camera | None:
    width, height, fx, fy, cx, cy, equidistant, *distortion = numbers
    lens = EQUIDISTANT if equidistant else RADIAL_TANGENTIAL
    return Camera(int(width), int(height), fx, fy, cx, cy, lens, tuple(distortion)) if any(numbers) else None


def features_from_cloud(cloud: PointCloud2) -> FeatureFrame:
    kind = int(cloud.point_step == FEATURE_ROWS[1].itemsize)
    table = _from_cloud(cloud, FEATURE_ROWS[kind])
    points = bytes_of(table)[:, : _POINTS[kind].itemsize].copy().view(_POINTS[kind])[:, 0]
    camera = lens_of(tuple(table["lens"][0].tolist())) if len(table) else None
    if not are_sound(points["ray"], points["whitening"]) or len(set(points["id"].tolist())) < len(points):
        raise PfslamError("a features message holds rays that are not unit vectors, have no precision, or share an id")
    return FeatureFrame(stamp_of(cloud), points, camera)


def motion_from_cloud(cloud: PointCloud2) -> Motion:
    return motion_of(_from_cloud(cloud, PIECE))


def motion_in(record: "Record", prefix: str) -> Motion:
    table = record.table(prefix, PIECE)
    return motion_of(table) if len(table) else ()


def motion_table(motion: Motion) -> Array:
    return np.array(list(map(_piece_row, motion)), PIECE)


def _piece_row(piece: Preintegrated) -> tuple[Any, ...]:
    metadata, span = piece.metadata, (divmod(piece.start_ns, 10**9), divmod(piece.end_ns, 10**9))
    return *span, *_MOTION_OF(piece), *metadata_row(metadata)


def motion_of(table: Array) -> Motion:
    motion = tuple(map(_piece_of, _by_name(table)))
    if not motion or any(piece.seconds <= 0 for piece in motion):
        raise PfslamError("a motion message covers no time")
    return motion


def _by_name(table: Array) -> list[dict[str, Any]]:
    return [dict(zip(table.dtype.names or (), row, strict=True)) for row in table.tolist()]


def _piece_of(row: dict[str, Any]) -> Preintegrated:
    span, arrays = (
        (nanoseconds(row["start"]), nanoseconds(row["end"])),
        {name: row[name] for name, *_ in _MOTION_ARRAYS},
    )
    return Preintegrated(*span, **arrays, metadata=_metadata_from(row))


def metadata_row(metadata: FrameMetadata) -> tuple[Any, ...]:
    return divmod(metadata.image_ns, 10**9), *_METADATA_OF(metadata)


def metadata_of(table: Array) -> FrameMetadata:
    """Return the metadata in the table's first row."""
    return _metadata_from(_by_name(table[:1])[0])


def _metadata_from(row: dict[str, Any]) -> FrameMetadata:
    return FrameMetadata(nanoseconds(row["image"]), **{name: row[name] for name, *_ in _METADATA_ARRAYS})


def positions_to_cloud(positions: Array, stamp_ns: int, frame: str) -> PointCloud2:
    return to_cloud(positions.astype("<f4", order="C").view(_POSITION)[:, 0], stamp_ns, frame)


def landmarks_to_cloud(points: Array, stamp_ns: int, frame: str) -> PointCloud2:
    """Convert MAP_POINT rows to the x, y, z and intensity layout that viewers expect."""
    table = np.column_stack([points["position"], points["grey"], position_sigmas(points)]).astype("<f4", order="C")
    return to_cloud(table.view(_LANDMARK)[:, 0], stamp_ns, frame)


def columns(prefix: str, table: Array) -> dict[str, Array]:
    return {f"{prefix}_{name}": table[name] for name in table.dtype.names or ()}


def record_to_cloud(fields: Mapping[str, Any], stamp_ns: int, frame: str) -> PointCloud2:
    """Return a cloud of one point whose fields are these arrays, flattened."""
    arrays = {name: np.ravel(values) for name, values in fields.items()}
    row = np.dtype([(name, values.dtype, values.shape) for name, values in arrays.items()])
    return to_cloud(np.array([tuple(arrays.values())], row), stamp_ns, frame)


class Record:
    """Reads and validates the fields of a message made by `record_to_cloud`."""

    def __init__(self, cloud: PointCloud2) -> None:
        kinds, data = {number: kind for kind, number in _FIELD_TYPES.items()}, cloud.data
        try:
            self._fields = {
                field.name: np.frombuffer(data, f"<{kinds[field.datatype]}", field.count, field.offset)
                for field in cloud.fields
            }
        except (KeyError, ValueError):
            raise PfslamError(_UNEXPECTED) from None

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def get(self, name: str, shape: tuple[int, ...] = (), kind: Any = float) -> Array:
        try:
            values = self._fields[name].reshape(shape)
        except (KeyError, ValueError):
            raise PfslamError(_UNEXPECTED) from None
        _require_finite(values)
        return values.astype(kind)

    def table(self, prefix: str, row: np.dtype) -> Array:
        read = {name: self.get(f"{prefix}_{name}", (-1, *row[name].shape), row[name].base) for name in row.names or ()}
        (count, *others) = {len(values) for values in read.values()}
        if others:
            raise PfslamError(_UNEXPECTED)
        table = np.zeros(count, row)
        for name, values in read.items():
            table[name] = values
        return table


def time_pairs(stamps_ns: int | Sequence[int]) -> Array:
    return np.array(np.divmod(np.array(stamps_ns, np.int64), 10**9), "<u4").T.copy()


def nanoseconds(time: Array) -> int:
    return int(time[0]) * 10**9 + int(time[1])


@lru_cache(maxsize=16)
def fields_of(row: np.dtype) -> list[PointField]:
    return [
        PointField(name=name, offset=offset, datatype=_FIELD_TYPES[kind.base.str[1:]], count=int(np.prod(kind.shape)))
        for name, (kind, offset, *_) in (row.fields or {}).items()
    ]


def to_cloud(table: Array, stamp_ns: int, frame: str) -> PointCloud2:
    return PointCloud2(
        header=header(stamp_ns, frame),
        height=1,
        width=len(table),
        fields=fields_of(table.dtype),
        point_step=table.itemsize,
        row_step=table.nbytes,
        data=array.array("B", table.tobytes()),
        is_dense=True,
    )


def _from_cloud(cloud: PointCloud2, row: np.dtype) -> Array:
    if list(cloud.fields) != fields_of(row) or cloud.is_bigendian or len(cloud.data) != cloud.width * row.itemsize:
        raise PfslamError(_UNEXPECTED)
    table = np.frombuffer(cloud.data, row)
    if not floats_are_below(table, _LARGEST_VALUE):
        raise PfslamError(_NOT_FINITE)
    return table


def _require_finite(values: Array) -> None:
    if values.dtype.kind == "f" and not np.abs(values).max(initial=0.0) < _LARGEST_VALUE:
        raise PfslamError(_NOT_FINITE)
