"""Drawing triangles with a depth buffer, on the CPU."""

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.compiled import compiled
from pfslam_ros.estimation.objects.shape.mesh import Mesh


def rasterise(pixels: Array, depths: Array, faces: Array, width: int, height: int) -> tuple[Array, Array]:
    """For each pixel, the nearest face (-1 for none) and its inverse depth. Faces behind the camera are left out."""
    nearest, nearness = np.full((height, width), -1, np.int32), np.zeros((height, width), np.float32)
    inverse_depths = np.where(depths > 0, 1 / np.maximum(depths, 1e-9), 0.0)
    _fill(np.ascontiguousarray(pixels, float), inverse_depths, np.ascontiguousarray(faces, np.int64), nearest, nearness)
    return nearest, nearness


def shaded(
    mesh: Mesh, colours: Array, p_mesh_cam: Array, light_mesh: Array, ambient: float, gloss: float = 0.0
) -> Array:
    """The faces' colours under a distant light. Either side of a face may be the outer one."""
    towards = p_mesh_cam - mesh.vertices[mesh.faces[:, 0]]
    normals = mesh.normals * np.sign(np.einsum("ij,ij->i", mesh.normals, towards))[:, None]
    half_way = light_mesh + p_mesh_cam / np.linalg.norm(p_mesh_cam)
    highlight = gloss * 255 * np.maximum(normals @ half_way / (np.linalg.norm(half_way) + 1e-9), 0) ** 24
    lit = ambient + (1 - ambient) * np.maximum(normals @ light_mesh, 0)
    return (colours * lit[:, None] + highlight[:, None]).astype(np.float32)


@compiled
def _fill(pixels: Array, inverse_depths: Array, faces: Array, nearest: Array, nearness: Array) -> None:
    height, width = nearest.shape
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        ax, ay, bx, by, cx, cy = pixels[a, 0], pixels[a, 1], pixels[b, 0], pixels[b, 1], pixels[c, 0], pixels[c, 1]
        area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        if not 1e-12 < abs(area) < 1e12 or min(inverse_depths[a], inverse_depths[b], inverse_depths[c]) <= 0:
            continue
        left, right = int(np.ceil(max(min(ax, bx, cx), 0.0))), int(np.floor(min(max(ax, bx, cx), width - 1.0)))
        top, bottom = int(np.ceil(max(min(ay, by, cy), 0.0))), int(np.floor(min(max(ay, by, cy), height - 1.0)))
        scale = 1 / area
        for y in range(top, bottom + 1):
            for x in range(left, right + 1):
                of_c = ((bx - ax) * (y - ay) - (by - ay) * (x - ax)) * scale
                of_b = ((x - ax) * (cy - ay) - (y - ay) * (cx - ax)) * scale
                of_a = 1 - of_b - of_c
                if min(of_a, of_b, of_c) >= -1e-9:
                    here = of_a * inverse_depths[a] + of_b * inverse_depths[b] + of_c * inverse_depths[c]
                    if here > nearness[y, x]:
                        nearness[y, x], nearest[y, x] = here, face
