"""Whether credible intervals hold the truth as often as they claim, on runs already made (Prangle et al. 2014).

Each test run's own data stand in for the observed. Its posterior is found from the other runs, and the rank of its
true parameters in that is uniform if the method is sound. Test runs may be chosen by their data, but by nothing else.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from epitune.calibration.posterior.evidence import Evidence
from epitune.calibration.posterior.found import Ranks
from epitune.calibration.posterior.monte_carlo.weights import effective_size
from epitune.platform.model.outputs import Floats

LEVELS = np.array([0.5, 0.8, 0.9, 0.95])
MOST_TESTS, LEAST_TESTS = 200, 20
MOST_DRAWS = 1000
# Fewer effective draws cannot place the ends of a 95% interval.
_LEAST_DRAWS_A_TEST = 40
# What a 95% interval covers if it is a third too narrow, and a 50% interval if it is 1.7 times too wide.
_LIMITS = (0.95, 0.81), (0.5, 0.75)
# Several parameters and levels are tested at once.
_STANDARD_ERRORS = 3.5


def ranks_of(truth: Floats, draws: Floats, weights: Floats, rng: np.random.Generator) -> Floats:
    """The weight of the draws below the truth in each column, with a random part of those that equal it."""
    return weights @ ((draws < truth) + rng.random(len(truth)) * (draws == truth)) / weights.sum()


def by_reweighting(
    evidence: Evidence,
    tests: tuple[Floats, Floats],
    power: float,
    draws: tuple[Floats, Floats],
    rng: np.random.Generator,
) -> Ranks:
    """Check `draws` against `tests`, each being positions and their outcomes.

    The tests follow the posterior with the likelihood at `power`, which serves as their prior. Weighting the draws
    back to that, and by the likelihood of a test's data, gives that test's posterior.
    """
    if not evidence.has_draws:
        return Ranks()
    few = rng.permutation(len(draws[0]))[:MOST_DRAWS]
    positions, outcomes = draws[0][few], draws[1][few]
    chosen = rng.permutation(len(tests[0]))[:MOST_TESTS]
    truths, own, theirs = tests[0][chosen], evidence.parts(tests[1][chosen]), evidence.parts(outcomes)
    sizes, log_prior = evidence.likeliest_sizes(theirs.series), (power - 1) * evidence.log_likelihood(outcomes)
    noisy = evidence.with_noise(own.series, sizes, rng)
    logs = (log_prior + evidence.series_log_likelihood(theirs.series, sizes, data) for data in noisy)
    truths, table = np.hstack([truths, own.future]), np.hstack([positions, theirs.future])
    return ranks_by_weights(truths, table, logs, positions.shape[1], rng)


def ranks_by_weights(
    truths: Floats, draws: Floats, log_weights: Iterable[Floats], parameters: int, rng: np.random.Generator
) -> Ranks:
    """Each truth has its own weights for the draws. The columns after the first `parameters` are the future."""
    copies, found = np.unique(draws, axis=0, return_inverse=True)[1].ravel(), []
    for truth, logs in zip(truths, log_weights, strict=True):
        weights = np.exp(logs - logs.max()) * (draws != truth).any(axis=1)
        if effective_size(np.bincount(copies, weights)) >= _LEAST_DRAWS_A_TEST:
            found.append(ranks_of(truth, draws, weights, rng))
    if len(found) < LEAST_TESTS:
        return Ranks()
    return Ranks(np.array(found)[:, :parameters], np.array(found)[:, parameters:], np.ones(len(found)))


def covered(ranks: Floats, weights: Floats) -> Floats:
    """The share of the tests inside each central interval, over (column, level)."""
    return np.tensordot(weights / weights.sum(), np.abs(ranks[:, :, None] - 0.5) <= LEVELS / 2, 1)


def miscoverage(names: list[str], ranks: Ranks) -> Iterator[str]:
    """A sentence for each coverage that is wrong by more than sampling error and by enough to matter."""
    if not (tests := effective_size(ranks.weights)):
        return
    rows = dict(zip(names, covered(ranks.parameters, ranks.weights), strict=True))
    if ranks.future.size:
        rows["the forecast"] = covered(ranks.future, ranks.weights).mean(axis=0)
    for name, row in rows.items():
        for level, limit in _LIMITS:
            share, error = row[LEVELS.tolist().index(level)], math.sqrt(level * (1 - level) / tests)
            if (share - level) / (limit - level) > 1 and abs(share - level) > _STANDARD_ERRORS * error:
                yield (
                    f"On {tests:.0f} runs whose truth is known, the {level:.0%} interval of {name} held it in "
                    f"{share:.0%}, so it is too {'wide' if limit > level else 'narrow'}. Raise budget=."
                )
                break
