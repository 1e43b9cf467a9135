"""The nodes with a known object, and a segmenter of the user's own."""

import json
from dataclasses import replace

import numpy as np
import pytest

from object_support import known, orange
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.io.map_file import load_map
from pfslam_ros.io.recordings.messages import encoded_image, stamp_of
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.cli import main
from pfslam_ros.tools.sim.bag_writer import write_flight
from pfslam_ros.tools.sim.object_scenarios import OBJECT_SCENARIOS, simulate_objects

pytestmark = pytest.mark.slow


def test_masks_on_a_topic_give_poses_meshes_and_a_map(bench, tmp_path, monkeypatch):
    from sensor_msgs.msg import CompressedImage, Image
    from visualization_msgs.msg import Marker, MarkerArray

    from pfslam_ros.nodes.messages.conversions import image_message

    monkeypatch.setitem(OBJECT_SCENARIOS, "blank-ground", replace(OBJECT_SCENARIOS["blank-ground"], camera_rate=5.0))
    flight = simulate_objects("blank-ground", 0, 11.0)
    write_flight(tmp_path / "flight", flight.recording, flight.truth)
    masks, image_topic = bench.node.create_publisher(Image, "/my/mask", 10), flight.recording.images.topic

    def segment(message):
        mask = EncodedImage(stamp_of(message), orange(encoded_image(message).colour()), "mono8", 640, 480, 640)
        masks.publish(image_message(mask, message.header.frame_id))

    bench.node.create_subscription(CompressedImage, image_topic, segment, 10)
    bench.listen(MarkerArray, "/pfslam/object_meshes", keep=1)
    out, lorry, names = tmp_path / "out", known("lorry"), ("feature", "imu", "filter", "segmentation", "mapper")
    settings = {
        "objects": str(lorry.path.parent),
        "mask_topic": "/my/mask",
        "image_topic": image_topic,
        "out": str(out),
    }
    for name in names:
        bench.start(name, reference=str(tmp_path / "flight/groundtruth.tum"), **settings)
    bench.connect(masks)
    bench.hold_up_the_player()
    bench.play_through(tmp_path / "flight")
    bench.end()

    summary = json.loads((out / "summary.json").read_text())
    assert summary["counts"]["poses"] > 15 and summary["errors"]["max_m"] < 0.5
    _, marker = bench.received["/pfslam/object_meshes"][-1].markers
    assert (marker.ns, marker.type, len(marker.points)) == ("lorry", Marker.TRIANGLE_LIST, lorry.mesh.faces.size)
    heights = np.r_[marker.pose.position.z, load_map(out / "map.pfmap").objects["position"][:, 2]]
    # The origin is the first pose, and the vehicle is descending.
    first_ns = Trajectory.read_tum(out / "trajectory.tum").stamps_ns[0]
    start_height = flight.truth.positions[np.searchsorted(flight.truth.stamps_ns, first_ns), 2]
    assert heights == pytest.approx([lorry.p_mesh_object[2] - start_height] * 2, rel=0.03)


def test_replay_plays_a_bags_masks_to_the_nodes_of_the_papers_filter(masked_bag, tmp_path):
    """These are the nodes and the preset of objects.launch.py."""
    topics = "--set", "mask_topic=/my/mask", "--set", "image_topic=/camera/image_raw"
    given = "--objects", known("lorry").path.parent, "--preset", "objects", "--particles", 1000, "--rate", 100, *topics
    given += "--set", "safe_velocity_sigma_m_s=2"  # this filter needs the whole four seconds to reach the default
    assert main(list(map(str, ["replay", masked_bag, "--out", tmp_path, *given]))) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["counts"]["poses"] > 12 and summary["errors"]["max_m"] < 0.5 and summary["objects"]["mean_iou"] > 0.8
