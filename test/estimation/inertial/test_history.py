import numpy as np

from pfslam_ros.estimation.inertial.history import History


def test_it_keeps_half_a_minute_and_never_changes_what_it_has_handed_out():
    history, handed_out = History(), []
    for k in range(3000):
        history.add(k * 10**8, np.array([k, -k]))
        handed_out.append(history.since((k - 2) * 10**8)[1])
        assert min(k + 1, 300) <= len(history.stamps_ns) < 400
    assert all(np.array_equal(values[:, 0], range(max(k - 2, 0), k + 1)) for k, values in enumerate(handed_out))
    assert np.allclose(history.at(2950 * 10**8 + 25 * 10**6), [2950.25, -2950.25])
