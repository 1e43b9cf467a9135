"""The launch arguments that choose a simulated flight."""

from pathlib import Path

import cv2
import numpy as np
import pytest

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.sim.choice import FlightChoice
from pfslam_ros.tools.sim.launching import reference_for, simulator_parameters


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"scenario": "loop"}, "unknown scenario 'loop'; the scenarios are: demo, "),
        ({"world_seed": "1.5"}, "'world_seed' must be a whole number, not '1.5'"),
        ({"world_seed": "-1"}, "'world_seed' must be 0 or more"),
        ({"duration": "nan"}, "'duration' must be 0 or more"),
        ({"metres_per_pixel": "-0.1"}, "'metres_per_pixel' must be from"),
        ({"scenario": "paper-uniform", "photo": "a.png"}, "takes no photograph"),
        ({"rate": "fast"}, "'rate' must be a number, not 'fast'"),
    ],
)
def test_a_bad_argument_is_named(given, cause):
    with pytest.raises(PfslamError, match=cause):
        simulator_parameters({"rate": "1"} | given)


def test_arguments_become_typed_parameters():
    given = {
        "rate": "2",
        "photo": "2026",
        "world_seed": "7",
        "duration": "",
        "imu_topic": "/i",
        "config": "",
        "out": "o",
    }
    flight = {"scenario": "loops", "duration": 0.0, "world_seed": 7, "photo": "2026", "metres_per_pixel": 0.0}
    assert simulator_parameters(given) == flight | {"rate": 2.0, "imu_topic": "/i"}


def test_results_are_scored_against_the_chosen_flight_over_the_chosen_photograph(tmp_path):
    cv2.imwrite(str(tmp_path / "dark.png"), np.full((50, 50), 30, np.uint8))
    given = {"scenario": "hover", "duration": "1", "world_seed": "4", "photo": str(tmp_path / "dark.png")}
    assert reference_for(given) == "" and reference_for(given | {"out": "o", "reference": "my.tum"}) == "my.tum"
    recording, truth = FlightChoice("hover", 1.0, 4, given["photo"]).fly()
    reference = Trajectory.read_tum(Path(reference_for(given | {"out": "o"})))
    np.testing.assert_allclose(reference.positions, truth.positions, atol=1e-6)
    assert next(r for _, r in recording.arrivals() if isinstance(r, EncodedImage)).grey().mean() < 35
