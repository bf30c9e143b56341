"""The varied parameters as a unit cube, and the part of that cube over which an emulator is trusted."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitune.calibration.evaluation.axes import Axis, choice_position
from epitune.calibration.evaluation.estimates import Params
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor, accepted, may_refuse

Mask = NDArray[np.bool_]

# A region reaches this much further than the points that it is drawn around, so that a wrong cut can be undone.
_PADDING = 1.3
# A region that moves grows by this factor, so that a long way takes few moves.
_GROWTH = 1.5
# Rates and durations act through products, which logarithms straighten, so even a modest range gets them.
_LOG_FROM_RATIO = 4.0
# A share of a range below which differences are rounding error.
_NARROWEST = 1e-12


class Space:
    """A *position* is a row of the cube. A *number* is what `Factor.quantile` gives: a value, or a choice's place.

    Each whole number or choice has a cell of the cube, and is run and emulated at the cell's middle.
    """

    def __init__(self, model: Simulator, factors: Sequence[Factor]) -> None:
        self.model, self.factors, self.size = model, list(factors), len(factors)
        self._axes = [_axis(factor) for factor in factors]
        self.discrete = np.array([axis.integer for axis in self._axes])
        self.ranged = np.array([not factor.choices for factor in factors])
        self.unordered = np.array([bool(factor.choices) and not _ascending(factor.choices) for factor in factors])
        self._may_refuse = may_refuse(model, [factor.name for factor in factors])

    def positions(self, numbers: Floats) -> Floats:
        return np.column_stack([axis.position(column) for axis, column in zip(self._axes, numbers.T, strict=True)])

    def numbers(self, positions: Floats) -> Floats:
        return np.column_stack([_numbers(axis, column) for axis, column in zip(self._axes, positions.T, strict=True)])

    def snapped(self, positions: Floats) -> Floats:
        if not self.discrete.any():
            return positions
        return np.where(self.discrete, self.positions(self.numbers(positions)), positions)

    def params(self, positions: Floats) -> list[dict[str, Any]]:
        rows = self.numbers(positions).tolist()
        return [{f.name: f.value(number) for f, number in zip(self.factors, row, strict=True)} for row in rows]

    def locate(self, points: Sequence[Params]) -> Floats:
        rows = [[choice_position(f, at[f.name]) if f.choices else at[f.name] for f in self.factors] for at in points]
        return self.positions(np.array(rows, dtype=float))

    def intervals(self, low: Floats, high: Floats) -> dict[str, tuple[Any, Any]]:
        lows, highs = self.params(np.array([low, high]))
        return {name: (lows[name], highs[name]) for name in lows}

    def spread(self, unit: Floats) -> Floats:
        """Positions for even points of the unit cube. Those of a distribution lie where it does."""
        quantiles = self.positions(np.column_stack([f.quantile(u) for f, u in zip(self.factors, unit.T, strict=True)]))
        return np.where([factor.distribution is not None for factor in self.factors], quantiles, unit)

    def accepts(self, positions: Floats) -> Mask:
        """Which positions the model's validators accept."""
        return accepted(self.model, self.params(positions)) if self._may_refuse else np.ones(len(positions), bool)


@dataclass(frozen=True)
class Region:
    """Where two boxes overlap: one along the parameters, and one along a frame that follows their correlations.

    In the second, `(position - centre) @ frame` lies between -1 and 1. Either may reach beyond the cube.
    """

    space: Space
    low: Floats
    high: Floats
    centre: Floats
    frame: Floats

    @classmethod
    def whole(cls, space: Space) -> Region:
        middle, half = np.full(space.size, 0.5), _PADDING / 2
        return cls(space, middle - half, middle + half, middle, np.eye(space.size) / half)

    @classmethod
    def around(cls, space: Space, positions: Floats) -> Region:
        """The frame is the whitening nearest to the parameters' own axes, so one with no effect keeps its own."""
        positions = np.vstack([positions, space.snapped(positions)])
        mean, sds = positions.mean(axis=0), positions.std(axis=0) + _NARROWEST
        standard = (positions - mean) / sds * ~space.unordered
        variances, axes = np.linalg.eigh(standard.T @ standard / len(standard) + np.diag(space.unordered * 1.0))
        frame = (axes / np.sqrt(np.maximum(variances, _NARROWEST))) @ axes.T / sds[:, None]
        inner_middle, inner_half = _middle_and_half((positions - mean) @ frame)
        middle, half = _middle_and_half(positions)
        centre = mean + np.linalg.solve(frame.T, inner_middle)
        return cls(space, middle - half, middle + half, centre, frame / inner_half)

    def moved_to(self, position: Floats) -> Region:
        half = _GROWTH * (self.high - self.low) / 2
        return Region(self.space, position - half, position + half, position, self.frame / _GROWTH)

    def reach(self, positions: Floats) -> Floats:
        """How far out each position lies: 0 in the middle and 1 on the boundary."""
        along = np.abs(2 * positions - self.low - self.high) / (self.high - self.low)
        return np.maximum(along, np.abs((positions - self.centre) @ self.frame)).max(axis=1)

    def contains(self, positions: Floats) -> Mask:
        """The padding may reach the next whole number, but not the next choice, of which an emulator knows nothing."""
        middles = positions if self.space.ranged.all() else self.space.snapped(positions)
        known = self.space.ranged | ((self.low <= middles) & (middles <= self.high))
        return (self.reach(positions) <= 1) & (known & (positions >= 0) & (positions <= 1)).all(axis=1)

    def drawn_in(self, positions: Floats) -> Floats:
        """These positions, with any whole number that the region only touches moved to where it does."""
        space, nearest = self.space, np.clip(positions, self.low, self.high)
        return np.where(space.discrete & space.ranged & (space.snapped(nearest) == positions), nearest, positions)

    def features(self, positions: Floats) -> Floats:
        """An emulator's inputs: the frame's coordinates, with an indicator for each choice that has no order."""
        space = self.space
        columns = [((positions - self.centre) @ self.frame)[:, ~space.unordered]]
        for index in np.flatnonzero(space.unordered):
            count = len(space.factors[index].choices)
            columns.append(np.eye(count)[np.clip(positions[:, index] * count, 0, count - 1).astype(int)])
        return np.hstack(columns)


def _middle_and_half(points: Floats) -> tuple[Floats, Floats]:
    low, high = points.min(axis=0), points.max(axis=0)
    return (low + high) / 2, _PADDING * (high - low) / 2 + _NARROWEST


def _ascending(choices: Sequence[Any]) -> bool:
    return all(isinstance(choice, Real) for choice in choices) and list(choices) == sorted(choices)


def _axis(factor: Factor) -> Axis:
    axis = Axis(factor.name, 0, len(factor.choices) - 1, integer=True) if factor.choices else Axis.of(factor)
    axis = dataclasses.replace(axis, log=0 < _LOG_FROM_RATIO * axis.low <= axis.high)
    return dataclasses.replace(axis, low=axis.low - 0.5, high=axis.high + 0.5) if axis.integer else axis


def _numbers(axis: Axis, positions: Floats) -> Floats:
    inside = np.clip(positions, 0.0, 1.0)
    values = axis.low * (axis.high / axis.low) ** inside if axis.log else axis.low + inside * axis.span
    if axis.integer:
        return np.clip(np.round(values), axis.low + 0.5, axis.high - 0.5)
    return np.where(inside < 1, np.minimum(values, axis.high), axis.high)
