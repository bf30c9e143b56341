"""Population Monte Carlo for a stochastic model: wide rounds of runs, all of which count in the end.

Each round draws parameters near the runs that have been most like the data. A run's weight is the prior over the
mixture of every round's density (Cornuet et al. 2012). With a likelihood, multiplying by it gives the exact posterior,
which is used if enough runs follow the data. For a long series almost none does. So each run also gets its noise of
observation drawn, for approximate Bayesian computation (Beaumont et al. 2009) as in `nearest`.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from epitune.calibration.data.likelihood import Size
from epitune.calibration.posterior import coverage
from epitune.calibration.posterior.approximate.forecast import Scale
from epitune.calibration.posterior.approximate.nearest import (
    Described,
    Distance,
    Nearest,
    Rows,
    held_out_ranks,
    learn_distance,
)
from epitune.calibration.posterior.approximate.summaries import Comparison, Summaries
from epitune.calibration.posterior.evidence import Evidence
from epitune.calibration.posterior.found import Found
from epitune.calibration.posterior.monte_carlo.mixture import Mixture
from epitune.calibration.posterior.monte_carlo.smc import IMPOSSIBLE, Stage
from epitune.calibration.posterior.monte_carlo.weights import count_for, effective_size, largest_power, resample
from epitune.calibration.posterior.prior import Prior
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.platform.model.space import Factor

# The effective sample size aimed at is the number of particles, but at least this, and at most this share of a budget.
_LEAST_SIZE, _MOST_SHARE_OF_BUDGET = 300, 0.03
# In multiples of that size: the runs of a round; those that summaries are learnt from; and those that are remembered.
_ROUND, _LEARNING, _REMEMBERED = 3, 3, 10
_WORTH_CUTTING = 0.8
# Once the rounds have stopped closing in, each adds this share of the runs so far, so that they are few.
_GROWTH, _CLOSING_IN = 0.5, math.log(2)
_LEAST_ROUNDS = 5
# A run whose log likelihood is this far below the best cannot count, whatever its weight.
_NEGLIGIBLE = 25.0
_MOST_VALUES_A_ROUND = 2e7
_GUIDES, _GUIDES_A_PARAMETER = 0.2, 25
# An exact posterior with a fifth of the effective sample size is still better than an approximate one.
_LEAST_EXACT = 0.2
# An effective sample size below this says little of what more runs would give.
_ENOUGH_TO_EXTRAPOLATE = 15
# While budget remains, rounds go on until the regression has this little to do and the answer moves this little.
_SETTLED_SHARE, _SETTLED_DRIFT = 0.3, 0.05
# When it has ended, more than this is a failure.
_WORST_SHARE, _WORST_DRIFT = 0.85, 0.2
# Data that the model could have given are about as far from its runs as those are from each other, not twice as far.
_GROSSLY_UNLIKE = 2.0
# Coverage is tested on runs weighted by this power of the likelihood, which the draws can still be weighted back to.
_POWER_OF_TESTS = 0.7

_SUMMARIES = "These draws are the posterior given summaries of the data{}, which may be wider than given all of it."
_TOO_FEW_FOLLOW = " (too few runs follow them closely enough for the exact likelihood, as is usual for a long series)"


def sample(evidence: Evidence, count: int, budget: int, summaries: Summaries | None, rng: np.random.Generator) -> Found:
    """`budget` is the most that `evidence` may have spent by the end."""
    return _Population(evidence, count, budget, summaries, rng).run()


@dataclasses.dataclass(frozen=True)
class _Scored(Rows):
    log_likelihoods: Floats


_Rows = TypeVar("_Rows", bound=Rows)


class _Population:
    def __init__(
        self, evidence: Evidence, count: int, budget: int, summaries: Summaries | None, rng: np.random.Generator
    ) -> None:
        assert evidence.panel is not None
        self._evidence, self._count, self._budget, self._rng = evidence, count, budget, rng
        self._likelihoods = [matched.likelihood for matched in evidence.panel.series]
        # A noise size that was not given is one more parameter, which the model never sees.
        ranges = {at: each.size_range for at, each in enumerate(self._likelihoods)}
        self._unknown = {at: Factor("noise", *np.log(ends)) for at, ends in ranges.items() if ends}
        self._prior = Prior([*evidence.prior.factors, *self._unknown.values()])
        self._own_summaries = summaries is not None
        self._may_be_exact = summaries is None and all(each.has_density for each in self._likelihoods)
        observed = np.concatenate([evidence.panel.values, np.zeros(len(evidence.scalars))])
        self._comparison = Comparison(observed, evidence.strands(), summaries, evidence.horizon is not None)
        self._wanted = max(count, _LEAST_SIZE)
        self._size = min(self._wanted, max(_MOST_SHARE_OF_BUDGET * self._left, _LEAST_SIZE / 3))
        self._guides = max(_GUIDES * self._size, _GUIDES_A_PARAMETER * len(self._prior.factors))
        self._proposals: list[tuple[Mixture, int]] = []
        self._limits: list[tuple[Distance, float]] = []
        self._stages: list[Stage] = []
        self._near: Described | None = None
        self._likely: _Scored | None = None

    @property
    def _left(self) -> int:
        return (self._budget - self._evidence.spent) // self._evidence.cost

    def run(self) -> Found:
        proposal, start = Mixture(len(self._prior.factors)), self._left
        runs = first = int(min(_ROUND * self._size, start / _LEAST_ROUNDS))
        most = max(int(_MOST_VALUES_A_ROUND / len(self._comparison.observed)), first)
        while True:
            self._add_round(proposal, runs)
            rows, distance, earlier = self._narrowed()
            nearest, exact = Nearest(rows, distance, self._size, self._prior), self._exact_weights()
            exact_size = effective_size(exact)
            self._record(rows[nearest.index], nearest.ess, exact_size)
            expected = exact_size * start / (start - self._left) if exact_size >= _ENOUGH_TO_EXTRAPOLATE else 0.0
            if exact_size >= self._wanted or self._left < first / _LEAST_ROUNDS:
                break
            if expected < _LEAST_EXACT * self._size and self._is_settled(rows, distance, nearest):
                if self._size == self._wanted or self._left < start / 2:
                    break
                # The problem is easier than the budget allowed for, so the rest buys a larger sample.
                self._size = min(self._wanted, self._size * start / (start - self._left))
            guides = [Nearest(rows, distance, self._guides, self._prior)]
            before, proposal = proposal, self._proposal(rows[guides[0].index], exact_size)
            is_closing_in = proposal.log_volume < before.log_volume - _CLOSING_IN
            runs = first if is_closing_in else max(first, int(_GROWTH * (start - self._left)))
            runs = min(self._left if self._left < 1.5 * runs else runs, most)
        if exact_size >= _LEAST_EXACT * self._size:
            return self._exact(exact)
        return self._approximate(rows, distance, earlier, nearest)

    def _add_round(self, proposal: Mixture, count: int) -> None:
        evidence, scores = self._evidence, np.zeros((0, len(self._prior.factors)))
        drawn = 0
        # What validators refuse costs no run, but counts among the draws that the weights are relative to.
        while len(scores) < count:
            new = proposal.draw(count - len(scores), self._rng)
            drawn, scores = (
                drawn + len(new),
                np.vstack([scores, new[evidence.prior.allows(self._prior.from_normal(new))]]),
            )
        outcomes = evidence.run(self._prior.from_normal(scores), f"round {len(self._proposals)}")
        rows = Rows(scores, outcomes, np.zeros(count))[~np.isnan(outcomes).any(axis=1)]
        if not self._proposals:
            self._scale = Scale(evidence.parts(rows.outcomes).future)
        self._proposals.append((proposal, drawn))
        near = self._described(rows)
        for distance, limit in self._limits:
            near = near[distance(near) <= limit]
        self._near = self._joined(self._near, near)
        if len(self._near) < min(_LEAST_SIZE / 10, count / 2):
            raise EpituneError(f"Only {len(self._near)} of {count:,} runs have finite values and summaries.")
        if self._may_be_exact:
            logs = np.maximum(evidence.log_likelihood(rows.outcomes, self._sizes(rows.scores)), IMPOSSIBLE)
            known = np.concatenate([logs, self._likely.log_likelihoods if self._likely else []])
            least = min(known.max() - _NEGLIGIBLE, np.sort(known)[-int(_REMEMBERED * self._guides) :][0])
            old = self._likely and self._likely[self._likely.log_likelihoods >= least]
            self._likely = self._joined(old, _Scored(**vars(rows), log_likelihoods=logs)[logs >= least])

    def _described(self, rows: Rows) -> Described:
        parts, rng = self._evidence.parts(rows.outcomes), self._rng
        targets = parts.misses + parts.spreads * rng.standard_normal(parts.misses.shape)
        data = np.hstack([self._evidence.with_noise(parts.series, self._sizes(rows.scores), rng), targets])
        with np.errstate(over="ignore", invalid="ignore"):
            compared = self._comparison.compared(data)
            candidates = self._comparison.candidates(data, compared)
            # A run with no summaries, or with values whose squares overflow, is unlike any data.
            usable = np.isfinite((np.hstack([compared, candidates]) ** 4).sum(axis=1))
        future, ties = self._scale.even(parts.future), rng.random(len(rows))
        return Described(rows.scores, rows.outcomes, rows.log_weights, compared, candidates, future, ties)[usable]

    def _joined(self, old: _Rows | None, new: _Rows) -> _Rows:
        """Both sets of runs, weighted against all the rounds so far, where `old` lacked the last."""
        terms = [math.log(count) + proposal.log_ratio(new.scores) for proposal, count in self._proposals]
        new = dataclasses.replace(new, log_weights=-np.logaddexp.reduce(terms))
        if not old:
            return new
        proposal, count = self._proposals[-1]
        log_weights = -np.logaddexp(-old.log_weights, math.log(count) + proposal.log_ratio(old.scores))
        return dataclasses.replace(old, log_weights=log_weights) + new

    def _narrowed(self) -> tuple[Described, Distance, Distance | None]:
        """The runs that the last summaries were learnt from, their distance, and the one before it."""
        assert self._near is not None
        rows, earlier = self._near, self._limits[-1][0] if self._limits else None
        learning = _LEARNING * self._size
        while True:
            distance = learn_distance(rows, self._prior, self._comparison, earlier)
            distances = distance(rows)
            order = np.argsort(distances, kind="stable")
            needed = np.clip(count_for(rows.weights[order], learning), learning, _REMEMBERED * learning)
            limit = distances[order[max(len(rows) // 2, min(int(needed), len(rows) - 1))]]
            if needed > _WORTH_CUTTING * len(rows) or limit == 0:
                return rows, distance, earlier
            if needed < len(rows) / 2:
                self._near = rows[distances <= limit]
                self._limits.append((distance, limit))
            else:
                rows = rows[distances <= limit]
                return rows, learn_distance(rows, self._prior, self._comparison, distance), distance
            rows, earlier = self._near, distance

    def _is_settled(self, rows: Described, distance: Distance, nearest: Nearest) -> bool:
        if nearest.matches_exactly or nearest.ess < self._size:
            return nearest.ess >= 2 * self._size
        wider = Nearest(rows, distance, math.inf, self._prior)
        return (
            wider.ess >= 2 * self._size
            and self._comparison.remoteness(rows.compared[nearest.index], self._rng) <= _GROSSLY_UNLIKE
            and nearest.explained <= _SETTLED_SHARE
            and max(nearest.drift_from(wider), self._inner_drift(rows, distance, nearest)) <= _SETTLED_DRIFT
        )

    def _inner_drift(self, rows: Described, distance: Distance, nearest: Nearest) -> float:
        return Nearest(rows, distance, nearest.ess / 4, self._prior).drift_from(nearest)

    def _proposal(self, near: Rows, exact_size: float) -> Mixture:
        """About the nearest runs, and about the likeliest, which alone are used once they are enough."""
        count = 2 * int(self._guides)
        points = [near.scores[resample(near.weights, count, self._rng)]] if exact_size < self._guides else []
        if self._likely is not None:
            logs = self._likely.log_likelihoods
            power = largest_power(logs - logs.max(), self._guides, log_weights=self._likely.log_weights)
            points.append(self._likely.scores[resample(self._exact_weights(power), count, self._rng)])
        return Mixture(len(self._prior.factors), np.vstack(points), self._rng)

    def _exact_weights(self, power: float = 1.0) -> Floats:
        if self._likely is None:
            return np.zeros(0)
        logs = self._likely.log_weights + power * self._likely.log_likelihoods
        return np.exp(logs - logs.max())

    def _sizes(self, scores: Floats) -> Sequence[Size]:
        unit = self._prior.from_normal(scores)[:, len(self._evidence.prior.factors) :]
        sizes = {at: np.exp(factor.quantile(unit[:, [n]])) for n, (at, factor) in enumerate(self._unknown.items())}
        return [sizes.get(at, np.zeros((len(scores), 1))) for at in range(len(self._likelihoods))]

    def _record(self, kept: Described, ess: float, exact_size: float) -> None:
        [data] = self._comparison.compared(self._comparison.observed[None])
        threshold = math.sqrt(((kept.compared - data) ** 2).sum(axis=1).max() / ((data**2).sum() or 1.0))
        is_exact = exact_size >= _LEAST_EXACT * self._size
        stage = (1.0, math.nan, math.nan, exact_size) if is_exact else (math.nan, threshold, math.nan, ess)
        self._stages.append(Stage(*stage, self._evidence.spent))

    def _drawn(self, rows: Rows, weights: Floats, **about: Any) -> Found:
        """Equally weighted draws. In the order of the first parameter, resampling adds little error to its mean."""
        order = np.argsort(rows.scores[:, 0], kind="stable")
        chosen = order[resample(weights[order], self._count, self._rng)]
        scores, ess = rows.scores[chosen], min(effective_size(np.bincount(chosen)), effective_size(weights))
        positions = self._prior.from_normal(scores)[:, : len(self._evidence.prior.factors)]
        return Found(positions, rows.outcomes[chosen], np.hstack(self._sizes(scores)), ess, self._stages, **about)

    def _exact(self, weights: Floats) -> Found:
        assert self._likely is not None
        method = f"{self._method}, with the likelihood in full."
        found = self._drawn(self._likely, weights, sampler="importance", method=method)
        # Tests from the posterior itself would agree with any draws. These reach beyond it.
        tests = self._likely[np.unique(resample(self._exact_weights(_POWER_OF_TESTS), coverage.MOST_TESTS, self._rng))]
        positions = self._prior.from_normal(tests.scores)[:, : found.positions.shape[1]]
        draws = found.positions, found.outcomes
        ranks = coverage.by_reweighting(self._evidence, (positions, tests.outcomes), _POWER_OF_TESTS, draws, self._rng)
        return dataclasses.replace(found, ranks=ranks)

    @property
    def _method(self) -> str:
        return f"The draws were made by population Monte Carlo (Cornuet et al. 2012) in {len(self._stages)} rounds"

    def _approximate(self, rows: Described, distance: Distance, earlier: Distance | None, nearest: Nearest) -> Found:
        outcomes = rows.outcomes[nearest.index]
        parts = self._evidence.parts(outcomes)
        parts.future[:] = self._scale.natural(nearest.future)
        parts.means[:] += nearest.shifts(parts.means)
        weights = nearest.weights * self._evidence.prior.allows(self._prior.from_normal(nearest.scores))
        noisy = any(each.has_density for each in self._likelihoods)
        runs = "runs plus the noise of observation" if noisy else "runs"
        near = "at a distance of 0 from" if nearest.matches_exactly else "within a shrinking distance of"
        method = f"{self._method}, keeping {runs} {near} the data (approximate Bayesian computation)."
        summarised = self._own_summaries or not (nearest.matches_exactly or parts.series.shape[1] == 1)
        if not nearest.matches_exactly:
            learnt = "summaries learnt from the runs (Fearnhead and Prangle 2012)"
            how = "the given summaries" if self._own_summaries else learnt
            method += f" They were adjusted by regression (Beaumont et al. 2002) on {how}."
        ranks = held_out_ranks(rows, nearest, self._prior, self._comparison, earlier, self._rng)
        ranks = dataclasses.replace(ranks, parameters=ranks.parameters[:, : len(self._evidence.prior.factors)])
        return self._drawn(
            Rows(nearest.scores, outcomes, weights),
            weights,
            sampler="abc",
            method=method,
            ranks=ranks,
            summarised=summarised,
            failures=tuple(self._failures(rows, distance, nearest)),
            remarks=(_SUMMARIES.format(_TOO_FEW_FOLLOW * self._may_be_exact),) * summarised,
        )

    def _failures(self, rows: Described, distance: Distance, nearest: Nearest) -> Iterator[str]:
        if nearest.matches_exactly:
            return
        if (times := self._comparison.remoteness(rows.compared[nearest.index], self._rng)) > _GROSSLY_UNLIKE:
            yield (
                f"The budget ended while many of the nearest runs were unlike the data, and {times:.2g} times as far "
                "from them as from each other, so these draws are not the posterior. Raise budget=, or narrow the "
                "prior. If .plot() shows that the data scatter more than the model, give a wider likelihood=."
            )
        elif nearest.explained > _WORST_SHARE or self._inner_drift(rows, distance, nearest) > _WORST_DRIFT:
            yield (
                "The budget ended while the answer still depended on how near a run had to be to the data, so these "
                "draws are not the posterior, and are probably wider. Raise budget=, or narrow the prior."
            )
