"""Both filters with objects in their state. The masks are the renderer's here; the benchmark uses the networks'."""

from dataclasses import replace

import numpy as np
import pytest

from object_support import known
from pfslam_ros.core.geometry.pose import Pose
from pfslam_ros.core.geometry.rotations import exp
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.estimation.features.frame import FEATURE, FeatureFrame
from pfslam_ros.estimation.filter.joint.particle import JointParticle
from pfslam_ros.estimation.filter.resampling import systematic_copies
from pfslam_ros.estimation.inertial.preintegration import preintegrate
from pfslam_ros.estimation.navigator.navigator import Navigator
from pfslam_ros.estimation.objects import anchored
from pfslam_ros.estimation.objects.cloud import Cloud
from pfslam_ros.estimation.objects.for_filter import FilterObjects
from pfslam_ros.estimation.objects.pose.fit import spread_about
from pfslam_ros.estimation.objects.shape.silhouette import SilhouetteFrame, find_silhouettes
from pfslam_ros.estimation.state.estimate import Estimate, difference
from pfslam_ros.estimation.state.navigation import NAV_SIZE, NavState
from pfslam_ros.estimation.state.object_rows import name_of
from pfslam_ros.io.config import load_settings
from pfslam_ros.io.map_file import make_mapper
from pfslam_ros.io.results.flight_log import posed, trajectory_of
from pfslam_ros.io.results.mapped import Mapped
from pfslam_ros.tools.pipeline import Pipeline
from pfslam_ros.tools.report.metrics import compare, errors_from_first_pose
from pfslam_ros.tools.sim import flight as flights
from pfslam_ros.tools.sim.object_scenarios import OBJECT_SCENARIOS, simulate_objects
from pfslam_ros.tools.sim.scenarios import downward_extrinsics
from pfslam_ros.tools.sim.scene import Prop
from support import kept, numerical_jacobian, score

NAV = NavState(
    exp(np.array([0.2, -0.1, 1.0])), np.ones(3), np.array([1.0, 0.5, 0.0]), np.full(6, 0.01), 0.0, np.ones(3)
)
START = Estimate(0, NAV, np.diag(np.r_[np.full(16, 1e-4), np.zeros(NAV_SIZE - 16)]))
BELIEF = spread_about(Pose(exp(np.array([1.0, 2.0, 0.5])), np.array([0.1, 0.0, 2.0])), 0.05, 0.01, 0.1)
R_CAM_VIEW, MOUNT = exp(np.array([0.2, -0.3, 0.0])), downward_extrinsics()


def whitened(covariance, reference):
    root = np.linalg.cholesky(np.linalg.inv(reference))
    return root.T @ covariance @ root


def test_the_sampled_imu_spreads_as_the_kalman_filter_says():
    readings = np.random.default_rng(0).normal([0.1, 0.3, -0.2, 1, 0, 9.8], 0.3, (41, 6))
    stamps_ns, noise = np.arange(41) * 10**7, (np.repeat([0.02, 0.05], 3), np.full(6, 0.01))
    motion = tuple(preintegrate(stamps_ns[part], readings[part], *noise) for part in (slice(21), slice(20, 41)))
    cloud, expected = Cloud(START, 20000, MOUNT, np.random.default_rng(1)), START.predicted(motion)
    cloud.propose(motion)
    assert np.abs(difference(cloud.nav, expected.nav)).max() < 1e-9
    assert np.allclose(whitened(np.cov(cloud.errors[:, :15].T), expected.covariance[:15, :15]), np.eye(15), atol=0.08)


def test_both_filters_insert_and_weigh_an_object_alike():
    cloud = Cloud(START, 20000, MOUNT, np.random.default_rng(2))
    cloud.insert(BELIEF, R_CAM_VIEW)
    particle = anchored.with_object(JointParticle.start(NAV, START.covariance, 2.0), BELIEF, MOUNT, R_CAM_VIEW)
    pose, H = anchored.predicted(particle, 0, MOUNT, R_CAM_VIEW)
    assert np.allclose(H @ particle.covariance @ H.T, BELIEF.covariance) and np.allclose(BELIEF.error_of(pose), 0)

    def error_by(change):
        return BELIEF.error_of(
            anchored.predicted(replace(particle, state=particle.state.plus(change)), 0, MOUNT, R_CAM_VIEW)[0]
        )

    assert np.allclose(H, numerical_jacobian(error_by, particle.state.size), atol=1e-6)

    seen, sigma, measured = cloud.relative(0, R_CAM_VIEW, slice(None))[1], 0.1, 0.15  # of the distance
    weights = np.exp(-(((seen[:, 5] - measured) / sigma) ** 2) / 2)
    cloud.resample(seen, systematic_copies(weights / weights.sum(), len(cloud), np.random.default_rng(3)))
    exact, _ = particle.measured(H[5:] / sigma, np.array([measured / sigma]), MOUNT)
    used = np.ix_(*[np.flatnonzero(particle.covariance.diagonal())] * 2)
    assert np.allclose(cloud.object_pose(0).p, exact.state.p_world_anchors[0], atol=0.005)
    assert np.allclose(whitened(np.cov(cloud.errors.T)[used], exact.covariance[used]), np.eye(22), atol=0.1)


