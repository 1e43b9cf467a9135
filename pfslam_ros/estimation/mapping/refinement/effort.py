"""How thorough each kind of refinement is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    iterations: int
    landmarks_a_keyframe: int
    # A landmark is not a still point if it fits this many times worse than is typical, and worse than this (radians).
    times_typical_miss: float = 15.0
    small_miss: float = 0.003
    frees_lens: bool = False  # it ties every landmark to every other, which takes time
    tolerance: float = 0.02  # it ends when a step changes the error by less than this share


LIVE = Effort(4, 24)
# Once the first round has mended the poses, the second can tell moving points more sharply, and take more of the rest.
FINAL_ROUNDS = Effort(15, 24), Effort(15, 64, 6.0, 0.0002, frees_lens=True, tolerance=0.001)
