"""When the gyro's time offset overrules the filter's."""

import numpy as np
import pytest

from pfslam_ros.estimation.inertial.frame_metadata import FrameMetadata
from pfslam_ros.estimation.start.timing import Timing, TimingKeeper


def corrections(found_each_second, gives_pose=lambda second: True):
    keeper, times = TimingKeeper(Timing(0.0, 0.0)), []
    for tenth in range(10 * len(found_each_second)):
        found = found_each_second[tenth // 10]
        metadata = FrameMetadata(found_offset=np.zeros(2) if found is None else np.array([found, 0.02]))
        if keeper.is_corrected_by(metadata, 10**12 + tenth * 10**8, keeper.timing.offset, gives_pose(tenth // 10)):
            times.append((tenth // 10, keeper.timing.offset))
    return times


@pytest.mark.parametrize(
    "found", [[None, 0.1, None, 0.1, 0.1, None], [None, 0.01, *[-0.08] * 20], [0.0, None, *[0.3] * 5]]
)
def test_a_passing_or_a_late_dispute_leaves_a_working_filter_alone(found):
    assert corrections(found) == []


def test_a_lasting_dispute_overrules_it_once():
    assert corrections([None, *[0.2] * 8]) == [(3, 0.2)]


def test_a_filter_without_a_pose_is_corrected_at_once_whatever_came_before():
    assert corrections([0.0, 0.0, 0.2, 0.2, 0.2], lambda second: second < 3) == [(3, 0.2)]
