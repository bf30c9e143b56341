"""The prior as a space to move in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from epitune.platform.errors import EpituneError, show_params
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor, accepted, may_refuse, refusal

# Validators that refuse more than 99% of a box describe another space, such as shares that sum to one.
_MOST_CANDIDATES_A_DRAW = 100
# A density may be zero or infinite at the end of its range, where a search can go.
_LARGEST_LOG = 100.0


class Prior:
    """Positions are uniform on 0 to 1 for a range or choices, and standard normal for a distribution.

    Combinations that the validators of `model` refuse have no weight. Positions may have further columns, which
    `numbers`, `allows`, `params` and `columns` pass over.
    """

    def __init__(self, factors: Sequence[Factor], model: Simulator | None = None) -> None:
        self.factors = factors
        self._normal = np.array([factor.distribution is not None for factor in factors])
        self._model = model if model is not None and may_refuse(model, [factor.name for factor in factors]) else None

    @property
    def constrained(self) -> bool:
        return self._model is not None

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Latin hypercubes, without what is refused."""
        found = np.zeros((0, len(self.factors)))
        for _ in range(_MOST_CANDIDATES_A_DRAW):
            strata = np.column_stack([rng.permutation(count) for _ in self.factors])
            unit = (strata + rng.random(strata.shape)) / count
            positions = np.where(self._normal, ndtri(unit), unit)
            allowed = self.allows(positions)
            if len(found := np.vstack([found, positions[allowed]])) >= count:
                return found[:count]
        assert self._model is not None
        [example] = self.params(positions[~allowed][:1])
        raise EpituneError(
            f"{self._model.name} refuses over 99% of the combinations in vary=, so they cannot be a prior. Narrow "
            f"the ranges, or vary parameters that are free of each other. At {show_params(example)}: "
            f"{refusal(self._model, example)}"
        )

    def allows(self, positions: Floats) -> NDArray[np.bool_]:
        if self._model is None or not len(positions):
            return np.ones(len(positions), dtype=bool)
        return accepted(self._model, self.params(positions))

    def log_density(self, positions: Floats) -> Floats:
        """Up to a constant."""
        inside = (self._normal | ((positions >= 0) & (positions <= 1))).all(axis=1)
        inside[inside] = self.allows(positions[inside])
        return np.where(inside, -0.5 * (self._normal * positions**2).sum(axis=1), -np.inf)

    def numbers(self, positions: Floats) -> Floats:
        """Parameter values; for choices, their places in the list."""
        own = positions[:, : len(self.factors)]
        unit = np.where(self._normal, ndtr(own), own)
        return np.column_stack([factor.quantile(column) for factor, column in zip(self.factors, unit.T, strict=True)])

    def positions_of(self, numbers: Floats, rng: np.random.Generator) -> Floats:
        """The inverse of `numbers`. A whole number or a choice gets a random place in its cell."""
        columns = []
        for factor, column in zip(self.factors, numbers.T, strict=True):
            half = 0.5 if factor.integer or factor.choices else 0.0
            low, high = (
                (-half, len(factor.choices) - half) if factor.choices else (factor.low - half, factor.high + half)
            )
            ends = column + np.array([[-half], [half]])
            below, above = (ends - low) / (high - low) if factor.distribution is None else factor.distribution.cdf(ends)
            columns.append(below + (above - below) * rng.random(len(column)))
        unit = np.clip(np.column_stack(columns), 1e-12, 1 - 1e-12)
        return np.where(self._normal, ndtri(unit), unit)

    def log_density_of_numbers(self, numbers: Floats) -> Floats:
        """Up to a constant, for numbers within the ranges, and without regard to validators."""
        total = np.zeros(len(numbers))
        for factor, column in zip(self.factors, numbers.T, strict=True):
            if (given := factor.distribution) is not None:
                logs = given.logpmf(np.round(column)) if hasattr(given, "logpmf") else given.logpdf(column)
                total += np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)
        return total

    def to_normal(self, positions: Floats) -> Floats:
        """The scale on which every prior is standard normal, so that no shift can leave its range."""
        return np.where(self._normal, positions, ndtri(np.clip(positions, 1e-12, 1 - 1e-12)))

    def from_normal(self, scores: Floats) -> Floats:
        return np.where(self._normal, scores, ndtr(scores))

    def features(self, positions: Floats) -> Floats:
        """Coordinates of about unit range in which a response is smooth: equal where the model gets equal values."""
        columns = []
        for factor, position in zip(self.factors, positions.T, strict=True):
            if not (factor.choices or factor.integer):
                columns.append(position if factor.distribution is None else position / 4)
                continue
            number = factor.quantile(position if factor.distribution is None else ndtr(position))
            if factor.choices:
                columns += list(np.eye(len(factor.choices))[number.astype(int)].T)
            else:
                columns.append(number / max(np.ptp(factor.quantile([0.01, 0.99])), 1.0))
        return np.column_stack(columns)

    def params(self, positions: Floats) -> list[dict[str, Any]]:
        return [
            {factor.name: factor.value(number) for factor, number in zip(self.factors, row, strict=True)}
            for row in self.numbers(positions).tolist()
        ]

    def columns(self, positions: Floats) -> dict[str, Any]:
        """The values that the model gets, as a `Design` takes them."""
        return {
            f.name: [f.value(n) for n in column] if f.choices else column.astype(np.int64) if f.integer else column
            for f, column in zip(self.factors, self.numbers(positions).T, strict=True)
        }
