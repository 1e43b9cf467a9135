"""The filter node: tracked points and preintegrated motion in; pose, odometry, TF and displays out."""

import os
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Bool, Float64
from std_srvs.srv import Trigger

from pfslam_ros.core.compiled import load_kernels
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.estimation.features.frame import FeatureFrame, descriptor_bytes
from pfslam_ros.estimation.filter.map_link.keyframes import Keyframe
from pfslam_ros.estimation.monitoring.in_flight import dropped_sensor_findings
from pfslam_ros.estimation.navigator.checkpoint import Backlog
from pfslam_ros.estimation.navigator.events import FrameResult, Health, RunBegins, StatusChange
from pfslam_ros.estimation.navigator.navigator import Navigator
from pfslam_ros.estimation.navigator.odometry import Odometry
from pfslam_ros.estimation.papers.warm_up import warm_up_filter
from pfslam_ros.io.calibration.learned import load_rig_prior
from pfslam_ros.io.calibration.rigs import given_calibration, with_calibrated_offset
from pfslam_ros.io.checkpoint_file import CheckpointFile
from pfslam_ros.io.recordings.messages import frame_of
from pfslam_ros.io.recordings.transforms import Transforms
from pfslam_ros.nodes import tf
from pfslam_ros.nodes.base import ERROR, FAULTS_TOPIC, LATCHED, OK, WARN, Flag, PfslamNode, Status, judged, run_node
from pfslam_ros.nodes.load_shedding import LoadShedding
from pfslam_ros.nodes.messages import clouds, earth_messages, map_messages
from pfslam_ros.nodes.outputs.displays import Displays
from pfslam_ros.nodes.outputs.earth_outputs import EarthOutputs
from pfslam_ros.nodes.outputs.pose_outputs import FrameNames, PoseOutputs

if TYPE_CHECKING:  # these are slow to import, so they are imported only where needed
    from pfslam_ros.estimation.objects.for_filter import FilterObjects
    from pfslam_ros.nodes.outputs.object_outputs import ObjectOutputs
    from pfslam_ros.nodes.outputs.result_recorder import ResultRecorder

_LEVELS = {Health.STARTING: WARN, Health.TRACKING: OK, Health.COASTING: WARN, Health.LOST: ERROR}
_SILENT_SECONDS = 2.5
_HELD = "odom has changed, so MAVROS gets nothing until the service allow_mavros is called"


