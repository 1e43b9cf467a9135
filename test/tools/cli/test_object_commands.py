"""From `pfslam simulate` through `pfslam object` to `pfslam run`, over ground that shows nothing else."""

import json
import shutil
import subprocess
import sys

import cv2
import numpy as np
import pytest

from object_support import known, orange
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.state.object_rows import name_of
from pfslam_ros.io.map_file import load_map
from pfslam_ros.io.mesh_file import read_mesh
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.tools.bench.objects_bop import nearness_of, read_scene, sight_errors
from pfslam_ros.tools.cli import main
from pfslam_ros.tools.training.preparation import prepare
from support import ROOT

pytestmark = pytest.mark.slow
WITHOUT = "import sys; sys.modules.update(dict.fromkeys({})); from pfslam_ros.tools.cli import main; sys.exit(main())"


def run_without(modules, *arguments):
    command = [sys.executable, "-c", WITHOUT.format(modules), *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.fixture(scope="module")
def flight(masked_bag):
    return masked_bag


@pytest.fixture(scope="module")
def frames(flight, tmp_path_factory):
    folder = tmp_path_factory.mktemp("frames")
    recording = open_recording(flight, Settings(image_topic="/camera/image_raw"))
    images = [one for _, one in recording.arrivals() if isinstance(one, EncodedImage)]
    for number, image in enumerate(images[::10]):
        image.data.tofile(folder / f"frame {number}.JPG")
    return folder


def test_without_the_model_hub_it_says_so_and_smaller_networks_carry_the_papers_filter(flight, tmp_path, monkeypatch):
    pytest.importorskip("torch", reason="needs PyTorch: pip install '.[train]'")
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "empty"))
    done = run_without([], "object", flight / "meshes/lorry.ply", "--out", tmp_path / "o", "--steps", 80)
    assert done.returncode == 0 and "from the model hub" in done.stderr, done.stderr
    settings = (
        "--preset",
        "objects",
        "--particles",
        1000,
        "--set",
        "object_iou=0.8",
        "--set",
        "image_topic=/camera/image_raw",
        "--set",
        "safe_velocity_sigma_m_s=3",  # this filter needs the whole four seconds to reach the default
    )
    done = run_without(["torch", "trimesh"], "run", flight, "--objects", tmp_path / "o", "--out", tmp_path, *settings)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["counts"]["poses"] > 12 and summary["errors"]["max_m"] < 0.5 and summary["objects"]["mean_iou"] > 0.8
    (lorry,) = load_map(tmp_path / "map.pfmap").objects
    assert name_of(lorry) == "lorry" and lorry["position"][2] == pytest.approx(-22.4, rel=0.1)
    assert len(np.loadtxt(tmp_path / "trajectory_best.tum")) == summary["counts"]["poses"]
    assert "<h2>Objects</h2>" in (tmp_path / "report.html").read_text()


@pytest.fixture
def encoder():
    pytest.importorskip("torch", reason="needs PyTorch: pip install '.[train]'")
    from pfslam_ros.tools.training.encoder import pretrained_encoder

    try:
        return pretrained_encoder()
    except PfslamError as error:
        pytest.skip(str(error))


def test_the_encoder_with_the_rest_of_its_network_recognises_a_photograph(encoder):
    import torch
    from huggingface_hub import hf_hub_download
    from matplotlib.cbook import get_sample_data
    from safetensors.torch import load_file

    from pfslam_ros.tools.training.encoder import MODEL, _Block

    weights, bgr = (
        load_file(hf_hub_download(MODEL, "model.safetensors")),
        cv2.imread(str(get_sample_data("grace_hopper.jpg", asfileobj=False))),
    )
    picture = torch.from_numpy(cv2.resize(bgr, (224, 262), interpolation=cv2.INTER_AREA)).permute(2, 0, 1)[None].float()
    features = _Block(weights, "layer4.1")(_Block(weights, "layer4.0")(encoder(picture)[-1]))
    classes = features.mean(dim=(2, 3))[0] @ weights["fc.weight"].T + weights["fc.bias"]
    assert 652 in classes.topk(2).indices  # ImageNet's military uniform


def test_an_object_trained_on_a_sites_frames_is_segmented_without_pytorch(encoder, flight, frames, short_bag, tmp_path):
    options = "--out", tmp_path / "o", "--steps", 90, "--backgrounds", short_bag
    assert main(list(map(str, ["object", flight / "meshes/lorry.ply", *options]))) == 0
    done = run_without(
        ["torch", "trimesh"], "segment", frames, "--objects", tmp_path / "o", "--out", tmp_path / "masks"
    )
    assert done.returncode == 0 and "1: lorry, found in 6 of 6 pictures" in done.stdout, done.stdout + done.stderr
    for file in frames.iterdir():
        mask, true = cv2.imread(str(tmp_path / "masks" / f"{file.stem}.png"), 0), orange(cv2.imread(str(file))) > 0
        assert mask.max() == 1 and (true & (mask > 0)).sum() > 0.8 * (true | (mask > 0)).sum()
    assert cv2.imread(str(tmp_path / "masks/overview.jpg")).shape[1] > 1600


def test_segment_and_backgrounds_name_what_is_wrong_and_alter_no_picture(flight, frames, tmp_path, capsys):
    objects, twins = known("lorry").path.parent, shutil.copytree(frames, tmp_path / "twins")
    (twins / "frame 0.png").write_text("no picture")
    for cause, arguments in {
        "could replace the pictures": ("segment", frames, "--objects", objects, "--out", frames),
        "would get the same mask": ("segment", twins, "--objects", objects, "--out", tmp_path / "out"),
        "not a folder with PNG or JPEG": ("segment", tmp_path, "--objects", objects, "--out", tmp_path / "out"),
        "lorry.onnx is missing": ("segment", frames, "--objects", objects, "--out", tmp_path / "out"),
        "frame 0.png is not an image": (
            "object",
            flight / "meshes/lorry.ply",
            "--out",
            tmp_path / "out",
            "--backgrounds",
            twins,
        ),
        "or a recording": (
            "object",
            flight / "meshes/lorry.ply",
            "--out",
            tmp_path / "out",
            "--backgrounds",
            tmp_path / "x",
        ),
    }.items():
        assert main(list(map(str, arguments))) == 1 and cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_default_filter_starts_by_masks_in_the_bag_and_refinement_does_no_harm(flight, tmp_path):
    topics = "--set", "mask_topic=/my/mask", "--set", "image_topic=/camera/image_raw"
    # One object at 24 m takes over two of the four seconds to give the velocity to the default limit.
    given = "--objects", known("lorry").path.parent, *topics, "--set", "safe_velocity_sigma_m_s=2"
    done = run_without(["torch", "trimesh", "onnxruntime"], "run", flight, "--out", tmp_path, *given)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["counts"]["poses"] > 30 and summary["errors"]["max_m"] < 0.3
    assert summary["errors_refined"]["rmse_m"] <= summary["errors"]["rmse_m"]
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
