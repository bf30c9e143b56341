"""What a calibration aims at."""

from __future__ import annotations

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

from epitune.platform.errors import EpituneError

_DEFAULT_RELATIVE_TOLERANCE = 0.01


@dataclass(frozen=True)
class R0:
    """A basic reproduction number, by the named definition: by default the model's first, else the mean of `r0`.

    The true R0 at the fitted parameters is within `tolerance` of `value`, at 95%. The default is 1% of `value`.

    Example:
        >>> fit = study.calibrate(model, vary={"beta": (0.01, 2.0)}, target=et.R0(2.5, tolerance=0.05))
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
    """A value for the mean of a scalar output, for one of its quantiles, or for its pooled ratio to another.

    The true value at the fitted parameters is within `tolerance` of `value`, at 95%. The default is 1% of `value`.
    `quantile` is a share, such as 0.5 for the median. With `per`, the target is the output's sum over all replicates,
    divided by that of the output named.

    Example:
        >>> et.Target("attack_rate", 0.6, tolerance=0.01)
        >>> et.Target("peak_beds", 120, tolerance=5, quantile=0.9)
        >>> et.Target("deaths", 0.02, tolerance=0.001, per="cases")
    """

    output: str
    value: float
    tolerance: float | None = None
    _: KW_ONLY
    quantile: float | None = None
    per: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.output, str):
            raise EpituneError(
                f"Target takes an output's name first, as in Target('attack_rate', 0.6), but got {self.output!r:.80}."
            )
        _settle(self, f"The target for {self.output}")
        if self.per is not None and (not isinstance(self.per, str) or self.per == self.output):
            raise EpituneError(f"per= must name another output to divide by, but it is {self.per!r:.80}.")
        if self.quantile is None:
            return
        if not 0 < _number("quantile", self.quantile) < 1:
            raise EpituneError(f"quantile must be above 0 and below 1, as 0.9 is for 90%, but it is {self.quantile!r}.")
        if self.per is not None:
            raise EpituneError(
                "A pooled ratio is one number, so it has no quantile. Give quantile= or per=. For a quantile of each "
                "run's own ratio, add that as an output with model.derive."
            )
        object.__setattr__(self, "quantile", float(self.quantile))

    @property
    def label(self) -> str:
        """What the target is called in a sentence."""
        if self.quantile is None:
            return f"{self.output} per {self.per}" if self.per else self.output
        return f"{self.output} ({'median' if self.quantile == 0.5 else f'{100 * self.quantile:g}% quantile'})"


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
