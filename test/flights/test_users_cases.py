"""A rendered flight in each form that people have it in: it runs, or its error has a setting with which it does."""

import json
import re
import subprocess
import sys

import pytest

from pfslam_ros.tools.cli import main

pytestmark = pytest.mark.slow  # test/io/recordings and test/tools/checks have a quick test of each kind

SOUND = """clean split_imu px4_sensor_combined slow_data_fast_raw bursty_imu nv21 h264_packets thermal_counts
video_and_csv rectified_images region_of_interest binned_images focal_slightly_short tilted_sensor_model vins_config
second_camera_of_chain pressure_in_hectopascals rangefinder_beyond_reach""".split()  # noqa: SIM905
WRONG = {
    "negated_accel": r"accel_scale=-1\.0",
    "gyro_scale_low": r"gyro_scale=1\.1\d*",
    "camera_link_frame": "camera_axes=link",
}


@pytest.fixture(scope="module")
def short(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases") / "short"
    subprocess.run([sys.executable, shared / "flights/make_flight.py", "short", folder], check=True)
    return folder


@pytest.mark.parametrize("case", [*SOUND, *WRONG])
def test_it_runs_within_thirty_centimetres(shared, short, tmp_path, capsys, case):
    folder, out = tmp_path / case, tmp_path / "out"
    subprocess.run([sys.executable, shared / "flights/as_users_have_it.py", case, short, folder], check=True)
    files = [file for file in (folder / "camchain.yaml", folder / "vins/config.yaml") if file.exists()]
    given = [str(folder / "input"), *(f"--calibration={file}" for file in files)]
    run = ["run", *given, "--out", str(out), "--reference", str(short / "groundtruth.tum")]
    if case in WRONG:
        assert main(run) == 1 and re.search(WRONG[case], capsys.readouterr().err)
        assert main(["check", *given]) == 1
        run += ["--set", re.search(WRONG[case], capsys.readouterr().out)[0]]
    assert main(run) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert summary["errors"]["rmse_m"] < 0.3 and summary["counts"]["poses"] > 0.9 * summary["counts"]["frames"]
    assert not {"height", "range"} & set(summary["input"])
