"""Folders with a video or images, and an IMU table or an autopilot's log."""

import struct
import sys
from contextlib import suppress

import av
import cv2
import numpy as np
import pytest
import yaml

from pfslam_ros.core import limits
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings.loose.autopilot_logs import read_log
from pfslam_ros.io.recordings.loose.frames import video_frames
from pfslam_ros.io.recordings.loose.imu_tables import read_imu_table
from pfslam_ros.io.recordings.opening import open_recording
from support import SHORT_FLIGHT

FRD = np.tile([1, -1, -1], 2)
BOOT_NS = 1_749_999_900 * 10**9


def write_video(path, images, codec="libx264"):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=10, options={"preset": "veryfast", "crf": "18"})
        stream.height, stream.width = images[0][1].shape
        for _, grey in images:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(grey, "gray")))
        container.mux(stream.encode())
    return path


def write_table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def write_ulog(path, samples):
    def message(kind, data):
        return struct.pack("<HB", len(data), ord(kind)) + data

    form = (
        b"sensor_combined:uint64_t timestamp;float[3] gyro_rad;uint32_t gyro_integral_dt;float[3] accelerometer_m_s2;"
    )
    parts = [b"ULog\x01\x12\x35\x01" + bytes(8), message("F", form), message("A", b"\0\0\0sensor_combined")]
    for one in samples:
        end_us, frd = (one.stamp_ns - BOOT_NS) // 1000 + 2500, one.reading * FRD
        parts.append(message("D", struct.pack("<HQ3fI3f", 0, end_us, *frd[:3], 5000, *frd[3:])))
    path.write_bytes(b"".join(parts))
    return path


