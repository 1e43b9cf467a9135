"""Node tests run real processes over real DDS, on this machine only. Under `make test` they may not skip."""

import os
import signal
import subprocess
import time
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path

import pytest

from pfslam_ros.nodes.processes import local_dds_environment, start_node, stop_nodes

PROFILE = Path(__file__).with_name("loopback.xml")
PATIENCE = 300  # seconds after which something that has not happened never will
HAS_ROS = find_spec("rclpy") and find_spec("tf2_msgs")


@pytest.fixture(autouse=True)
def ros():
    """Anew for each test, or DDS would go on counting the nodes that the last one has killed."""
    if not HAS_ROS:
        (pytest.fail if os.environ.get("PFSLAM_REQUIRE_ROS") else pytest.skip)("needs ROS 2; `make test` sets it up")
    import rclpy

    os.environ.update(local_dds_environment(PROFILE))
    rclpy.init()
    yield rclpy
    rclpy.shutdown()


class Bench:
    """The nodes under test, and a node of the test's own that talks to them."""

    def __init__(self, rclpy, folder):
        from diagnostic_msgs.msg import DiagnosticArray
        from rclpy.executors import SingleThreadedExecutor

        from pfslam_ros.nodes.pacing import Pacer

        self.node, self._executor, self._folder = rclpy.create_node("bench"), SingleThreadedExecutor(), folder
        self._executor.add_node(self.node)
        self.processes, self.received, self._taken = {}, defaultdict(list), 0
        self.listen(DiagnosticArray, "/diagnostics")
        self._pacer, self._paced_ns, self.stopped = Pacer(self.node, namespace="/pfslam"), 0, set()

    def start(self, name, remote=False, **parameters):
        """A remote node shares no memory with the others."""
        profile = self._folder / "remote.xml" if remote else PROFILE
        if remote:
            profile.write_text(PROFILE.read_text().replace("\n        <transport_id>shared_memory</transport_id>", ""))
        with (self._folder / f"{name}.log").open("w") as log:
            self.processes[name] = start_node(name, parameters, profile, stdout=log, stderr=subprocess.STDOUT)
        return self.processes[name]

    def play(self, bag, **parameters):
        """As fast as the nodes go."""
        return self.start("player", **{"bag": str(bag), "rate": 100.0} | parameters)

    def play_through(self, bag, **parameters):
        player = self.play(bag, **parameters)
        self.wait_for(lambda: player.poll() is not None)
        assert player.returncode == 0, self.log("player")
        self.catch_up(1)

    def hold_up_the_player(self):
        """It then waits for this node's callbacks too."""
        from diagnostic_msgs.msg import KeyValue

        answers = self.node.create_publisher(KeyValue, "/pfslam/caught_up", 20)
        self.node.create_subscription(
            KeyValue, "/pfslam/catch_up", lambda asked: answers.publish(KeyValue(key="bench", value=asked.value)), 20
        )

    def signal(self, name, number):
        self.processes[name].send_signal(number)
        if number == signal.SIGKILL:
            self.processes[name].wait()
        self.stopped = self.stopped | {name} if number == signal.SIGSTOP else self.stopped - {name}

    def end(self, *names):
        """With Ctrl-C, which each must take well."""
        for name in names or self.processes:
            self.signal(name, signal.SIGINT)
        for name in names or self.processes:
            assert self.processes[name].wait(PATIENCE) == 0, self.log(name)

    def catch_up(self, rounds=4, for_report=False):
        """Until the nodes that run, and this one, have worked off all that was sent."""
        absent = {name for name, process in self.processes.items() if process.poll() is not None} | self.stopped
        self._pacer.ignored = {name.replace("feature", "features") for name in absent}
        for _ in range(rounds):
            self._pacer.ask(for_report)
            self.wait_for(lambda: not self._pacer.waits_for(), at_once=True)
        taken = None
        while taken != self._taken:
            taken = self._taken
            for _ in range(2):
                self._executor.spin_once(timeout_sec=0)

    def pace(self, arrival_ns):
        """For a test that publishes a flight itself. Call it after each reading."""
        if abs(arrival_ns - self._paced_ns) >= 20_000_000:
            self._paced_ns = arrival_ns
            self.catch_up(1)

    def connect(self, *publishers):
        """Until all nodes run and listen to these."""
        names = [name.replace("feature", "features") for name in self.processes]
        self.wait_for(
            lambda: all(map(self.statuses, names)) and all(one.get_subscription_count() for one in publishers)
        )
        for _ in range(12):  # subscribers are seen before all their connections are made
            self.spin(0.05)
            self.catch_up(1)

    def log(self, name):
        return (self._folder / f"{name}.log").read_text()

    def listen(self, kind, topic, keep=None):
        def store(message):
            self._taken += 1
            self.received[topic].append(message)
            del self.received[topic][: -keep if keep else 0]

        self.node.create_subscription(kind, topic, store, keep or 2000)

    def statuses(self, name):
        return [s for array in self.received["/diagnostics"] for s in array.status if s.name == f"pfslam: {name}"]

    def counter(self, node, name):
        statuses = self.statuses(node)
        return int({entry.key: entry.value for entry in statuses[-1].values}.get(name, 0)) if statuses else 0

    def spin(self, seconds):
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def wait_for(self, condition, at_once=False):
        """It looks 20 times a second, or `at_once` after each message."""
        end = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < end, "\n".join(map(self.log, self.processes))
            self._executor.spin_once(timeout_sec=0.05) if at_once else self.spin(0.05)

    def call(self, kind, name, request):
        client = self.node.create_client(kind, name)
        self.wait_for(client.service_is_ready)
        self.spin(0.3)  # the reply's connection is made after the request's
        future = client.call_async(request)
        self.wait_for(future.done)
        return future.result()

    def close(self):
        for name in self.stopped:
            self.signal(name, signal.SIGCONT)
        stop_nodes(self.processes.values())
        self._executor.shutdown()
        self.node.destroy_node()


@pytest.fixture
def bench(ros, tmp_path):
    made = Bench(ros, tmp_path)
    yield made
    made.close()
