"""What a sensitivity method is: a design, and an analysis of the outputs at its points."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from epitune.platform.design import Integers
from epitune.platform.failures import Mask
from epitune.platform.model.draws import Draws
from epitune.platform.model.outputs import Floats
from epitune.platform.model.seeds import stream_key
from epitune.platform.model.space import Factor

CONFIDENCE = 0.95
# An input with no effect beats the best of 19 dummies one time in 20.
DUMMIES = 19
VALUES_AT_ONCE = 1 << 19
_FLAT_DISTRIBUTIONS = ("uniform", "loguniform", "reciprocal", "randint")


@dataclass(frozen=True)
class Problem:
    """What is varied. `group_of` gives each factor's group, which is its own name if it stands alone.

    The inputs depend on each other if they are joint `draws`, or if the model `accepts` only some points of the cube.
    """

    factors: Sequence[Factor]
    group_of: Sequence[str]
    second_order: bool
    study_seed: int
    deterministic: bool = False
    draws: Draws | None = None
    accepts: Callable[[Floats], Mask] | None = None

    @property
    def labels(self) -> list[str]:
        """What gets an index, in order."""
        return list(dict.fromkeys(self.group_of))

    def seed(self, purpose: str) -> int:
        """A seed for a method's own draws. It is never 0, which SALib reads as no seed."""
        return stream_key(self.study_seed, f"sensitivity/{purpose}") % (2**31 - 1) + 1

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(self.seed(purpose))

    def for_salib(self) -> dict[str, Any]:
        """The problem on the unit cube, under plain names, since SALib refuses some."""
        count, labels = len(self.factors), self.labels
        problem = {"num_vars": count, "names": [f"x{i}" for i in range(count)], "bounds": [[0.0, 1.0]] * count}
        if len(labels) < count:
            problem["groups"] = [f"g{labels.index(group)}" for group in self.group_of]
        return problem


class Streams(Sequence[str]):
    """The labels `prefix/0`, `prefix/1`, ..., each once for every ending, with no string kept for each."""

    def __init__(self, prefix: str, count: int, endings: Sequence[str] = ("",)) -> None:
        self._prefix, self._count, self._endings = prefix, count, endings

    def __len__(self) -> int:
        return self._count * len(self._endings)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        number, ending = divmod(range(len(self))[index], len(self._endings))
        return f"{self._prefix}/{number}{self._endings[ending]}"


class HeldTarget(NamedTuple):
    """A simulated target at each point. `error_root` times standard normal draws gives errors of `achieved`."""

    wanted: Floats
    achieved: Floats
    error_root: Floats


@dataclass(frozen=True)
class Design:
    """The points to run, in the order that the analysis reads them.

    `unit` has a row for each point and a column for each factor: a quantile of the factor, or NaN for the model's
    own value. `sample` numbers each point's base sample. Points with the same `stream_of`, a position in `streams`,
    share their random numbers. `independent` marks those that are a plain sample of the inputs; by default all.
    `held` is for a method that corrects for the misses of `hold=`.
    """

    unit: Floats
    sample: Integers
    streams: Sequence[str]
    stream_of: Integers
    replicates: int
    notes: Sequence[str] = ()
    independent: Mask | None = None
    warnings: Sequence[str] = ()
    is_constrained: bool = False
    held: Mapping[str, HeldTarget] = field(default_factory=dict)

    def take(self, points: Any) -> Design:
        arrays = {name: getattr(self, name) for name in ("unit", "sample", "stream_of", "independent")}
        return dataclasses.replace(self, **{name: each[points] for name, each in arrays.items() if each is not None})


@dataclass(frozen=True)
class Response:
    """One output, or a block of a series, with a column for each of its values (each day, say) that is not constant.

    `values` is over point, replicate and column, and is NaN where a run failed; `means` is its mean over the replicates
    that finished. For each column, `noise` is the variance of one run about its point's mean, and `noise_of_means` is
    that of a point's mean.
    """

    values: Floats
    means: Floats
    noise: Floats
    noise_of_means: Floats
    is_scalar: bool


