"""The scale on which a numeric parameter is searched: its range mapped to [0, 1], by logarithms if it is wide."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epitune.platform.model.outputs import Floats
from epitune.platform.model.space import Factor

_LOG_FROM_RATIO = 50.0
_BISECTIONS = 30


@dataclass(frozen=True)
class Axis:
    name: str
    low: float
    high: float
    integer: bool = False
    log: bool = False
    shift: float = 0.0  # added before logarithms are taken, for a range that starts at 0

    @classmethod
    def of(cls, factor: Factor) -> Axis:
        """A distribution stands for the range that it covers."""
        low, high = (factor.low, factor.high) if factor.distribution is None else factor.quantile([0.0, 1.0])
        return cls(factor.name, float(low), float(high), factor.integer, bool(0 < low * _LOG_FROM_RATIO <= high))

    def position(self, value: ArrayLike) -> Floats:
        value = np.asarray(value, dtype=float)
        if self.log:
            return np.log((value + self.shift) / (self.low + self.shift)) / math.log(self._ratio)
        return (value - self.low) / (self.high - self.low)

    def unrounded(self, position: float) -> float:
        if not 0 < position < 1:
            return self.low if position <= 0 else self.high
        if self.log:
            value = (self.low + self.shift) * self._ratio**position - self.shift
        else:
            value = self.low + position * self.span
        return float(min(max(value, self.low), self.high))

    def value(self, position: float) -> float:
        """What the model receives; an int for an integer parameter."""
        return round(self.unrounded(position)) if self.integer else self.unrounded(position)

    def snapped(self, position: float) -> float:
        """The nearest position that the parameter can take."""
        return float(self.position(self.value(position)))

    def interval(self, low: float, high: float) -> tuple[float, float]:
        """The values between two positions, rounded outwards for an integer."""
        ends = self.unrounded(low), self.unrounded(high)
        return (math.floor(ends[0] + 1e-9), math.ceil(ends[1] - 1e-9)) if self.integer else ends

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def _ratio(self) -> float:
        return (self.high + self.shift) / (self.low + self.shift)

    def __str__(self) -> str:
        return f"{self.name} from {self.low:g} to {self.high:g}"


def choice_position(factor: Factor, value: Any) -> int:
    """Where `value` stands among the factor's choices, which may be arrays."""
    same = (index for index, choice in enumerate(factor.choices) if choice is value or np.array_equal(choice, value))
    return next(same)


def last_accepted(accepts: Callable[[float], bool], inside: float, outside: float) -> float:
    """The edge of what `accepts` allows, between a number that it does and one that it does not."""
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
    return inside
