"""The feature node: images in, tracked points out."""

from typing import Any

from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from pfslam_ros.arrays import Array
from pfslam_ros.errors import PfslamError
from pfslam_ros.features.detector import make_detector
from pfslam_ros.features.drawing import draw_tracks
from pfslam_ros.features.frame import FeatureFrame
from pfslam_ros.features.stage import FeatureStage
from pfslam_ros.features.warm_up import warm_up
from pfslam_ros.nodes import clouds, map_messages
from pfslam_ros.nodes.base import ERROR, OK, WARN, PfslamNode, Status, run_node
from pfslam_ros.nodes.bridge import grey_image
from pfslam_ros.nodes.conversions import image_message
from pfslam_ros.nodes.sensor_input import SensorInput
from pfslam_ros.recordings.calibration import load_calibration
from pfslam_ros.recordings.images import EncodedImage
from pfslam_ros.recordings.messages import camera_from_info, frame_of, stamp_of
from pfslam_ros.recordings.topics import CAMERA_INFO_ROLE, IMAGE_ROLE

# A node that falls behind drops old images rather than grow late.
_IMAGE_QUEUE = 5


class FeatureNode(PfslamNode):
    def __init__(self) -> None:
        super().__init__("features")
        settings = self.declare_settings()
        self._settings = settings
        if settings.detector != "patches":
            make_detector(settings.detector, settings.max_features)  # one that is missing is refused now, not in flight
        self._camera = load_calibration(settings.calibration).camera
        warm_up(self.get_logger().info)
        self._stage = FeatureStage(self._camera, settings) if self._camera else None
        self._last_frame: FeatureFrame | None = None
        self._early_image: Any = None  # its CameraInfo may be just behind it
        self._error = ""
        self._counts = {"images": 0, "images_skipped": 0, "features": 0}

        self._features = self.create_publisher(PointCloud2, clouds.FEATURES_TOPIC, clouds.QUEUE_DEPTH)
        self._views = self.create_publisher(PointCloud2, map_messages.VIEWS_TOPIC, clouds.QUEUE_DEPTH)
        self._debug_image = self.create_publisher(Image, "debug_image", 1)
        self._images = SensorInput(self, IMAGE_ROLE, settings.image_topic, _IMAGE_QUEUE, self._on_image)
        if self._camera is None:
            self._infos = SensorInput(
                self, CAMERA_INFO_ROLE, settings.camera_info_topic, 1, self._on_info, self._images
            )

    def status(self) -> Status:
        if problem := self._images.problem():
            return WARN, problem, self._counts
        if self._error:
            return ERROR, self._error, self._counts
        if self._stage is None:
            return ERROR, f"no camera intrinsics: {self._infos.problem()}; or give a calibration file", self._counts
        return OK, f"tracking {self._images.topic}", self._counts

    def _on_info(self, message: CameraInfo) -> None:
        try:
            camera = camera_from_info(message, self._infos.topic)
            if camera != self._camera:
                next_id = self._stage.front_end.next_id if self._stage else 0
                self._camera, self._stage = camera, FeatureStage(camera, self._settings, next_id)
        except PfslamError as error:
            self._error = str(error)
        if self._stage and self._early_image:
            image, self._early_image = self._early_image, None
            self._track(self._stage, image)

    def _on_image(self, message: Any) -> None:
        self._counts["images"] += 1
        if self._stage:
            self._track(self._stage, message)
        else:
            self._counts["images_skipped"] += self._early_image is not None
            self._early_image = message

    def _track(self, stage: FeatureStage, message: Any) -> None:
        if not stage.wants(stamp_of(message)):
            return
        try:
            image = grey_image(message)
            frame = stage.track(stamp_of(message), image)
        except PfslamError as error:
            self._counts["images_skipped"] += 1
            self._error = str(error)
            return
        # The view goes first, so that the filter node has it when it takes the frame.
        if self._settings.maps and (view := stage.views.view_of(frame, image)):
            self._views.publish(map_messages.view_to_cloud(view, frame_of(message)))
        self._features.publish(clouds.features_to_cloud(frame, frame_of(message)))
        if self._debug_image.get_subscription_count():
            self._show(image, frame, frame_of(message))
        self._last_frame, self._error, self._counts["features"] = frame, "", len(frame.points)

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
