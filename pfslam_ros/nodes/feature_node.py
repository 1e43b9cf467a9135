"""The feature node: images in, tracked points out."""

import time
from typing import Any

from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.compiled import load_kernels
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.geometry.camera import Camera, fit_to_image
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.load import lower_rate
from pfslam_ros.estimation.features.detector import make_detector
from pfslam_ros.estimation.features.drawing import draw_tracks
from pfslam_ros.estimation.features.frame import FeatureFrame
from pfslam_ros.estimation.features.stage import FeatureStage
from pfslam_ros.estimation.monitoring.camera import intrinsics_findings
from pfslam_ros.estimation.monitoring.in_flight import ImageWatch, Watch
from pfslam_ros.io.calibration.rigs import camera_info_size_is_wrong, given_calibration
from pfslam_ros.io.pictures import read_mask
from pfslam_ros.io.recordings.messages import as_read_out, camera_from_info, frame_of, stamp_of
from pfslam_ros.io.recordings.topics import CAMERA_INFO_ROLE, IMAGE_ROLE
from pfslam_ros.nodes.base import ERROR, FaultPublisher, Flag, PfslamNode, Status, judged, run_node
from pfslam_ros.nodes.load_shedding import LoadShedding
from pfslam_ros.nodes.messages import clouds, map_messages
from pfslam_ros.nodes.messages.conversions import image_message
from pfslam_ros.nodes.messages.images import grey_image
from pfslam_ros.nodes.messages.wire import serialised
from pfslam_ros.nodes.sensor_input import SensorInput

# A node that falls behind drops old images, which bounds its latency.
_IMAGE_QUEUE = 5


class FeatureNode(PfslamNode):
    flies = True

    def __init__(self) -> None:
        super().__init__("features")
        settings = self.declare_settings()
        self._settings = settings
        if settings.detector != "patches":
            make_detector(settings.detector, settings.max_features)  # fail at the start if the detector is unavailable
        self._mask = read_mask(settings)
        self._from_file = given_calibration(settings).camera
        self._info: CameraInfo | None = None
        self._file_topic = ""  # for which `_from_file` was read
        load_kernels(self.get_logger().info)
        self._stage: FeatureStage | None = None
        self._fitted: tuple[Camera, tuple[int, ...]] | None = None  # what the stage was made for
        self._last_frame: FeatureFrame | None = None
        self._early_image: Any = None  # held until the first CameraInfo arrives
        self._size_is_right, self._error = not camera_info_size_is_wrong(settings), ""
        self._camera_findings: list[Finding] = []
        self._near_ground = Flag(self, clouds.NEAR_GROUND_TOPIC, publishes=False)
        self._watch, self._image_watch = Watch(), ImageWatch()
        self._counts = {"images": 0, "images_skipped": 0, "features": 0}

        self._features = self.create_publisher(PointCloud2, clouds.FEATURES_TOPIC, clouds.HISTORY_QOS)
        self._faults, self._shedding = FaultPublisher(self), LoadShedding(self, settings.shed_load)
        self._views = self.create_publisher(PointCloud2, map_messages.VIEWS_TOPIC, clouds.QUEUE_DEPTH)
        self._debug_image = self.create_publisher(Image, "debug_image", 1)
        self._images = SensorInput(self, IMAGE_ROLE, settings.image_topic, _IMAGE_QUEUE, self._on_image, None, settings)
        self._infos = SensorInput(
            self, CAMERA_INFO_ROLE, settings.camera_info_topic, 1, self._on_info, self._images, settings
        )

    def status(self) -> Status:
        if problem := self._images.problem():
            return self.waiting(problem, self._counts)
        if self._error:
            return ERROR, self._error, self._counts
        if not (self._from_file or self._info):
            return ERROR, f"no camera intrinsics: {self._infos.problem()}; or give a calibration file", self._counts
        findings = [*self._camera_findings, *self._images.findings]
        findings += self._watch.standing(self._image_watch.findings(self._near_ground.value))
        findings += self._shedding.findings()
        return judged(
            findings, f"tracking {self._images.topic}" + (self._images.note and f". {self._images.note}"), self._counts
        )

    def _on_info(self, message: CameraInfo) -> None:
        self._info = message
        if self._early_image:
            image, self._early_image = self._early_image, None
            self._track(image)

    def _on_image(self, message: Any) -> None:
        self._counts["images"] += 1
        if self._from_file or self._info:
            self._track(message)
        else:
            self._counts["images_skipped"] += self._early_image is not None
            self._early_image = message

    def _calibrated(self, shape: tuple[int, ...]) -> Camera:
        topic = self._images.topic
        if self._from_file is None:
            return camera_from_info(self._info, self._infos.topic, self._size_is_right, topic, shape)
        if topic != self._file_topic:
            found, assumed = given_calibration(self._settings, topic), given_calibration(self._settings)
            # The other nodes do not know the topic, and take the first camera's extrinsics.
            if found.T_imu_cam and assumed.T_imu_cam and (found.T_imu_cam.matrix() != assumed.T_imu_cam.matrix()).any():
                raise PfslamError(f"{topic} is not the first camera of the calibration; set image_topic={topic}")
            self._from_file, self._file_topic = found.camera or self._from_file, topic
        return as_read_out(self._from_file, self._info, shape) if self._info else self._from_file

    def _stage_for(self, image: Array) -> FeatureStage:
        calibrated = self._calibrated(image.shape)
        if self._stage is None or self._fitted != (calibrated, image.shape):
            camera, note = fit_to_image(calibrated, image)
            # The filter may still know the tracks of an earlier stage, or of this node before it was started again.
            self._stage = FeatureStage(camera, self._settings, self._mask, first_id=time.time_ns() // 10**6 % 2**31)
            self._fitted = calibrated, image.shape
            self._camera_findings = intrinsics_findings(camera) + ([Finding("size", note)] if note else [])
            self._faults.update(self._camera_findings)
        return self._stage

    def _track(self, message: Any) -> None:
        if self._stage:
            self._stage.frame_rate = lower_rate(self._settings.frame_rate, self._shedding.allowance.frame_rate)
            if not self._stage.wants(stamp_of(message)):
                return
        try:
            image = grey_image(message)
            stage = self._stage_for(image)
            frame = stage.track(stamp_of(message), image)
        except PfslamError as error:
            self._counts["images_skipped"] += 1
            self._error = str(error)
            return
        # The view goes first, so that the filter node has it when it takes the frame.
        if self._settings.makes_keyframes and (view := stage.views.view_of(frame, image)):
            self._views.publish(map_messages.view_to_cloud(view, frame_of(message)))
        self._features.publish(serialised(clouds.features_table(frame), frame.stamp_ns, frame_of(message)))
        self._image_watch.add(image, frame)
        if self._shedding.allowance.displays and self._debug_image.get_subscription_count():
            self._show(image, frame, frame_of(message))
        self._last_frame, self._error, self._counts["features"] = frame, "", len(frame.points)
        self._counts["images_frozen"] = stage.frozen

    def _show(self, image: Array, frame: FeatureFrame, camera_frame: str) -> None:
        height, width = image.shape
        drawn = EncodedImage(
            frame.stamp_ns, draw_tracks(image, frame, self._last_frame), "bgr8", width, height, 3 * width
        )
        self._debug_image.publish(image_message(drawn, camera_frame))


def main() -> None:
    run_node(FeatureNode)


if __name__ == "__main__":
    main()
