"""From a mesh to a prepared object."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.libraries import library
from pfslam_ros.estimation.filter.object_rows import LONGEST_NAME_BYTES
from pfslam_ros.estimation.objects.shape.contour_set import ContourSet
from pfslam_ros.estimation.objects.shape.known import KnownObject
from pfslam_ros.estimation.objects.shape.mesh import Mesh
from pfslam_ros.io.object_file import SUFFIX, network_paths, save_object
from pfslam_ros.io.output_files import make_directory, write_atomically
from pfslam_ros.tools.training.synthesis import Synthesiser

STEPS = 3000
_UNKNOWN_COLOUR = 160.0


@dataclass(frozen=True)
class Training:
    steps: int = STEPS
    grey: bool = False
    seed: int = 0


def prepare(mesh: Mesh, name: str, out: Path, training: Training | None, progress: bool = False) -> KnownObject:
    """Without `training` there is no network, and masks must come from elsewhere."""
    if len(name.encode(errors="replace")) > LONGEST_NAME_BYTES:
        raise PfslamError(f"the name '{name}' is longer than {LONGEST_NAME_BYTES} bytes; rename the mesh")
    for needed in ("torch", "onnx") if training else ():
        library(needed)
    make_directory(out)
    centred = mesh.centred()
    shown = replace(centred, colours=np.nan_to_num(centred.colours, nan=_UNKNOWN_COLOUR))
    grey = bool(training and training.grey)
    known = KnownObject(out / f"{name}{SUFFIX}", shown, mesh.centroid, ContourSet.of(centred), grey)
    if training:
        from pfslam_ros.tools.training.networks import train_check, train_unet

        first, second = (Synthesiser(centred, grey, np.random.default_rng(training.seed + k)) for k in range(2))
        unet = train_unet(first, training.steps, training.seed, progress)
        check = train_check(second, unet, training.steps, training.seed, progress)
        for path, onnx in zip(network_paths(known), (unet, check), strict=True):
            write_atomically(path, onnx)
    else:
        for path in network_paths(known):
            path.unlink(missing_ok=True)  # an earlier mesh's would pass for this one's
    save_object(known)
    return known
