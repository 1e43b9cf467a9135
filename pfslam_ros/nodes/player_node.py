"""The player node: publishes any recording's images, IMU and calibration, with /clock."""

import time

from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.images import COMPRESSED, EncodedImage
from pfslam_ros.core.samples import GimbalSample, HeightSample, RangeSample, Sample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings.messages import BASE_FRAME, camera_info_fields
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.io.recordings.topics import camera_info_beside
from pfslam_ros.nodes import tf
from pfslam_ros.nodes.base import FINDING_PREFIX, OK, PfslamNode, Status, run_node
from pfslam_ros.nodes.messages.conversions import image_message, motion_message, time_message, transform_message
from pfslam_ros.nodes.messages.object_messages import SILHOUETTES_TOPIC
from pfslam_ros.nodes.outputs.played_aids import PlayedAids

_TICK_SECONDS = 0.01
_CLOCK_PERIOD_NS = 40_000_000
# Subscribers are seen before all their connections are made.
_SETTLE_SECONDS = 0.7
# Time for the other nodes to work off their queues and to publish their last diagnostics.
_LINGER_SECONDS = 2.2


class PlayerNode(PfslamNode):
    def __init__(self) -> None:
        super().__init__("player")
        settings = self.declare_settings()
        self._rate = self.option("rate", 1.0, "Playback speed.")
        start = self.option("start", 0.0, "Seconds to skip at the beginning.")
        self._wait = self.option(
            "wait_for_subscribers", True, "Start once images, IMU and /tf_static have subscribers."
        )
        self._needs_segmenter = bool(settings.objects)
        if not self._rate > 0:
            raise PfslamError(f"parameter 'rate' must be above 0, not {self._rate}")
        self._recording = recording = self.make_recording(settings)
        self._arrivals = recording.arrivals(start)
        self._next = next(self._arrivals, None)
        if self._next is None:
            raise PfslamError(f"{recording.path} has nothing after second {start:g}")
        self._first_ns = self._next[0]
        self._clock_ns = 0
        self._start_at: float | None = None
        self._last_sent_at = 0.0
        self._counts = {"images_played": 0, "imu_played": 0}

        image_topic = _absolute(recording.images.topic)
        self._images = self.create_publisher(CompressedImage if recording.compressed else Image, image_topic, 10)
        self._info = self.create_publisher(
            CameraInfo, _absolute(settings.camera_info_topic or camera_info_beside(image_topic)), 10
        )
        self._imu = self.create_publisher(Odometry if recording.wheels else Imu, _absolute(recording.imu.topic), 2000)
        self._clock_publisher = self.create_publisher(Clock, "/clock", 10)
        # With a calibration file, a recording need not name its frames.
        self._imu_frame = recording.imu.frame or "imu"
        unnamed = recording.images.frame in ("", self._imu_frame, BASE_FRAME)
        self._camera_frame = "camera_optical_frame" if unnamed else recording.images.frame
        self._send_static = tf.broadcaster(self, static=True)
        self._aids = PlayedAids(self, recording, settings, self._imu_frame, self._camera_frame)
        if edges := recording.static_edges(self._imu_frame, self._camera_frame, not self._aids.gimbal_is_on_tf):
            self._send_static([transform_message(self._first_ns, *edge) for edge in edges])
        self.every(_TICK_SECONDS, self._tick)

    def make_recording(self, settings: Settings) -> Recording:
        location = self.option("bag", "", "A ROS 1 bag, a ROS 2 bag or a folder.")
        if not location:
            raise PfslamError("parameter 'bag' must name the recording to play")
        return open_recording(location, settings)

    def status(self) -> Status:
        state = "waiting for subscribers" if self._start_at is None else "playing" if self._next else "finished"
        notes = {f"{FINDING_PREFIX}input_{k}": note for k, note in enumerate(self._recording.notes)}
        return OK, state, {"recording": self._recording.path, **self._counts, **notes}

    def is_heard(self) -> bool:
        heard = self._images.get_subscription_count() and self._imu.get_subscription_count()
        heard = heard and (not self._needs_segmenter or self.count_publishers(SILHOUETTES_TOPIC))
        return bool(heard and self.count_subscribers("/tf_static") and not self.awaits_filter())

    def _tick(self) -> None:
        now = time.monotonic()
        if self._start_at is None:
            if not self._wait or self.is_heard():
                self._start_at = now + _SETTLE_SECONDS
            return
        played_ns = self._first_ns + round((now - self._start_at) * self._rate * 1e9)
        if self._next and played_ns >= max(self._first_ns, self._clock_ns + _CLOCK_PERIOD_NS):
            self._clock_ns = played_ns
            self._clock_publisher.publish(Clock(clock=time_message(played_ns)))
        while self._next and self._next[0] <= played_ns and time.monotonic() - now < 10 * _TICK_SECONDS:
            self.send(self._next[1])
            self._next, self._last_sent_at = next(self._arrivals, None), now
        self.finished = self._next is None and now - self._last_sent_at > _LINGER_SECONDS

    def send(self, reading: Sample | EncodedImage) -> None:
        if isinstance(reading, GimbalSample | HeightSample | RangeSample):
            self._aids.publish(reading)
            return
        if not isinstance(reading, EncodedImage):
            self._imu.publish(motion_message(reading, self._imu_frame))
            self._counts["imu_played"] += 1
            return
        if (reading.encoding == COMPRESSED) != self._recording.compressed:  # a damaged one of the other kind
            reading = EncodedImage(
                reading.stamp_ns, reading.data[:0], COMPRESSED if self._recording.compressed else "mono8"
            )
        message = image_message(reading, self._camera_frame)
        self._info.publish(CameraInfo(header=message.header, **camera_info_fields(self._recording.camera)))
        self._images.publish(message)
        self._counts["images_played"] += 1


def _absolute(topic: str) -> str:
    return "/" + topic.lstrip("/")


def main() -> None:
    run_node(PlayerNode)


if __name__ == "__main__":
    main()