class FilterNode(PfslamNode):
    flies = takes_many_small_messages = True

    def __init__(self) -> None:
        super().__init__("filter")
        self._settings = with_calibrated_offset(self.declare_settings())
        self._frames = FrameNames(
            self.option("map_frame", "map", "The world frame: z up, with its origin where the filter started."),
            self.option("odom_frame", "odom", "The frame in which the pose never jumps."),
            self.option(
                "base_frame", "base_link", "The vehicle's frame. It is the IMU's unless /tf_static joins the two."
            ),
            self.option("earth_frame", "earth", "The frame that is centred on the Earth."),
        )
        publish_tf = self.option("publish_tf", True, "Publish map to odom to base on /tf.")
        self._mavros = self.option("mavros", False, "Also send the odometry to MAVROS, on /mavros/odometry/out.")
        px4 = self.option("px4", False, "Also send the odometry to PX4, on /fmu/in/vehicle_visual_odometry.")
        px4_global = self.option("px4_global", False, "Send the position on Earth to PX4, as an auxiliary one.")
        mavros_global = self.option("mavros_global", False, "Send the position on Earth to ArduPilot, as a GPS input.")
        if (px4_global or mavros_global) and not self._settings.locates:
            raise PfslamError("px4_global and mavros_global need a position on Earth: give an orthophoto, or use_gnss")
        out = self.option("out", "", "Folder for the result files, written on shutdown. Empty: write none.")
        reference = self.option("reference", "", "TUM trajectory to compare with in the result files.")
        self._T_imu_cam_from_file = given_calibration(self._settings).T_imu_cam
        self._rig = load_rig_prior(self._settings)
        self._outputs = PoseOutputs(self, self._frames, publish_tf, self._mavros, px4)
        self._earth_outputs = None
        if self._settings.locates:
            self._earth_outputs = EarthOutputs(self, self._frames, publish_tf, px4_global, mavros_global)

        load_kernels(self.get_logger().info)
        warm_up_filter(self._settings)
        self._navigator: Navigator | None = None
        self._static = Transforms()
        self._camera_frame: str | None = None
        self._early_frames: deque[FeatureFrame] = deque(maxlen=3)  # the first motion comes after its frame
        self._faults: dict[str, str] = {}
        self._reset_is_due = False
        self._last_result, self._last_result_at = FrameResult(0, Health.STARTING), -float("inf")
        self._change = StatusChange(0, Health.STARTING, "no frame has come yet", 0)
        self._input_problem = self._imu_frame = ""
        self._uses_saved_map = bool(self._settings.map)
        identity = os.environ.get("ROS_DOMAIN_ID"), self.get_namespace(), self.get_name(), self._settings, self._frames
        self._checkpoints = CheckpointFile(repr(identity))
        self._backlog = Backlog(checkpoint) if (checkpoint := self._checkpoints.read()) else None

        self._displays, self._shedding = Displays(self, self._frames.map), LoadShedding(self, self._settings.shed_load)
        self._objects: FilterObjects | None = None
        self._object_outputs: ObjectOutputs | None = None
        self._recorder: ResultRecorder | None = None
        if self._settings.objects:
            self._use_objects()
        if out:
            self._record_to(out, reference)
        self._status = self.create_publisher(DiagnosticStatus, "status", LATCHED)
        self._time_offset = self.create_publisher(Float64, clouds.TIME_OFFSET_TOPIC, 1)
        self._rig_confirmed = Flag(self, clouds.RIG_CONFIRMED_TOPIC, publishes=True)
        self._near_ground = Flag(self, clouds.NEAR_GROUND_TOPIC, publishes=True)
        self._keyframes = self.create_publisher(PointCloud2, map_messages.KEYFRAMES_TOPIC, map_messages.KEYFRAMES_QOS)
        self.create_service(Trigger, "reset", self._on_reset)
        self.create_service(Trigger, "allow_mavros", self._on_allow_mavros)
        self._subscribe()

    def status(self) -> Status:
        navigator, result = self._navigator, self._last_result
        status = self._change
        held = bool(navigator and navigator.mavros_held and self._mavros)
        counters: dict[str, object] = {
            "health": status.health.value,
            "reason": status.reason,
            "reset_count": status.reset_count,
            "mavros_held": held,
            "at_rest": result.at_rest,
            "features": result.features,
            "matches": result.matches,
            "particles": result.particles,
            "restarts": navigator.restarts if navigator else 0,
            "frames_skipped": navigator.pairing.frames_skipped if navigator else 0,
            "load_level": self._shedding.level,
            "malformed_messages": self.malformed,
        }
        if navigator and self._settings.maps:
            map_to_odom = navigator.filter.map.map_to_odom
            counters.update(fixes_accepted=map_to_odom.accepted, fixes_rejected=map_to_odom.rejected)
            counters.update({"relocalised": map_to_odom.placed} if self._uses_saved_map else {})
        if navigator and self._objects:
            counters.update(self._objects.findings.counts, objects=len(self._objects.findings.objects))
        if result.estimate:
            counters["position_sigma_m"] = round(result.estimate.position_sigma, 3)
        if self._input_problem:
            return ERROR, self._input_problem, counters
        if time.monotonic() - self._last_result_at > _SILENT_SECONDS:
            return self.waiting("waiting for features and motion", counters | {"health": "waiting"})
        if held:
            return ERROR, f"{status.health.value}; {_HELD}", counters
        if result.odometry and not result.estimate:
            return WARN, f"{status.health.value}, but not relocalised in the saved map", counters
        if navigator and navigator.dropped_sensors and status.health is Health.TRACKING:
            return judged(dropped_sensor_findings(navigator.dropped_sensors), "", counters)
        return _LEVELS[status.health], status.health.value, counters

    def log_status(self, level: bytes, message: str) -> None:
        if message not in tuple(Health):  # plain health states are already logged, with their reason, when they change
            super().log_status(level, message)

    def finish(self) -> None:
        if navigator := self._navigator:
            self._checkpoints.write(replace(navigator.checkpoint(), ended=True))
            self._send_keyframes(navigator.filter.map.close())
            if self._recorder:
                self.get_logger().info(f"wrote the results to {self._recorder.write(navigator, self._objects)}")

    def _subscribe(self) -> None:
        if self._settings.makes_keyframes:
            self.create_subscription(PointCloud2, map_messages.VIEWS_TOPIC, self._on_view, clouds.QUEUE_DEPTH)
        if self._settings.locates:
            self.create_subscription(PointCloud2, earth_messages.ANCHORS_TOPIC, self._on_anchor, clouds.QUEUE_DEPTH)
        if self._settings.maps:
            self.create_subscription(
                PointCloud2, map_messages.CORRECTIONS_TOPIC, self._on_correction, clouds.QUEUE_DEPTH
            )
            self.create_subscription(Bool, map_messages.SAVED_MAP_TOPIC, self._on_saved_map, LATCHED)
        self._histories: list[Any] = []
        for topic, callback in ((clouds.FEATURES_TOPIC, self._on_features), (clouds.MOTION_TOPIC, self._on_motion)):
            self.subscribe_to_table(topic, callback, clouds.QUEUE_DEPTH)
            if self._backlog:
                from_history = partial(self._on_history, callback)
                self._histories.append(self.subscribe_to_table(topic, from_history, clouds.HISTORY_QOS))
        self.subscribe_to_table(clouds.LIVE_MOTION_TOPIC, self._on_live_motion, 1)
        self.create_subscription(DiagnosticStatus, FAULTS_TOPIC, self._on_fault, clouds.HISTORY_QOS)
        tf.listen_to_static(self, self._static.add)
        self._moving_tf = tf.listen(self, self._static.add)  # until a gimbal's position is known

    def _use_objects(self) -> None:
        from pfslam_ros.estimation.objects.for_filter import FilterObjects
        from pfslam_ros.estimation.objects.warm_up import warm_up_objects
        from pfslam_ros.io.object_file import load_objects
        from pfslam_ros.nodes.messages.object_messages import SILHOUETTES_TOPIC, silhouettes_from_cloud
        from pfslam_ros.nodes.outputs.object_outputs import ObjectOutputs

        def on_silhouettes(cloud: PointCloud2) -> None:
            if (frame := self.decode(silhouettes_from_cloud, cloud)) and self._navigator and self._objects:
                self._objects.add(frame)
                self._navigator.step_where_possible()
                self._publish(self._navigator)

        self._objects = FilterObjects(load_objects(self._settings.objects), self._settings.object_iou)
        warm_up_objects(self._objects.known)
        self._object_outputs = ObjectOutputs(self, self._frames.map, self._objects.known)
        self.create_subscription(PointCloud2, SILHOUETTES_TOPIC, on_silhouettes, clouds.QUEUE_DEPTH)

    def _record_to(self, out: str, reference: str) -> None:
        from pfslam_ros.nodes.outputs.result_recorder import ResultRecorder

        self._recorder = ResultRecorder(self, out, reference, self._settings)

    def _on_view(self, cloud: PointCloud2) -> None:
        if (view := self.decode(map_messages.view_from_cloud, cloud)) and self._navigator:
            self._navigator.filter.map.add_view(view)

    def _on_correction(self, cloud: PointCloud2) -> None:
        if (correction := self.decode(map_messages.correction_from_cloud, cloud)) and self._navigator:
            self._navigator.filter.add_correction(correction)

    def _on_anchor(self, cloud: PointCloud2) -> None:
        if (anchor := self.decode(earth_messages.anchor_from_cloud, cloud)) and self._navigator:
            self._navigator.add_anchor(anchor)

    def _on_saved_map(self, message: Bool) -> None:
        """Switch to a saved map when the mapper reports one, since it may be the only node that was given it."""
        if message.data and not self._uses_saved_map:
            self._uses_saved_map = True
            if self._navigator:
                self._navigator.expect_saved_map()
                self._publish(self._navigator)

    def _on_fault(self, message: DiagnosticStatus) -> None:
        self._faults[message.name] = message.message
        if self._navigator:
            self._navigator.set_fault(" ".join(filter(None, self._faults.values())))
            self._publish(self._navigator)

    def _on_history(self, callback: Callable[[PointCloud2], None], cloud: PointCloud2) -> None:
        if not self._navigator:
            callback(cloud)

    def _on_features(self, cloud: PointCloud2) -> None:
        if not (frame := self.decode(clouds.features_from_cloud, cloud)):
            return
        if frame.points["descriptor"].shape[1] != descriptor_bytes(self._settings.detector):
            self._input_problem = f"the feature node does not use detector={self._settings.detector}"
            return
        self._camera_frame = frame_of(cloud)
        if self._navigator:
            self._navigator.add_features(frame)
            self._publish(self._navigator)
        elif self._backlog:
            self._backlog.add_features(frame)
        else:
            self._early_frames.append(frame)

    def _on_motion(self, cloud: PointCloud2) -> None:
        if not (motion := self.decode(clouds.motion_from_cloud, cloud)):
            return
        if motion[0].wheels and self._settings.particle_kind == "joint":
            self._input_problem = "wheel odometry needs particle_kind=independent"
            return
        self._imu_frame = frame_of(cloud)
        if self._backlog and not self._navigator:
            self._backlog.add_motion(motion)
        elif self._backlog and self._backlog.holds(motion):  # already received from the topic's history
            return
        elif navigator := self._navigator or self._make_navigator():
            self._backlog = None
            if T_imu_base := self._static.lookup(self._imu_frame, self._frames.base):
                navigator.set_base(T_imu_base)
            navigator.add_motion(motion)
            self._publish(navigator)

    def _on_live_motion(self, cloud: PointCloud2) -> None:
        if not (motion := self.decode(clouds.motion_from_cloud, cloud)):
            return
        if self._backlog and not self._navigator:
            self._imu_frame = frame_of(cloud)
            self._backlog.add_live_motion(motion)
            if self._backlog.complete:
                self._make_navigator()
        if self._navigator:
            self._navigator.add_live_motion(motion)
            self._publish(self._navigator)

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._reset_is_due = self._navigator is None
        if self._navigator:
            self._navigator.reset()
            self._publish(self._navigator)
        response.success = True
        response.message = "the filter starts again, with a new origin" + f"; {_HELD}" * self._mavros
        return response

    def _on_allow_mavros(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success, response.message = False, "the filter has not begun yet, so call it again when it has"
        if navigator := self._navigator:
            navigator.allow_mavros()
            self._publish(navigator)
            response.success, response.message = True, f"MAVROS gets the odometry of reset {navigator.reset_count}"
        return response

    def _make_navigator(self) -> Navigator | None:
        """Create the navigator, or return None while the camera's frame or the extrinsics are unknown."""
        if self._camera_frame is None:
            return None
        try:
            T_imu_cam = self._T_imu_cam_from_file or self._static.camera_extrinsics(self._imu_frame, self._camera_frame)
        except PfslamError as error:
            self._input_problem = str(error)
            return None
        self._input_problem = ""
        for subscription in (self._moving_tf, *self._histories):
            self.destroy_subscription(subscription)
        T_imu_base = self._static.lookup(self._imu_frame, self._frames.base)
        navigator = self._navigator = Navigator(self._settings, T_imu_cam, self._objects, rig=self._rig)
        if self._uses_saved_map:
            navigator.expect_saved_map()
        navigator.set_fault(" ".join(filter(None, self._faults.values())))
        if self._backlog:
            navigator.resume(self._backlog)
        for frame in self._early_frames:
            navigator.add_features(frame)
        if T_imu_base:
            navigator.set_base(T_imu_base)
        if self._reset_is_due:
            navigator.reset()
        return navigator

    def _publish(self, navigator: Navigator) -> None:
        events = navigator.events()
        # Write the checkpoint first, so that a respawned node is never behind what subscribers have seen.
        if not all(isinstance(event, Odometry) for event in events):
            self._checkpoints.write(navigator.checkpoint())
        for event in events:
            if isinstance(event, Odometry):
                self._outputs.publish_odometry(event, navigator.mavros_held)
            elif isinstance(event, FrameResult):
                self._publish_frame(event, navigator)
            elif isinstance(event, RunBegins):
                self._displays.clear()
            else:
                self._publish_change(event)
            if self._recorder:
                self._recorder.add(event)

    def _publish_frame(self, result: FrameResult, navigator: Navigator) -> None:
        if result.estimate:
            self._outputs.publish_pose(result.imu_ns, result.estimate, navigator.T_imu_base)
        if self._earth_outputs:
            self._earth_outputs.publish(result, navigator.reset_count)
        self._time_offset.publish(Float64(data=float(navigator.filter.time_offset)))
        self._rig_confirmed.set(navigator.confirms_rig)
        self._near_ground.set(navigator.near_ground)
        self._send_keyframes(result.keyframes)
        self._displays.update(result, navigator, self._shedding.allowance.displays)
        if self._objects and self._object_outputs:
            self._object_outputs.update(result, self._objects.findings.objects, navigator.T_imu_base)
        placed = bool(result.estimate and self._last_result.odometry and not self._last_result.estimate)
        self._last_result, self._last_result_at, self._input_problem = result, time.monotonic(), ""
        if placed:
            self.publish_status()

    def _publish_change(self, change: StatusChange) -> None:
        level, values = _LEVELS[change.health], {"health": change.health.value, "reset_count": change.reset_count}
        if change.traceback:
            self.get_logger().error(str(change))
        else:
            self.log_status(OK if change.health is Health.STARTING and not change.reset_count else level, str(change))
        entries = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        self._status.publish(DiagnosticStatus(level=level, name="pfslam", message=change.reason, values=entries))
        self._change = change
        self.publish_status()

    def _send_keyframes(self, keyframes: list[Keyframe]) -> None:
        for keyframe in keyframes:
            self._keyframes.publish(map_messages.keyframe_to_cloud(keyframe, self._imu_frame))


def main() -> None:
    run_node(FilterNode)


if __name__ == "__main__":
    main()
