"""Approximate Bayesian computation on a table of runs: those nearest the data, adjusted to it.

Summaries are learnt by regressing the parameters on many statistics of the data (Fearnhead and Prangle 2012). The
distance counts them and the plain difference of the series equally, each relative to its median over the runs (Prangle
2017). So the plain one removes runs that are grossly unlike the data, and falls silent once it is only noise. The
farther half is dropped and the summaries are learnt again, until few runs are left. A regression takes out what
difference remains (Beaumont, Zhang and Balding 2002).
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from epitune.calibration.posterior.approximate.forecast import FUTURE_COMPONENTS
from epitune.calibration.posterior.approximate.regression import (
    explained_share,
    leading_components,
    quadratic_basis,
    shifts_to_zero,
    stepwise_slopes,
    weighted_slopes,
)
from epitune.calibration.posterior.approximate.summaries import Comparison
from epitune.calibration.posterior.coverage import LEAST_TESTS, MOST_TESTS, ranks_of
from epitune.calibration.posterior.found import Ranks
from epitune.calibration.posterior.monte_carlo.weights import count_for, effective_size, resample
from epitune.calibration.posterior.prior import Prior
from epitune.platform.model.outputs import Floats

# A drift is counted only by how far it exceeds this many standard errors, as each parameter has two.
_STANDARD_ERRORS = 2.5


@dataclass(frozen=True)
class Rows:
    """Runs. `scores` are their parameters on the normal scale, and `log_weights` their importance for the prior."""

    scores: Floats
    outcomes: Floats
    log_weights: Floats

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(column[index] for column in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def weights(self) -> Floats:
        return np.exp(self.log_weights - self.log_weights.max())


@dataclass(frozen=True)
class Described(Rows):
    """Runs with what `Comparison` gives for their data, their `future` on an even scale, and numbers to break ties."""

    compared: Floats
    candidates: Floats
    future: Floats
    ties: Floats


@dataclass(frozen=True)
class Distance:
    """From the data that `compared` and `candidates` describe.

    `slopes` turn candidates into summaries, and `to_scores` turns those into an estimate of each parameter.
    """

    compared: Floats
    candidates: Floats
    slopes: Floats
    to_scores: Floats
    column_weights: Floats
    summary_weight: float = 1.0

    def misses(self, rows: Described) -> Floats:
        return (rows.candidates - self.candidates) @ self.slopes

    def __call__(self, rows: Described, misses: Floats | None = None) -> Floats:
        plain = (rows.compared - self.compared) ** 2 @ self.column_weights
        summarised = ((self.misses(rows) if misses is None else misses) ** 2).sum(axis=1)
        return (plain + self.summary_weight * summarised) * (1 + 1e-9 * rows.ties)


def learn_distance(rows: Described, prior: Prior, comparison: Comparison, earlier: Distance | None) -> Distance:
    compared = comparison.compared(comparison.observed[None])
    [candidates] = comparison.candidates(comparison.observed[None], compared)
    # A trait of the data that no run has, such as a weekday pattern, must not steer without bound.
    candidates = np.clip(candidates, rows.candidates.min(axis=0), rows.candidates.max(axis=0))
    features = prior.features(prior.from_normal(rows.scores))
    responses = np.hstack([quadratic_basis(features), leading_components(rows.future, FUTURE_COMPONENTS)])
    # Once the runs agree in a summary, its parts say little one at a time, so it is offered whole.
    known = np.zeros((len(candidates), 0)) if earlier is None else earlier.slopes
    slopes = stepwise_slopes(np.hstack([rows.candidates @ known, rows.candidates]), responses)
    slopes = known @ slopes[: known.shape[1]] + slopes[known.shape[1] :]
    squares, weights = (rows.compared - compared) ** 2, np.zeros(compared.shape[1])
    for group in comparison.groups:
        weights[group] = _inverse_of_typical(squares[:, group].sum(axis=1)) / len(comparison.groups)
    to_scores = weighted_slopes(rows.candidates @ slopes, rows.scores, rows.weights)
    distance = Distance(compared[0], candidates, slopes, to_scores, weights)
    return dataclasses.replace(distance, summary_weight=_inverse_of_typical((distance.misses(rows) ** 2).sum(axis=1)))


class Nearest:
    """The nearest of `rows` that have an effective sample size of `size`, and all that match exactly.

    `scores` and `future` are theirs, moved to where they would be had each run's summaries been those of the data.
    """

    def __init__(
        self, rows: Described, distance: Distance, size: float, prior: Prior, misses: Floats | None = None
    ) -> None:
        misses = distance.misses(rows) if misses is None else misses
        distances = distance(rows, misses)
        order = np.argsort(distances, kind="stable")
        weights = rows.weights[order]
        count = max(count_for(weights, size), np.count_nonzero(distances == 0))
        self.index, self.weights, self._prior = order[:count], weights[:count], prior
        self.misses, self.distances = misses[self.index], distances[self.index]
        self._before, future = rows.scores[self.index], rows.future[self.index]
        # A choice has no order to move along. A whole number moves within and between its cells.
        ordered = np.array([not factor.choices for factor in prior.factors])
        # Each further predictor would add the error of its slope to every draw, which blurs a narrow peak.
        estimates = self.misses @ distance.to_scores
        self.scores = self._before + ordered * shifts_to_zero(estimates, self._before, self.weights)
        self.future = np.clip(future + self.shifts(future), rows.future.min(axis=0), rows.future.max(axis=0))

    @property
    def ess(self) -> float:
        return effective_size(self.weights)

    @property
    def matches_exactly(self) -> bool:
        return not self.distances.any()

    @property
    def explained(self) -> float:
        """The share of the parameters' variance that is left to the regression, in the direction where it is most."""
        basis = quadratic_basis(self._prior.features(self._prior.from_normal(self._before)))
        return explained_share(self.misses, basis, self.weights)

    def shifts(self, values: Floats) -> Floats:
        return shifts_to_zero(self.misses, values, self.weights) if values.size else values

    def drift_from(self, wider: Nearest) -> float:
        """How far, beyond sampling error, a mean (in SDs) or the log of an SD differs from that of more runs."""
        (own, own_errors), (other, other_errors) = self._moments(), wider._moments()
        # The wider set holds this one, so their errors partly cancel.
        errors = np.sqrt(np.maximum(own_errors - other_errors, own_errors / 2))
        units = np.array([np.exp(other[1]), np.ones(other.shape[1])])
        return float(((np.abs(own - other) - _STANDARD_ERRORS * errors) / units).max())

    def _moments(self) -> tuple[Floats, Floats]:
        """The means above the log SDs, and the variances of their errors by the delta method."""
        shares = self.weights / self.weights.sum()
        mean = shares @ self.scores
        squares = (self.scores - mean) ** 2
        variance = shares @ squares + 1e-30
        errors = shares**2 @ squares, shares**2 @ (squares / variance - 1) ** 2 / 4
        return np.array([mean, np.log(variance) / 2]), np.array(errors)


