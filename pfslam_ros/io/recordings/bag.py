"""ROS 1 and ROS 2 bags as recordings, read without ROS."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import Camera
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.samples import ImuNoise
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.calibration.rigs import camera_info_size_is_wrong, given_calibration, with_rig
from pfslam_ros.io.recordings import messages, topics
from pfslam_ros.io.recordings.aids import GIMBAL_ROLE, ROLES, AidReader, find_aid
from pfslam_ros.io.recordings.bag_files import Bag
from pfslam_ros.io.recordings.recording import Arrival, Channel, Recording
from pfslam_ros.io.recordings.transforms import Transforms

_MOST_TF_MESSAGES = 2000


def open_bag(bag: Bag, settings: Settings, need_extrinsics: bool) -> Recording:
    try:
        return _as_recording(bag, with_rig(settings, bag.types), need_extrinsics)
    except PfslamError as error:
        raise PfslamError(" ".join([f"{bag.path}: {error}" + "." * bool(bag.losses), *bag.losses])) from None


def read_gnss(bag: Bag) -> Array:
    """Rows of stamp (ns, as a float), latitude, longitude and altitude, from the NavSatFix topic with most messages."""
    offered = [topic for topic, _ in bag.counts.most_common() if bag.types[topic] == topics.GNSS]
    rows = [
        (messages.stamp_of(fix) or arrival_ns, fix.latitude, fix.longitude, fix.altitude)
        for _, arrival_ns, fix in bag.messages(offered[:1])
        if fix.status.status >= 0
    ]
    table = np.reshape(rows, (-1, 4))
    return table[(np.abs(table[:, 1:]) <= [90, 180, 1e5]).all(axis=1) & table[:, 1:3].any(axis=1)]


def _as_recording(bag: Bag, settings: Settings, need_extrinsics: bool) -> Recording:
    given, (image_topic, imu_topic) = given_calibration(settings), _choose_sensors(settings, bag.types)
    images = Channel(image_topic, messages.frame_of(bag.first(image_topic)), bag.counts[image_topic])
    imu = Channel(imu_topic, messages.body_frame_of(bag.first(imu_topic)), bag.counts[imu_topic])
    camera, tree = given.camera or _camera(bag, settings, image_topic), _static_tree(bag)
    T_imu_base = tree.lookup(imu.frame, messages.BASE_FRAME) or Pose.identity()  # before the tree takes in /tf
    aid_topics = _aid_topics(bag, settings, tree, imu.frame, images.frame)
    extrinsics_known = need_extrinsics or bool(given.T_imu_cam or tree.between(imu.frame, images.frame))
    T_imu_cam = given.T_imu_cam or (
        tree.camera_extrinsics(imu.frame, images.frame) if extrinsics_known else Pose.identity()
    )
    notes = bag.losses

    def stream() -> Iterator[Arrival]:
        aids = AidReader(copy.deepcopy(tree))
        aids.imu_frame, aids.camera_frame = imu.frame, images.frame
        for topic, arrival_ns, message in bag.messages((image_topic, imu_topic, *aid_topics.values())):
            read = {image_topic: messages.encoded_image, imu_topic: messages.motion_sample}.get(topic)
            reading: Any = read(message) if read else aids.read(message, arrival_ns)
            if reading is None:
                continue
            if not reading.stamp_ns and arrival_ns:
                reading = replace(reading, stamp_ns=arrival_ns)
                notes.extend({messages.UNSTAMPED.format(topic)} - set(notes))
            yield arrival_ns, reading

    compressed, wheels = bag.types[image_topic] == topics.COMPRESSED_IMAGE, bag.types[imu_topic] == topics.ODOMETRY
    found = aid_topics | ({} if settings.rig in ("auto", "none") else {"rig": settings.rig})
    origins = {"intrinsics": "CameraInfo", "mounting": "TF" if extrinsics_known else "", **given.origins}
    noise = given.imu_noise or ImuNoise()
    return Recording(
        bag.path,
        images,
        imu,
        compressed,
        camera,
        T_imu_cam,
        noise,
        stream,
        wheels,
        found,
        origins,
        notes,
        lambda: read_gnss(bag),
        T_imu_base,
    )


def _choose_sensors(settings: Settings, types: dict[str, str]) -> list[str]:
    chosen, problems = [], []
    for role, wanted in ((topics.IMAGE_ROLE, settings.image_topic), topics.motion_role(settings)):
        try:
            chosen.append(topics.choose_topic(role, wanted, types))
        except PfslamError as error:
            problems.append(str(error))
    if problems:
        raise PfslamError(", and ".join(problems))
    return chosen


def _camera(bag: Bag, settings: Settings, image_topic: str) -> Camera:
    try:
        topic = topics.choose_topic(topics.CAMERA_INFO_ROLE, settings.camera_info_topic, bag.types, image_topic)
    except PfslamError as error:
        raise PfslamError(f"no camera intrinsics: {error}; or give a calibration file") from None
    return messages.camera_from_info(bag.first(topic), topic, not camera_info_size_is_wrong(settings))


def _static_tree(bag: Bag) -> Transforms:
    tree = Transforms()
    static = [topic for topic, kind in bag.types.items() if kind == topics.TF and topic.endswith("tf_static")]
    for _, _, message in bag.messages(static):
        tree.add(message)
    return tree


def _aid_topics(bag: Bag, settings: Settings, tree: Transforms, imu_frame: str, camera_frame: str) -> dict[str, str]:
    """TF is a gimbal's topic if it carries a part of the way from the IMU to the camera. The tree gets that part."""
    found = {role: find_aid(role, getattr(settings, role.setting), bag.types) for role in ROLES}
    topic = found[GIMBAL_ROLE] or ("" if settings.gimbal_topic else "/tf")
    if bag.types.get(topic) == topics.TF:
        firsts = (message for _, _, message in islice(bag.messages([topic]), _MOST_TF_MESSAGES))
        joins = any(tree.add(message).keys() & tree.between(imu_frame, camera_frame) for message in firsts)
        found[GIMBAL_ROLE] = topic if joins else ""
    return {role.name.lower(): topic for role, topic in found.items() if topic}
