"""The filter node: tracked points and preintegrated motion in; pose, odometry, TF and displays out."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Bool, Float64
from std_srvs.srv import Trigger

from pfslam_ros.core.compiled import load_kernels
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.estimation.features.frame import descriptor_bytes
from pfslam_ros.estimation.filter.health import Health
from pfslam_ros.estimation.filter.independent.warm_up import warm_up_filter
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.filter.stage import FilterStage, FrameResult
from pfslam_ros.io.calibration.rigs import given_calibration, with_calibrated_offset
from pfslam_ros.io.recordings.messages import frame_of
from pfslam_ros.io.recordings.transforms import Transforms
from pfslam_ros.nodes import tf
from pfslam_ros.nodes.base import ERROR, OK, WARN, PfslamNode, Status, run_node
from pfslam_ros.nodes.messages import clouds, map_messages
from pfslam_ros.nodes.outputs.displays import Displays
from pfslam_ros.nodes.outputs.pose_outputs import FrameNames, PoseOutputs

if TYPE_CHECKING:  # they are slow to load, so only a node that needs them does
    from pfslam_ros.estimation.objects.for_filter import FilterObjects
    from pfslam_ros.nodes.outputs.object_outputs import ObjectOutputs
    from pfslam_ros.nodes.outputs.result_recorder import ResultRecorder

_LEVELS = {Health.STARTING: WARN, Health.TRACKING: OK, Health.COASTING: WARN, Health.LOST: ERROR}
_SILENT_SECONDS = 2.5
_LONGEST_LAG_NS = 750_000_000  # further behind the IMU node, frames are skipped
_Decoded = TypeVar("_Decoded")


class FilterNode(PfslamNode):
    takes_many_small_messages = True

    def __init__(self) -> None:
        super().__init__("filter")
        self._settings = with_calibrated_offset(self.declare_settings())
        self._frames = FrameNames(
            self.option("map_frame", "map", "The world frame: z up, with its origin where the filter started."),
            self.option("odom_frame", "odom", "The frame in which the pose never jumps."),
            self.option(
                "base_frame", "base_link", "The vehicle's frame. It is the IMU's unless /tf_static joins the two."
            ),
        )
        publish_tf = self.option("publish_tf", True, "Publish map to odom to base on /tf.")
        mavros = self.option("mavros", False, "Also send the odometry to MAVROS, on /mavros/odometry/out.")
        out = self.option("out", "", "Folder for the result files, written on shutdown. Empty: write none.")
        reference = self.option("reference", "", "TUM trajectory to compare with in the result files.")
        self._T_imu_cam_from_file = given_calibration(self._settings).T_imu_cam

        load_kernels(self.get_logger().info)
        warm_up_filter(self._settings)
        self._stage: FilterStage | None = None
        self._static = Transforms()
        self._camera_frame: str | None = None
        self._T_imu_base = Pose.identity()
        self._run, self._malformed, self._newest_cut_ns = 1, 0, 0
        self._last_result, self._last_result_at = FrameResult(0, Health.STARTING), -float("inf")
        self._input_problem = self._imu_frame = ""
        self._uses_saved_map = bool(self._settings.map)

        self._outputs = PoseOutputs(self, self._frames, publish_tf, mavros)
        self._displays = Displays(self, self._frames.map)
        self._objects: FilterObjects | None = None
        self._object_outputs: ObjectOutputs | None = None
        self._recorder: ResultRecorder | None = None
        if self._settings.objects:
            self._use_objects()
        if out:
            self._record_to(out, reference)
        self.create_service(Trigger, "reset", self._on_reset)
        self._keyframes = self.create_publisher(PointCloud2, map_messages.KEYFRAMES_TOPIC, map_messages.KEYFRAMES_QOS)
        if self._settings.maps:
            self.create_subscription(PointCloud2, map_messages.VIEWS_TOPIC, self._on_view, clouds.QUEUE_DEPTH)
            self.create_subscription(
                PointCloud2, map_messages.CORRECTIONS_TOPIC, self._on_correction, clouds.QUEUE_DEPTH
            )
            self.create_subscription(Bool, map_messages.SAVED_MAP_TOPIC, self._on_saved_map, map_messages.LATCHED)
        self.create_subscription(PointCloud2, clouds.FEATURES_TOPIC, self._on_features, clouds.QUEUE_DEPTH)
        self.create_subscription(PointCloud2, clouds.MOTION_TOPIC, self._on_motion, clouds.QUEUE_DEPTH)
        self.create_subscription(PointCloud2, clouds.LIVE_MOTION_TOPIC, self._on_live_motion, 1)
        tf.listen_to_static(self, self._static.add)
        self._moving_tf = tf.listen(self, self._static.add)  # until a gimbal's position is known
        self._time_offset = self.create_publisher(Float64, clouds.TIME_OFFSET_TOPIC, 1)

    def status(self) -> Status:
        result = self._last_result
        counters: dict[str, object] = {
            "health": result.health.value,
            "at_rest": result.at_rest,
            "features": result.features,
            "matches": result.matches,
            "particles": result.particles,
            "restarts": self._stage.restarts if self._stage else 0,
            "frames_skipped": self._stage.pairing.frames_skipped if self._stage else 0,
            "malformed_messages": self._malformed,
        }
        if self._stage and self._settings.maps:
            map_to_odom = self._stage.map.map_to_odom
            counters.update(fixes_accepted=map_to_odom.accepted, fixes_rejected=map_to_odom.rejected)
            counters.update({"relocalised": map_to_odom.placed} if self._uses_saved_map else {})
        if self._stage and self._objects:
            counters.update(self._objects.findings.counts, objects=len(self._objects.findings.objects))
        if result.estimate:
            counters["position_sigma_m"] = round(result.estimate.position_sigma, 3)
        if self._input_problem:
            return ERROR, self._input_problem, counters
        if time.monotonic() - self._last_result_at > _SILENT_SECONDS:
            return WARN, "waiting for features and motion", counters | {"health": "waiting"}
        if result.odometry and not result.estimate:
            return WARN, f"{result.health.value}, but not relocalised in the saved map", counters
        return _LEVELS[result.health], result.health.value, counters

    def finish(self) -> None:
        if self._stage:
            self._send_keyframes(self._stage.map.close())
        if self._recorder and self._stage:
            self.get_logger().info(f"wrote the results to {self._recorder.write(self._stage, self._objects)}")

    def _use_objects(self) -> None:
        from pfslam_ros.estimation.objects.for_filter import FilterObjects
        from pfslam_ros.estimation.objects.warm_up import warm_up_objects
        from pfslam_ros.io.object_file import load_objects
        from pfslam_ros.nodes.messages.object_messages import SILHOUETTES_TOPIC, silhouettes_from_cloud
        from pfslam_ros.nodes.outputs.object_outputs import ObjectOutputs

        def on_silhouettes(cloud: PointCloud2) -> None:
            if (frame := self._decode(silhouettes_from_cloud, cloud)) and self._stage and self._objects:
                self._objects.add(frame)
                self._publish(self._stage, self._stage.step_where_possible())

        self._objects = FilterObjects(load_objects(self._settings.objects), self._settings.object_iou)
        warm_up_objects(self._objects.known)
        self._object_outputs = ObjectOutputs(self, self._frames.map, self._objects.known)
        self.create_subscription(PointCloud2, SILHOUETTES_TOPIC, on_silhouettes, clouds.QUEUE_DEPTH)

    def _record_to(self, out: str, reference: str) -> None:
        from pfslam_ros.nodes.outputs.result_recorder import ResultRecorder

        self._recorder = ResultRecorder(self, out, reference, self._settings)

    def _on_view(self, cloud: PointCloud2) -> None:
        if (view := self._decode(map_messages.view_from_cloud, cloud)) and self._stage:
            self._stage.map.add_view(view)

    def _on_correction(self, cloud: PointCloud2) -> None:
        if (correction := self._decode(map_messages.correction_from_cloud, cloud)) and self._stage:
            self._stage.add_correction(correction)

    def _on_saved_map(self, message: Bool) -> None:
        """The mapper may be the only node that was given the map."""
        if message.data and not self._uses_saved_map:
            self._uses_saved_map = True
            if self._stage:
                self._stage.expect_saved_map()
                self._displays.clear()
                if self._recorder:
                    self._recorder.new_run()

    def _send_keyframes(self, keyframes: list[Keyframe]) -> None:
        for keyframe in keyframes:
            self._keyframes.publish(map_messages.keyframe_to_cloud(keyframe, self._imu_frame))

    def _on_features(self, cloud: PointCloud2) -> None:
        if frame := self._decode(clouds.features_from_cloud, cloud):
            if frame.points["descriptor"].shape[1] != descriptor_bytes(self._settings.detector):
                self._input_problem = f"the feature node does not use detector={self._settings.detector}"
                return
            self._camera_frame = frame_of(cloud)
            if self._stage:
                self._publish(self._stage, self._stage.add_features(frame))

    def _on_motion(self, cloud: PointCloud2) -> None:
        if motion := self._decode(clouds.motion_from_cloud, cloud):
            if motion[0].wheels and self._settings.particle_kind == "joint":
                self._input_problem = "wheel odometry needs particle_kind=independent"
                return
            self._imu_frame = frame_of(cloud)
            self._T_imu_base = self._static.lookup(frame_of(cloud), self._frames.base) or Pose.identity()
            self._stage = self._stage or self._make_stage(frame_of(cloud))
            if self._stage:
                behind = 0 < self._newest_cut_ns - motion[-1].end_ns - _LONGEST_LAG_NS < 100 * _LONGEST_LAG_NS
                self._publish(self._stage, self._stage.add_motion(motion, may_skip=behind))

    def _on_live_motion(self, cloud: PointCloud2) -> None:
        motion = self._decode(clouds.motion_from_cloud, cloud)
        self._newest_cut_ns = motion[0].start_ns if motion else 0
        if motion and self._stage and (estimate := self._stage.predict(motion)):
            map_to_odom = self._stage.map.map_to_odom
            T_map_world = map_to_odom.T_map_world if map_to_odom.placed else None
            self._outputs.publish_odometry(estimate, self._T_imu_base, T_map_world)

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if self._stage:
            self._stage.reset()
        response.success, response.message = True, "the filter starts again, with a new origin"
        return response

    def _decode(self, decoder: Callable[[PointCloud2], _Decoded], cloud: PointCloud2) -> _Decoded | None:
        try:
            return decoder(cloud)
        except PfslamError:
            self._malformed += 1
            return None

    def _make_stage(self, imu_frame: str) -> FilterStage | None:
        if self._camera_frame is None:
            return None
        try:
            T_imu_cam = self._T_imu_cam_from_file or self._static.camera_extrinsics(imu_frame, self._camera_frame)
        except PfslamError as error:
            self._input_problem = str(error)
            return None
        self._input_problem = ""
        self.destroy_subscription(self._moving_tf)
        stage = FilterStage(self._settings, T_imu_cam, self._objects)
        if self._uses_saved_map:
            stage.expect_saved_map()
        return stage

    def _publish(self, stage: FilterStage, results: list[FrameResult]) -> None:
        if stage.runs != self._run:
            self._run = stage.runs
            self._outputs.clear()
            self._displays.clear()
            if self._recorder:
                self._recorder.new_run()
        if results:
            self._time_offset.publish(Float64(data=float(stage.time_offset)))
        for result in results:
            if result.estimate:
                self._outputs.publish_pose(result.estimate, self._T_imu_base)
            self._send_keyframes(result.keyframes)
            self._displays.update(result, stage, self._T_imu_base)
            if self._objects and self._object_outputs:
                self._object_outputs.update(result, self._objects.findings.objects, self._T_imu_base)
            if self._recorder:
                self._recorder.add(result)
            changed = (result.health, not result.estimate) != (self._last_result.health, not self._last_result.estimate)
            self._last_result, self._last_result_at, self._input_problem = result, time.monotonic(), ""
            if changed:
                self.publish_status()


def main() -> None:
    run_node(FilterNode)


if __name__ == "__main__":
    main()
