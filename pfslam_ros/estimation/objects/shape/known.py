"""A prepared object."""

from dataclasses import dataclass
from pathlib import Path

from pfslam_ros.core.arrays import Array
from pfslam_ros.estimation.objects.shape.contour_set import ContourSet
from pfslam_ros.estimation.objects.shape.mesh import Mesh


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
