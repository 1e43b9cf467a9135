"""Adaptive crossover and mutation of resampled poses (paper 3, equations 17 to 19)."""

from collections.abc import Callable

import numpy as np

from pfslam_ros.core.arrays import Array

_CROSSOVER = 0.85, 0.65
_MUTATION = 0.1, 0.001


def crossover_chance(fitness: Array, population: Array) -> Array:
    share = (fitness - population.mean()) / (population.max() - population.mean() + 1e-300)
    return np.where(
        fitness >= population.mean(), _CROSSOVER[0] - (_CROSSOVER[0] - _CROSSOVER[1]) * share, _CROSSOVER[0]
    )


def mutation_chance(fitness: Array) -> Array:
    share = (fitness.max() - fitness) / (fitness.max() - fitness.mean() + 1e-300)
    return np.where(fitness >= fitness.mean(), _MUTATION[0] - (_MUTATION[0] - _MUTATION[1]) * share, _MUTATION[0])


def evolve(
    states: Array, log_likelihood: Callable[[Array], Array], noise_root: Array, steps: int, rng: np.random.Generator
) -> Array:
    """Return the evolved states (particles, size). A child replaces its parent, and inherits that parent's map."""
    count, scores = len(states), log_likelihood(states)

    def compete(children: Array, tried: Array, to_beat: Array) -> tuple[Array, Array]:
        child_scores = log_likelihood(children)
        taken = tried & (np.log1p(-rng.random(count)) < child_scores - to_beat)
        return np.where(taken[:, None], children, states), np.where(taken, child_scores, scores)

    for _ in range(steps):
        mates, pair = np.arange(count), np.zeros(count, int)
        couples = rng.permutation(count)[: count // 2 * 2].reshape(-1, 2)
        mates[couples], pair[couples] = couples[:, ::-1], np.arange(len(couples))[:, None]
        fitness = np.exp(scores - scores.max())
        tried = rng.random(count)[pair] < crossover_chance(np.maximum(fitness, fitness[mates]), fitness)
        kappa, tau = rng.random((count, 1))[pair], (rng.standard_normal(states.shape) @ noise_root.T)[pair]
        children = kappa * states + (1 - kappa) * states[mates] + tau
        states, scores = compete(children, tried & (mates != np.arange(count)), np.maximum(scores, scores[mates]))

        tried = rng.random(count) < mutation_chance(np.exp(scores - scores.max()))
        states, scores = compete(states + rng.standard_normal(states.shape) @ noise_root.T, tried, scores)
    return states
