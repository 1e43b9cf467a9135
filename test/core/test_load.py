from itertools import pairwise

import numpy as np
import pytest

from pfslam_ros.core.load import LEVELS, LoadLevel, lower_rate


def levels_of(busy_share_at, seconds):
    """Of a node whose share of busy time depends on the second and on the level."""
    load, levels = LoadLevel(), []
    for second in range(seconds):
        load.add_second(busy_share_at(second, load.level(second)), second)
        levels.append(load.level(second))
    return np.array(levels)


def test_each_level_gives_up_more_and_says_what():
    for lighter, heavier in pairwise(LEVELS):
        assert heavier.frame_rate <= lighter.frame_rate and heavier.odometry_rate <= lighter.odometry_rate
        assert f"{heavier.frame_rate:g} images" in heavier.description
        assert ("displays are off" in heavier.description) != heavier.displays


def test_a_busy_second_now_and_then_sheds_nothing():
    assert not levels_of(lambda second, _: 0.8 if second % 3 == 0 else 0.2, 100).any()


@pytest.mark.parametrize("needed", range(1, len(LEVELS)))
def test_it_sheds_no_more_than_it_must_and_seldom_tries_less(needed):
    levels = levels_of(lambda _, level: 0.7 if level < needed else 0.25, 3600)
    assert levels.max() == levels[2 * needed] == needed
    assert (levels[600:] < needed).mean() < 0.01


def test_all_comes_back_when_the_computer_is_free_again():
    levels = levels_of(lambda second, _: 1.0 if second < 10 else 0.1, 60)
    assert levels[2] == len(LEVELS) - 1 and levels[-1] == 0


def test_another_nodes_level_holds_while_it_is_repeated():
    load = LoadLevel()
    load.hear(200, 10.0)
    assert (load.level(11.0), load.level(13.0), load.asked) == (len(LEVELS) - 1, 0, 0)


def test_a_users_lower_rate_stands():
    assert [lower_rate(*pair) for pair in ((0, np.inf), (0, 10), (4, 10), (15, 10), (15, np.inf))] == [0, 10, 4, 10, 15]
