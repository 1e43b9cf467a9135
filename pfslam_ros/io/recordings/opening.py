"""Recognising what kind of recording a path is."""

from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from pfslam_ros.core.errors import PfslamError, one_line
from pfslam_ros.core.geometry.camera import fit_to_image
from pfslam_ros.core.images import BadImageError, EncodedImage
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings.euroc import open_euroc, sensor_folder
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.io.recordings.topics import ODOMETRY_ROLE, motion_role

if TYPE_CHECKING:  # rosbags is slow to import, and a EuRoC folder does not need it
    from pfslam_ros.io.recordings.bag_files import Bag

_IMAGES_TRIED = 50


def open_recording(location: str | Path, settings: Settings) -> Recording:
    return recording_of(open_source(location), settings)


def open_source(location: str | Path) -> "Bag | Path":
    """A bag, or the path of a EuRoC folder."""
    path = Path(location).expanduser()
    try:
        if not path.exists():
            raise PfslamError(f"{path} does not exist")
        if sensor_folder(path):
            return path
        from pfslam_ros.io.recordings.bag_files import Bag, storage_files

        if storage_files(path):
            return Bag(path)
    except OSError as error:
        raise PfslamError(f"cannot read {path}: {one_line(error)}") from None
    raise PfslamError(
        f"{path} is not a recording: expected a .bag, .db3 or .mcap file, "
        "a folder of .db3 or .mcap files, or a EuRoC folder with mav0/cam0 and mav0/imu0"
    )


def recording_of(source: "Bag | Path", settings: Settings, need_extrinsics: bool = True) -> Recording:
    if not isinstance(source, Path):
        from pfslam_ros.io.recordings.bag import open_bag

        return _fitted(open_bag(source, settings, need_extrinsics))
    if motion_role(settings)[0] is ODOMETRY_ROLE:
        raise PfslamError(f"{source} is a EuRoC folder, which holds no wheel odometry; set motion=imu")
    return _fitted(open_euroc(source, settings, need_extrinsics))


def _fitted(recording: Recording) -> Recording:
    """With its camera fitted to the size of its images."""
    images = (reading for _, reading in recording.arrivals() if isinstance(reading, EncodedImage))
    for image in islice(images, _IMAGES_TRIED):
        try:
            camera, note = fit_to_image(recording.camera, image.grey())
        except BadImageError:
            continue
        recording.notes.extend([note] if note else [])
        return replace(recording, camera=camera)
    return recording
