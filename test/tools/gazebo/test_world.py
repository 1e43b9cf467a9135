"""The world file: valid SDF, with names that Gazebo knows, and sensors that are what the filter is told."""

import itertools
import os
import shutil
import subprocess
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import numpy as np
import pytest
from quadcopter import WORLD_FILE, number, numbers, plugins, pose_of, read_world

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.samples import GRAVITY_WORLD
from pfslam_ros.io.calibration.files import load_calibration
from pfslam_ros.tools.gazebo import bridge
from support import ROOT

WORLD = read_world()
CAMERA, IMU = (WORLD.find(f".//link[@name='base_link']/sensor[@type='{kind}']") for kind in ("camera", "imu"))
CALIBRATION = load_calibration(ROOT / "worlds/calibration.yaml")
# Gazebo's cameras look along x, with y to the left and z up.
T_BASE_CAM = pose_of(CAMERA) @ Pose(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))
# From gz-sim 8's sources: each system's library, and those of the tags it reads that are of use here.
SYSTEMS = {
    "Physics": ("physics", ""),
    "SceneBroadcaster": ("scene-broadcaster", ""),
    "Imu": ("imu", ""),
    "Sensors": ("sensors", "render_engine"),
    "OdometryPublisher": (
        "odometry-publisher",
        "dimensions odom_frame robot_base_frame odom_publish_frequency tf_topic",
    ),
    "MulticopterMotorModel": (
        "multicopter-motor-model",
        "robotNamespace commandSubTopic jointName linkName actuator_number turningDirection motorType maxRotVelocity "
        "motorConstant momentConstant timeConstantUp timeConstantDown rotorDragCoefficient rollingMomentCoefficient "
        "rotorVelocitySlowdownSim",
    ),
    "MulticopterVelocityControl": (
        "multicopter-control",
        "robotNamespace commandSubTopic comLinkName velocityGain attitudeGain angularRateGain "
        "maximumLinearAcceleration rotorConfiguration rotor jointName forceConstant momentConstant direction",
    ),
}


@pytest.fixture
def specification():
    """The folder of Debian's description of SDF 1.9."""
    folders = sorted(Path("/usr/share").glob("sdformat*/1.9"))
    if not (folders and shutil.which("ign")):
        missing = pytest.fail if os.environ.get("PFSLAM_REQUIRE_SDFORMAT") else pytest.skip
        missing("needs sdformat: Debian 12's libsdformat-dev and ignition-tools")
    return folders[-1]


def test_sdformat_accepts_the_world_and_refuses_a_broken_one(specification, tmp_path):
    broken = tmp_path / "broken.sdf"
    broken.write_text(WORLD_FILE.read_text().replace("<child>rotor_2<", "<child>rotor_9<"))
    good, bad = (subprocess.run(["ign", "sdf", "-k", f], capture_output=True, text=True) for f in (WORLD_FILE, broken))
    assert (good.returncode, good.stdout.strip()) == (0, "Valid."), good.stderr
    assert bad.returncode and "rotor_9" in bad.stderr


def test_every_tag_is_in_the_specification(specification):
    """sdformat itself lets a misspelt tag pass."""

    def unknown_tags(element, described):
        files = [specification / include.get("filename") for include in described.findall("include")]
        included = [ElementTree.parse(file).getroot() for file in files if file.exists()]  # Debian omits navsat.sdf
        known = {entry.get("name"): entry for entry in [*described.findall("element"), *included]}
        for child in element:
            if child.tag not in known:
                yield f"{element.tag}/{child.tag}"
            elif child.tag != "plugin":
                yield from unknown_tags(child, known[child.tag])

    described = ElementTree.parse(specification / "world.sdf").getroot()
    assert set(unknown_tags(WORLD, described)) == {"sensor/gz_frame_id"}  # gz-sensors reads that one by itself


def test_plugins_have_the_names_that_gazebo_reads():
    assert sum(len(plugins(WORLD, system)) for system in SYSTEMS) == len(WORLD.findall(".//plugin"))
    for system, (library, tags) in SYSTEMS.items():
        assert len(plugins(WORLD, system)) == (4 if system == "MulticopterMotorModel" else 1)
        for plugin in plugins(WORLD, system):
            assert plugin.get("filename") == f"gz-sim-{library}-system"
            assert {element.tag for element in plugin.findall(".//*")} == set(tags.split())


