"""The command line's arguments."""

import argparse
import math
import re
from pathlib import Path

from pfslam_ros.core.version import __version__


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pfslam", description="Particle-filter SLAM from one camera and an IMU.")
    parser.add_argument("--version", action="version", version=f"pfslam {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="estimate a recorded flight; needs no ROS")
    _add_recording_arguments(run)

    check = commands.add_parser("check", help="say what a recording holds and what is wrong with it")
    _add_input_arguments(check)
    check.add_argument("--json", action="store_true", help="print it for scripts")

    calibrate = commands.add_parser("calibrate", help="find lens, extrinsics and timing from a flight, with no target")
    _add_input_arguments(calibrate)
    calibrate.add_argument("--out", type=Path, required=True, metavar="FILE", help="the calibration file to write")
    calibrate.add_argument(
        "--lens",
        choices=["radial-tangential", "equidistant"],
        default="",
        help="equidistant: a fisheye (default: as given, or the first)",
    )

    replay = commands.add_parser("replay", help="play a recorded flight through the ROS 2 nodes, on this machine only")
    _add_recording_arguments(replay)
    replay.add_argument(
        "--rate", type=_positive, default=1.0, help="playback speed, where the nodes keep up (default: 1)"
    )
    replay.add_argument("--real-time", action="store_true", help="keep to the rate even if the nodes lose frames")

    simulate = commands.add_parser("simulate", help="render a flight as a ROS 2 bag with ground truth")
    simulate.add_argument(
        "scenario", metavar="SCENARIO", help="demo, loops, survey, sortie-takeoff, paper-loops, tabletop, ..."
    )
    simulate.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    simulate.add_argument("--seed", type=_whole, default=0, metavar="N", help="seed of the ground, wind and noise")
    simulate.add_argument(
        "--flaws",
        choices=["none", "careful", "hobby", "skipping"],
        default="none",
        help="errors of the calibration, the IMU, the stamps and the ground, as real rigs have them (default: none)",
    )
    simulate.add_argument("--duration", type=_positive, metavar="SECONDS", help="stop the flight early")
    simulate.add_argument("--photo", type=Path, metavar="FILE", help="an aerial photograph to fly over")
    simulate.add_argument(
        "--metres-per-pixel",
        type=_positive,
        metavar="M",
        help="size of the ground picture's pixels (default: the scenario's)",
    )

    _add_object_arguments(commands.add_parser("object", help="prepare a mesh to serve as a landmark"))

    segment = commands.add_parser("segment", help="show what prepared objects find in your own pictures")
    segment.add_argument("images", type=Path, metavar="IMAGE_FOLDER", help="a folder of PNG or JPEG pictures")
    segment.add_argument("--objects", type=Path, required=True, metavar="DIR", help="a folder of prepared objects")
    segment.add_argument("--out", type=Path, required=True, metavar="FOLDER", help="for the masks and overview.jpg")

    install = commands.add_parser("install", help="get the missing libraries, and compile ahead of the first flight")
    install.add_argument(
        "packages", nargs="*", metavar="PACKAGE", help="optional libraries to add, such as av or pyulog"
    )

    bench = commands.add_parser("bench", help="regenerate comparisons as tables and plots; an interrupted one resumes")
    bench.add_argument(
        "suite",
        choices=["papers", "covariance", "particles", "objects", "speed", "long", "closed-loop", "check"],
        metavar="SUITE",
        help="%(choices)s",
    )
    bench.add_argument(
        "--out", type=Path, default=Path("bench"), metavar="DIR", help="folder for the results (default: bench)"
    )
    bench.add_argument(
        "--seeds",
        type=_counting,
        metavar="N",
        help="flights for each row (default: 10 for papers and objects, 50 for check, else 20)",
    )
    bench.add_argument("--only", action="append", metavar="TABLE", help="run just this table; may be repeated")
    bench.add_argument("--jobs", type=_counting, metavar="N", help="local processes (default: one for each core)")
    bench.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    bench.add_argument("--minutes", type=_counting, default=60, metavar="N", help="long: of circuits (default: 60)")
    bench.add_argument("--bop", type=Path, metavar="DIR", help="objects: also score this scene of real images")
    return parser


def _add_object_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(command="prepare_object")
    add = parser.add_argument
    add("mesh", type=Path, metavar="MESH", help="an STL, PLY, OBJ or GLB file; its name becomes the object's")
    add("--out", type=Path, required=True, metavar="DIR", help="folder for NAME.pfobject and its networks")
    add("--units", choices=["m", "cm", "mm", "in", "ft"], default="m", help="the mesh's units (default: m)")
    add("--colour", type=_colour, metavar="R,G,B", help="the object's colour, from 0 to 255 (default: the mesh's)")
    add("--backgrounds", type=Path, metavar="DIR", help="pictures of the site without the object, or such a recording")
    add("--grey", action="store_true", help="train for a camera without colour")
    add("--steps", type=_counting, metavar="N", help="training steps (default: 5800)")
    add("--seed", type=_whole, default=0, metavar="N", help="seed of the training")
    add("--no-network", dest="network", action="store_false", help="train nothing: masks will come on mask_topic")


def _add_input_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "input",
        type=Path,
        metavar="INPUT",
        help="a ROS 1 or ROS 2 bag, a EuRoC folder, or a video and IMU log's folder",
    )
    add("--preset", default="default", metavar="NAME", help="default, stratified, homography, unscented or objects")
    add("--config", type=Path, metavar="FILE", help="a YAML file of settings")
    add("--calibration", metavar="FILE", help="calibration file or folder; overrides what the recording holds")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change one setting; may be repeated")
    add("--start", type=_not_negative, default=0.0, metavar="SECONDS", help="skip the beginning of the recording")


def _add_recording_arguments(parser: argparse.ArgumentParser) -> None:
    # Before Python 3.14, a southern latitude after --near would be taken for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    _add_input_arguments(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    add("--seed", type=int, metavar="N", help="seed of the random numbers")
    add("--particles", type=int, metavar="N", help="number of particles; of joint ones, the most at once")
    add("--no-refine", dest="refine", action="store_const", const=False, help="run without the mapper")
    add("--map", metavar="FILE", help="relocalise in this saved map and extend it (see the setting extend_map)")
    add("--orthophoto", metavar="FILE_OR_FOLDER", help="find the flight's latitude and longitude in these GeoTIFFs")
    add("--near", metavar="LAT,LON,RADIUS", help="search only this far, in metres, from that place")
    add("--objects", metavar="DIR", help="use the prepared objects in this folder as landmarks")
    add(
        "--reference",
        type=Path,
        metavar="FILE",
        help="TUM trajectory to compare with (default: groundtruth.tum in INPUT)",
    )


def _not_negative(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number from 0 up, not {text}")
    return float(text)


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number above 0, not {text}")
    return float(text)


def _colour(text: str) -> list[int]:
    values = [_whole(part.strip()) for part in text.split(",")]
    if len(values) != 3 or max(values) > 255:
        raise argparse.ArgumentTypeError(f"must be three numbers from 0 to 255, not {text}")
    return values


def _counting(text: str) -> int:
    if not _whole(text):
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 up, not {text}")
    return int(text)
