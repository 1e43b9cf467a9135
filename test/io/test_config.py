import pytest

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.settings import Settings, describe_settings
from pfslam_ros.io.config import load_settings, parse_assignments
from pfslam_ros.io.output_files import write_atomically
from pfslam_ros.io.text_files import read_yaml
from support import ROOT


def test_overrides_beat_the_file_which_beats_the_defaults(tmp_path):
    (tmp_path / "c.yaml").write_text("particles: 3\nseed: 4\nimu_noise_scale: 2e0\n")
    settings = load_settings("default", tmp_path / "c.yaml", parse_assignments(["seed=5", "imu_topic=1: 2"]))
    assert (settings.particles, settings.seed, settings.imu_noise_scale, settings.imu_topic) == (3, 5, 2.0, "1: 2")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows_read_the_same(tmp_path, encoding):
    (tmp_path / "c.yaml").write_bytes("particles: 3\r\n\r\nseed: 4\r\n".encode(encoding))
    assert load_settings(config_file=tmp_path / "c.yaml") == Settings(particles=3, seed=4)


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ("partciles=3", "did you mean 'particles'"),
        ("particles=0", "from 1 to"),
        ("particles=many", "whole number"),
        ("imu_noise_scale=.nan", "imu_noise_scale"),
        ("particles", "KEY=VALUE"),
        ("seed=[", "not valid YAML"),
    ],
)
def test_bad_settings_are_refused_by_name(assignment, cause):
    with pytest.raises(PfslamError, match=cause):
        load_settings(overrides=parse_assignments([assignment]))


def test_the_shipped_file_and_the_manual_hold_every_setting():
    assert read_yaml(ROOT / "config/default.yaml") == Settings().as_dict()
    manual = (ROOT / "docs/settings.md").read_text()
    assert [name for name in describe_settings() if f"`{name}`" not in manual] == []


def test_a_failed_write_is_named_and_leaves_nothing_behind(tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(PfslamError, match="cannot write"):
        write_atomically(tmp_path / "taken", "text")
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]
