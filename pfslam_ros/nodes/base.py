"""What the nodes share: parameters, diagnostics, and a clean start and end."""

import gc
import inspect
import re
import signal
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.executors import Executor, SingleThreadedExecutor
from rclpy.node import Node, PublisherEventCallbacks, SubscriptionEventCallbacks  # their module varies by release
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Bool

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.finding import Finding
from pfslam_ros.core.settings import Settings, describe_settings, make_settings
from pfslam_ros.core.threads import return_free_memory
from pfslam_ros.estimation.monitoring.in_flight import fault_among
from pfslam_ros.io.calibration.rigs import with_rig
from pfslam_ros.io.config import given_values
from pfslam_ros.nodes.messages.clouds import FEATURE_ROWS, MOTION_TOPIC, PIECE
from pfslam_ros.nodes.messages.wire import CloudReader
from pfslam_ros.nodes.pacing import Answerer
from pfslam_ros.nodes.processes import CRASHED

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
FINDING_PREFIX = "finding_"
FAULTS_TOPIC = "faults"
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_LONGEST_LINGER = 10.0  # seconds
_TRIM_SECONDS = 5.0
_PATIENCE = 20.0  # seconds for the drivers and the other nodes to start
_Decoded = TypeVar("_Decoded")
# Level, message and counters.
Status = tuple[bytes, str, Mapping[str, Any]]


def judged(findings: list[Finding], all_is_well: str, counters: Mapping[str, Any]) -> Status:
    """Return the status for these findings. Each is also added to the counters under its kind, for other programs."""
    if not findings:
        return OK, all_is_well, counters
    named = {f"{FINDING_PREFIX}{finding.kind}": finding for finding in findings}
    return ERROR if any(one.fatal for one in findings) else WARN, " ".join(map(str, findings)), {**counters, **named}


class Flag:
    """A latched Bool between the nodes, which is sent only when it changes."""

    def __init__(self, node: Node, topic: str, publishes: bool) -> None:
        self.value = False
        if publishes:
            self._publisher = node.create_publisher(Bool, topic, LATCHED)
            self._publisher.publish(Bool(data=False))
        else:
            node.create_subscription(Bool, topic, lambda message: setattr(self, "value", message.data), LATCHED)

    def set(self, value: bool) -> None:
        if value != self.value:
            self.value = value
            self._publisher.publish(Bool(data=bool(value)))


class FaultPublisher:
    """Tells the filter node of findings under which no pose may be given."""

    def __init__(self, node: Node) -> None:
        self._name, self._publisher = node.get_name(), node.create_publisher(DiagnosticStatus, FAULTS_TOPIC, LATCHED)
        self._told: bool | None = None

    def update(self, findings: list[Finding]) -> None:
        if bool(fault := fault_among(findings)) != self._told:
            self._told = bool(fault)
            self._publisher.publish(DiagnosticStatus(level=ERROR if fault else OK, name=self._name, message=fault))


