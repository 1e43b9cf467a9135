"""`pfslam run` advises a setting or a calibration only if that has flown clearly better in a trial."""

from dataclasses import replace

import numpy as np
import pytest

import pfslam_ros
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.calibration.files import Calibration
from pfslam_ros.tools.checks import diagnosis
from pfslam_ros.tools.checks.failed_run import failure_of
from pfslam_ros.tools.checks.remedies import Suspect
from pfslam_ros.tools.checks.trial import Trial
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.sorties import sortie
from support import SHORT_FLIGHT, blanked, fly, kept, write_euroc


@pytest.fixture(scope="module")
def flight():
    return kept(simulate(SHORT_FLIGHT, seed=3)[0])


def altered(recording, kind, change, after=0.0):
    arrivals = list(recording.arrivals())
    from_ns = arrivals[0][0] + after * 1e9
    arrivals = [(ns, change(one) if isinstance(one, kind) and ns >= from_ns else one) for ns, one in arrivals]
    return replace(recording, stream=lambda: iter(arrivals))


def failure_on(recording):
    return failure_of(fly(recording), recording, Settings(), 0.0)


def advises(text):
    return "Set " in text or "Put this" in text


def trial(posed_share=0.9, restarts=0, correction=0.1):
    return Trial(posed_share, restarts, correction, "", [], np.zeros(0), None)


@pytest.mark.parametrize(
    ("without", "remedied", "better"),
    [
        (trial(0.2), trial(), True),
        (trial(correction=0.2), trial(), True),
        (trial(restarts=2, correction=0.2), trial(), True),
        (None, trial(), True),
        (trial(), trial(correction=0.09), False),
        (trial(0.8, restarts=1), trial(), False),
        (trial(0.48), trial(0.52), False),
        (trial(0.0, correction=np.inf), trial(restarts=1), False),
        (None, trial(0.3), False),
    ],
)
def test_a_gain_that_chance_could_give_is_not_clearly_better(without, remedied, better):
    assert remedied.beats(without) == better


def test_a_real_mistake_gets_its_remedy_with_the_figures_of_both_trials(flight):
    failure = failure_on(altered(flight, ImuSample, lambda one: replace(one, gyro=-one.gyro)))
    assert failure.fatal and failure.remedy == (("gyro_scale", -1.0),)
    assert "With the remedy: poses for" in failure.text and "Without: poses for" in failure.text


def test_a_suspect_that_seems_evident_is_not_advised_unless_it_helps(flight, monkeypatch):
    lens = Calibration(replace(flight.camera, fx=1.01 * flight.camera.fx))
    evident = [Suspect("gyro_scale", "", {"gyro_scale": -1.0}, evident=True), Suspect("intrinsics", "", {}, lens, True)]
    asked = []
    monkeypatch.setattr(diagnosis, "suspects", lambda *_: asked.append(True) or evident)
    recording = altered(flight, ImuSample, lambda one: replace(one, accel=one.accel[[2, 1, 0]] * [1, 3, 1]))
    failure = failure_on(recording)
    assert asked and not failure.remedy and not advises(str(failure))


@pytest.mark.parametrize(("kind", "rig"), [("gloom", "hobby"), ("hover", "skipping"), ("takeoff", "skipping")])
@pytest.mark.slow
def test_a_hard_flight_with_a_good_calibration_gets_no_remedy(kind, rig):
    """A covered lens makes the run fail, however well the filter copes with the rest."""
    recording = kept(simulate(sortie(kind, rig, 1), 1)[0])
    failure = failure_of(fly(altered(recording, EncodedImage, blanked, after=2.0)), recording, Settings(), 0.0)
    assert not failure.remedy and not advises(str(failure))


@pytest.mark.slow
def test_a_standing_vehicle_gets_no_new_lens(shared, tmp_path):
    summary = pfslam_ros.run(shared / "real/gazebo-standing", tmp_path, {"refine": False})
    assert summary["counts"]["frames"] > 100 and not advises(" ".join(summary["warnings"]))


def test_a_unit_whose_correction_does_not_make_the_recording_fly_is_only_named(flight, tmp_path):
    in_g = altered(flight, ImuSample, lambda one: replace(one, gyro=0 * one.gyro, accel=one.accel / 9.81))
    with pytest.raises(PfslamError, match="it is in g") as refused:
        pfslam_ros.run(write_euroc(tmp_path, in_g), tmp_path / "out")
    assert not advises(str(refused.value))