@dataclass(frozen=True)
class Estimate:
    """A method's result for one response. Each mapping is by measure, and its arrays end in the response's columns.

    `indices` is over label; `second_order` over label and label; `floor` is the level that an input with no effect
    reaches. `pooled` is added up over the blocks of a series, for the method's `summarise`. An emulator's `noise`,
    `signal` (the variance of the mean) and `main_effect` take the place of those found from the runs alone. `missed` is
    the share of the signal that it missed, with its half-width, and `misfit` is that share over the most allowed.
    `holding_error` is the largest half-width that the error of `hold=` alone gives an index.
    """

    indices: Mapping[str, Floats]
    floor: Mapping[str, Floats] = field(default_factory=dict)
    second_order: Mapping[str, Floats] = field(default_factory=dict)
    pooled: Mapping[str, Floats] = field(default_factory=dict)
    noise: Floats | None = None
    signal: Floats | None = None
    main_effect: Floats | None = None
    missed: Floats | None = None
    misfit: Floats | None = None
    holding_error: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class Method:
    """One method. To add one, write a module that makes a `Method` and list it in `methods/__init__.py`.

    `points(problem, samples)` counts a design's points without building it. `design(problem, samples, replicates)` is
    called before any run and refuses sizes that it cannot use. If the method `grows`, the design for twice the samples
    starts with the same points and streams. `analyse` is called for each output, and for each block of a long series
    unless it takes the `whole_series`. `summarise` gives a series' indices from what was pooled; without it they are
    the variance-weighted mean of the columns'.

    A base sample is left out if no run of one of its points finished, unless `with_gaps` says what the method does
    instead. A method that `takes_given_data` reads any sample, so its inputs may depend on each other. One that
    `spends_budget` sizes its design by the budget, and repeats points by itself. `shown` are the measures that a table
    shows and `precision=` watches; the first ranks the inputs, and each has its interval's half-width under its name
    plus `_conf`.
    """

    name: str
    title: str
    points: Callable[[Problem, int], int] = lambda problem, samples: samples
    design: Callable[[Problem, int, int], Design]
    analyse: Callable[[Problem, Design, Response], Estimate]
    summarise: Callable[[Design, Mapping[str, Floats]], Mapping[str, Floats]] | None = None
    measures: tuple[str, ...]
    shown: tuple[str, ...]
    samples: int
    replicates: int = 4
    aliases: tuple[str, ...] = ()
    grows: bool = True
    takes_groups: bool = False
    takes_second_order: bool = False
    takes_given_data: bool = False
    with_gaps: str = ""
    whole_series: bool = False
    spends_budget: bool = False
    corrects_holding: bool = False
    in_output_units: bool = False
    starts_at_baseline: bool = False
    samples_are_replicates: bool = False
    with_one_replicate: str = "The indices describe single runs, noise included, and the noise floor is rough."


def with_conf(*measures: str) -> tuple[str, ...]:
    return tuple(name for measure in measures for name in (measure, f"{measure}_conf"))


def critical_value(degrees_of_freedom: Any) -> Any:
    """How many standard errors make half an interval."""
    from scipy.special import stdtrit

    return stdtrit(degrees_of_freedom, 0.5 + CONFIDENCE / 2)


def divide(numerator: Any, denominator: Any) -> Floats:
    """The ratio, or NaN where the denominator is not positive."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.nan))


def finished_mean(values: Floats, axis: Any = -2) -> Floats:
    """The mean of what is not NaN, by default along the replicates."""
    mean = np.asarray(values.mean(axis=axis))
    if not np.isnan(mean).any():
        return mean
    return divide(np.nansum(values, axis=axis), np.sum(~np.isnan(values), axis=axis))


def replicate_variance(values: Floats) -> Floats:
    """The variance along the last axis but one. It is exactly zero if the replicates agree, or there is only one.

    Failed replicates are left out, and it is NaN if that leaves fewer than two.
    """
    replicates = values.shape[-2]
    changes = values[..., 1:, :] - values[..., :1, :]
    squares = np.einsum("...rc,...rc->...c", changes, changes)
    if not np.isnan(squares).any():
        return np.asarray((squares - changes.sum(axis=-2) ** 2 / replicates) / max(replicates - 1, 1))
    changes, finished = values - np.fmax.reduce(values, axis=-2, keepdims=True), np.sum(~np.isnan(values), axis=-2)
    return divide(np.nansum(changes**2, axis=-2) - divide(np.nansum(changes, axis=-2) ** 2, finished), finished - 1)


def ordered_values(factor: Factor, unit: Floats) -> Floats:
    """The factor's values at these quantiles. Choices that are not all numbers are given by their positions."""
    values = factor.quantile(unit)
    if factor.choices and has_numbers(factor):
        return np.array(factor.choices, dtype=float)[values.astype(int)]
    return values


def has_numbers(factor: Factor) -> bool:
    return all(isinstance(choice, numbers.Real) for choice in factor.choices)


def has_tails(factor: Factor) -> bool:
    """Whether the factor's extremes are too unlikely to stand for its low and high values."""
    return factor.distribution is not None and factor.distribution.dist.name not in _FLAT_DISTRIBUTIONS
