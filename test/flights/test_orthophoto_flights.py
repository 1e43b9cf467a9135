"""A rendered flight, found in a changed orthophoto of its ground."""

import json
import shutil
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pytest
from earth_support import EARTH_FLIGHT, altered, errors_of, geodetic
from scipy.spatial.transform import Rotation

import pfslam_ros
from pfslam_ros.core.samples import GnssFix
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.georeference.anchor import Anchor, worst_sigma
from pfslam_ros.estimation.georeference.gnss import CREPT, JUMPED
from pfslam_ros.estimation.georeference.stage import GeoreferenceStage
from pfslam_ros.io.orthophoto import GeoTiffs
from pfslam_ros.io.recordings.opening import open_recording
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.pipeline import Pipeline
from pfslam_ros.tools.sim.flight import stored_files

slow = pytest.mark.slow
UNBROKEN = {"safe_velocity_sigma_m_s": 1.5}  # by default, the dash from a hover at 70 m is withheld for three seconds


@pytest.fixture(scope="module")
def truth(earth_bag):
    return Trajectory.read_tum(earth_bag / "groundtruth.tum")


@pytest.fixture(scope="module")
def keyframes(earth_bag):
    settings, kept = Settings(use_gnss=True, refine=False, **UNBROKEN), []
    pipeline = Pipeline(recording := open_recording(earth_bag, settings), settings)
    pipeline.on_event = lambda event: kept.extend(getattr(event, "keyframes", ()))
    for _, reading in recording.arrivals():
        pipeline.add(reading)
    return [keyframe for keyframe in kept if keyframe.tracking]


@pytest.fixture(scope="module")
def result(earth_bag, tmp_path_factory):
    out = tmp_path_factory.mktemp("located")
    return out, pfslam_ros.run(earth_bag, out, {"orthophoto": str(earth_bag / "orthophoto.tif")} | UNBROKEN)


def locate(keyframes, file, truth, gnss_offset=None):
    """Rows for each keyframe. The error is NaN where no position is given."""
    stage, anchors = GeoreferenceStage(Settings(use_gnss=gnss_offset is not None), GeoTiffs(file)), []
    stamps_ns = [keyframe.stamp_ns for keyframe in keyframes]
    for keyframe, place in zip(keyframes, truth.positions_at(np.array(stamps_ns)) @ [1, 1j, 0], strict=True):
        if gnss_offset:
            wrong = gnss_offset((keyframe.stamp_ns - stamps_ns[0]) * 1e-9)
            stage.add_fix(GnssFix(keyframe.stamp_ns, *np.ravel(geodetic(place + wrong)), 500.0, 2.0))
        anchors.append(stage.add_keyframe(keyframe))
    errors = errors_of(stamps_ns, *np.transpose([(one.plane.latitude, one.plane.longitude) for one in anchors]), truth)
    rows = [
        (a.located, e if a.located else np.nan, worst_sigma(a.covariance), a.gnss)
        for a, e in zip(anchors, errors, strict=True)
    ]
    return np.rec.fromrecords(rows, names="located,error,sigma,gnss")


def test_a_run_gives_true_positions_and_headings_and_refines_them(result, truth):
    (out, summary), root_mean_squares = result, []
    for name in ("trajectory_global.csv", "trajectory_global_refined.csv"):
        rows = np.genfromtxt(out / name, delimiter=",", names=True)
        stamps_ns = (rows["t"] * 1e9).astype(np.int64)
        errors = errors_of(stamps_ns, rows["latitude"], rows["longitude"], truth)
        forward = Rotation.from_quat(truth.quaternions[truth.stamps_ns.searchsorted(stamps_ns)]).apply([1, 0, 0])
        turns = np.exp(1j * np.radians(rows["heading_deg"])) / (forward @ [1j, 1, 0])
        assert np.abs(np.angle(turns, deg=True)).max() < 2
        assert "refined" in name or ((errors < 3 * rows["sigma_m"]).all() and rows["sigma_m"].max() < 4)
        root_mean_squares.append(np.sqrt(np.mean(errors**2)))
    assert root_mean_squares[1] < root_mean_squares[0] < 1.5 and len(rows) == summary["counts"]["poses"]
    assert summary["earth"]["located_after_m"] < 150 and not summary["warnings"]
    (line,) = json.loads((out / "trajectory.geojson").read_text())["features"]
    assert np.allclose(line["geometry"]["coordinates"], np.column_stack([rows["longitude"], rows["latitude"]]), 0, 2e-8)
    assert 'alt="On Earth"' in (out / "report.html").read_text()


