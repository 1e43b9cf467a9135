"""Meshes, prepared objects, masks and maps, good and bad."""

import io
from pathlib import Path

import numpy as np
import pytest
import trimesh

from object_support import CAMERA, known
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.estimation.mapping.stage import MapperStage
from pfslam_ros.estimation.state.object_rows import MAP_OBJECT, name_field
from pfslam_ros.io.config import load_settings
from pfslam_ros.io.map_file import load_map, save_map
from pfslam_ros.io.mesh_file import read_mesh
from pfslam_ros.io.object_file import load_objects, load_segmenter
from pfslam_ros.tools.cli import main

VERSION_1 = Path(__file__).with_name("version-1.pfmap")


@pytest.mark.parametrize("suffix", ["stl", "ply", "obj", "glb"])
def test_each_format_reads_in_its_units_with_its_colour(tmp_path, suffix):
    box = trimesh.creation.box((300, 200, 100))
    box.visual.vertex_colors = [200, 20, 10, 255]
    box.export(path := tmp_path / f"a box.{suffix}")
    mesh = read_mesh(path, "mm")
    assert np.allclose(np.ptp(mesh.vertices, axis=0), [0.3, 0.2, 0.1])
    assert np.isnan(mesh.colours).all() if suffix == "stl" else np.allclose(mesh.colours, [10, 20, 200], atol=1)


def test_a_fine_mesh_is_made_light_and_keeps_its_size(tmp_path):
    trimesh.creation.icosphere(5).export(tmp_path / "ball.stl")
    mesh = read_mesh(tmp_path / "ball.stl", "m")
    assert 3000 < len(mesh.faces) <= 8000 and np.allclose(np.linalg.norm(mesh.vertices, axis=1), 1, atol=0.003)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.stl", "", "is empty"),
        ("a.stl", "solid a\nendsolid a\n", "is empty"),
        ("a.obj", "v 0 0 0\nv 1 0 0\n", "no triangles"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 2 0 0\nf 1 2 3\n", "no area"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 nan 0\nf 1 2 3\n", "not a finite number"),
        ("a.obj", "v 0 0 0\nv 120 0 0\nv 0 80 0\nf 1 2 3\n", "120 m long"),
        ("a.obj", "v 0 0 0\nv 0.001 0 0\nv 0 0.001 0\nf 1 2 3\n", "are those its units"),
        ("a.glb", "not a mesh", "cannot read"),
        ("a.step", "x", "STL, PLY, OBJ and GLB"),
        ("a.ply", 2**28, "too large"),
        ("a.ply", None, "cannot read"),
    ],
)
def test_a_bad_mesh_gets_one_line(tmp_path, capsys, name, content, cause):
    if content is not None:
        with (tmp_path / name).open("w") as file:
            file.write(content) if isinstance(content, str) else file.truncate(content)
    assert main(["object", str(tmp_path / name), "--out", str(tmp_path / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "out").exists()


def rewritten(**changes):
    def change(data):
        np.savez(file := io.BytesIO(), **dict(np.load(io.BytesIO(data))) | changes)
        return file.getvalue()

    return change


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data[:5000], "damaged"),
        (rewritten(version=2), "format version 2"),
        (rewritten(vertices=np.zeros((3, 3))), "do not agree"),
        (rewritten(vertices=np.array([{}], object)), "damaged"),
    ],
)
def test_a_bad_object_file_is_refused(tmp_path, change, cause):
    with pytest.raises(PfslamError, match="no prepared object"):
        load_objects(tmp_path)
    (tmp_path / "a.pfobject").write_bytes(change(known("jug").path.read_bytes()))
    with pytest.raises(PfslamError, match=cause):
        load_objects(tmp_path)


@pytest.mark.parametrize(
    ("preset", "values", "cause"),
    [
        ("objects", {}, "--objects"),
        ("default", {"mask_topic": "/m"}, "--objects"),
        ("stratified", {"objects": "o"}, "not independent"),
        ("objects", {"objects": "o", "particles": 5}, "at least 200"),
    ],
)
def test_senseless_settings_are_refused(preset, values, cause):
    with pytest.raises(PfslamError, match=cause):
        load_settings(preset, None, values)


def test_a_users_mask_names_objects_by_number_and_may_be_smaller():
    objects = [known("jug"), known("rabbit")]
    with pytest.raises(PfslamError, match="set mask_topic"):
        load_segmenter(objects, load_settings())
    segmenter = load_segmenter(objects, load_settings(overrides={"objects": "o", "mask_topic": "/m"}))

    def segment(value, width=320):
        mask = np.zeros((240, width), np.uint8)
        mask[20:60, 200:240] = value
        return segmenter.segment(EncodedImage(1, mask.ravel(), "mono8", width, 240, width), CAMERA).silhouettes

    (found,) = segment(2)
    assert found.kind == 1 and np.allclose(CAMERA.project(found.R_cam_view.T[2:]), [439.5, 79.5], atol=1.5)
    for arguments, cause in (((255,), "value 255"), ((1, 500), "another shape")):
        with pytest.raises(PfslamError, match=cause):
            segment(*arguments)


@pytest.mark.parametrize(("encoding", "values"), [("rgb8", [9, 5, 1]), ("bgr8", [1, 5, 9]), ("rgba8", [9, 5, 1, 0])])
def test_raw_images_keep_their_colour(encoding, values):
    image = EncodedImage(0, np.tile(np.uint8(values), 4), encoding, 2, 2, 2 * len(values))
    assert (image.colour() == [1, 5, 9]).all()


def test_objects_make_a_version_2_map_and_outlast_a_later_flight(tmp_path):
    world_map, path = load_map(VERSION_1), tmp_path / "map.pfmap"
    save_map(path, world_map)
    assert path.read_bytes()[8] == 1 and not len(world_map.objects)
    world_map.objects = np.array(
        [(name_field("pâd"), [x, 2, 3], [0, 0, 0, 1], 1, 0.1, 9, 4) for x in (0, 9)], MAP_OBJECT
    )
    save_map(path, world_map)
    loaded = load_map(path)
    assert path.read_bytes()[8] == 2 and (loaded.objects == world_map.objects).all() and len(loaded.places) == 5
    mapper = MapperStage(loaded)
    mapper.objects = loaded.objects[:1].copy()
    mapper.objects["position"] += 0.25
    assert mapper.current_map().objects["position"][:, 0].tolist() == [9, 0.25]
    world_map.objects["quaternion"] = np.nan
    save_map(path, world_map)
    with pytest.raises(PfslamError, match="do not agree"):
        load_map(path)
