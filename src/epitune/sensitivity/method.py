"""What a sensitivity method is: a design, and an analysis of the outputs at its points."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    """What is varied. `group_of` gives each factor's group, which is its own name if it stands alone."""

    factors: Sequence[Factor]
    group_of: Sequence[str]
    second_order: bool
    study_seed: int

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


@dataclass(frozen=True)
class Design:
    """The points to run, in the order that the analysis reads them.

    `unit` has a row for each point and a column for each factor: a quantile of the factor, or NaN for the model's
    own value. `sample` numbers each point's base sample. Points with the same `stream` share their random numbers.
    """

    unit: Floats
    sample: NDArray[np.int64]
    streams: Sequence[str]
    replicates: int
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Response:
    """One output, with a column for each of its values (each day, say) that is not constant.

    `values` is over point, replicate and column; `means` is its mean over replicates; `noise` is the variance of one
    run about its point's mean, for each column.
    """

    values: Floats
    means: Floats
    noise: Floats
    is_scalar: bool

    @property
    def noise_of_means(self) -> Floats:
        return self.noise / self.values.shape[1]


@dataclass(frozen=True)
class Estimate:
    """A method's result for one response. Each mapping is by measure, and its arrays end in the response's columns.

    `indices` is over label; `second_order` over label and label; `floor` is the level that an input with no effect
    reaches; `baseline` is the output at the model's own values. `summary` is over label alone, and is by default the
    variance-weighted mean of the columns.
    """

    indices: Mapping[str, Floats]
    floor: Mapping[str, Floats] = field(default_factory=dict)
    second_order: Mapping[str, Floats] = field(default_factory=dict)
    baseline: Floats | None = None
    summary: Mapping[str, Floats] | None = None


@dataclass(frozen=True, kw_only=True)
class Method:
    """One method. To add one, write a module that makes a `Method` and list it in `methods/__init__.py`.

    `design(problem, samples, replicates)` is called before any run and refuses sizes that it cannot use. If the
    method `grows`, the design for twice the samples starts with the same points and streams. `analyse` is called
    once for each output. `shown` are the measures that a table shows and `precision=` watches; the first ranks the
    inputs, and each has its interval's half-width under its name plus `_conf`.
    """

    name: str
    title: str
    design: Callable[[Problem, int, int], Design]
    analyse: Callable[[Problem, Design, Response], Estimate]
    measures: tuple[str, ...]
    shown: tuple[str, ...]
    samples: int
    replicates: int = 4
    aliases: tuple[str, ...] = ()
    grows: bool = True
    takes_groups: bool = False
    takes_second_order: bool = False
    in_output_units: bool = False
    samples_are_replicates: bool = False
    with_one_replicate: str = "The indices describe single runs, chance included, and the noise floor is rough."


def with_conf(*measures: str) -> tuple[str, ...]:
    return tuple(name for measure in measures for name in (measure, f"{measure}_conf"))


def critical_value(degrees_of_freedom: float) -> float:
    """How many standard errors make half an interval."""
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, 0.5 + CONFIDENCE / 2))


def divide(numerator: Any, denominator: Any) -> Floats:
    """The ratio, or NaN where the denominator is not positive."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.nan))


def replicate_variance(values: Floats) -> Floats:
    """The variance along the last axis but one. It is exactly zero if the replicates agree, or there is only one."""
    replicates = values.shape[-2]
    changes = values[..., 1:, :] - values[..., :1, :]
    squares = np.einsum("...rc,...rc->...c", changes, changes)
    return np.asarray((squares - changes.sum(axis=-2) ** 2 / replicates) / max(replicates - 1, 1))


def has_tails(factor: Factor) -> bool:
    """Whether the factor's extremes are too unlikely to stand for its low and high values."""
    return factor.distribution is not None and factor.distribution.dist.name not in _FLAT_DISTRIBUTIONS
