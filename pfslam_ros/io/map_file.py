"""map.pfmap: a header, four tables of plain numbers, the places' JPEG pictures, then any objects.

docs/mapping.md has the layout.
"""

import zlib
from pathlib import Path

import numpy as np

from pfslam_ros.core import limits
from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError, one_line
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import from_quaternion, to_quaternion, unit
from pfslam_ros.core.settings import Settings
from pfslam_ros.core.workspace import install_command
from pfslam_ros.estimation.features.views import View, view_camera
from pfslam_ros.estimation.mapping.places import Map, Place
from pfslam_ros.estimation.mapping.stage import MapperStage
from pfslam_ros.estimation.state.object_rows import MAP_OBJECT
from pfslam_ros.estimation.state.rig import RigPrior
from pfslam_ros.io.calibration.learned import load_rig_prior
from pfslam_ros.io.output_files import write_atomically

MAP_FILE = "map.pfmap"
NO_GTSAM = (
    f"GTSAM is missing, so there is no mapper: no loop closure, refinement or saved map. `{install_command('gtsam')}`."
)

# A change to any of these layouts needs a new version, and a reader for the old ones. Version 2 adds the objects.
_MAGIC = b"PFSLAMAP"
_HEADERS = {
    version: np.dtype([("magic", "S8"), ("version", "<u4"), ("checksum", "<u4"), ("rows", "<u8", tables)])
    for version, tables in ((1, 5), (2, 6))
}
_PLACE = np.dtype(
    [
        ("stamp_ns", "<i8"),
        ("position", "<f8", 3),
        ("quaternion", "<f8", 4),
        ("camera", "<f8", 5),  # width, height, focal length, centre
        ("observations", "<u4"),
        ("jpeg_bytes", "<u4"),
    ]
)
_OBSERVATION = np.dtype([("landmark", "<u4"), ("ray", "<f4", 3)])
_LANDMARK = np.dtype([("position", "<f8", 3)])
_CLOSURE = np.dtype(
    [("stamp_ns", "<i8"), ("place_stamp_ns", "<i8"), ("p_map_cam", "<f8", 3), ("p_map_place", "<f8", 3)]
)
_TABLES = _PLACE, _OBSERVATION, _LANDMARK, _CLOSURE, np.dtype("u1"), MAP_OBJECT
_FARTHEST = 1e7  # metres


def save_map(path: Path, world_map: Map) -> None:
    seen = [world_map.landmarks_of(place) for place in world_map.places]
    places = [
        (
            place.view.stamp_ns,
            place.T_map_cam.p,
            to_quaternion(place.T_map_cam.R),
            place.view.camera_numbers,
            len(landmarks),
            len(place.view.jpeg),
        )
        for place, (landmarks, _) in zip(world_map.places, seen, strict=True)
    ]
    used, renumbered = np.unique(np.concatenate([np.zeros(0, int), *(ids for ids, _ in seen)]), return_inverse=True)
    observations = np.zeros(len(renumbered), _OBSERVATION)
    observations["landmark"], observations["ray"] = (
        renumbered,
        np.vstack([np.zeros((0, 3)), *(rays for _, rays in seen)]),
    )
    pictures = np.concatenate([np.zeros(0, np.uint8), *(place.view.jpeg for place in world_map.places)])
    positions, closures = world_map.positions[used].astype("<f8"), world_map.closures.astype(_CLOSURE)
    tables = [np.array(places, _PLACE), observations, positions, closures, pictures]
    version = 2 if len(world_map.objects) else 1  # the oldest possible, so that more releases can read it
    tables += [world_map.objects] if version == 2 else []
    body = b"".join(table.tobytes() for table in tables)
    if len(body) > limits.MAP_BYTES - _HEADERS[version].itemsize:
        raise PfslamError(f"cannot write {path}: the map is above the limit of {limits.MAP_BYTES >> 30} GiB")
    header = np.array((_MAGIC, version, zlib.crc32(body), [len(table) for table in tables]), _HEADERS[version])
    write_atomically(path, header.tobytes() + body)