class PfslamNode(Node):
    takes_many_small_messages = False
    flies = False  # whether it is restarted after any error in flight

    def __init__(self, name: str) -> None:
        super().__init__(name, namespace="pfslam")
        self.finished = False
        self.busy_seconds = 0.0  # in the callbacks of subscriptions
        self.malformed = 0  # messages that `decode` has dropped
        self._steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._last_message = ""
        self.every(1.0, self.publish_status)
        self.every(_TRIM_SECONDS, return_free_memory)
        self._messages_taken, self._waits_for = 0, ""
        self._patient_until = float("inf")
        self._answerer = Answerer(self, self.publish_status) if self.flies else None

    # By default each topic gets handlers that warn of an incompatible QoS. The executor collects all of them again for
    # every message, which takes longer than the filter does, so they are off. The topic's other end still warns.
    def create_publisher(self, *arguments: Any, **options: Any) -> Any:
        options.setdefault("event_callbacks", PublisherEventCallbacks(use_default_callbacks=False))
        return super().create_publisher(*arguments, **options)

    def create_subscription(self, kind: Any, topic: str, callback: Any, *arguments: Any, **options: Any) -> Any:
        def counted(message: Any) -> None:
            self._messages_taken += 1
            began = time.monotonic()
            callback(message)
            self.busy_seconds += time.monotonic() - began

        counted.__signature__ = inspect.signature(counted)  # type: ignore[attr-defined]  # rclpy asks at each message
        options.setdefault("event_callbacks", SubscriptionEventCallbacks(use_default_callbacks=False))
        return super().create_subscription(kind, topic, counted, *arguments, **options)

    def subscribe_to_table(self, topic: str, callback: Callable[[Any], object], qos: Any) -> Any:
        """Subscribe to a features or motion topic, reading its serialised bytes directly."""
        return self.create_subscription(
            PointCloud2, topic, CloudReader(callback, [PIECE, *FEATURE_ROWS]), qos, raw=True
        )

    def take_turn(self, executor: Executor, seconds: float) -> None:
        """Run one callback, or wait that long for one."""
        answerer, taken = self._answerer, self._messages_taken
        executor.spin_once(timeout_sec=0.0 if answerer and answerer.question is not None else seconds)
        if answerer:
            answerer.after_turn(worked=self._messages_taken != taken)

    @property
    def is_paced(self) -> bool:
        """Whether a player is waiting for the nodes."""
        return bool(self._answerer and time.monotonic() < self._answerer.asked_at + _PATIENCE)

    def decode(self, decoder: Callable[[Any], _Decoded], message: Any) -> _Decoded | None:
        """Return the decoded message. If it is malformed, count it and return None."""
        try:
            return decoder(message)
        except PfslamError:
            self.malformed += 1
            return None

    def status(self) -> Status:
        raise NotImplementedError

    def waiting(self, message: str, counters: Mapping[str, Any]) -> Status:
        """Return the status for missing input. It is logged as a warning only once the input is overdue."""
        self._waits_for = message
        return WARN, message, counters

    def lingers(self, seconds: float) -> bool:
        """Whether to keep running callbacks, this many seconds after the shutdown signal."""
        return False

    def finish(self) -> None:
        """Called once, after the last callback."""

    def awaits_filter(self) -> bool:
        """Whether an IMU node is publishing but the filter node, which starts more slowly, has not subscribed yet."""
        topic = self.resolve_topic_name(MOTION_TOPIC)
        return bool(self.count_publishers(topic) and not self.count_subscribers(topic))

    def every(self, seconds: float, callback: Callable[[], None]) -> Any:
        """A timer that also runs while simulated time stands still."""
        return self.create_timer(seconds, callback, clock=self._steady_clock)

    def option(self, name: str, default: Any, description: str) -> Any:
        """Declare a parameter that is read once. A whole number serves for a float."""
        value = self._declare(name, default, description)
        if isinstance(default, float) and type(value) is int:
            return float(value)
        if type(value) is not type(default):
            raise PfslamError(f"parameter '{name}' must be of type {type(default).__name__}, not {value!r}")
        return value

    def declare_settings(self) -> Settings:
        """Each setting becomes a parameter, which overrides the preset and the config file.

        Every node declares them all, because some are valid only together.
        """
        preset = self.option("preset", "default", "A named set of settings.")
        config = self.option("config", "", "A YAML file of settings, as `pfslam run --config` takes.")
        defaults = Settings().as_dict() | given_values(preset, config)
        values = {
            name: self._declare(name, defaults[name], info.description, info.allowed)
            for name, info in describe_settings().items()
        }
        return with_rig(make_settings(values))

    def publish_status(self) -> None:
        level, message, counters = self.status()
        self._log_if_new(level, message)
        values = [KeyValue(key=key, value=str(value)) for key, value in counters.items()]
        name = f"{self.get_namespace().strip('/')}: {self.get_name()}"
        array = DiagnosticArray(
            status=[DiagnosticStatus(level=level, name=name, message=message, hardware_id="pfslam", values=values)]
        )
        array.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(array)

    def log_status(self, level: bytes, message: str) -> None:
        if level == OK:  # rclpy ties each call site to one severity
            self.get_logger().info(message)
        else:
            self.get_logger().warning(message)

    def _log_if_new(self, level: bytes, message: str) -> None:
        """Log the status if it changed. Missing input is no warning at the start, or while a player paces the nodes."""
        now, waits = time.monotonic(), message == self._waits_for
        self._patient_until = min(self._patient_until, now + _PATIENCE * (level != OK))
        level = OK if waits and (now < self._patient_until or self.is_paced) else level
        if (gist := repr(level) + re.sub(r"\d", "", message)) != self._last_message:  # numbers are ignored
            self._last_message = gist
            self.log_status(level, message)

    def _declare(self, name: str, default: Any, description: str, limits: str = "") -> Any:
        descriptor = ParameterDescriptor(
            description=description, additional_constraints=limits, read_only=True, dynamic_typing=True
        )
        return self.declare_parameter(name, default, descriptor).value


def _executor_for(node: PfslamNode) -> Executor:
    """Return the events executor (Jazzy and later) for a node with many small messages, as it costs less for each.

    It queues an event even for a dropped message, so it would starve the timers of a node that lags behind its input.
    """
    if node.takes_many_small_messages:
        with suppress(ImportError):
            from rclpy.experimental import EventsExecutor

            return EventsExecutor()
    return SingleThreadedExecutor()


def run_node(make_node: Callable[[], PfslamNode]) -> None:
    """Spin until a signal comes or the node has finished. A known error at the start is one line and exit status 1.

    Any error in flight is logged with its traceback, and exits with a status that makes the launcher restart the node.
    """
    # Signals only set a flag. Under `ros2 launch` Ctrl-C arrives twice, and must not cut a file short.
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: signals.append(received))
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = make_node()
        executor = _executor_for(node)
        for timer in node.timers:  # the events executor would fire an overdue timer several times, then skip as many
            timer.reset()
        executor.add_node(node)
        inspect.getmodule(inspect.currentframe())  # or the first log message would index all modules, for 80 ms
        gc.freeze()  # or a full collection would stall the node for longer than a frame
        try:
            while not signals and not node.finished:
                node.take_turn(executor, 0.2)
        except Exception as error:
            if isinstance(error, PfslamError) and not node.flies:
                raise
            node.get_logger().fatal(f"the node has crashed:\n{traceback.format_exc()}")
            sys.exit(CRASHED)
        ending_at = time.monotonic()
        while (seconds := time.monotonic() - ending_at) < _LONGEST_LINGER and node.lingers(seconds):
            executor.spin_once(timeout_sec=0.1)
        node.finish()
        executor.shutdown()
        node.destroy_node()
    except PfslamError as error:
        sys.exit(f"pfslam: {error}")
    finally:
        rclpy.try_shutdown()
