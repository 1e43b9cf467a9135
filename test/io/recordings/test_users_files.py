"""Text files as people have them, and files that are meant to hurt."""

import struct
import zlib
from contextlib import suppress

import cv2
import numpy as np
import pytest

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import fit_to_image
from pfslam_ros.core.images import BadImageError, EncodedImage
from pfslam_ros.io.calibration.files import load_calibration
from pfslam_ros.io.config import load_settings
from pfslam_ros.io.recordings.euroc import _image_rows
from pfslam_ros.io.recordings.tables import read_table
from support import ROOT

CSV = "#timestamp [ns],a,b\n1403636579763550000,0.001,-2.5\n1403636579768550000,1.5,3\n"
CONFIG = "# für später\nparticles: 5\nimu_noise_scale: 0.1\n"
YAML = (ROOT / "config/calibration_example.yaml").read_text()
INI = (
    "# oST\n[image]\nwidth\n64\nheight\n48\n[left]\ncamera matrix\n50 0 32\n0 51.5 24\n0 0 1\ndistortion\n0.1 0 0 0 0\n"
)
SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf and blank lines": lambda text: ("\n" + text).replace("\n", "\r\n\r\n").encode(),
}
TYPED = {
    "title": lambda text: "2026 flight, über the field\n,,\n" + text[1:],
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "quoted": lambda text: text.replace("0.001", '"0,001"'),
    "no point": lambda text: text.replace("0.001", "1e-3"),
    "scientific": lambda text: text.replace("1403636579763550000", "1.40363657976355E+18"),
}


def table_of(path):
    table = read_table(path, 3)
    table.require_exact_stamps()
    return table.stamps_ns, table.numbers().tolist()


def calibration_of(path):
    found = load_calibration(path)
    return found.camera, found.imu_noise, found.T_imu_cam and found.T_imu_cam.matrix().tolist()


READERS = {
    "csv": (CSV, table_of),
    "config": (CONFIG, lambda path: load_settings(config_file=path)),
    "yaml": (YAML, calibration_of),
    "ini": (INI, calibration_of),
}


@pytest.fixture
def read(tmp_path):
    def reading(kind, data):
        (tmp_path / "my файл").write_bytes(data.encode() if isinstance(data, str) else data)
        return READERS[kind][1](tmp_path / "my файл")

    return reading


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("kind", READERS)
def test_however_it_was_saved(read, kind, form):
    assert read(kind, SAVED[form](READERS[kind][0])) == read(kind, READERS[kind][0])


@pytest.mark.parametrize("form", TYPED)
def test_however_a_table_was_typed(read, form):
    assert read("csv", TYPED[form](CSV)) == ([1403636579763550000, 1403636579768550000], [[0.001, -2.5], [1.5, 3]])


def test_numbers_without_a_point_and_decimal_commas(read):
    assert read("config", "imu_noise_scale: 1e-1\nparticles: 5") == read("config", CONFIG)
    assert read("ini", INI.replace(".", ","))[0].fy == 51.5


