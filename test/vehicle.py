"""A camera and an IMU for the real nodes."""

from dataclasses import replace

from pfslam_ros.core.images import EncodedImage
from pfslam_ros.io.recordings.messages import camera_info_fields

MAVROS = "/mavros/odometry/out"


class Vehicle:
    """Drivers whose time the test holds, so that a node's death takes as much of the flight on any machine."""

    def __init__(self, bench, recording, **parameters):
        from nav_msgs.msg import Odometry
        from sensor_msgs.msg import CameraInfo, CompressedImage, Imu

        from pfslam_ros.nodes import tf
        from pfslam_ros.nodes.messages.conversions import transform_message

        self.bench, self._recording, self._parameters = bench, recording, {"mavros": True, **parameters}
        self._arrivals, self.first_ns, self.step_ns = list(recording.arrivals()), next(recording.arrivals())[0], 0
        kinds = {"/down/image/compressed": CompressedImage, "/down/camera_info": CameraInfo, "/fcu/imu": Imu}
        self._publishers = [bench.node.create_publisher(kind, topic, 2000) for topic, kind in kinds.items()]
        self.send_static = tf.broadcaster(bench.node, static=True)
        self.send_static([transform_message(0, "imu", "cam", recording.T_imu_cam)])
        for topic in (MAVROS, "/pfslam/odometry"):
            bench.listen(Odometry, topic)
        self.start("feature", "imu", "filter")

    def start(self, *names):
        self.bench.received["/diagnostics"].clear()
        for name in names:
            self.bench.start(name, **self._parameters)
        self.bench.connect(*self._publishers)

    def fly_until(self, seconds):
        from sensor_msgs.msg import CameraInfo

        from pfslam_ros.nodes.messages.conversions import image_message, motion_message

        images, infos, samples = self._publishers
        while self._arrivals and self._arrivals[0][0] < self.first_ns + seconds * 1e9:
            arrival_ns, reading = self._arrivals.pop(0)
            reading = replace(reading, stamp_ns=reading.stamp_ns + self.step_ns)
            if isinstance(reading, EncodedImage):
                message = image_message(reading, "cam")
                infos.publish(CameraInfo(header=message.header, **camera_info_fields(self._recording.camera)))
                images.publish(message)
            else:
                samples.publish(motion_message(reading, "imu"))
            self.bench.pace(arrival_ns)
        self.bench.catch_up()
