import numpy as np
import pytest
from scipy.spatial.distance import pdist

from pfslam_ros.estimation.features.flock import select_flock

NOBODY = np.zeros((0, 2))


def plain_algorithm(members, candidates, wanted, spacing, reach):
    flock, chosen, everyone = list(members), [], np.vstack([members, candidates])
    for index, point in enumerate(candidates):
        cohesion = (everyone.sum(axis=0) - point) / (len(everyone) - 1) - point
        gaps = [point - other for other in flock if np.linalg.norm(point - other) <= spacing]
        separation = sum((gap / (gap @ gap) for gap in gaps), np.zeros(2))
        calm = np.linalg.norm(cohesion / reach + spacing * separation) < 1
        if len(chosen) < wanted and calm and all(np.linalg.norm(gap) > spacing / 2 for gap in gaps):
            flock.append(point)
            chosen.append(index)
    return chosen


@pytest.mark.parametrize("seed", range(10))
def test_it_is_the_plain_algorithm_and_keeps_its_distance(seed):
    rng = np.random.default_rng(seed)
    members, candidates = rng.uniform(0, 600, (seed * 3, 2)), rng.uniform(0, 600, (300, 2))
    chosen = select_flock(members, candidates, 60, 45.0, 350.0)
    assert chosen.tolist() == plain_algorithm(members, candidates, 60, 45.0, 350.0)
    assert pdist(candidates[chosen]).min() > 22.5


def test_a_clump_of_strong_corners_gives_few_points_and_a_straggler_none():
    rng = np.random.default_rng(0)
    candidates = np.vstack([[[3000, 3000]], rng.normal(300, 5, (50, 2)), rng.uniform(0, 600, (200, 2))])
    chosen = select_flock(NOBODY, candidates, 40, 45.0, 450.0)
    assert len(chosen) == 40 and 0 not in chosen and (chosen <= 50).sum() <= 2
