"""EuRoC (ASL) folders: mav0/cam0 and mav0/imu0. Nothing else in them is read."""

import heapq
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import ImuNoise, ImuSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.calibration.files import read_calibration_files
from pfslam_ros.io.calibration.rigs import given_calibration
from pfslam_ros.io.recordings.recording import Arrival, Channel, Recording
from pfslam_ros.io.recordings.tables import read_table


def sensor_folder(path: Path) -> Path | None:
    """The folder that holds the sensors' folders, if `path` is a EuRoC recording."""
    return next((root for root in (path / "mav0", path) if (root / "cam0").is_dir() or (root / "imu0").is_dir()), None)


def open_euroc(path: Path, settings: Settings, need_extrinsics: bool) -> Recording:
    root, given = sensor_folder(path) or path, given_calibration(settings)
    image_rows, imu_table = _image_rows(root / "cam0/data.csv"), read_table(root / "imu0/data.csv", columns=7)
    imu_table.require_exact_stamps()
    imu_stamps, readings, gap_ns = imu_table.stamps_ns, imu_table.numbers(), round(settings.clock_gap * 1e9)

    needed = ["imu0"] if given.camera and given.T_imu_cam else ["cam0", "imu0"]
    files = [file for sensor in needed if (file := root / sensor / "sensor.yaml").exists()]
    calibration = given.over(read_calibration_files(files))
    if calibration.camera is None or (calibration.T_imu_cam is None and need_extrinsics):
        missing = "camera intrinsics" if calibration.camera is None else "camera-to-IMU transform (T_BS)"
        raise PfslamError(f"no {missing} in {root / 'cam0/sensor.yaml'}; give a calibration file")

    def images() -> Iterator[Arrival]:
        pictures = root / "cam0/data"
        for arrival_ns, (stamp_ns, name) in zip(_arrivals_of([ns for ns, _ in image_rows]), image_rows, strict=True):
            try:
                data = np.frombuffer((pictures / name).read_bytes(), np.uint8)
            except (OSError, ValueError):
                data = np.zeros(0, np.uint8)  # counted as a damaged frame
            yield arrival_ns + gap_ns, EncodedImage(stamp_ns, data)

    def stream() -> Iterator[Arrival]:
        samples = zip(
            _arrivals_of(imu_stamps), map(ImuSample, imu_stamps, readings[:, :3], readings[:, 3:]), strict=True
        )
        return heapq.merge(samples, images(), key=lambda arrival: arrival[0])

    return Recording(
        path=path,
        images=Channel("/cam0/image_raw/compressed", "cam0", len(image_rows)),
        imu=Channel("/imu0", "imu0", len(imu_stamps)),
        compressed=True,
        camera=calibration.camera,
        T_imu_cam=calibration.T_imu_cam or Pose.identity(),
        imu_noise=calibration.imu_noise or ImuNoise(),
        stream=stream,
        origins={"mounting": "", **calibration.origins},
    )


def _image_rows(path: Path) -> list[tuple[int, str]]:
    """Where a spreadsheet has rounded the stamps, the files' names may still hold them."""
    table = read_table(path, columns=2)
    names = [name for (name,) in table.cells]
    stems = [name.partition(".")[0] for name in names]
    named = [int(stem) if stem.isdecimal() and len(stem) < 20 else -(2**63) for stem in stems]
    if all(
        abs(exact - stamp) <= max(table.step_ns, 10_000) for exact, stamp in zip(named, table.stamps_ns, strict=True)
    ):
        return list(zip(named, names, strict=True))
    table.require_exact_stamps()
    return list(zip(table.stamps_ns, names, strict=True))


def _arrivals_of(stamps_ns: list[int]) -> list[int]:
    """A folder has no arrival times. The stamps stand in, but a stray one must not hold up those after it."""
    padded = np.pad(np.array(stamps_ns, np.int64), 1, mode="edge")
    return np.sort(np.stack([padded[:-2], padded[1:-1], padded[2:]]), axis=0)[1].tolist()
