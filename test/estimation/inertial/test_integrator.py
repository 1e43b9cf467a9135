from itertools import pairwise

import numpy as np
import pytest

from pfslam_ros.core.samples import ImuNoise, ImuSample
from pfslam_ros.estimation.inertial.integrator import ImuIntegrator

MS = 1_000_000


def ramp(stamp_ns):
    """The acceleration along x equals the time, so the velocity change is known exactly."""
    return ImuSample(stamp_ns, np.zeros(3), np.array([stamp_ns * 1e-9, 0, 0]))


def feed(integrator, milliseconds):
    return [motion for ms in milliseconds for motion in integrator.add_sample(ramp(ms * MS))]


@pytest.mark.parametrize("images_first", [True, False])
def test_cuts_fall_exactly_on_image_times_in_either_order_of_arrival(images_first):
    integrator, cuts = ImuIntegrator(ImuNoise(), 1.0), [33_333_333, 34_000_001, 100 * MS, 771_234_567]
    motions = [] if images_first else feed(integrator, range(0, 1000, 5))
    motions += [motion for cut in cuts for motion in integrator.add_image_stamp(cut)]
    motions += feed(integrator, range(0, 1000, 5)) if images_first else []
    assert [(motion[0].start_ns, motion[-1].end_ns) for motion in motions] == list(pairwise([0, *cuts]))
    for piece in sum(motions, ()):
        assert piece.seconds <= 0.125
        assert piece.delta_v[0] == pytest.approx((piece.end_ns**2 - piece.start_ns**2) * 1e-18 / 2, abs=1e-12)
    assert integrator.since_last_cut()[-1].end_ns == 995 * MS


def test_repeated_late_and_non_finite_samples_are_dropped_and_counted():
    integrator = ImuIntegrator(ImuNoise(), 1.0)
    feed(integrator, [0, 5, 5, 15, 10])
    integrator.add_sample(ImuSample(20 * MS, np.full(3, np.nan), np.zeros(3)))
    assert integrator.counts() == {"imu_samples": 3, "imu_dropped": 3, "imu_gaps": 0}


def test_a_gap_is_bridged_with_more_noise():
    variances = []
    for stamps in (range(0, 105, 5), [0, 100]):
        integrator = ImuIntegrator(ImuNoise(), 1.0)
        feed(integrator, stamps)
        variances.append(integrator.add_image_stamp(100 * MS)[0][0].covariance[0, 0])
    assert variances[1] > 100 * variances[0]


def test_motion_keeps_coming_without_images():
    motions = feed(ImuIntegrator(ImuNoise(), 1.0), range(0, 10_000, 5))
    assert motions[-1][-1].end_ns > 7_800 * MS
    assert all(before[-1].end_ns == after[0].start_ns for before, after in pairwise(motions))


def test_an_image_from_the_future_does_not_hold_up_later_ones():
    integrator = ImuIntegrator(ImuNoise(), 1.0)
    feed(integrator, range(0, 200, 5))
    integrator.add_image_stamp(10**15)
    assert integrator.add_image_stamp(100 * MS)[0][-1].end_ns == 100 * MS


def test_it_follows_a_recording_that_starts_again():
    integrator = ImuIntegrator(ImuNoise(), 1.0)
    feed(integrator, [*range(9000, 9100, 5), *range(0, 200, 5)])
    assert integrator.add_image_stamp(150 * MS)[0][-1].end_ns == 150 * MS
