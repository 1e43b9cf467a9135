"""A prepared object and its file, NAME.pfobject: a NumPy archive of plain numbers. Its networks lie beside it."""

import io
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pfslam_ros.arrays import Array
from pfslam_ros.errors import PfslamError, one_line
from pfslam_ros.objects.contour_set import ContourSet
from pfslam_ros.objects.mesh import Mesh
from pfslam_ros.objects.outline import POINTS
from pfslam_ros.output_files import write_atomically

SUFFIX = ".pfobject"
_VERSION = 1
_LARGEST_BYTES = 64 * 2**20
_MOST_KINDS = 255  # a mask has eight bits


@dataclass(frozen=True)
class KnownObject:
    """The `object` frame has the mesh file's axes, and its origin at the centroid."""

    path: Path
    mesh: Mesh
    p_mesh_object: Array
    contours: ContourSet
    grey: bool  # whether its network was trained without colour

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def network_path(self) -> Path:
        return self.path.with_suffix(".onnx")

    @property
    def check_path(self) -> Path:
        return self.path.with_suffix(".check.onnx")

    def save(self) -> None:
        file = io.BytesIO()
        np.savez_compressed(
            file,
            version=_VERSION,
            vertices=self.mesh.vertices,
            faces=self.mesh.faces,
            colours=self.mesh.colours,
            centroid=self.p_mesh_object,
            viewpoints=self.contours.viewpoints,
            outlines=self.contours.outlines,
            grey=self.grey,
        )
        write_atomically(self.path, file.getvalue())


def load_objects(location: str | Path) -> list[KnownObject]:
    """Those in the folder and in the folders directly inside it, in the order of their names."""
    folder = Path(location).expanduser()
    paths = sorted([*folder.glob(f"*{SUFFIX}"), *folder.glob(f"*/*{SUFFIX}")], key=lambda path: path.stem)
    if not paths:
        raise PfslamError(f"there is no prepared object in {folder}; make one with: pfslam object MESH --out DIR")
    names = [path.stem for path in paths]
    if twice := [name for name in names if names.count(name) > 1]:
        raise PfslamError(f"{folder} holds two objects named '{twice[0]}'")
    if len(paths) > _MOST_KINDS:
        raise PfslamError(f"{folder} holds more than {_MOST_KINDS} objects")
    return [load_object(path) for path in paths]


def load_object(path: Path) -> KnownObject:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_BYTES:
                raise PfslamError("it is too large")
        with np.load(path, allow_pickle=False) as arrays:
            if (version := int(arrays["version"])) != _VERSION:
                raise PfslamError(f"it has format version {version}, and this release reads {_VERSION}")
            mesh = Mesh(arrays["vertices"].astype(float), arrays["faces"].astype(np.int64), arrays["colours"] * 1.0)
            contours = ContourSet(arrays["viewpoints"].astype(float), arrays["outlines"].astype(np.float32))
            known = KnownObject(path, mesh, arrays["centroid"].astype(float).reshape(3), contours, bool(arrays["grey"]))
        _check(known)
    except (OSError, PfslamError) as error:
        raise PfslamError(f"cannot use the object {path}: {one_line(error)}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, NotImplementedError):
        raise PfslamError(f"cannot use the object {path}: it is damaged, or not a pfslam object") from None
    return known


def _check(known: KnownObject) -> None:
    mesh, contours = known.mesh, known.contours
    lengths = mesh.vertices, contours.viewpoints, contours.outlines, known.p_mesh_object
    if (
        any(table.shape[1:] != (3,) or not len(table) for table in (mesh.vertices, mesh.faces, contours.viewpoints))
        or mesh.colours.shape != mesh.faces.shape
        or contours.outlines.shape != (len(contours.viewpoints), POINTS, 3)
        or not 0 <= mesh.faces.min() <= mesh.faces.max() < len(mesh.vertices)
        or not all(np.isfinite(table).all() for table in (*lengths, mesh.colours))
        or not 0 < mesh.radius < np.linalg.norm(contours.viewpoints, axis=1).min()
    ):
        raise PfslamError("it is damaged: its tables do not agree")
