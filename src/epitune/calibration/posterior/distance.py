"""Shrinking thresholds on the distance between simulated and observed series, in place of a likelihood.

The distance is at first the plain one: the root mean square difference, relative to the size of the data, on a
square-root scale for counts. In a long series most of that is chance, and bounding it tightly would favour parameters
that make the model less variable. So further thresholds bound the difference in `smc_summaries`, with the earlier ones
still in force (Prangle 2017). What the last leaves is taken out by regression (Beaumont, Zhang and Balding 2002).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epitune.calibration.data.summaries import (
    are_counts,
    candidates,
    clear_slopes,
    explained_share,
    quadratic_basis,
    signed_root,
    stepwise_slopes,
    whitener,
)
from epitune.calibration.posterior.moves import Prior
from epitune.platform.model.outputs import Floats

_EASY_ACCEPTANCE, _HARD_ACCEPTANCE = 0.5, 0.1
# One plain distance is beyond chance if it is this many times another.
_FAR = 2.0
# The share of the particles' variance that may be left to the last regression: more as thresholds get dearer.
_LEFT_IF_EASY, _LEFT_IF_HARD, _LEFT_TIMES_ACCEPTANCE = 0.2, 0.7, 0.07
_REMEMBERED_RUNS = 12_000
# Summaries are learnt from runs that pass all but this many of the latest thresholds.
_LOOSENED = 2
# A deterministic model can match made-up data ever more closely, so it stops at this share of the first distance.
_CLOSE_ENOUGH = 1e-3


class _Summary(NamedTuple):
    """A linear map of the candidates, and its value for the data."""

    slopes: Floats
    observed: Floats

    def misses(self, described: Floats) -> Floats:
        return described @ self.slopes - self.observed


class Thresholds:
    """`data` are the observed series, and `columns` each one's places in a particle's simulated values."""

    def __init__(
        self, prior: Prior, data: Sequence[Floats], columns: Sequence[NDArray[np.int64]], *, deterministic: bool
    ) -> None:
        self._prior, self._data, self._columns, self._deterministic = prior, data, columns, deterministic
        self._limits: list[tuple[_Summary | None, float]] = []
        self._summary: _Summary | None = None
        self._runs: list[tuple[Floats, Floats]] = []

    def remember(self, positions: Floats, series: Floats) -> None:
        """Keep runs to learn summaries from, whether or not they become particles."""
        self._runs.append((positions.copy(), series.copy()))
        while sum(len(each) for each, _ in self._runs[1:]) >= _REMEMBERED_RUNS:
            del self._runs[0]

    def passes(self, series: Floats, loosened: int = 0) -> NDArray[np.bool_]:
        limits, passing = self._limits[: max(len(self._limits) - loosened, 0)], np.ones(len(series), dtype=bool)
        for distances, (_, limit) in zip(self._distances(series, [s for s, _ in limits]), limits, strict=True):
            # The slack lets a tie pass, whatever the round-off of its sum.
            passing &= distances <= limit * (1 + 1e-9) + 1e-9 * (not self._deterministic)
        return passing

    def reached(self, series: Floats) -> float:
        """The largest plain distance of any of these."""
        return float(self._plain(series).max())

    def settled(self, positions: Floats, series: Floats, identities: NDArray[np.int64], acceptance: float) -> bool:
        """Whether a further threshold would change little. If not, choose the distance that it will bound."""
        distances, self._summary = self._plain(series), None
        if self._deterministic:
            return self._at_floor(distances, positions.shape[1])
        if distances.max() == 0:
            return True
        distinct = np.unique(identities, return_index=True)[1]
        if self._is_far(series[distinct], acceptance):
            return False
        coordinates = self._prior.features(positions[distinct])
        basis = quadratic_basis(coordinates)
        places, runs = map(np.concatenate, zip(*self._runs, strict=True))
        near = self.passes(runs, _LOOSENED)
        described = self._described(runs[near])
        slopes = stepwise_slopes(described, basis(self._prior.features(places[near])))
        # A trait of the data that no run has, such as a weekday pattern, must not steer without bound.
        observed = np.hstack([candidates(data[None], data) for data in self._data])[0]
        self._summary = _Summary(slopes, np.clip(observed, described.min(axis=0), described.max(axis=0)) @ slopes)
        misses = self._summary.misses(self._described(series[distinct]))
        allowed = min(max(_LEFT_TIMES_ACCEPTANCE / max(acceptance, 1e-9), _LEFT_IF_EASY), _LEFT_IF_HARD)
        if explained_share(misses, basis(coordinates)) > allowed:
            return False
        adjusted = self._prior.features(self.adjusted(positions[distinct], series[distinct]))
        return explained_share(misses, quadratic_basis(adjusted)(adjusted)) < allowed / 2

    def shrink(self, series: Floats, share: float) -> NDArray[np.bool_] | None:
        """Add a threshold that about `share` of these pass, and say which. None if ties leave too few."""
        [distances] = self._distances(series, [self._summary])
        closer = distances[distances < distances.max() * (1 - 1e-6)]
        if len(closer) < max(len(distances) / 50, 3):
            return None
        self._limits.append((self._summary, float(min(np.quantile(distances, share), closer.max()))))
        return self.passes(series)

    def adjusted(self, positions: Floats, series: Floats) -> Floats:
        """Each position moved to where it would be had its run's summaries been those of the data."""
        if self._summary is None:
            return positions
        misses = self._summary.misses(self._described(series))
        whiten = whitener(misses)
        scores = whiten(misses)
        wanted = np.clip(whiten(0 * misses[:1]), scores.min(axis=0), scores.max(axis=0))
        normal = self._prior.to_normal(positions)
        shifts = (wanted - scores) @ clear_slopes(scores, normal)
        is_discrete = [bool(factor.integer or factor.choices) for factor in self._prior.factors]
        return np.where(is_discrete, positions, self._prior.from_normal(normal + shifts))

    def _is_far(self, series: Floats, acceptance: float) -> bool:
        """Whether the plain distance still has more to go on than chance."""
        distances = self._plain(series)
        typical = np.median(distances)
        some_are_nearer = typical > _FAR * distances.min()
        # As when most runs die out: they are all alike, and summaries learnt from them say nothing of the data.
        data_stand_apart = typical > _FAR * np.median(self._plain(series, np.roll(series, len(series) // 2, axis=0)))
        if data_stand_apart:
            return bool(some_are_nearer or acceptance > _HARD_ACCEPTANCE)
        return bool(some_are_nearer and acceptance > _EASY_ACCEPTANCE)

    def _at_floor(self, distances: Floats, parameters: int) -> bool:
        if distances.max() <= (_CLOSE_ENOUGH * self._limits[0][1] if self._limits else 0.0):
            return True
        # Least squares would give this spread. Going on would close in on one point and claim certainty.
        spare = sum(map(len, self._data)) - parameters
        return bool(spare > 0 and distances.max() ** 2 <= distances.min() ** 2 * (1 + (parameters + 2) / spare))

    def _distances(self, series: Floats, summaries: Sequence[_Summary | None]) -> list[Floats]:
        plain, described = self._plain(series), self._described(series) if any(summaries) else series
        return [plain if each is None else np.linalg.norm(each.misses(described), axis=1) for each in summaries]

    def _plain(self, series: Floats, others: Floats | None = None) -> Floats:
        """From the data, or else from the same row of `others`."""
        squares = np.zeros(len(series))
        for data, columns in zip(self._data, self._columns, strict=True):
            scale: Callable[[Floats], Floats] = signed_root if are_counts(data) else np.asarray
            differences = scale(series[:, columns]) - scale(data if others is None else others[:, columns])
            squares += (differences**2).sum(axis=1) / ((scale(data) ** 2).sum() or len(data))
        return np.sqrt(squares / len(self._data))

    def _described(self, series: Floats) -> Floats:
        return np.hstack([candidates(series[:, at], data) for data, at in zip(self._data, self._columns, strict=True)])
