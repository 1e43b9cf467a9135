import numpy as np
import pytest

from pfslam_ros.core.load import LEVELS
from pfslam_ros.io.recordings.messages import stamp_of
from pfslam_ros.tools.sim.flight import simulate
from support import SHORT_FLIGHT
from vehicle import Vehicle


@pytest.mark.slow
def test_all_nodes_keep_to_the_level_that_one_asks_for_and_come_back(bench):
    from geometry_msgs.msg import PoseWithCovarianceStamped
    from std_msgs.msg import UInt8

    def rates_until(seconds):
        streams = [bench.received[f"/pfslam/{topic}"] for topic in ("pose", "odometry")]
        for stream in streams:
            stream.clear()
        vehicle.fly_until(seconds)
        return [1e9 / np.diff([stamp_of(one) for one in stream[2:]]).mean() for stream in streams]

    def warned():
        return "cannot keep up" in bench.statuses("features")[-1].message

    bench.listen(PoseWithCovarianceStamped, "/pfslam/pose")
    vehicle = Vehicle(bench, simulate(SHORT_FLIGHT, seed=4)[0], refine=False)
    vehicle.fly_until(3)
    full, last = rates_until(4.5), len(LEVELS) - 1
    asking = bench.node.create_publisher(UInt8, "/pfslam/load_level", 10)
    timer = bench.node.create_timer(0.1, lambda: asking.publish(UInt8(data=last)))
    bench.wait_for(lambda: bench.counter("filter", "load_level") == last and warned())
    shed = rates_until(7)
    timer.cancel()
    bench.wait_for(lambda: bench.counter("filter", "load_level") == 0 and not warned())
    bench.spin(1.2)
    assert shed == pytest.approx([LEVELS[last].frame_rate, LEVELS[last].odometry_rate], rel=0.15)
    assert rates_until(9) == pytest.approx(full, rel=0.1) and full[0] > 1.5 * shed[0]
    assert bench.counter("filter", "restarts") == 0
