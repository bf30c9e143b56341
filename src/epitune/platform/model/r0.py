"""Named definitions of R0, which a simulator declares and a calibration uses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any


@dataclass(frozen=True)
class ExactR0:
    """R0 by formula. `formula` takes the simulator's parameters (or any of them, by name) and no generator.

    `vary` is what a calibration searches when the user names nothing.
    """

    formula: Callable[..., float]
    _: KW_ONLY
    meaning: str = ""
    vary: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class EstimatedR0:
    """R0 from replicates: the mean of `output`, or with `per` the pooled ratio sum(output) / sum(per).

    `probe` is a cheaper function to run in place of the simulator: it takes the generator and the simulator's
    parameters (or any of them, by name). `transform` is a smooth function from that mean or ratio to R0, for
    instance from a daily growth factor; it takes the value and then the parameters. `vary` is what a calibration
    searches when the user names nothing.
    """

    output: str = "r0"
    _: KW_ONLY
    per: str | None = None
    probe: Callable[..., Mapping[str, Any]] | None = None
    transform: Callable[..., float] | None = None
    meaning: str = ""
    vary: Mapping[str, Any] = field(default_factory=dict)


R0Definition = ExactR0 | EstimatedR0
