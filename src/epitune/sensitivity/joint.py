"""Joint draws as the inputs of an analysis: a row is a point, and its first run is the one that `simulate` makes."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epitune.platform.errors import EpituneError, show_value
from epitune.platform.model.draws import Draws
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor
from epitune.sensitivity.method import Design, Problem

# Repeated rows make intervals too narrow by the root of the share that is distinct: 5% at this share.
_FEWEST_DISTINCT = 0.9
# An input with this many values is continuous, so rows that repeat are copies and no coincidence.
_CONTINUOUS = 30
# Inputs whose ranks or values the others explain to this share have nothing of their own to correlate.
_DETERMINED = 0.95


@dataclass(frozen=True, eq=False)
class DrawnFactor(Factor):
    """An input whose distribution is that of its draws. `drawn` has each row's value, or position among the choices."""

    drawn: Floats = field(default_factory=lambda: np.zeros(0))

    def quantile(self, unit: ArrayLike) -> Floats:
        return np.sort(self.drawn)[np.minimum(np.asarray(unit) * len(self.drawn), len(self.drawn) - 1).astype(int)]

    def __str__(self) -> str:
        return f"joint draws, {super().__str__()}"


def drawn_factors(model: Simulator, draws: Draws) -> list[Factor]:
    """A factor for each number or choice that differs between the draws. A vector has one for each element."""
    factors: list[Factor] = []
    for column in draws.names:
        units = model.parameters[column].units if column in model.parameters else ""
        for name, values in elements(column, draws.column(column)):
            if all(isinstance(value, numbers.Real) for value in values):
                drawn = np.array(values, dtype=float)
                factor = DrawnFactor(name, drawn.min(), drawn.max(), units=units, drawn=drawn)
            else:
                choices, drawn = np.unique([as_text(value) for value in values], return_inverse=True)
                factor = DrawnFactor(name, choices=tuple(choices.tolist()), units=units, drawn=drawn.astype(float))
            if np.ptp(drawn):
                factors.append(factor)
    if not factors:
        raise EpituneError("Every one of the draws in vary= is the same, so there is nothing to rank.")
    return factors


def elements(name: str, values: Sequence[Any]) -> Iterator[tuple[str, Sequence[Any]]]:
    if all(isinstance(value, list | tuple | np.ndarray) for value in values) and len(set(map(len, values))) == 1:
        for index, inner in enumerate(zip(*values, strict=True)):
            yield from elements(f"{name}[{index}]", inner)
    else:
        yield name, values


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else show_value(value)


def drawn_design(problem: Problem, samples: int, replicates: int, method: str) -> Design:
    """The first rows, as their ranks. Ties are broken at random, so that slices of an input are equally full."""
    assert problem.draws is not None
    if samples > (rows := len(problem.draws)):
        raise EpituneError(
            f"samples is {samples:,}, but vary= has only {rows:,} draws. Give more draws, or leave out samples=."
        )
    problem.draws.first(samples)  # warns if they are sorted
    drawn = np.column_stack([factor.drawn for factor in problem.factors if isinstance(factor, DrawnFactor)])
    order = np.lexsort((problem.rng("ties").random(drawn.shape), drawn), axis=0)
    unit, drawn = (order.argsort(axis=0)[:samples] + 0.5) / rows, drawn[:samples]
    notes = [f"The inputs are joint draws, and may depend on each other. {dependent_meaning(method)}"]
    ranked = {factor.name for factor in problem.factors}
    names = (name for column in problem.draws.names for name, _ in elements(column, problem.draws.column(column)))
    if constant := [name for name in names if name not in ranked]:
        notes.append(f"These are the same in every draw, and have no index: {', '.join(constant)}.")
    distinct, warnings = len(np.unique(drawn, axis=0)), []
    if distinct < _FEWEST_DISTINCT * samples and max(len(np.unique(each)) for each in drawn.T) >= _CONTINUOUS:
        notes.append(
            f"Only {distinct:,} of the {samples:,} draws are distinct, so the intervals and the noise floor may be too "
            f"small by a factor of up to {math.sqrt(samples / distinct):.1f}."
        )
    if method == "PRCC" and (determined := _determined(problem, unit, drawn)):
        warnings.append(
            f"The other inputs all but determine {', '.join(determined)}, as when shares sum to one. Little is left of "
            "such an input once they are allowed for, so its PRCC says little. Use PAWN or delta."
        )
    points = np.arange(samples)
    return Design(unit, points, [""], np.zeros_like(points), replicates, notes, warnings=warnings)


def _determined(problem: Problem, unit: Floats, drawn: Floats) -> list[str]:
    varies = np.ptp(drawn, axis=0) > 0
    if varies.sum() < 2:
        return []
    ridge, explained = 1e-9 * np.eye(varies.sum()), np.zeros(len(varies))
    inflations = [np.linalg.inv(np.corrcoef(each[:, varies].T) + ridge).diagonal() for each in (unit, drawn)]
    explained[varies] = 1 - 1 / np.max(inflations, axis=0)
    return [factor.name for factor, share in zip(problem.factors, explained, strict=True) if share > _DETERMINED]


def dependent_meaning(method: str) -> str:
    if method == "PRCC":
        return "A PRCC is then an input's own association with the output, once the others are allowed for."
    return (
        "An index then says how much knowing an input tells of the output, also through the inputs that go with it. "
        "One that the model ignores can have a large index."
    )