def load_map(location: str | Path) -> Map:
    path = Path(location).expanduser()
    try:
        return _as_map(*_read_tables(path))
    except OSError as error:
        raise PfslamError(f"cannot read the map {path}: {one_line(error)}") from None
    except PfslamError as error:
        raise PfslamError(f"cannot use the map {path}: {error}") from None


def make_mapper(settings: Settings, prior: RigPrior | None = None) -> MapperStage | None:
    """Return the mapper, or None if it is switched off, or if GTSAM is missing and no saved map needs it."""
    if not settings.maps:
        return None
    saved = load_map(settings.map) if settings.map else None
    try:
        return MapperStage(saved, settings.extend_map, (prior or load_rig_prior(settings)).under(settings))
    except ImportError:
        if saved:
            raise PfslamError(NO_GTSAM) from None
        return None


def _read_tables(path: Path) -> list[Array]:
    with path.open("rb") as file:
        start, size = file.read(_HEADERS[2].itemsize), path.stat().st_size
        if not start or not _MAGIC.startswith(start[: len(_MAGIC)]):
            raise PfslamError("it is not a pfslam map")
        version = int.from_bytes(start[8:12], "little")
        if len(start) < _HEADERS.get(version, _HEADERS[1]).itemsize:
            raise PfslamError("it is cut short")
        if version not in _HEADERS:
            raise PfslamError(f"it has format version {version}, and this release reads 1 and 2")
        header = np.frombuffer(start, _HEADERS[version], 1)[0]
        sizes = [rows * row.itemsize for rows, row in zip([*header["rows"].tolist(), 0], _TABLES, strict=False)]
        if size != (whole := file.seek(header.itemsize) + sum(sizes)):
            raise PfslamError(f"it is {'cut short' if size < whole else 'damaged'}: {size} bytes, not {whole}")
        if size > limits.MAP_BYTES:
            raise PfslamError(f"it is above the limit of {limits.MAP_BYTES >> 30} GiB")
        body = file.read()
    if zlib.crc32(body) != header["checksum"]:
        raise PfslamError("it is damaged: the checksum does not match")
    parts = np.split(np.frombuffer(body, np.uint8), np.cumsum(sizes[:-1]))
    return [part.view(row) for part, row in zip(parts, _TABLES, strict=True)]


def _as_map(
    places: Array, observations: Array, landmarks: Array, closures: Array, pictures: Array, objects: Array
) -> Map:
    directions = places["quaternion"], observations["ray"], objects["quaternion"]
    lengths = [places["position"], landmarks["position"], closures["p_map_cam"], closures["p_map_place"]]
    lengths += [objects[name] for name in ("position", "radius", "sigma")]
    if (
        places["observations"].sum(dtype=int) != len(observations)
        or places["jpeg_bytes"].sum(dtype=int) != len(pictures)
        or (observations["landmark"] >= len(landmarks)).any()
        or not all((np.abs(values) < _FARTHEST).all() for values in (*lengths, *directions))
        or not all((np.abs(np.linalg.norm(values, axis=1) - 1) < 0.01).all() for values in directions)
    ):
        raise PfslamError("it is damaged: its tables do not agree")
    seen = np.split(observations, np.cumsum(places["observations"]))
    jpegs = np.split(pictures, np.cumsum(places["jpeg_bytes"]))
    loaded = []
    for row, own, jpeg in zip(places, seen, jpegs, strict=False):
        view = View(int(row["stamp_ns"]), view_camera(row["camera"]), jpeg)
        view.grey()
        T_map_cam = Pose(from_quaternion(row["quaternion"]), row["position"].copy())
        loaded.append(Place(view, T_map_cam, own["landmark"].astype(int), unit(own["ray"].astype(float))))
    return Map(loaded, landmarks["position"].copy(), closures.copy(), objects.copy())
