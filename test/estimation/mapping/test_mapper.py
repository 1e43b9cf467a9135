"""Whole flights with the mapper."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.estimation.mapping.stage import MapperStage
from pfslam_ros.io.map_file import load_map, save_map
from pfslam_ros.io.results.flight_log import posed, trajectory_of
from pfslam_ros.io.results.mapped import Mapped
from pfslam_ros.tools.report.metrics import compare
from pfslam_ros.tools.report.mosaic import make_mosaic
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.ground import generate_picture
from pfslam_ros.tools.sim.scenarios import Leg
from support import CIRCUIT, fly, kept, score

PICTURE = generate_picture(np.random.default_rng(5))
ACROSS = replace(
    CIRCUIT, legs=(Leg(1.5), Leg(5.5, 3, 40)), start_place=(20.0, 22.0), start_heading=-130.0, exposure=0.6
)
SECOND_FLIGHTS = {
    "twice as high": replace(ACROSS, start_height=30.0),
    "half as high": replace(ACROSS, start_height=8.0, start_place=(22.0, 4.0), start_heading=170.0, exposure=1.3),
    "already in cruise": replace(ACROSS, start_height=20.0, legs=(Leg(6, 4, -60),)),
}


class KeepingKeyframes(MapperStage):
    keyframes = ()

    def add_keyframe(self, keyframe):
        self.keyframes += (keyframe,)
        return super().add_keyframe(keyframe)


@pytest.fixture(scope="module")
def circuit():
    recording, truth = simulate(CIRCUIT, seed=1, photo=PICTURE)
    recording = kept(recording)
    return recording, truth, fly(recording, mapper=KeepingKeyframes())


@pytest.fixture
def saved(circuit, tmp_path):
    """The circuit's map through its file, and where that map lies in truth."""
    _, truth, pipeline = circuit
    mapped = Mapped.of(pipeline.mapper)
    save_map(tmp_path / "map.pfmap", mapped.map)
    return load_map(tmp_path / "map.pfmap"), compare(mapped.refined, truth).T_reference_estimate


def closure_errors(closures, truth):
    true = truth.positions_at(closures["stamp_ns"]) - truth.positions_at(closures["place_stamp_ns"])
    return np.abs(
        np.linalg.norm(true, axis=1) - np.linalg.norm(closures["p_map_cam"] - closures["p_map_place"], axis=1)
    )


def test_the_loop_closes_and_every_frame_is_refined(circuit):
    _, truth, pipeline = circuit
    mapped, live = Mapped.of(pipeline.mapper), trajectory_of(pipeline.log.frames())
    assert mapped.figures()["loops"] >= 1 and closure_errors(mapped.map.closures, truth).max() < 0.25
    assert pipeline.navigator.filter.map.map_to_odom.accepted > 5
    assert mapped.refined.stamps_ns.tolist() == live.stamps_ns.tolist()
    assert compare(mapped.refined, truth).figures()["max_m"] < 0.1
    assert compare(mapped.refined, truth).figures()["rmse_m"] < 0.5 * score(pipeline, truth)["rmse_m"]


def test_poses_too_rough_to_triangulate_from_are_refined_so_that_the_loop_still_closes(circuit):
    keyframes, rng, mapper = circuit[2].mapper.keyframes, np.random.default_rng(0), MapperStage()
    for number, keyframe in enumerate(keyframes):
        nav = keyframe.estimate.nav
        rough = replace(nav, R_world_imu=exp(rng.normal(0, 0.009 * (number < 30), 3)) @ nav.R_world_imu)
        mapper.add_keyframe(replace(keyframe, estimate=replace(keyframe.estimate, nav=rough)))
        mapper.refine_if_due()
    assert len(mapper.closures()) >= 0.8 * len(circuit[2].mapper.closures()) > 5


def test_odometry_is_the_same_without_the_mapper(circuit):
    recording, _, pipeline = circuit
    alone = fly(recording, lambda seconds, reading: reading if seconds < 18 else None, refine=False).log.odometry()
    assert np.array_equal(pipeline.log.odometry().positions[: len(alone.positions)], alone.positions)
    assert not np.array_equal(trajectory_of(pipeline.log.frames()).positions[: len(alone.positions)], alone.positions)


