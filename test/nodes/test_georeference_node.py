import json
import signal

import numpy as np
import pytest
from earth_support import east_north, errors_of, geodetic
from rasterio.warp import transform
from scipy.spatial.transform import Rotation

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.earth import TangentPlane
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.georeference.anchor import Anchor, GlobalPosition, PlaceMeasurement
from pfslam_ros.io.recordings.messages import stamp_of, xyz
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.cli import main
from vehicle import Vehicle

FIXES, TO_PX4, TO_MAVROS = "/pfslam/global_position", "/fmu/in/aux_global_position", "/mavros/gps_input/gps_input"


def applied(stamped, point):
    rotation = stamped.transform.rotation
    return Rotation.from_quat([*xyz(rotation), rotation.w]).apply(point) + xyz(stamped.transform.translation)


@pytest.mark.slow
def test_the_position_reaches_ros_rviz_and_both_autopilots_and_outlives_the_node(bench, earth_bag, tmp_path):
    from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
    from mavros_msgs.msg import GPSINPUT
    from nav_msgs.msg import OccupancyGrid, Path
    from px4_msgs.msg import AuxGlobalPosition
    from sensor_msgs.msg import NavSatFix
    from tf2_msgs.msg import TFMessage

    from pfslam_ros.nodes.outputs.px4_output import PX4_QOS

    shown = {"orthophoto": OccupancyGrid, "global_particles": PoseArray, "global_path": Path}
    topics = {FIXES: NavSatFix, TO_MAVROS: GPSINPUT, "/tf": TFMessage, "/pfslam/pose": PoseWithCovarianceStamped}
    for topic, kind in (topics | {f"/pfslam/{name}": kind for name, kind in shown.items()}).items():
        bench.listen(kind, topic)
    got, truth = bench.received, Trajectory.read_tum(earth_bag / "groundtruth.tum")
    bench.node.create_subscription(AuxGlobalPosition, TO_PX4, got[TO_PX4].append, PX4_QOS)
    options = {"orthophoto": str(earth_bag / "orthophoto.tif"), "px4_global": True, "mavros_global": True}
    vehicle = Vehicle(bench, open_recording(earth_bag, Settings()), refine=False, out=str(tmp_path / "out"), **options)
    vehicle.start("georeference")
    vehicle.fly_until(3)
    assert not got[FIXES] + got[TO_PX4] and {one.fix_type for one in got[TO_MAVROS]} == {1}
    vehicle.fly_until(16)
    bench.wait_for(lambda: got["/pfslam/orthophoto"] and "located: the" in bench.statuses("georeference")[-1].message)
    bench.signal("georeference", signal.SIGKILL)
    before = len(got[FIXES])
    vehicle.fly_until(20)
    bench.end("feature", "imu", "filter")

    stamps_ns, fix, to_px4, to_mavros = (
        [stamp_of(one) for one in got[FIXES]],
        *(got[k][-1] for k in (FIXES, TO_PX4, TO_MAVROS)),
    )
    assert errors_of(stamps_ns, *np.transpose([(one.latitude, one.longitude) for one in got[FIXES]]), truth).max() < 3
    assert len(stamps_ns) > before + 30 and fix.position_covariance[0] > got[FIXES][before].position_covariance[0]
    assert (to_px4.lat, to_px4.lon, to_px4.timestamp_sample) == (fix.latitude, fix.longitude, stamps_ns[-1] // 1000)
    assert np.allclose([to_mavros.lat, to_mavros.lon], [fix.latitude * 1e7, fix.longitude * 1e7], 0, 0.5)
    flown = np.diff(truth.positions_at(stamps_ns[-1] - np.array([10**8, 0])), axis=0)[0] * 10
    assert np.allclose([to_mavros.ve, to_mavros.vn, -to_mavros.vd], flown, atol=0.5) and to_mavros.time_week == 2371
    earth_map = [one for message in got["/tf"] for one in message.transforms if one.header.frame_id == "earth"][-1]
    p_earth = applied(earth_map, xyz(got["/pfslam/pose"][-1].pose.pose.position))
    longitude, latitude, _ = np.ravel(transform("EPSG:4978", "EPSG:4979", *p_earth[:, None]))
    assert (
        earth_map.child_frame_id == "map"
        and abs(np.diff(east_north([latitude, fix.latitude], [longitude, fix.longitude]))) < 0.02
    )
    picture, last = got["/pfslam/orthophoto"][0], got["/pfslam/global_path"][-1].poses[-1]
    assert abs(picture.info.width * picture.info.resolution - 640) < 2 and np.std(picture.data) > 3
    assert abs(xyz(last.pose.position) - truth.positions_at(np.array([stamp_of(last)]))[0])[:2].max() < 3
    assert len(got["/pfslam/global_particles"][-1].poses) > 100
    assert json.loads((tmp_path / "out/summary.json").read_text())["earth"]["matches"] > 2
    assert len((tmp_path / "out/trajectory_global.csv").read_text().splitlines()) == len(stamps_ns) + 1


@pytest.mark.slow
def test_replay_plays_a_bags_gnss_to_the_georeference_node(dji_bag, tmp_path):
    assert not main(
        ["replay", str(dji_bag), "--out", str(tmp_path), "--rate", "100", "--no-refine", "--set", "use_gnss=true"]
    )
    last = json.loads((tmp_path / "summary.json").read_text())["earth"]["changes"][-1]
    assert last["gnss"] == "" and last["reason"] != "waiting for GNSS"


def test_an_anchor_survives_its_message_and_a_malformed_one_is_refused():
    from pfslam_ros.nodes.messages.earth_messages import anchor_from_cloud, anchor_to_cloud

    measurement, particles = PlaceMeasurement(47.1, 8.1, 2.0, True), np.column_stack(geodetic(np.arange(3.0) + 1j))
    full = Anchor(
        5,
        7,
        True,
        "a",
        TangentPlane(-33.0, 151.0),
        0.6j,
        np.eye(4),
        np.ones(3),
        np.ones(2),
        9.0,
        3,
        "b",
        measurement,
        particles,
    )
    for anchor in (full, Anchor(5, 7, False, "searching")):
        assert repr(anchor_from_cloud(anchor_to_cloud(anchor, "earth"))) == repr(anchor)
    for wrong in ({"plane": TangentPlane(91.0, 0.0)}, {"covariance": -np.eye(4)}, {"factor": complex("nan")}):
        with pytest.raises(PfslamError):
            anchor_from_cloud(anchor_to_cloud(Anchor(5, 7, True, "", **wrong), "earth"))


def test_an_earlier_px4_gets_its_own_message():
    from px4_msgs.msg import VehicleGlobalPosition

    from pfslam_ros.nodes.messages.earth_messages import aux_global_position

    place = GlobalPosition(47.0, 8.0, np.nan, 0.0, np.diag([4.0, 9.0]), np.zeros(3), 0.1, 1, None)
    message = aux_global_position(VehicleGlobalPosition, 5000, place, 257)
    assert (message.lat, message.eph, message.lat_lon_valid, message.lat_lon_reset_counter) == (47, 3, True, 1)
