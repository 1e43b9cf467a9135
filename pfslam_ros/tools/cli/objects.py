"""What the commands do with objects."""

import sys
from argparse import Namespace

import numpy as np

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.io.mesh_file import read_mesh
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.object_scenarios import simulate_objects
from pfslam_ros.tools.training.photographs import read_photographs
from pfslam_ros.tools.training.preparation import STEPS, Training, prepare

_NO_COLOUR = (
    "warning: the mesh has no colour, so the network has only its shape to go by and will be poor; give --colour"
)


def prepare_object(arguments: Namespace) -> None:
    mesh = read_mesh(arguments.mesh.expanduser(), arguments.units)
    if arguments.colour:
        mesh = mesh.painted(arguments.colour[::-1])
    if arguments.backgrounds and not arguments.network:
        raise PfslamError("--backgrounds are for training, which --no-network leaves out")
    photographs = read_photographs(arguments.backgrounds.expanduser()) if arguments.backgrounds else []
    training = (
        Training(arguments.steps or STEPS, arguments.grey, arguments.seed, photographs) if arguments.network else None
    )
    if training and np.isnan(mesh.colours).any():
        print(_NO_COLOUR, file=sys.stderr)
    known = prepare(mesh, arguments.mesh.stem, arguments.out.expanduser(), training, progress=True)
    print(f"{known.path}: {' by '.join(f'{side:.3g}' for side in np.ptp(mesh.vertices, axis=0))} m")


def simulate_with_objects(arguments: Namespace) -> None:
    if arguments.photo or arguments.metres_per_pixel:
        raise PfslamError(f"{arguments.scenario} draws its own ground and takes no photograph or pixel size")
    flight = simulate_objects(arguments.scenario, arguments.seed, arguments.duration)
    write_flight(arguments.out, flight.recording, flight.truth, progress=True, files=flight.mesh_files())
    print(f"{arguments.out}: {flight.recording.images.count} frames over {flight.truth.length:.1f} m, and meshes/")


def bench_objects(arguments: Namespace) -> None:
    from pfslam_ros.tools.bench.objects import run_bench

    if arguments.scheduler or (arguments.jobs or 1) > 1:
        raise PfslamError(
            "the objects suite measures speed, so it runs in one process: leave out --jobs and --scheduler"
        )
    print(run_bench(arguments.out, arguments.seeds or 10, arguments.only, arguments.bop))