def test_nothing_is_downloaded():
    assert not WORLD.findall(".//include") and not WORLD.findall(".//uri") and "://" not in WORLD_FILE.read_text()


def test_the_filter_is_given_the_cameras_pose_and_intrinsics():
    T_imu_cam = pose_of(IMU).inverse() @ T_BASE_CAM
    np.testing.assert_allclose(CALIBRATION.T_imu_cam.matrix(), T_imu_cam.matrix(), atol=1e-8)
    width, height = (number(CAMERA, f"camera/image/{side}") for side in ("width", "height"))
    focal = width / 2 / np.tan(number(CAMERA, "camera/horizontal_fov") / 2)
    told = CALIBRATION.camera
    assert (told.width, told.height, told.fx, told.fy, told.cx, told.cy) == pytest.approx(
        (width, height, focal, focal, (width - 1) / 2, (height - 1) / 2)
    )
    assert not any(told.distortion) and CAMERA.find(".//distortion") is None and CAMERA.find(".//lens") is None


def test_the_filter_is_given_the_imus_noise_and_gravity_but_no_attitude():
    told, root_rate = CALIBRATION.imu_noise, np.sqrt(number(IMU, "update_rate"))
    for (tag, name), axis in itertools.product(
        (("angular_velocity", "gyroscope"), ("linear_acceleration", "accelerometer")), "xyz"
    ):
        noise = IMU.find(f"imu/{tag}/{axis}/noise")
        assert number(noise, "stddev") / root_rate == pytest.approx(getattr(told, f"{name}_noise_density"), rel=1e-3)
        assert number(noise, "dynamic_bias_stddev") == getattr(told, f"{name}_random_walk")
    np.testing.assert_array_equal(numbers(WORLD, "gravity"), GRAVITY_WORLD)
    assert IMU.findtext("imu/enable_orientation") == "false"


def test_the_camera_sees_no_part_of_the_vehicle():
    grid = np.array(list(itertools.product(np.linspace(-0.5, 0.5, 9), repeat=3)))
    in_front = []
    for link in WORLD.findall("model[@name='quadcopter']/link"):
        for visual in link.findall("visual"):
            T_cam_box = T_BASE_CAM.inverse() @ pose_of(link) @ pose_of(visual)
            points = grid * numbers(visual, "geometry/box/size") @ T_cam_box.R.T + T_cam_box.p
            in_front += list(points[points[:, 2] > 0])
    camera = CALIBRATION.camera
    off_centre = np.abs(camera.project(np.array(in_front)) - (camera.cx, camera.cy)) / (camera.width, camera.height)
    assert off_centre.max(axis=1).min() > 0.5


def test_the_bridge_carries_the_worlds_topics():
    (control,), (odometry,) = plugins(WORLD, "MulticopterVelocityControl"), plugins(WORLD, "OdometryPublisher")
    command_topic = f"/{control.findtext('robotNamespace')}/{control.findtext('commandSubTopic')}"
    info_topic = f"{Path(CAMERA.findtext('topic')).parent}/camera_info"
    entries = bridge.bridged_topics()
    assert {e["gz_topic_name"]: (e["gz_type_name"], e["ros_type_name"], e["direction"]) for e in entries} == {
        "/clock": ("gz.msgs.Clock", "rosgraph_msgs/msg/Clock", "GZ_TO_ROS"),
        CAMERA.findtext("topic"): ("gz.msgs.Image", "sensor_msgs/msg/Image", "GZ_TO_ROS"),
        info_topic: ("gz.msgs.CameraInfo", "sensor_msgs/msg/CameraInfo", "GZ_TO_ROS"),
        IMU.findtext("topic"): ("gz.msgs.IMU", "sensor_msgs/msg/Imu", "GZ_TO_ROS"),
        odometry.findtext("tf_topic"): ("gz.msgs.Pose_V", "tf2_msgs/msg/TFMessage", "GZ_TO_ROS"),
        command_topic: ("gz.msgs.Twist", "geometry_msgs/msg/Twist", "ROS_TO_GZ"),
    }
