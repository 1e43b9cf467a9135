"""The IMU node: IMU, gimbal and height in; preintegrated motion between images, and since the last image, out."""

import math
import time
from collections.abc import Iterable
from functools import partial
from itertools import chain
from typing import Any

from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, PointCloud2
from std_msgs.msg import Float64

from pfslam_ros.core.compiled import load_kernels
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.samples import ImuNoise, ImuSample, MotionSample
from pfslam_ros.estimation.inertial.input_correction import corrected_extrinsics
from pfslam_ros.estimation.inertial.integrator import Motion
from pfslam_ros.estimation.inertial.stage import InertialStage
from pfslam_ros.estimation.monitoring.in_flight import Watch, inertial_findings
from pfslam_ros.io.calibration.rigs import given_calibration, with_calibrated_offset
from pfslam_ros.io.recordings import aids
from pfslam_ros.io.recordings.messages import body_frame_of, frame_of, motion_sample
from pfslam_ros.io.recordings.streams.imu import BURSTS, EvenStamps, ImuJoiner
from pfslam_ros.io.recordings.topics import motion_role
from pfslam_ros.io.recordings.transforms import Transforms
from pfslam_ros.nodes import tf
from pfslam_ros.nodes.base import FaultPublisher, Flag, PfslamNode, Status, judged, run_node
from pfslam_ros.nodes.load_shedding import LoadShedding
from pfslam_ros.nodes.messages import clouds
from pfslam_ros.nodes.messages.wire import serialised
from pfslam_ros.nodes.sensor_input import SensorInput

_IMU_QUEUE, _AID_QUEUE = 2000, 100


class ImuNode(PfslamNode):
    flies = True
    takes_many_small_messages = True

    def __init__(self) -> None:
        super().__init__("imu")
        settings = self.declare_settings()
        self._settings, self._watch = with_calibrated_offset(settings), Watch()
        self._calibration, self._tree = given_calibration(settings), Transforms()
        self._stage = InertialStage(self._calibration.imu_noise or ImuNoise(), self._settings)
        self._aid_reader = aids.AidReader(self._tree)
        self._joiner, self._stamps = ImuJoiner(), EvenStamps()
        self._faults, self._shedding = FaultPublisher(self), LoadShedding(self, settings.shed_load)
        self._faults.update([])  # clear the faults that an earlier process reported
        load_kernels(self.get_logger().info)

        self._motion = self.create_publisher(PointCloud2, clouds.MOTION_TOPIC, clouds.HISTORY_QOS)
        self._live_motion = self.create_publisher(PointCloud2, clouds.LIVE_MOTION_TOPIC, 1)
        self.subscribe_to_table(clouds.FEATURES_TOPIC, self._on_features, clouds.QUEUE_DEPTH)
        self.create_subscription(Float64, clouds.TIME_OFFSET_TOPIC, self._on_time_offset, 1)
        self._rig_confirmed = Flag(self, clouds.RIG_CONFIRMED_TOPIC, publishes=False)
        self._samples = SensorInput(
            self, *motion_role(settings), _IMU_QUEUE, self._on_imu, None, settings, partial(self._on_imu, is_gyro=False)
        )
        wanted = {role: getattr(settings, role.setting) for role in aids.ROLES}
        self._aids = {
            role: SensorInput(self, role, name, _AID_QUEUE, self._on_aid, None, settings)
            for role, name in wanted.items()
            if name != "none"
        }
        self._named_aids = [one for role, one in self._aids.items() if wanted[role]]
        self._static = Transforms()
        tf.listen_to_static(self, self._on_static)
        self._moving_tf = None if settings.gimbal_topic else tf.listen(self, self._on_aid)

    def status(self) -> Status:
        reader = self._aid_reader
        if (
            self._moving_tf
            and reader.imu_frame != reader.camera_frame
            and self._static.lookup(reader.imu_frame, reader.camera_frame)
        ):
            self.destroy_subscription(self._moving_tf)  # the camera is fixed, and /tf is busy
            self._moving_tf = None
        counters = self._stage.counts() | {
            "malformed_messages": self.malformed,
            "vibration_m_s2": round(float(self._stage.vibration.sigmas[3]), 2),
            "time_offset_s": round(self._stage.clock.offset, 4),
        }
        if problem := next(filter(None, (one.problem() for one in [self._samples, *self._named_aids])), ""):
            return self.waiting(problem, counters)
        T_imu_cam = self._calibration.T_imu_cam or self._tree.lookup(
            reader.imu_frame, self._tree.optical_frame(reader.camera_frame)
        )
        in_question = T_imu_cam and not self._rig_confirmed.value and corrected_extrinsics(T_imu_cam, self._settings)
        findings = self._watch.standing(inertial_findings(self._stage, in_question or None))
        self._faults.update(findings)
        doing = f"integrating {self._samples.topic}" + (self._samples.note and f". {self._samples.note}")
        return judged([*findings, *self._samples.findings, *self._input_findings()], doing, counters)

    def _input_findings(self) -> list[Finding]:
        inputs = {role.name.lower(): one for role, one in self._aids.items()}
        notes = [aids.dropped_note(name, inputs[name].topic, why) for name, why in self._aid_reader.problems().items()]
        notes += [one.note for one in inputs.values() if one.note] + [BURSTS] * self._stamps.has_spread
        return [Finding("input", " ".join(notes))] if notes else []

    def _on_imu(self, message: Imu | Odometry, is_gyro: bool = True) -> None:
        if is_gyro:
            self._aid_reader.imu_frame = body_frame_of(message)
        sample = motion_sample(message)
        samples: Iterable[MotionSample] = [sample]
        if isinstance(sample, ImuSample):
            joined = self._joiner.add(sample, is_gyro) if self._samples.accel_topic else [sample]
            samples = chain.from_iterable(map(self._stamps.add, joined))
        for one in samples:
            self._send(self._stage.add_sample(one, time.monotonic_ns()))
        if motion := self._stage.live_motion():
            self._live_motion.publish(self._serialised(motion))
            self._stage.set_odometry_rate(min(self._settings.odometry_rate, self._shedding.allowance.odometry_rate))

    def _on_aid(self, message: Any) -> None:
        if hasattr(message, "max_range"):
            self._aid_reader.range_topic = self._aids[aids.RANGE_ROLE].topic
        if sample := self._aid_reader.read(message, 0):
            self._send(self._stage.add_sample(sample))

    def _on_static(self, message: Any) -> None:
        self._static.add(message)
        self._tree.add(message)

    def _on_features(self, cloud: PointCloud2) -> None:
        if (frame := self.decode(clouds.features_from_cloud, cloud)) is None:
            return
        self._aid_reader.camera_frame = frame_of(cloud)
        self._send(self._stage.add_image(frame.stamp_ns, frame.points))

    def _on_time_offset(self, message: Float64) -> None:
        if math.isfinite(message.data):
            self._stage.clock.offset = message.data

    def _send(self, motions: list[Motion]) -> None:
        for motion in motions:
            self._motion.publish(self._serialised(motion))

    def _serialised(self, motion: Motion) -> bytes:
        return serialised(clouds.motion_table(motion), motion[-1].end_ns, self._aid_reader.imu_frame)


def main() -> None:
    run_node(ImuNode)


if __name__ == "__main__":
    main()
