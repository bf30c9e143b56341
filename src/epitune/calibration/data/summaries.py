"""Summaries of a series that carry what it says about the parameters, learnt from runs (Fearnhead and Prangle 2012).

The candidates are totals over stretches of every length, on several scales, and measures of scatter. A regression of
the parameters picks among them, and its fitted values are the summaries.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import chdtri

from epitune.platform.model.outputs import Floats

_PIECES = (1, 2, 4, 8, 16, 32)
_PIECES_FOR_SCATTER = (1, 2, 4)
_LEAST_VALUES_FOR_SCATTER = 3
_MOST_CHOSEN, _RUNS_PER_CHOSEN = 40, 10
_MOST_FOR_PRODUCTS = 3
_LEAST_CLEAR_SHARE = 0.03


def are_counts(values: Floats) -> bool:
    return bool((values >= 0).all() and (values == np.round(values)).all())


def signed_root(values: Floats) -> Floats:
    """A scale on which counts vary about equally, whatever their size."""
    return np.sign(values) * (np.sqrt(np.abs(values) + 0.375) - math.sqrt(0.375))


def candidates(series: Floats, data: Floats) -> Floats:
    """A row for each row of `series`. The observed `data` decide the scales."""
    length, counted = len(data), are_counts(data)
    unit = 1.0 if counted else float(np.abs(data).mean()) / 100
    pieces = {piece for count in _PIECES for piece in _pieces(length, count)}
    totals = np.column_stack([series[:, first:end].sum(axis=1) for first, end in sorted(pieces)]) / unit
    columns = [totals, signed_root(totals), np.arcsinh(totals)]
    even = signed_root(series) if counted else series / unit
    for count in _PIECES_FOR_SCATTER:
        for first, end in _pieces(length, count) if length >= count * _LEAST_VALUES_FOR_SCATTER else ():
            piece = even[:, first:end]
            roughness = np.sqrt((np.diff(piece, n=2) ** 2).mean(axis=1))
            logs = np.arcsinh(series[:, first:end] / unit).mean(axis=1)
            columns += [piece.std(axis=1), roughness, np.arcsinh(10 * roughness), logs]
    return np.column_stack(columns)


def quadratic_basis(coordinates: Floats) -> Callable[[Floats], Floats]:
    """Functions of the parameters that are uncorrelated over these particles, with unit variance.

    The squares let a summary tell how far out a parameter lies where the data cannot tell on which side.
    """
    linear = whitener(coordinates)

    def with_squares(points: Floats) -> Floats:
        plain = linear(points)
        pairs = itertools.combinations_with_replacement(range(plain.shape[1]), 2)
        wanted = [(a, b) for a, b in pairs if a == b or plain.shape[1] <= _MOST_FOR_PRODUCTS]
        return np.column_stack([plain, *(plain[:, a] * plain[:, b] for a, b in wanted)])

    both = whitener(with_squares(coordinates))
    return lambda points: both(with_squares(points))


def whitener(rows: Floats) -> Callable[[Floats], Floats]:
    """The linear map that makes these rows' columns uncorrelated, with unit variance. It drops what is constant."""
    centre, spread = rows.mean(axis=0), _spread(rows)
    _, singular, directions = np.linalg.svd((rows - centre) / spread / math.sqrt(len(rows)), full_matrices=False)
    kept = singular > 1e-6
    return lambda points: (points - centre) / spread @ (directions[kept].T / singular[kept])


def stepwise_slopes(predictors: Floats, responses: Floats) -> Floats:
    """Least-squares slopes on predictors taken one at a time while each adds more than chance; zero for the rest."""
    (count, width), spread = predictors.shape, _spread(predictors)
    table = np.hstack([(predictors - predictors.mean(axis=0)) / spread, responses - responses.mean(axis=0)])
    moments = table.T @ table / count
    left, chosen = moments.copy(), list[int]()
    while responses.shape[1] and len(chosen) < min(_MOST_CHOSEN, count // _RUNS_PER_CHOSEN):
        own, shared = np.diag(left)[:width], left[:width, width:]
        unexplained = left[width:, width:] + 1e-9 * np.eye(responses.shape[1])
        gains = (shared * np.linalg.solve(unexplained, shared.T).T).sum(axis=1) / np.where(own > 1e-7, own, np.inf)
        best = int(gains.argmax())
        if count * gains[best] < chdtri(responses.shape[1], 0.2 / width):
            break
        chosen.append(best)
        left -= np.outer(left[best], left[best]) / left[best, best]
    slopes = np.zeros((width, responses.shape[1]))
    slopes[chosen] = np.linalg.solve(moments[np.ix_(chosen, chosen)], moments[chosen, width:])
    return slopes / spread[:, None]


def explained_share(summaries: Floats, basis: Floats) -> float:
    """The largest share of the variance of any mix of `basis` that `summaries` explain, less what chance would."""
    summaries, basis = whitener(summaries)(summaries), whitener(basis)(basis)
    if not (summaries.size and basis.size):
        return 0.0
    largest = np.linalg.norm(summaries.T @ basis / len(basis), 2) ** 2
    chance = min(_chance_share(summaries, basis), 0.5)
    return float((largest - chance) / (1 - chance))


def clear_slopes(scores: Floats, responses: Floats) -> Floats:
    """Least-squares slopes on whitened `scores`, without the directions in which they could be chance.

    A chance slope is harmless to one mode, but would smear each of two narrow ones.
    """
    white = whitener(responses)(responses)
    directions, correlations, _ = np.linalg.svd(scores.T @ white / len(scores), full_matrices=False)
    clear = directions[:, correlations**2 > max(min(3 * _chance_share(scores, white), 0.5), _LEAST_CLEAR_SHARE)]
    return clear @ clear.T @ scores.T @ (responses - responses.mean(axis=0)) / len(scores)


def _chance_share(one: Floats, other: Floats) -> float:
    """About the largest squared canonical correlation of unrelated tables of these shapes."""
    return (math.sqrt(one.shape[1]) + math.sqrt(other.shape[1])) ** 2 / len(one)


def _pieces(length: int, count: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise(sorted({at * length // count for at in range(count + 1)})))


def _spread(rows: Floats) -> Floats:
    """Each column's SD; infinite for one that is constant but for round-off, which division then makes zero."""
    spread = rows.std(axis=0)
    return np.where(spread > 1e-12 * np.abs(rows).max(axis=0), spread, np.inf)