def test_the_mosaic_shows_the_ground_where_it_is(saved):
    world_map, T_true_map = saved
    mosaic = make_mosaic(world_map)
    (left, right, bottom, top), (rows, columns) = mosaic.extent, np.nonzero(np.isfinite(mosaic.grey))
    x, y = left + (right - left) * columns / mosaic.grey.shape[1], bottom + (top - bottom) * rows / mosaic.grey.shape[0]
    true = T_true_map.apply(np.column_stack([x, y, np.full(len(x), -15.0)]))[:, :2] / CIRCUIT.metres_per_pixel
    picture = PICTURE[(len(PICTURE) / 2 - true[:, 1]).astype(int), (len(PICTURE) / 2 + true[:, 0]).astype(int)]
    assert np.corrcoef(picture, mosaic.grey[rows, columns])[0, 1] > 0.85


def test_a_revisit_mends_the_offset_of_a_new_start_and_odometry_does_not_jump(circuit):
    recording, truth, _ = circuit
    outage = lambda t, reading: None if 6 < t < 9 else reading  # noqa: E731
    pipeline = fly(recording, outage, mapper=MapperStage())
    frames, odometry = posed(pipeline.log.frames()), pipeline.log.odometry()
    T_true_map = compare(trajectory_of(frames[:45]), truth).T_reference_estimate
    true_end = truth.positions_at(frames["stamp_ns"][-1:])
    assert pipeline.navigator.restarts == 1 and np.linalg.norm(T_true_map.apply(odometry.positions[-1]) - true_end) > 5
    assert np.linalg.norm(T_true_map.apply(frames["position"][-1]) - true_end) < 0.7
    assert np.linalg.norm(np.diff(odometry.positions[-30:], axis=0), axis=1).max() < 0.8
    assert compare(Mapped.of(pipeline.mapper).refined, truth).figures()["rmse_m"] < 0.15


@pytest.mark.parametrize("name", SECOND_FLIGHTS)
def test_a_second_flight_relocalises_and_reports_in_the_saved_frame(saved, name):
    (world_map, T_true_map), (recording, truth) = saved, simulate(SECOND_FLIGHTS[name], seed=1, photo=PICTURE)
    extend = name != "already in cruise"
    pipeline = fly(recording, mapper=MapperStage(world_map, extend), map="given")
    frames, mapped = posed(pipeline.log.frames()), Mapped.of(pipeline.mapper)
    assert frames["stamp_ns"][0] - truth.stamps_ns[0] < 2e9
    for trajectory in (trajectory_of(frames), mapped.refined):
        errors = T_true_map.apply(trajectory.positions) - truth.positions_at(trajectory.stamps_ns)
        assert np.linalg.norm(errors, axis=1).max() < 0.5
    assert (len(mapped.map.places) > len(world_map.places)) == extend
    assert np.array_equal(mapped.map.positions[: len(world_map.positions)], world_map.positions)


@pytest.mark.parametrize(
    "ground", [generate_picture(np.random.default_rng(6)), PICTURE[::-1].copy()], ids=["other", "mirrored"]
)
def test_over_other_ground_it_never_claims_to(saved, ground):
    pipeline = fly(simulate(ACROSS, seed=1, photo=ground)[0], mapper=MapperStage(saved[0]), map="given")
    mapped = Mapped.of(pipeline.mapper)
    assert not len(posed(pipeline.log.frames())) and len(pipeline.log.odometry().stamps_ns) > 50
    assert not len(mapped.refined.stamps_ns) and mapped.map.places == saved[0].places


@pytest.mark.parametrize("period", [(30, 22), (230, 230)], ids=["crop rows", "identical fields"])
@pytest.mark.slow
def test_repeating_ground_closes_no_false_loop_and_gives_no_false_place(period):
    plants = cv2.GaussianBlur(np.random.default_rng(0).normal(size=period), (0, 0), 1.5)
    ground = np.tile(120 + 30 * plants / plants.std(), (2300 // period[0], 2300 // period[1]))
    recording, truth = simulate(replace(CIRCUIT, relief=0.0), seed=2, photo=ground)
    first = fly(recording, mapper=MapperStage())
    world_map = first.mapper.current_map()
    assert closure_errors(world_map.closures, truth).max(initial=0) < 0.25 and score(first, truth)["max_m"] < 1

    # Whole periods away from all that was mapped, the ground looks the same as in several mapped spots.
    far = replace(ACROSS, relief=0.0, start_place=(12.0 - 690 * 0.12, 3.0), legs=(Leg(1.5), Leg(2.5, 3)))
    second = fly(simulate(far, seed=2, photo=ground)[0], mapper=MapperStage(world_map), map="given")
    assert not len(posed(second.log.frames()))
