"""The files and the command that gazebo.launch.py starts its programs with."""

import xml.etree.ElementTree as ElementTree

import cv2
import numpy as np
import pytest
import yaml
from quadcopter import WORLD_FILE, numbers, pose_of

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.io.recordings import topics
from pfslam_ros.tools.gazebo import bridge
from pfslam_ros.tools.gazebo.launching import prepare_run


@pytest.fixture
def gz(tmp_path, monkeypatch):
    """Found, but never run."""
    (tmp_path / "gz").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("DISPLAY", raising=False)
    return str(tmp_path / "gz")


def textures_of(world_file):
    visuals = ElementTree.parse(world_file).findall(".//model[@name='ground']//visual")
    return [(v, cv2.imdecode(np.fromfile(v.findtext(".//albedo_map"), np.uint8), -1)) for v in visuals]


def test_generated_ground_has_detail_on_every_plane(gz, tmp_path):
    run = prepare_run(WORLD_FILE.parent, tmp_path, {"gui": "true", "world_seed": "3"})
    assert run.command == [gz, "sim", "-r", str(tmp_path / "farmland.sdf")] and run.pilot_parameters == {}
    (_, fields), (_, pad) = textures_of(run.command[3])
    for texture in (fields, pad):
        rows, columns, channels = texture.shape
        assert channels == 3 and texture[..., 0].reshape(rows // 128, 128, columns // 128, 128).std((1, 3)).min() > 3


def test_a_photograph_lies_at_its_scale_and_awkward_names_stay_text(gz, tmp_path):
    folder = tmp_path / "a <b> & 'ü' $(c)"
    folder.mkdir()
    photo = np.full((200, 400), 60, np.uint8)
    photo[78:83, 238:243] = 250  # 20 m east and 10 m north of the centre
    cv2.imencode(".png", photo)[1].tofile(folder / "my photo.png")
    given = {"gui": "False", "photo": str(folder / "my photo.png"), "metres_per_pixel": "0.5", "imu_topic": "my/imu"}
    run = prepare_run(WORLD_FILE.parent, folder, given)
    assert run.command[3:] == [str(folder / "farmland.sdf"), "-s", "--headless-rendering"]

    (visual, texture), _ = textures_of(run.command[3])
    size = numbers(visual, ".//size")
    rows, columns = np.nonzero(texture[..., 0] > 155)
    places = (np.column_stack([columns, rows]) + 0.5) / texture.shape[1::-1] - 0.5
    places = places * size * (1, -1) + pose_of(visual).p[:2]
    unmirrored = places[(np.abs(places) < (100, 50)).all(axis=1)]
    np.testing.assert_allclose(unmirrored.mean(axis=0), (20, 10), atol=0.1)

    renamed = {e["gz_topic_name"]: e["ros_topic_name"] for e in yaml.safe_load(run.bridge_config.read_text())}
    assert renamed[bridge.IMU_TOPIC] == "/my/imu" and run.pilot_parameters == {"imu_topic": "my/imu"}


def test_what_is_missing_is_named(gz, tmp_path):
    with pytest.raises(PfslamError, match=r"cannot read the photograph absent\.png"):
        prepare_run(WORLD_FILE.parent, tmp_path, {"gui": "true", "photo": "absent.png"})
    (tmp_path / "gz").unlink()
    with pytest.raises(PfslamError, match="`gz` command is missing"):
        prepare_run(WORLD_FILE.parent, tmp_path, {"gui": "true"})


def test_discovery_finds_the_sensors_and_never_the_true_pose():
    offered = {entry["ros_topic_name"]: entry["ros_type_name"] for entry in bridge.bridged_topics("down/image")}
    assert topics.choose_topic(topics.IMAGE_ROLE, "", offered) == "/down/image"
    assert topics.choose_topic(topics.CAMERA_INFO_ROLE, "", offered, "/down/image") == "/down/camera_info"
    assert topics.choose_topic(topics.IMU_ROLE, "", offered) == bridge.IMU_TOPIC

    truth = {bridge.TRUE_POSE_TOPIC: offered[bridge.TRUE_POSE_TOPIC]}
    roles = [role for role in vars(topics).values() if isinstance(role, topics.TopicRole)]
    assert topics.ODOMETRY_ROLE in roles and not {"/tf", "/tf_static"} & set(offered)
    for role in roles:
        for wanted in ("", bridge.TRUE_POSE_TOPIC):
            with pytest.raises(PfslamError, match=r"^no "):
                topics.choose_topic(role, wanted, truth)
