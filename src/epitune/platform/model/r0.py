"""Named definitions of R0, which a simulator declares and a calibration uses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any


@dataclass(frozen=True)
class ExactR0:
    """A definition of R0 by formula, for `simulator(r0=...)`. Calibrating to it costs no runs.

    Args:
        formula: A function that takes any of the simulator's parameters by name, and no generator.
        meaning: A sentence that says what the definition is.
        vary: The range that a calibration searches when it is given none.

    Examples:
        ```python
        et.ExactR0(lambda beta, gamma: beta / gamma, vary={"beta": (0.01, 2.0)})
        ```
    """

    formula: Callable[..., float]
    _: KW_ONLY
    meaning: str = ""
    vary: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class EstimatedR0:
    """A definition of R0 that is estimated from replicates, for `simulator(r0=...)`.

    Args:
        output: The output whose mean is R0.
        per: A second output. R0 is then the pooled ratio: the sum of `output` over all runs, divided by that of `per`.
        probe: A cheaper function to run in place of the simulator. It takes the generator, and any of the
            simulator's parameters by name.
        transform: A smooth function from that mean or ratio to R0, as from a daily growth factor. It takes the
            value, and then any of the parameters by name.
        meaning: A sentence that says what the definition is.
        vary: The range that a calibration searches when it is given none.

    Examples:
        ```python
        et.EstimatedR0("offspring", per="parents", vary={"beta": (0.01, 2.0)})
        ```
    """

    output: str = "r0"
    _: KW_ONLY
    per: str | None = None
    probe: Callable[..., Mapping[str, Any]] | None = None
    transform: Callable[..., float] | None = None
    meaning: str = ""
    vary: Mapping[str, Any] = field(default_factory=dict)


R0Definition = ExactR0 | EstimatedR0