def write_dataflash(path, samples):
    forms = (
        (128, 89, b"FMT", b"BBnNZ", b"Type,Length,Name,Format,Columns"),
        (60, 36, b"IMU", b"QBffffff", b"TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ"),
    )
    parts = [b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", *form) for form in forms]
    for one in samples:
        for number, frd in enumerate((one.reading * FRD, np.ones(6))):
            parts.append(b"\xa3\x95\x3c" + struct.pack("<QB6f", (one.stamp_ns - BOOT_NS) // 1000, number, *frd))
    path.write_bytes(b"".join(parts))
    return path


@pytest.fixture
def folder(tmp_path):
    rig = {"resolution": [400, 300], "intrinsics": [240.0, 240.5, 201.0, 148.0], "distortion_coeffs": [-0.1, 0.02]}
    (tmp_path / "camchain.yaml").write_text(
        yaml.safe_dump(rig | {"T_imu_cam": SHORT_FLIGHT.T_imu_cam.matrix().tolist()})
    )
    return tmp_path


def assert_reads(folder, samples, images, shift_ns=0, tolerance_ns=1000):
    recording = open_recording(folder, Settings())
    read = [one for _, one in recording.arrivals()]
    frames, imu = ([one for one in read if isinstance(one, kind)] for kind in (EncodedImage, ImuSample))
    assert np.allclose([one.reading for one in imu], [one.reading for one in samples], atol=1e-5)
    assert max(abs(one.stamp_ns + shift_ns - true.stamp_ns) for one, true in zip(imu, samples, strict=True)) <= 1000
    for one, (ns, grey) in zip(frames, images, strict=True):
        assert abs(one.stamp_ns + shift_ns - ns) <= tolerance_ns
        assert np.corrcoef(one.grey().ravel(), grey.ravel())[0, 1] > 0.9
    return recording


@pytest.mark.parametrize("name", ["movie.MP4", "movie.mkv", "movie.avi", "movie.h264"])
def test_a_video_its_times_and_a_table(folder, readings, name):
    samples, images = readings[0][800:1000], readings[1][40:50]
    write_video(folder / name, images)
    write_table(folder / "frames.csv", "Frame,Time [ms]", ((k, ns / 1e6) for k, (ns, _) in enumerate(images)))
    write_table(
        folder / "log.csv",
        "AX,ay,az,temp,gx,gy,gz,t",
        ([*one.accel, 20, *one.gyro, one.stamp_ns / 1e9] for one in samples),
    )
    assert assert_reads(folder, samples, images).found == {"image_file": name, "imu_file": "log.csv"}


@pytest.mark.parametrize("times", ["names", "list", "table"])
def test_images_and_a_table_for_each_sensor(folder, readings, times):
    samples, images = readings[0][800:1000], readings[1][40:52]
    (folder / "rgb").mkdir()
    for k, (ns, grey) in enumerate(images):
        cv2.imwrite(str(folder / "rgb" / (f"{ns / 1e9:.6f}.png" if times == "names" else f"f{k}.jpg")), grey)
    if times != "names":
        rows = [f"{ns // 1000}" + f" rgb/f{k}.jpg" * (times == "table") for k, (ns, _) in enumerate(images)]
        (folder / "times.txt").write_text("\n".join(rows))
    write_table(folder / "Gyroscope.csv", "time,z,y,x", ([one.stamp_ns, *one.gyro[::-1]] for one in samples))
    write_table(folder / "Accelerometer.csv", "time,z,y,x", ([one.stamp_ns, *one.accel[::-1]] for one in samples))
    assert_reads(folder, samples, images)


@pytest.mark.parametrize(("write", "name"), [(write_ulog, "log.ulg"), (write_dataflash, "00000012.BIN")])
def test_an_autopilots_log_is_joined_to_a_bare_video_by_the_motion(folder, readings, write, name):
    samples, images = readings[0], readings[1][13:]
    write_video(folder / "movie.mp4", images)
    write(folder / name, samples)
    assert "By the motion, 101.3" in assert_reads(folder, samples, images, BOOT_NS, 40_000_000).notes[0]


def test_a_log_of_other_motion_is_refused_with_a_remedy(folder, readings):
    write_video(folder / "movie.mp4", readings[1][:50])
    noise = np.random.default_rng(0).normal(0, 0.3, (len(readings[0]), 3))
    write_ulog(
        folder / "log.ulg",
        [ImuSample(one.stamp_ns, gyro, one.accel) for one, gyro in zip(readings[0], noise, strict=True)],
    )
    with pytest.raises(PfslamError, match=r"does not show the gap.*clock_gap=100.0"):
        open_recording(folder, Settings())
    assert open_recording(folder, Settings(clock_gap=100)).images.count == 50


@pytest.mark.parametrize(
    "header",
    [
        "#timestamp [ns],a_RS_S_x [m s^-2],a_RS_S_y,a_RS_S_z,w_RS_S_x [rad s^-1],w_RS_S_y,w_RS_S_z",
        "field.header.stamp,"
        + ",".join(f"field.{n}.{a}" for n in ("linear_acceleration", "angular_velocity") for a in "xyz"),
        "TimeUS,AccX,AccY,AccZ,GyrX,GyrY,GyrZ",
        "time_usec,xacc,yacc,zacc,xgyro,ygyro,zgyro",
    ],
)
def test_columns_go_by_their_header(tmp_path, header):
    path = write_table(tmp_path / "imu.csv", header, [[5000 * k, 4, 5, 6, 1, 2, 3] for k in (1, 2)])
    stamps_ns, rows = read_imu_table(path, Settings())
    assert stamps_ns.tolist() == [5_000_000, 10_000_000] and rows[0].tolist() == [1, 2, 3, 4, 5, 6]


def test_a_first_row_with_a_bad_stamp_is_not_taken_for_a_title(tmp_path):
    (tmp_path / "imu.csv").write_text("t,gx,gy,gz,ax,ay,az\nn/a,0,0,0,0,0,9.8\n1.01,0,0,0,0,0,9.8\n")
    with pytest.raises(PfslamError, match="line 2"):
        read_imu_table(tmp_path / "imu.csv", Settings())


def test_units_in_a_header_are_heeded_and_half_known_columns_are_not_guessed(tmp_path):
    header = "t," + ",".join(f"{n} {a} ({unit})" for n, unit in (("Gyro", "deg/s"), ("Accel", "g")) for a in "XYZ")
    _, rows = read_imu_table(write_table(tmp_path / "imu.csv", header, [[1, 180, 0, 0, 0, 0, 1]]), Settings())
    assert rows[0] == pytest.approx([np.pi, 0, 0, 0, 0, 9.80665])
    with pytest.raises(PfslamError, match="not all columns are recognised"):
        read_imu_table(write_table(tmp_path / "imu.csv", "t,ax,ay,az,p,q,r", [[1] * 7]), Settings())


def test_what_is_missing_or_too_large_is_named(folder, readings, monkeypatch):
    def refuses(cause):
        with pytest.raises(PfslamError, match=cause):
            open_recording(folder, Settings())

    write_video(folder / "movie.mp4", readings[1][:3])
    refuses("has no IMU")
    write_ulog(folder / "log.ulg", readings[0][:9])
    (folder / "times.txt").write_text("0.1\n0.2\n")
    refuses("3 frames, but .* 2 times")
    monkeypatch.setattr(limits, "VIDEO_FRAMES", 2)
    refuses("limit of 2 frames")
    monkeypatch.setitem(sys.modules, "av", None)
    refuses("pip install av")
    monkeypatch.setitem(sys.modules, "pyulog", None)
    refuses("pip install pyulog")
    monkeypatch.setattr(limits, "AUTOPILOT_LOG_BYTES", 9)
    refuses("above the limit")


@pytest.mark.parametrize("name", ["a.ulg", "a.bin", "a.mp4", "a.mkv", "a.csv"])
def test_fuzzed_files_give_only_the_products_error(tmp_path, readings, name):
    path, samples, rng, loaded = tmp_path / name, readings[0][:20], np.random.default_rng(0), 0
    if name == "a.csv":
        write_table(path, "t,gx,gy,gz,ax,ay,az", ([one.stamp_ns / 1e9, *one.reading.round(2)] for one in samples))
    elif name in ("a.ulg", "a.bin"):
        (write_ulog if name == "a.ulg" else write_dataflash)(path, samples)
    else:
        write_video(path, [(ns, grey[:32, :32].copy()) for ns, grey in readings[1][:4]])
    whole = np.fromfile(path, np.uint8)
    for _ in range(60):
        data = whole[: rng.choice([len(whole), rng.integers(1, len(whole))])].copy()
        data[rng.integers(0, len(data), 3)] = rng.integers(*((44, 58) if name == "a.csv" else (0, 256)), 3)
        data.tofile(path)
        with suppress(PfslamError):
            if name in ("a.mp4", "a.mkv"):
                list(video_frames(path, None).images())
            else:
                read_imu_table(path, Settings()) if name == "a.csv" else read_log(path)
            loaded += 1
    assert 0 < loaded < 60


@pytest.mark.parametrize("cell", ["#REF!", "#DIV/0!", "#N/A", "#NAME?", '"#VALUE!"'])
@pytest.mark.parametrize("row", [0, 2])
def test_a_spreadsheets_error_in_place_of_a_stamp_is_not_taken_for_a_comment(tmp_path, cell, row):
    rows = [[cell if k == row else k / 100, 0, 0, 0, 0, 0, 9.8] for k in range(3)]
    path = write_table(tmp_path / "imu.csv", "#T,GX,GY,GZ,AX,AY,AZ\n#NOTE", rows)
    with pytest.raises(PfslamError, match=f"line {row + 3}: .* is not a stamp"):
        read_imu_table(path, Settings())


@pytest.mark.parametrize(("header", "first"), [("frame", 0), ("", 1), ("t", 500)])
def test_the_numbers_of_frames_are_not_taken_for_seconds(tmp_path, readings, header, first):
    video = write_video(tmp_path / "movie.mp4", readings[1][:4])
    with pytest.raises(PfslamError, match="has no times"):
        video_frames(video, write_table(tmp_path / "frames.csv", header, [[first + k] for k in range(4)]))
