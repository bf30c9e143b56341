"""What a calibration aims at."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

from epitune.platform.errors import EpituneError

_DEFAULT_RELATIVE_TOLERANCE = 0.01


@dataclass(frozen=True)
class R0:
    """A basic reproduction number, by the named definition: by default the model's first, else the mean of `r0`.

    The true R0 at the fitted parameters is within `tolerance` of `value`, at 95%. The default is 1% of `value`.
    """

    value: float
    tolerance: float | None = None
    definition: str | None = None

    def __post_init__(self) -> None:
        if _number("R0", self.value) <= 0:
            raise EpituneError(f"R0 must be above 0, but it is {self.value!r}.")
        if not isinstance(self.definition, str | None):
            raise EpituneError(f"definition= must be the name of an R0 definition, but it is {self.definition!r:.80}.")
        _settle(self, "R0")


@dataclass(frozen=True)
class Target:
    """A value for the mean of a scalar output.

    The true mean at the fitted parameters is within `tolerance` of `value`, at 95%. The default is 1% of `value`.
    """

    output: str
    value: float
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.output, str):
            raise EpituneError(
                f"Target takes an output's name first, as in Target('attack_rate', 0.6), but got {self.output!r:.80}."
            )
        _settle(self, f"The target for {self.output}")


def _settle(target: R0 | Target, subject: str) -> None:
    value = _number(subject, target.value)
    if target.tolerance is None and value == 0:
        raise EpituneError(f"{subject} is 0, so the default tolerance of 1% would be 0 too. Give it a tolerance=.")
    given = _DEFAULT_RELATIVE_TOLERANCE * abs(value) if target.tolerance is None else target.tolerance
    tolerance = _number("tolerance", given)
    if tolerance <= 0:
        raise EpituneError(f"tolerance must be above 0, but it is {target.tolerance!r}.")
    object.__setattr__(target, "value", value)
    object.__setattr__(target, "tolerance", tolerance)


def _number(subject: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise EpituneError(f"{subject} must be a finite number, but it is {value!r:.80}.")
    return float(value)
