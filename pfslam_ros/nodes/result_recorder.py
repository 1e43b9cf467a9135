"""Writing from the filter node the same result files as `pfslam run`."""

import time
from pathlib import Path

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from std_srvs.srv import Trigger

from pfslam_ros.config import Settings
from pfslam_ros.evaluation.flight_log import FlightLog, trajectory_of
from pfslam_ros.evaluation.mapped import Mapped
from pfslam_ros.evaluation.results import RunFacts, write_results
from pfslam_ros.evaluation.trajectory import Trajectory
from pfslam_ros.filter.stage import FilterStage, FrameResult
from pfslam_ros.mapping.map_file import MAP_FILE
from pfslam_ros.nodes.map_messages import FIXES_TOPIC, SAVE_SERVICE
from pfslam_ros.text_files import make_directory, write_atomically

# What the other nodes count, taken from their diagnostics.
_COUNTERS = (
    "images",
    "images_skipped",
    "images_played",
    "imu_samples",
    "imu_dropped",
    "imu_gaps",
    "imu_played",
    "keyframes",
    "refinements_failed",
)
_MAPPER_SECONDS = 45.0


class ResultRecorder:
    def __init__(self, node: Node, folder: str, reference: str, settings: Settings) -> None:
        self._folder, self._settings = Path(folder).expanduser(), settings
        self._reference = Trajectory.read_tum(Path(reference).expanduser()) if reference else None
        make_directory(self._folder)
        self._prefix = f"{node.get_namespace().strip('/')}: "
        self._facts = RunFacts({"name": "live topics"})
        self._played_to_the_end = False
        self.log = FlightLog()
        self._node, self._mapper_folder, self._last_frame_at = node, "", 0.0
        self._save_map = node.create_client(Trigger, SAVE_SERVICE)
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 20)

    def add(self, result: FrameResult) -> None:
        self.log.add(result)
        self._last_frame_at = time.time()

    def new_run(self) -> None:
        """Poses from before a reset are in another frame, so they cannot share the files."""
        if len(self.log.frames()):
            self._facts.warnings = ["The filter was reset. These results cover the time since the last reset."]
        self.log = FlightLog()

    def write(self, stage: FilterStage) -> Path:
        self.log.add_landmarks(stage.landmarks())
        counts = self._facts.counts
        counts["restarts"] = stage.restarts
        if self._played_to_the_end:
            counts["imu_lost"] = counts["imu_played"] - counts.get("imu_samples", 0) - counts.get("imu_dropped", 0)
        self._facts.in_saved_map = stage.map.placement.in_saved_map
        self._facts.mapped = self._from_the_mapper()
        write_results(self._folder, self.log, self._settings, self._facts, self._reference)
        return self._folder

    def _from_the_mapper(self) -> Mapped | None:
        """Its results, if it writes to the same folder. It is asked for them, in case it is not ending too."""
        write_atomically(self._folder / "trajectory.tum", trajectory_of(self.log.frames()).as_tum())  # safe first
        if self._mapper_folder != str(self._folder.resolve()):
            return None
        time.sleep(0.3)  # for the last keyframe to get there first
        self._save_map.call_async(Trigger.Request())
        file, deadline = self._folder / MAP_FILE, time.monotonic() + _MAPPER_SECONDS
        while True:
            waits = self._node.count_publishers(FIXES_TOPIC) and time.monotonic() < deadline
            if file.is_file() and file.stat().st_mtime >= self._last_frame_at:
                return Mapped.read(self._folder)
            if not waits:
                self._facts.warnings.append("The mapper did not save its results in time, so the report lacks them.")
                return None
            time.sleep(0.1)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            for entry in status.values if status.name.startswith(self._prefix) else ():
                if entry.key in _COUNTERS and entry.value.isdecimal():
                    self._facts.counts[entry.key] = int(entry.value)
                elif entry.key == "out":
                    self._mapper_folder = entry.value
                elif entry.key == "recording":
                    self._facts.source = {"name": f"{entry.value}, through the nodes"}
                    self._played_to_the_end = status.message == "finished"
