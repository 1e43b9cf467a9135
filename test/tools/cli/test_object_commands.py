"""From `pfslam simulate` through `pfslam object` to `pfslam run`, over ground that shows nothing else."""

import json
import subprocess
import sys

import numpy as np
import pytest
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

from object_support import known, orange
from pfslam_ros.estimation.filter.object_rows import name_of
from pfslam_ros.io.map_file import load_map
from pfslam_ros.io.mesh_file import read_mesh
from pfslam_ros.io.recordings.messages import encoded_image
from pfslam_ros.tools.bench.objects_bop import nearness_of, read_scene, sight_errors
from pfslam_ros.tools.cli import main
from pfslam_ros.tools.training.preparation import prepare
from support import ROOT

pytestmark = pytest.mark.slow
ALL_TYPES = get_typestore(Stores.ROS2_JAZZY)
WITHOUT = "import sys; sys.modules.update(dict.fromkeys({})); from pfslam_ros.tools.cli import main; sys.exit(main())"


def run_without(modules, *arguments):
    command = [sys.executable, "-c", WITHOUT.format(modules), *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("objects") / "flight"
    assert main(["simulate", "blank-ground", "--duration", "4", "--out", str(folder)]) == 0
    return folder


def test_a_tiny_network_carries_the_papers_filter_without_pytorch(flight, tmp_path):
    pytest.importorskip("torch", reason="needs PyTorch: pip install '.[train]'")
    assert main(["object", str(flight / "meshes/lorry.ply"), "--out", str(tmp_path / "o"), "--steps", "60"]) == 0
    settings = "--preset", "objects", "--particles", 1000, "--set", "object_iou=0.8"
    done = run_without(["torch", "trimesh"], "run", flight, "--objects", tmp_path / "o", "--out", tmp_path, *settings)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["counts"]["poses"] > 12 and summary["errors"]["max_m"] < 0.5 and summary["objects"]["mean_iou"] > 0.8
    (lorry,) = load_map(tmp_path / "map.pfmap").objects
    assert name_of(lorry) == "lorry" and lorry["position"][2] == pytest.approx(-22.4, rel=0.1)
    assert len(np.loadtxt(tmp_path / "trajectory_best.tum")) == summary["counts"]["poses"]
    assert "<h2>Objects</h2>" in (tmp_path / "report.html").read_text()


def test_the_default_filter_starts_by_masks_in_the_bag(flight, tmp_path):
    with AnyReader([flight]) as reader, Writer(tmp_path / "bag", version=8) as writer:
        types, kind = reader.typestore, "sensor_msgs/msg/Image"
        copies = {one.id: writer.add_connection(one.topic, one.msgtype, typestore=types) for one in reader.connections}
        masks = writer.add_connection("/my/mask", kind, typestore=ALL_TYPES)
        for connection, arrival_ns, raw in reader.messages():
            writer.write(copies[connection.id], arrival_ns, raw)
            if connection.topic.endswith("compressed"):
                image = reader.deserialize(raw, connection.msgtype)
                pixels = orange(encoded_image(image).colour()).ravel()
                mask = ALL_TYPES.types[kind](image.header, 480, 640, "mono8", 0, 640, pixels)
                writer.write(masks, arrival_ns + 90_000_000, ALL_TYPES.serialize_cdr(mask, kind))
    topics = "--set", "mask_topic=/my/mask", "--set", "image_topic=/camera/image_raw"
    given = "--objects", known("lorry").path.parent, "--reference", flight / "groundtruth.tum", *topics
    done = run_without(["torch", "trimesh", "onnxruntime"], "run", tmp_path / "bag", "--out", tmp_path, *given)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["counts"]["poses"] > 30 and summary["errors"]["max_m"] < 0.3
    assert load_map(tmp_path / "map.pfmap").objects["position"][:, 2] == pytest.approx([-22.4], rel=0.03)


def test_training_without_pytorch_says_what_to_install(flight, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert main(["object", str(flight / "meshes/lorry.ply"), "--out", str(tmp_path)]) == 1
    assert "'.[train]'" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_first_sight_of_a_scanned_object_at_real_poses(shared, tmp_path):
    name, scene = "obj_000006", shared / "real/lmo"
    mesh = read_mesh(scene / f"models/{name}.ply", "mm")
    cat, photographs = prepare(mesh, name, tmp_path, None), list(read_scene(scene))[:3]
    for photo in photographs:
        pose = photo.T_cam_meshes[name]
        _, metres, degrees, taken = sight_errors(cat, nearness_of(mesh, pose, photo.camera) > 0, photo.camera, pose)
        assert taken and degrees < 10 and metres < 0.02
