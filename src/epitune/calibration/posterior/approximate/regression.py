"""The linear algebra of learning summaries and of adjusting by them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import chdtri

from epitune.calibration.posterior.monte_carlo.weights import effective_size
from epitune.platform.model.outputs import Floats

_MOST_CHOSEN, _RUNS_PER_CHOSEN = 60, 10
# The expected number of useless predictors that each step of the selection lets in.
_FALSE_CHOICES = 0.2
# With more parameters, their products would outnumber them so far as to dilute the distance.
_MOST_FOR_PRODUCTS = 3
# A slope is used if it explains this many times what sampling error would, or else half of the variance.
_TIMES_SAMPLING_ERROR, _MOST_BY_ERROR = 3, 0.5
# Directions this much smaller than the rest are round-off.
_ROUND_OFF = 1e-6


def spread_of(rows: Floats) -> Floats:
    """Each column's SD; infinite for one that is constant but for round-off, which division then makes zero."""
    spread = rows.std(axis=0)
    return np.where(spread > 1e-12 * np.abs(rows).max(axis=0), spread, np.inf)


def whitener(rows: Floats, weights: Floats | None = None) -> Callable[[Floats], Floats]:
    """The linear map that makes these rows' columns uncorrelated, with unit variance. It drops what is constant."""
    shares = np.full(len(rows), 1 / len(rows)) if weights is None else weights / weights.sum()
    centre, spread = shares @ rows, spread_of(rows)
    standard = (rows - centre) / spread
    variances, directions = np.linalg.eigh(standard.T * shares @ standard)
    kept = variances > _ROUND_OFF**2
    return lambda points: (points - centre) / spread @ (directions[:, kept] / np.sqrt(variances[kept]))


def quadratic_basis(coordinates: Floats) -> Floats:
    """Functions of the parameters that are uncorrelated over these runs, with unit variance.

    The squares let a summary tell how far out a parameter lies where the data cannot tell on which side.
    """
    plain = whitener(coordinates)(coordinates)
    pairs = itertools.combinations_with_replacement(range(plain.shape[1]), 2)
    wanted = [(a, b) for a, b in pairs if a == b or plain.shape[1] <= _MOST_FOR_PRODUCTS]
    both = np.column_stack([plain, *(plain[:, a] * plain[:, b] for a, b in wanted)])
    return whitener(both)(both)


def leading_components(rows: Floats, count: int) -> Floats:
    """Principal components of the standardised columns, in units of the first one's SD."""
    scores, singular, _ = np.linalg.svd((rows - rows.mean(axis=0)) / spread_of(rows), full_matrices=False)
    kept = np.flatnonzero(singular > _ROUND_OFF)[:count]
    return scores[:, kept] * singular[kept] / singular[kept[:1]] * math.sqrt(len(rows))


def stepwise_slopes(predictors: Floats, responses: Floats) -> Floats:
    """Least-squares slopes on predictors taken one at a time while each is significant; zero for the rest."""
    (count, width), spread = predictors.shape, spread_of(predictors)
    table, scales = np.hstack([predictors, responses]), np.concatenate([spread, np.ones(responses.shape[1])])
    table -= table.mean(axis=0)
    moments = table.T @ table / count / np.outer(scales, scales)
    left, chosen = moments.copy(), list[int]()
    while responses.shape[1] and len(chosen) < min(_MOST_CHOSEN, count // _RUNS_PER_CHOSEN):
        own, shared = np.diag(left)[:width], left[:width, width:]
        unexplained = left[width:, width:] + 1e-9 * np.eye(responses.shape[1])
        gains = (shared * np.linalg.solve(unexplained, shared.T).T).sum(axis=1) / np.where(own > 1e-7, own, np.inf)
        best = int(gains.argmax())
        if count * gains[best] < chdtri(responses.shape[1], _FALSE_CHOICES / width):
            break
        chosen.append(best)
        left -= np.outer(left[best], left[best]) / left[best, best]
    slopes = np.zeros((width, responses.shape[1]))
    slopes[chosen] = np.linalg.solve(moments[np.ix_(chosen, chosen)], moments[chosen, width:])
    return slopes / spread[:, None]


def weighted_slopes(predictors: Floats, responses: Floats, weights: Floats) -> Floats:
    """Those of weighted least squares with an intercept."""
    centred = np.sqrt(weights)[:, None] * (predictors - np.average(predictors, axis=0, weights=weights))
    return np.asarray(np.linalg.lstsq(centred, np.sqrt(weights)[:, None] * responses, rcond=_ROUND_OFF)[0], float)


def explained_share(misses: Floats, responses: Floats, weights: Floats) -> float:
    """The largest share of the variance of any mix of `responses` that `misses` explain, less sampling error."""
    scores = whitener(misses, weights)(misses)
    _, shares, by_error = _canonical(scores, responses, weights)
    return float((shares.max(initial=0.0) - by_error) / (1 - by_error))


def shifts_to_zero(misses: Floats, responses: Floats, weights: Floats) -> Floats:
    """How far each row of `responses` would move, by weighted least squares, had its `misses` been zero.

    Slopes that could be sampling error are left out: harmless to one mode, they would smear each of two narrow ones.
    """
    whiten = whitener(misses, weights)
    scores = whiten(misses)
    directions, shares, by_error = _canonical(scores, responses, weights)
    clear = directions[:, shares > min(_TIMES_SAMPLING_ERROR * by_error, _MOST_BY_ERROR)]
    # Where no run has summaries like the data's, a straight line is not followed beyond the runs.
    wanted = np.clip(whiten(0 * misses[:1]), scores.min(axis=0), scores.max(axis=0))
    return (wanted - scores) @ clear @ clear.T @ (scores.T * weights @ responses) / weights.sum()


def _canonical(scores: Floats, responses: Floats, weights: Floats) -> tuple[Floats, Floats, float]:
    """The mixes of whitened `scores` that best predict the responses, and their squared correlations.

    Last is about the largest that unrelated tables of these shapes would show.
    """
    white = whitener(responses, weights)(responses)
    directions, correlations, _ = np.linalg.svd(scores.T * weights @ white / weights.sum(), full_matrices=False)
    by_error = (math.sqrt(scores.shape[1]) + math.sqrt(white.shape[1])) ** 2 / effective_size(weights)
    return directions, correlations**2, min(by_error, _MOST_BY_ERROR)
