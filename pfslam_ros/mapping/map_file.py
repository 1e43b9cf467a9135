"""map.pfmap: a header, four tables of plain numbers, then the places' JPEG pictures. docs/mapping.md has the layout."""

import zlib
from pathlib import Path

import numpy as np

from pfslam_ros import limits
from pfslam_ros.arrays import Array
from pfslam_ros.errors import PfslamError, one_line
from pfslam_ros.features.views import View, view_camera
from pfslam_ros.geometry.pose import Pose
from pfslam_ros.geometry.rotations import from_quaternion, to_quaternion, unit
from pfslam_ros.mapping.places import Map, Place
from pfslam_ros.text_files import write_atomically

MAP_FILE = "map.pfmap"

# These layouts are version 1. A change to any of them needs a new version, and a reader for this one.
_MAGIC, _VERSION = b"PFSLAMAP", 1
_HEADER = np.dtype([("magic", "S8"), ("version", "<u4"), ("checksum", "<u4"), ("rows", "<u8", 5)])
_PLACE = np.dtype(
    [
        ("stamp_ns", "<i8"),
        ("position", "<f8", 3),
        ("quaternion", "<f8", 4),
        ("camera", "<f8", 5),  # width, height, focal length, centre
        ("sightings", "<u4"),
        ("jpeg_bytes", "<u4"),
    ]
)
_SIGHTING = np.dtype([("landmark", "<u4"), ("ray", "<f4", 3)])
_LANDMARK = np.dtype([("position", "<f8", 3)])
_CLOSURE = np.dtype(
    [("stamp_ns", "<i8"), ("place_stamp_ns", "<i8"), ("p_map_cam", "<f8", 3), ("p_map_place", "<f8", 3)]
)
_TABLES = _PLACE, _SIGHTING, _LANDMARK, _CLOSURE, np.dtype("u1")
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
    sightings = np.zeros(len(renumbered), _SIGHTING)
    sightings["landmark"], sightings["ray"] = renumbered, np.vstack([np.zeros((0, 3)), *(rays for _, rays in seen)])
    pictures = np.concatenate([np.zeros(0, np.uint8), *(place.view.jpeg for place in world_map.places)])
    positions, closures = world_map.positions[used].astype("<f8"), world_map.closures.astype(_CLOSURE)
    tables = np.array(places, _PLACE), sightings, positions, closures, pictures
    body = b"".join(table.tobytes() for table in tables)
    if len(body) > limits.MAP_BYTES - _HEADER.itemsize:
        raise PfslamError(f"cannot write {path}: the map is above the limit of {limits.MAP_BYTES >> 30} GiB")
    header = np.array((_MAGIC, _VERSION, zlib.crc32(body), [len(table) for table in tables]), _HEADER)
    write_atomically(path, header.tobytes() + body)


def load_map(location: str | Path) -> Map:
    path = Path(location).expanduser()
    try:
        return _as_map(*_read_tables(path))
    except OSError as error:
        raise PfslamError(f"cannot read the map {path}: {one_line(error)}") from None
    except PfslamError as error:
        raise PfslamError(f"cannot use the map {path}: {error}") from None


def _read_tables(path: Path) -> list[Array]:
    with path.open("rb") as file:
        start, size = file.read(_HEADER.itemsize), path.stat().st_size
        if not start or not _MAGIC.startswith(start[: len(_MAGIC)]):
            raise PfslamError("it is not a pfslam map")
        if len(start) < _HEADER.itemsize:
            raise PfslamError("it is cut short")
        header = np.frombuffer(start, _HEADER)[0]
        if header["version"] != _VERSION:
            raise PfslamError(f"it has format version {header['version']}, and this release reads {_VERSION}")
        sizes = [rows * row.itemsize for rows, row in zip(header["rows"].tolist(), _TABLES, strict=True)]
        if size != (whole := _HEADER.itemsize + sum(sizes)):
            raise PfslamError(f"it is {'cut short' if size < whole else 'damaged'}: {size} bytes, not {whole}")
        if size > limits.MAP_BYTES:
            raise PfslamError(f"it is above the limit of {limits.MAP_BYTES >> 30} GiB")
        body = file.read()
    if zlib.crc32(body) != header["checksum"]:
        raise PfslamError("it is damaged: the checksum does not match")
    parts = np.split(np.frombuffer(body, np.uint8), np.cumsum(sizes[:-1]))
    return [part.view(row) for part, row in zip(parts, _TABLES, strict=True)]


def _as_map(places: Array, sightings: Array, landmarks: Array, closures: Array, pictures: Array) -> Map:
    directions = places["quaternion"], sightings["ray"]
    lengths = places["position"], landmarks["position"], closures["p_map_cam"], closures["p_map_place"]
    if (
        places["sightings"].sum(dtype=int) != len(sightings)
        or places["jpeg_bytes"].sum(dtype=int) != len(pictures)
        or (sightings["landmark"] >= len(landmarks)).any()
        or not all((np.abs(values) < _FARTHEST).all() for values in (*lengths, *directions))
        or not all((np.abs(np.linalg.norm(values, axis=1) - 1) < 0.01).all() for values in directions)
    ):
        raise PfslamError("it is damaged: its tables do not agree")
    seen = np.split(sightings, np.cumsum(places["sightings"]))
    jpegs = np.split(pictures, np.cumsum(places["jpeg_bytes"]))
    loaded = []
    for row, own, jpeg in zip(places, seen, jpegs, strict=False):
        view = View(int(row["stamp_ns"]), view_camera(row["camera"]), jpeg)
        view.grey()
        T_map_cam = Pose(from_quaternion(row["quaternion"]), row["position"].copy())
        loaded.append(Place(view, T_map_cam, own["landmark"].astype(int), unit(own["ray"].astype(float))))
    return Map(loaded, landmarks["position"].copy(), closures.copy())