def test_rounded_image_stamps_are_recovered_from_the_files_names(tmp_path):
    (tmp_path / "data.csv").write_text("1,40364E+18;1403636579763555584.png\n1,40364E+18;1403636579813555456.png\n")
    assert [stamp for stamp, _ in _image_rows(tmp_path / "data.csv")] == [1403636579763555584, 1403636579813555456]


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        ("csv", "1.40364E+18,1,2\n1.40364E+18,1,2", "times are lost"),
        ("csv", "1403636579.76,1,2", "not a stamp in nanoseconds"),
        ("csv", CSV.replace("1.5", "1,5"), "line 3"),
        ("csv", CSV.replace("1.5", "x"), "line 3: 'x'"),
        ("config", "particles: 3\nparticles: 4", "twice"),
        ("config", "partikles: 3", "did you mean 'particles'"),
        ("config", "particles: 99999", "from 1 to 5000"),
        ("config", "time_offset: .nan", "from -0.4 to 0.4"),
        ("config", "imu_noise_scale: 0,5", "must be a number"),
        ("config", "mask: für.png".encode("cp1252"), "code page"),
        ("config", "#" * 2**21, "limit of 1 MiB"),
        ("config", "seed: " + "[" * 500, "32 levels"),
        ("config", "a: &a [*a]", "limits"),
        ("config", "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(40)), "limits"),
        ("config", "seed: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("yaml", "Camera.type: Mei", "'Mei'"),
        ("yaml", '<!DOCTYPE a [<!ENTITY b "c">]><a/>', "DOCTYPE"),
        ("ini", INI.replace("64", "99999"), "image of 99999x48"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_lost_ambiguous_or_too_large_is_refused_with_its_cause(read, kind, text, cause):
    with pytest.raises(PfslamError, match=cause):
        read(kind, text)


@pytest.mark.parametrize("ending", ["yml", "xml"])
def test_what_opencv_writes_loads_and_takes_its_size_from_the_images(tmp_path, ending):
    storage = cv2.FileStorage(str(tmp_path / f"lens.{ending}"), cv2.FILE_STORAGE_WRITE)
    storage.write("cameraMatrix", np.array([[50, 0, 32], [0, 51.5, 24], [0, 0, 1]]))
    storage.write("distCoeffs", np.array([[0.1, 0, 0, 0, 1e-3]]))
    storage.release()
    camera, note = fit_to_image(load_calibration(tmp_path / f"lens.{ending}").camera, np.zeros((48, 64)))
    assert (camera.width, camera.fy, camera.distortion[4], note) == (64, 51.5, 1e-3, "")


@pytest.mark.parametrize("kind", READERS)
def test_fuzzed_files_give_only_the_products_error(read, kind):
    rng, loaded = np.random.default_rng(0), 0
    pieces = [
        *'-:,;[]{}&*!"#\n\t e.019',
        "1e999",
        ".nan",
        "null",
        "!!opencv-matrix ",
        "<",
        "\x00",
        "é",
        "2026-01-01",
        "? ",
    ]
    for _ in range(250):
        text = READERS[kind][0]
        for at in rng.integers(0, len(text), rng.integers(1, 4)):
            text = text[:at] + pieces[rng.integers(len(pieces))] + text[at + rng.integers(0, 6) :]
        with suppress(PfslamError):
            loaded += bool(read(kind, text))
    assert 0 < loaded < 250


def test_a_cut_jpeg_and_an_image_above_the_limit_are_refused():
    jpeg = cv2.imencode(".jpg", np.random.default_rng(0).integers(0, 255, (64, 64), np.uint8))[1].ravel()
    with pytest.raises(BadImageError, match="cut"):
        EncodedImage(0, jpeg[: len(jpeg) // 2]).grey()
    header = b"IHDR" + struct.pack(">IIBBBBB", 30000, 30000, 8, 0, 0, 0, 0)
    png = b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header))
    with pytest.raises(BadImageError, match="30000x30000 is above"):
        EncodedImage(0, np.frombuffer(png, np.uint8)).grey()


def test_every_published_file_loads_with_its_transform_the_right_way_round(shared):
    found = {
        file.name: load_calibration(file) for file in (shared / "real/calib").rglob("*.*") if "uzh" not in str(file)
    }
    assert len(found) == 12 and (found["calib8.ini"].camera.distortion[5], found["calib5.ini"].camera.height) == (
        0.543582,
        480,
    )
    assert (
        found["left_intrinsics.yml"].camera.fx == pytest.approx(535.9, abs=0.1)
        and not found["intrinsics.yml"].camera.size_known
    )
    # The same rig in three formats.
    for name in ("kimera_cam0_sensor.yaml", "orbslam3_EuRoC.yaml"):
        assert found[name].camera == found["original_cam0_sensor.yaml"].camera
        assert found[name].T_imu_cam.p == pytest.approx([-0.02164, -0.06468, 0.00981], abs=1e-5)
    assert found["kalibr_imucam_chain.yaml"].T_imu_cam.p[0] == pytest.approx(0.0276, abs=1e-3)
    assert found["kalibr_imucam_chain.yaml"].time_offset == pytest.approx(0.002524, abs=1e-6)


@pytest.mark.parametrize("above", ["", "\n \n", "# my rig\n"])
def test_opencvs_first_line_need_not_be_the_first(tmp_path, above):
    (tmp_path / "plain.yaml").write_text(YAML)
    (tmp_path / "opencv.yaml").write_text(f"{above}%YAML:1.0\n---\n{YAML}")
    assert calibration_of(tmp_path / "opencv.yaml") == calibration_of(tmp_path / "plain.yaml")
