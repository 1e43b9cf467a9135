"""Node tests run real processes over real DDS, on this machine only. Under `make test` they may not skip."""

import os
import subprocess
import time
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path

import pytest

from pfslam_ros.nodes.processes import local_dds_environment, start_node, stop_nodes

PROFILE = Path(__file__).with_name("loopback.xml")
HAS_ROS = find_spec("rclpy") and find_spec("tf2_msgs")


@pytest.fixture(scope="session", autouse=True)
def ros():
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

        self.node, self._executor, self._folder = rclpy.create_node("bench"), SingleThreadedExecutor(), folder
        self._executor.add_node(self.node)
        self.processes, self.received = {}, defaultdict(list)
        self.listen(DiagnosticArray, "/diagnostics")

    def start(self, name, remote=False, **parameters):
        """A remote node shares no memory with the others."""
        profile = self._folder / "remote.xml" if remote else PROFILE
        if remote:
            profile.write_text(PROFILE.read_text().replace("\n        <transport_id>shared_memory</transport_id>", ""))
        with (self._folder / f"{name}.log").open("w") as log:
            self.processes[name] = start_node(name, parameters, profile, stdout=log, stderr=subprocess.STDOUT)
        return self.processes[name]

    def log(self, name):
        return (self._folder / f"{name}.log").read_text()

    def listen(self, kind, topic, keep=None):
        def store(message):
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

    def wait_for(self, condition, seconds=120):
        end = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < end, "\n".join(map(self.log, self.processes))
            self.spin(0.05)

    def call(self, kind, name, request):
        client = self.node.create_client(kind, name)
        self.wait_for(client.service_is_ready)
        self.spin(0.3)  # the reply's connection is made after the request's
        future = client.call_async(request)
        self.wait_for(future.done)
        return future.result()

    def close(self):
        stop_nodes(self.processes.values())
        self._executor.shutdown()
        self.node.destroy_node()


@pytest.fixture
def bench(ros, tmp_path):
    made = Bench(ros, tmp_path)
    yield made
    made.close()