def fly_by_masks(flight, names, preset, mask=None, points=False, **changes):
    settings = load_settings(preset, None, {"objects": "given below", "refine": False, **changes})
    pipeline = Pipeline(flight.recording, load_settings(), make_mapper(settings))
    pipeline.objects = FilterObjects([known(name) for name in names], settings.object_iou)
    pipeline.navigator = Navigator(settings, flight.recording.T_imu_cam, pipeline.objects)
    for _, reading in flight.recording.arrivals():
        if not isinstance(reading, EncodedImage):
            pipeline.add(reading)
            continue
        stamp_ns, camera = reading.stamp_ns, flight.recording.camera
        masks = [(mask or flight.true_mask)(name, stamp_ns) for name in names]
        found = [one for kind, each in enumerate(masks) for one in find_silhouettes(kind, each, camera)]
        pipeline.objects.add(SilhouetteFrame(stamp_ns, tuple(found)))
        pipeline.add(reading if points else FeatureFrame(stamp_ns, np.zeros(0, FEATURE)))
    return pipeline


@pytest.mark.slow
def test_the_papers_filter_goes_round_two_objects_past_a_look_alike_and_through_a_blackout(monkeypatch):
    monkeypatch.setattr(flights.Renderer, "render", lambda *_: np.zeros((8, 8), np.uint8))  # only masks are used
    monkeypatch.setattr("pfslam_ros.tools.sim.scene.Scene.paint", lambda _, ground, *rest: ground)
    flight = simulate_objects("tabletop", 0, 9.0)
    rabbit = flight.scene.props[0]
    small = replace(rabbit.mesh, vertices=0.6 * rabbit.mesh.vertices)
    toy = Prop("toy", small, Pose(np.eye(3), np.cross(rabbit.T_world_mesh.p, [0, 0, 1.7]) + np.array([0, 0, 0.05])))
    flight = replace(flight, scene=replace(flight.scene, props=[*flight.scene.props[:2], toy]))

    def mask(name, stamp_ns):
        seconds = (stamp_ns - flight.truth.stamps_ns[0]) * 1e-9
        shown = flight.true_mask(name, stamp_ns) & (not 6 < seconds < 7)
        return shown | flight.true_mask("toy", stamp_ns) if name == "rabbit" and 1 < seconds < 6 else shown

    pipeline = fly_by_masks(flight, ["jug", "rabbit"], "objects", mask, particles=1500)
    frames, findings = pipeline.log.frames(), pipeline.objects.findings
    errors = np.linalg.norm(errors_from_first_pose(trajectory_of(frames), flight.truth), axis=1)
    assert len(errors) > 38 and errors.max() < 0.06
    assert (errors <= 3 * np.linalg.norm(posed(frames)["position_sigma"], axis=1)).all()
    assert (frames["health"] == "coasting").sum() == 5 and findings.figures()["mean_iou"] > 0.9
    assert np.abs(errors_from_first_pose(pipeline.log.best_particle(), flight.truth)).max() < 0.2
    assert sorted(map(name_of, findings.objects)) == ["jug", "rabbit"]
    true = [prop.T_world_mesh.apply(prop.mesh.centroid) for prop in flight.scene.props[:2]]
    apart = np.linalg.norm(np.subtract(*findings.objects["position"]))
    assert apart == pytest.approx(np.linalg.norm(np.subtract(*true)), abs=0.02)


@pytest.mark.slow
def test_a_known_object_gives_the_default_filter_its_scale_at_constant_speed(monkeypatch):
    quick = replace(OBJECT_SCENARIOS["constant-speed"], camera_rate=8.0, start_place=(15.0, 0.0))
    monkeypatch.setitem(OBJECT_SCENARIOS, "constant-speed", quick)
    flight = simulate_objects("constant-speed", 0, 6.0)
    flight = replace(flight, recording=kept(flight.recording))
    aided, alone = (fly_by_masks(flight, names, "default", points=True, refine=True) for names in (["lorry"], []))
    aided.finish()
    assert abs(compare(Mapped.of(aided.mapper).refined, flight.truth).figures()["scale"] - 1) < 0.03
    assert abs(score(aided, flight.truth)["scale"] - 1) < 0.03
    assert len(posed(alone.log.frames())) < 3 or abs(score(alone, flight.truth)["scale"] - 1) > 0.1