@slow
def test_the_mosaic_is_the_next_flights_orthophoto_and_is_never_replaced_as_one(result, earth_bag, truth, tmp_path):
    out = shutil.copytree(result[0], tmp_path / "out")
    before = (out / "mosaic.tif").read_bytes()
    pfslam_ros.run(earth_bag, out, {"orthophoto": str(out / "mosaic.tif")} | UNBROKEN)
    rows = np.genfromtxt(out / "trajectory_global.csv", delimiter=",", names=True)
    assert errors_of((rows["t"] * 1e9).astype(np.int64), rows["latitude"], rows["longitude"], truth).mean() < 1.5
    assert (out / "mosaic.tif").read_bytes() == before and (out / "mosaic-1.tif").exists()
    assert (out / "odometry.csv").read_bytes() == (result[0] / "odometry.csv").read_bytes()


@pytest.mark.parametrize("kind", ["mirrored", pytest.param("another", marks=slow), pytest.param("twice", marks=slow)])
def test_a_wrong_or_ambiguous_map_gives_no_position(kind, keyframes, earth_bag, truth, tmp_path):
    file = tmp_path / "wrong.tif"
    if kind == "another":
        file.write_bytes(stored_files(EARTH_FLIGHT, 9)["orthophoto.tif"])
    else:
        altered(earth_bag / "orthophoto.tif", file, np.fliplr if kind == "mirrored" else lambda a: np.vstack([a, a]))
    assert not locate(keyframes, file, truth).located.any()


def test_past_the_maps_edge_it_goes_on_with_a_growing_sigma(keyframes, earth_bag, truth, tmp_path):
    cut = altered(earth_bag / "orthophoto.tif", tmp_path / "a.tif", lambda a: a * (np.indices(a.shape)[0] > 640))
    flight = locate(keyframes, cut, truth)
    first = flight.located.argmax()
    assert flight.located[first:].all() and not (flight.error > 3 * flight.sigma).any()
    assert flight.sigma[-1] > 1.2 * flight.sigma[first:].min()


@slow
def test_a_failed_odometry_loses_its_position_and_finds_it_again(keyframes, earth_bag, truth):
    """The flight goes on from its beginning, and the odometry does not tell of the leap."""
    leap = keyframes[-1].estimate.nav.p_world_imu
    moving = [one for one in keyframes if one.stamp_ns > truth.stamps_ns[0] + 2e9]
    shift_ns, leap = keyframes[-1].stamp_ns - moving[0].stamp_ns + 4 * 10**8, leap - moving[0].estimate.nav.p_world_imu
    again = []
    for one in moving:
        nav, points = replace(one.estimate.nav, p_world_imu=one.estimate.nav.p_world_imu + leap), one.points.copy()
        points["id"] += 10**6
        estimate = replace(one.estimate, stamp_ns=one.stamp_ns + shift_ns, nav=nav)
        untold = {"drift": keyframes[-1].drift + one.drift - moving[0].drift, "scale_sigma": keyframes[-1].scale_sigma}
        again.append(replace(one, points=points, estimate=estimate, **untold))
    second = Trajectory(truth.stamps_ns + shift_ns, truth.positions, truth.quaternions)
    later = second.stamps_ns > keyframes[-1].stamp_ns + 10**8
    parts = truth.stamps_ns <= keyframes[-1].stamp_ns + 10**8
    whole = Trajectory(
        np.r_[truth.stamps_ns[parts], second.stamps_ns[later]],
        np.r_[truth.positions[parts], second.positions[later]],
        None,
    )
    flight = locate(keyframes + again, earth_bag / "orthophoto.tif", whole)[len(keyframes) :]
    assert flight.located[-1] and flight.error[-1] < 3 and not flight.located.all()


@pytest.mark.parametrize(
    "offset", [pytest.param(lambda t: 150j, marks=slow), lambda t: 2.5 * max(0, t - 9)], ids=["from the start", "creep"]
)
def test_the_orthophoto_overrules_false_fixes(offset, keyframes, earth_bag, truth):
    flight = locate(keyframes, earth_bag / "orthophoto.tif", truth, offset)
    assert flight.gnss[-1] in (CREPT, JUMPED) and flight.error[-1] < 2.5


def test_px4s_count_of_jumps_never_repeats_when_the_georeference_node_counts_anew(earth_bag):
    """Located; withdrawn; located by a node that has started again; a reset; located in the new run."""
    settings, counts = Settings(refine=False), []
    pipeline = Pipeline(recording := open_recording(earth_bag, settings), settings)
    navigator, script = pipeline.navigator, [(True, 1), (False, 1), (True, 1), None, (True, 1)]

    def on_event(event):
        if getattr(event, "global_position", None):
            counts.append(event.global_position.times_located + navigator.reset_count)
        if getattr(event, "odometry", None) and script:
            if (step := script.pop(0)) is None:
                navigator.reset()
            else:
                located, times = step
                anchor = Anchor(navigator.filter.map.run_ns, event.stamp_ns, located, "", times_located=times)
                navigator.add_anchor(anchor)

    pipeline.on_event = on_event
    for _, reading in takewhile(lambda _: len(counts) < 3, recording.arrivals()):
        pipeline.add(reading)
    assert len(set(counts)) == 3