def held_out_ranks(
    rows: Described,
    nearest: Nearest,
    prior: Prior,
    comparison: Comparison,
    earlier: Distance | None,
    rng: np.random.Generator,
) -> Ranks:
    """Repeat the last steps with some of the nearest runs as the data, having learnt the summaries without them."""
    count = min(MOST_TESTS, int(nearest.ess) // 4)
    if count < LEAST_TESTS:
        return Ranks()
    half = count_for(nearest.weights, nearest.ess / 2)
    chosen, copies = np.unique(nearest.index[resample(nearest.weights[:half], count, rng)], return_counts=True)
    tests = rows[chosen]
    distance = learn_distance(rows[np.setdiff1d(np.arange(len(rows)), chosen)], prior, comparison, earlier)
    misses, found = distance.misses(rows), []
    for at, row in enumerate(chosen):
        others = dataclasses.replace(rows, log_weights=np.where(np.arange(len(rows)) == row, -np.inf, rows.log_weights))
        about = dataclasses.replace(distance, compared=tests.compared[at])
        near = Nearest(others, about, nearest.ess, prior, misses - misses[row])
        truth = np.concatenate([tests.scores[at], tests.future[at]])
        found.append(ranks_of(truth, np.hstack([near.scores, near.future]), near.weights, rng))
    parameters, future = np.split(np.array(found), [tests.scores.shape[1]], axis=1)
    return Ranks(parameters, future, copies.astype(float))


def _inverse_of_typical(squares: Floats) -> float:
    typical = np.median(squares) or squares.mean()
    return float(1 / typical) if typical > 0 else 1.0
