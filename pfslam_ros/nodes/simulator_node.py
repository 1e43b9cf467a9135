"""The simulator node: a player whose images are rendered as it plays. It publishes no ground truth."""

from dataclasses import replace

from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.nodes.base import run_node
from pfslam_ros.nodes.player_node import PlayerNode
from pfslam_ros.tools.sim.choice import FLIGHT_OPTIONS, FlightChoice


class SimulatorNode(PlayerNode):
    def make_recording(self, settings: Settings) -> Recording:
        options = {name: self.option(name, getattr(FlightChoice, name), text) for name, text in FLIGHT_OPTIONS.items()}
        recording, _ = FlightChoice(**options).fly()
        motion_topic = settings.odometry_topic if recording.wheels else settings.imu_topic
        return replace(
            recording,
            images=replace(recording.images, topic=settings.image_topic or recording.images.topic),
            imu=replace(recording.imu, topic=motion_topic or recording.imu.topic),
        )


def main() -> None:
    run_node(SimulatorNode)


if __name__ == "__main__":
    main()
