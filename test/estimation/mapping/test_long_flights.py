"""What the mapper keeps must grow with the area covered, and not with time."""

from dataclasses import replace

import numpy as np
import pytest

from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.mapping.flight_graph import landmarks_in
from pfslam_ros.estimation.mapping.refinement import retirement
from pfslam_ros.estimation.mapping.stage import MapperStage
from pfslam_ros.io.map_file import save_map
from pfslam_ros.io.results.flight_log import posed
from pfslam_ros.io.results.mapped import Mapped
from pfslam_ros.tools.pipeline import Pipeline
from pfslam_ros.tools.report.metrics import compare
from pfslam_ros.tools.sim.circuits import circuits
from support import CIRCUIT

pytestmark = pytest.mark.slow
PERIOD, PERIODS = 24, 3


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """The pipeline, the truth, and the sizes of what is kept after each period."""
    recording, truth = circuits(replace(CIRCUIT, camera_rate=5.0, imu_rate=100.0), 6.0, PERIOD, PERIOD * PERIODS)
    pipeline, sizes, file = Pipeline(recording, Settings(), MapperStage()), [], tmp_path_factory.mktemp("map") / "map"
    mapper = pipeline.mapper
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(retirement, "_SHORT_FLIGHT", 0)
        patch.setattr(retirement, "_AT_ONCE", 10)
        for _, reading in recording.arrivals():
            pipeline.add(reading)
            if isinstance(reading, EncodedImage) and pipeline.images % (5 * PERIOD) == 0:
                save_map(file, mapper.current_map())
                kept = len(mapper.flight.nodes), len(mapper.map.places), len(mapper.map.positions), file.stat().st_size
                sizes.append(np.array([*kept, len(pipeline.log.landmarks())]))
    pipeline.finish()
    return pipeline, truth, sizes


def test_more_laps_add_nothing_to_the_graph_or_the_map(flown):
    pipeline, _, (first, second, third) = flown
    assert third[0] <= second[0] + 10 and third[0] < pipeline.counts()["keyframes"] / 2
    assert third[1:3].tolist() == second[1:3].tolist() and third[3] < 1.01 * second[3]
    assert third[4] - second[4] < 0.4 * first[4]


def test_retired_frames_stay_in_the_refined_path_and_join_up(flown):
    pipeline, truth, _ = flown
    refined = Mapped.of(pipeline.mapper).refined
    assert refined.stamps_ns.tolist() == posed(pipeline.log.frames())["stamp_ns"].tolist()
    assert compare(refined, truth).figures()["max_m"] < 0.15 and not pipeline.counts()["refinements_failed"]


def test_no_landmark_row_is_reused_while_anything_refers_to_it(flown):
    flight = flown[0].mapper.flight
    used = {
        *landmarks_in(flight.nodes),
        *(row for node in flight.nodes for row in node.closure_observations["landmark"]),
    }
    used |= {row for place in flight.map.places for row in place.landmarks}
    assert sorted([*used, *flight._free_landmarks]) == list(range(len(flight.map.positions)))


def test_retired_frames_follow_when_the_map_moves(flown):
    mapper, T_new_old = flown[0].mapper, Pose(exp(np.array([0, 0, 1.0])), np.array([5.0, -3.0, 2.0]))
    before = Mapped.of(mapper).refined.positions
    mapper.flight.move(T_new_old)
    assert Mapped.of(mapper).refined.positions == pytest.approx(T_new_old.apply(before), abs=1e-6)
