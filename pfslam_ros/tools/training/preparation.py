"""From a mesh to a prepared object."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.libraries import library
from pfslam_ros.estimation.objects.shape.contour_set import ContourSet
from pfslam_ros.estimation.objects.shape.known import KnownObject
from pfslam_ros.estimation.objects.shape.mesh import Mesh
from pfslam_ros.estimation.state.object_rows import LONGEST_NAME_BYTES
from pfslam_ros.io.object_file import SUFFIX, network_paths, save_object
from pfslam_ros.io.output_files import make_directory, write_atomically
from pfslam_ros.tools.training.synthesis import Synthesiser

STEPS = 5800
_UNET_SHARE = 6 / 29  # the U-Net's share of the steps, when a close-up network follows it
_UNKNOWN_COLOUR = 160.0
_WITHOUT_ENCODER = "Smaller networks are trained from scratch instead, and those do poorly on real photographs."


@dataclass(frozen=True)
class Training:
    steps: int = STEPS
    grey: bool = False
    seed: int = 0
    photographs: Sequence[Array] = ()  # for backgrounds


def prepare(mesh: Mesh, name: str, out: Path, training: Training | None, progress: bool = False) -> KnownObject:
    """Prepare the object and write its files. Without `training` it has no network, so masks must be supplied."""
    if len(name.encode(errors="replace")) > LONGEST_NAME_BYTES:
        raise PfslamError(f"the name '{name}' is longer than {LONGEST_NAME_BYTES} bytes; rename the mesh")
    for needed in ("torch", "onnx") if training else ():
        library(needed)
    make_directory(out)
    centred = mesh.centred()
    shown = replace(centred, colours=np.nan_to_num(centred.colours, nan=_UNKNOWN_COLOUR))
    grey = bool(training and training.grey)
    known = KnownObject(out / f"{name}{SUFFIX}", shown, mesh.centroid, ContourSet.of(centred), grey)
    networks = _train(centred, training, progress) if training else (b"", b"", b"")
    for path, onnx in zip(network_paths(known), networks, strict=True):
        if onnx:
            write_atomically(path, onnx)
        else:
            path.unlink(missing_ok=True)  # an earlier mesh's network would be loaded for this one
    save_object(known)
    return known


def _train(mesh: Mesh, training: Training, progress: bool) -> tuple[bytes, bytes, bytes]:
    """Return the networks in the order of `network_paths`. One of the last two is empty."""
    from pfslam_ros.tools.training.encoder import pretrained_encoder
    from pfslam_ros.tools.training.networks import train_check, train_close_up, train_unet

    try:
        encoder = pretrained_encoder()
    except PfslamError as error:
        encoder = None
        print(f"warning: {error}. {_WITHOUT_ENCODER}", file=sys.stderr, flush=True)
    steps, seed = training.steps, training.seed
    synthesiser = Synthesiser(mesh, training.grey, np.random.default_rng(seed), training.photographs)
    if encoder is None:
        unet = train_unet(synthesiser, steps, seed, progress)
        return unet, train_check(synthesiser, unet, steps, seed, progress), b""
    unet = train_unet(synthesiser, max(1, round(_UNET_SHARE * steps)), seed, progress)
    return unet, b"", train_close_up(synthesiser, encoder, max(1, round((1 - _UNET_SHARE) * steps)), seed, progress)
