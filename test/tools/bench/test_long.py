import pytest

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.tools.bench import long_flights
from pfslam_ros.tools.bench.growth import grow


def test_a_flight_is_measured_in_equal_steps_to_its_end(short_bag, tmp_path):
    growth = grow(short_bag, tmp_path, 3)
    assert [round(step.seconds) for step in growth.steps] == [4, 8, 12]
    assert growth.steps[0].places < growth.steps[2].places == growth.summary["map"]["places"]
    assert growth.refined_poses == growth.summary["counts"]["poses"] > 100


def test_an_unknown_part_is_refused_by_name(tmp_path):
    with pytest.raises(PfslamError, match=r"'laps'.*circuits, survey"):
        long_flights.run(tmp_path, 1, ["laps"])
