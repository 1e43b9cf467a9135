"""Particle weights, kept as logarithms."""

from itertools import pairwise

import numpy as np

from pfslam_ros.core.arrays import Array

# The paper's probability of an incorrect association: the least ratio between one stratum and the next.
INCORRECT_ASSOCIATION = 0.05


def normalised(log_weights: Array) -> Array:
    return log_weights - np.logaddexp.reduce(log_weights)


def stratify(log_weights: Array, matches: Array) -> Array:
    """Stratified weights (Slowak and Kaniewski 2021, section 3.4).

    Particles with the same number of matches form a stratum. Each stratum is lowered until its best particle
    lies below the worst of the stratum above, and then by equation 25's offset. Ratios inside a stratum stay.
    """
    result = log_weights.astype(float)
    counts = sorted(set(matches.tolist()), reverse=True)
    for above, count in pairwise(counts):
        stratum = matches == count
        overlap = max(0.0, result[stratum].max() - result[matches == above].min())
        result[stratum] += (above - count) * np.log(INCORRECT_ASSOCIATION) - overlap
    return result
