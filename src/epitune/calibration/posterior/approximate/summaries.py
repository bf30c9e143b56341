"""The statistics by which simulated data are compared with the observed: many candidates, or the user's own."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epitune.calibration.data.summaries import signed_root
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats

Ints = NDArray[np.int64]
Summary = Callable[[Mapping[str, Any]], Any]
Summaries = Summary | Sequence[Summary] | Mapping[str, Summary]

# A series is cut into 1, 2, 4, ... pieces, until all the series together have this many at the finest level.
_FINEST_PIECES = 32
_PIECES_FOR_SCATTER = (1, 2, 4)
_LEAST_VALUES_FOR_SCATTER = 3
# The state at the end of the data decides a forecast, so the last values get totals of their own.
_LAST_VALUES = (1, 2, 3, 5)
_LAGS = (1, 2, 3, 7)
_QUANTILES = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)
# With more series, each is paired only with the next.
_MOST_FOR_ALL_PAIRS = 5
# Keeps the transform of a perfect correlation finite.
_NEARLY_ONE = 0.999
# On the square-root scale, five single cases: a difference that no series of counts is judged by.
_STRAY_CASES = 2.8
_A_GOOD_PART = 0.75


class Strand(NamedTuple):
    """One time course: its `columns` in a row of data, their `days`, and the name of the series that it is part of."""

    series: str
    columns: Ints
    days: Floats
    counted: bool


class Comparison:
    """Describes rows of simulated data. Columns of `observed` that are in no strand stand for scalar targets.

    `own` summaries take the place of the candidates, unless `with_candidates`.
    """

    def __init__(
        self, observed: Floats, strands: Sequence[Strand], own: Summaries | None = None, with_candidates: bool = False
    ) -> None:
        self.observed, self._strands, self._own = observed, strands, own
        self._with_candidates = with_candidates or own is None
        self._targets = np.setdiff1d(np.arange(len(observed)), np.concatenate([s.columns for s in strands]))
        self._counted, self._units = np.zeros(len(observed), dtype=bool), np.ones(len(observed))
        for _, at, _, counted in strands:
            self._counted[at] = counted
            # Roots and logarithms bend near 1, so other values are given the size of counts of about 100.
            self._units[at] = 1.0 if counted else (np.abs(observed[at]).mean() or 1.0) / 100
        groups = [strand.columns for strand in strands] if self._with_candidates else []
        groups += list(self._targets[:, None])
        if own is not None:
            groups += list(len(observed) + np.arange(len(self._own_values(observed, "the data")))[:, None])
        #: The columns of `compared` rows that share a scale.
        self.groups: list[Ints] = groups

    def compared(self, rows: Floats) -> Floats:
        """The rows with counts on a square-root scale, followed by the user's summaries."""
        even = np.where(self._counted, signed_root(rows), rows)
        if self._own is None:
            return even
        own = [self._own_values(row, "a simulated run", allow_nan=True) for row in rows]
        if lengths := {len(each) for each in own} - {len(self._own_values(self.observed, "the data"))}:
            raise EpituneError(f"summaries= gave {lengths.pop()} numbers for a run, but another count for the data.")
        return np.hstack([even, np.array(own)])

    def candidates(self, rows: Floats, compared: Floats) -> Floats:
        """Statistics of each row for a regression to choose among. `compared` is what that method gave for them."""
        own = compared[:, len(self.observed) :]
        columns = [rows[:, self._targets], own, signed_root(own), np.arcsinh(own)]
        if self._with_candidates:
            finest = max(_FINEST_PIECES // len(self._strands), 2)
            series, even = rows / self._units, compared[:, : len(self.observed)] / self._units
            for _, at, _, _ in self._strands:
                columns += [*_levels(series[:, at], finest), *_shapes(series[:, at], even[:, at])]
            many = len(self._strands) > _MOST_FOR_ALL_PAIRS
            for one, other in itertools.pairwise(self._strands) if many else itertools.combinations(self._strands, 2):
                _, here, there = np.intersect1d(one.days, other.days, return_indices=True)
                if len(here) > _LEAST_VALUES_FOR_SCATTER:
                    columns += _links(even[:, one.columns[here]], even[:, other.columns[there]])
        return np.column_stack(columns)

    def beside_the_data(self, rows: Floats) -> tuple[Floats, Floats]:
        """The candidates of these rows, and those of the data within the rows' range."""
        both = np.vstack([rows, self.observed])
        found = self.candidates(both, self.compared(both))
        return found[:-1], np.clip(found[-1], found[:-1].min(axis=0), found[:-1].max(axis=0))

    def remoteness(self, compared: Floats, rng: np.random.Generator) -> float:
        """How many times farther a good part of these runs are from the data than from each other, in the worst series.

        Runs that die out are all alike, so no test of how they differ can show that they are unlike the data.
        """
        to_data = np.abs(compared - self.compared(self.observed[None]))
        to_others, ratios = np.abs(compared - rng.permutation(compared)), []
        for at in self.groups:
            least = _STRAY_CASES if at[0] < len(self._counted) and self._counted[at[0]] else 0.0
            apart, together = to_data[:, at].sum(axis=1), to_others[:, at].sum(axis=1)
            ratios.append(np.quantile(apart, _A_GOOD_PART) / (np.median(together) + least or together.mean() or 1.0))
        return float(max(ratios))

    def _own_values(self, row: Floats, subject: str, allow_nan: bool = False) -> Floats:
        run: dict[str, Any] = {}
        for name, group in itertools.groupby(self._strands, lambda strand: strand.series):
            parts = [row[strand.columns] for strand in group]
            is_table = len(parts) > 1 and len({len(part) for part in parts}) == 1
            values = np.column_stack(parts) if is_table else np.concatenate(parts)
            run[name] = values[0] if values.size == 1 else values
        assert self._own is not None
        try:
            with np.errstate(all="ignore"):
                values = _flattened([function(run) for function in summary_functions(self._own)])
        except Exception as error:
            raise EpituneError(
                f"summaries= raised {type(error).__name__}: {error}\nIt is called on {subject} as f(run), where run "
                f"maps {', '.join(map(repr, run))} to the values that were observed, and must return numbers."
            ) from error
        if not values.size or not (allow_nan or np.isfinite(values).all()):
            raise EpituneError(f"summaries= must give finite numbers for {subject}, but it gave {values.tolist()}.")
        return values


def summary_functions(summaries: Any) -> list[Summary]:
    given = list(summaries.values()) if isinstance(summaries, Mapping) else summaries
    functions = list(given) if isinstance(given, list | tuple) else [given]
    if not functions or not all(map(callable, functions)):
        raise EpituneError(
            "summaries= must be a function of one run, or a list or dict of them, such as "
            f"lambda run: [run['cases'].sum(), run['cases'].argmax()], but it is {summaries!r:.80}."
        )
    return functions


def _flattened(value: Any) -> Floats:
    items = list(value.values()) if isinstance(value, Mapping) else value
    if isinstance(items, list | tuple):
        return np.concatenate([np.zeros(0), *map(_flattened, items)])
    return np.asarray(items, dtype=float).ravel()


def _levels(series: Floats, finest: int) -> list[Floats]:
    """Totals over stretches of every length, on three scales."""
    length = series.shape[1]
    pieces = {piece for level in range(finest.bit_length()) for piece in _pieces(length, 2**level)}
    firsts, ends = np.array(sorted(pieces | {(max(length - count, 0), length) for count in _LAST_VALUES})).T
    running = np.pad(series.cumsum(axis=1), ((0, 0), (1, 0)))
    totals = running[:, ends] - running[:, firsts]
    return [totals, signed_root(totals), np.arcsinh(totals)]


def _shapes(series: Floats, even: Floats) -> Iterator[Floats]:
    """Scatter, quantiles, timing and autocorrelation. `even` is the series on the scale where its noise is even."""
    length = series.shape[1]
    if length < _LEAST_VALUES_FOR_SCATTER:
        return
    logs, bends = np.arcsinh(series), np.diff(even, n=2) ** 2
    for count in _PIECES_FOR_SCATTER:
        for first, end in _pieces(length, count) if length >= count * _LEAST_VALUES_FOR_SCATTER else ():
            scatter = np.column_stack([even[:, first:end].std(axis=1), np.sqrt(bends[:, first : end - 2].mean(axis=1))])
            yield from (scatter, np.arcsinh(10 * scatter), logs[:, first:end].mean(axis=1))
    yield np.sort(even, axis=1)[:, np.unique(np.round(np.multiply(_QUANTILES, length - 1)).astype(int))]
    mass, times = np.abs(series) + 1e-9, np.arange(length)
    centre = mass @ times / mass.sum(axis=1)
    yield from (centre, np.sqrt(np.abs(mass @ times**2 / mass.sum(axis=1) - centre**2)), (series == 0).mean(axis=1))
    for values in (even, np.diff(even)):
        standard = _standardised(values)
        yield from ((standard[:, lag:] * standard[:, :-lag]).mean(axis=1) for lag in _LAGS if 2 * lag < length)
    # Each value regressed on the one before: the rate of growth, and the scatter about it.
    before, after = even[:, :-1], even[:, 1:]
    slope = (before * after).sum(axis=1) / np.maximum((before**2).sum(axis=1), 1e-300)
    innovations = (after - slope[:, None] * before).std(axis=1)
    yield from (slope, innovations, np.arcsinh(10 * innovations))
    # How each step depends on the level that it starts from, as in growth that is checked by its own size.
    level, step = _standardised(logs[:, :-1]), np.diff(logs)
    yield from ((step * level).mean(axis=1), (step * level**2).mean(axis=1), (_standardised(step) ** 3).mean(axis=1))


def _links(one: Floats, other: Floats) -> Iterator[Floats]:
    """How two series move together: in level, and in steps on the same day and a day apart."""
    yield np.arcsinh(10 * np.column_stack([(one - other).std(axis=1), (one + other).std(axis=1)]))
    steps, other_steps = np.diff(one), np.diff(other)
    pairs = (one, other), (steps, other_steps), (steps[:, 1:], other_steps[:, :-1]), (steps[:, :-1], other_steps[:, 1:])
    for a, b in pairs:
        correlation = (_standardised(a) * _standardised(b)).mean(axis=1)
        yield from (correlation, np.arctanh(_NEARLY_ONE * correlation))


def _standardised(series: Floats) -> Floats:
    centred = series - series.mean(axis=1, keepdims=True)
    spread = np.sqrt((centred**2).mean(axis=1, keepdims=True))
    return centred / np.where(spread > 1e-12 * np.abs(series).max(axis=1, keepdims=True), spread, np.inf)


def _pieces(length: int, count: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise(sorted({at * length // count for at in range(count + 1)})))
