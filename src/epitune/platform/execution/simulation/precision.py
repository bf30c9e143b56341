"""`precision=`: how wide the intervals of simulated means are, and how many replicates would narrow them enough.

Each stage predicts the replicates that it needs from the spread so far (Stein 1945), until the prediction is met.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.model.outputs import Floats
from epitune.platform.runner import Runs

_NORMAL_95 = 1.959963984540054
# A spread from few runs of a skewed output can be far too large, so one stage never bets more than this on it.
_MOST_GROWTH = 8
# Aiming just at the limit would miss it half of the time, and cost another round.
_SPARE = 1.1


class Width(NamedTuple):
    """The half-width of the 95% interval of an output's mean, at the cell and day where it is widest."""

    output: str
    wanted: float
    reached: float


def parse_precision(precision: Any, outputs: Sequence[str] | None) -> dict[str, float] | float | None:
    """Output to half-width; or one half-width, for every output that is a single number."""
    if precision is None:
        return None
    given = list(precision.values()) if isinstance(precision, Mapping) else [precision]
    if not given or not all(map(_is_positive, given)):
        raise EpituneError(
            "precision= is the half-width wanted of a mean's 95% interval, in the output's units: a positive number, "
            f"or one for each output, such as {{'final_size': 5}}. It is {precision!r}."
        )
    if not isinstance(precision, Mapping):
        return dict.fromkeys(outputs, float(precision)) if outputs else float(precision)
    if outputs and (left_out := [name for name in precision if name not in outputs]):
        raise EpituneError(f"precision= names {left_out[0]!r}, which outputs= leaves out. Add it there.")
    return {name: float(width) for name, width in precision.items()}


def widths(runs: Runs, cells: int, precision: Mapping[str, float] | float) -> list[Width]:
    if not isinstance(precision, Mapping):
        if not (scalars := [name for name in runs.values if len(runs.shape(name)) == 1]):
            example = {next(iter(runs.values)): precision}
            raise EpituneError(f"{runs.model.name} gives only series. Name one, as in precision={example}.")
        precision = dict.fromkeys(scalars, precision)
    found = []
    for name, wanted in precision.items():
        if name not in runs.values:
            raise unknown_name("output", name, runs.values, runs.model.name)
        runs.require_finite(name, except_failed=True)
        blocks = (values.reshape(cells, -1, values.shape[-1]) for _, values in runs.column_blocks(name))
        found.append(Width(name, wanted, max((_widest(block) for block in blocks), default=0.0)))
    return found


def replicates_needed(found: Sequence[Width], replicates: int) -> float:
    return replicates * max(width.reached / width.wanted for width in found) ** 2


def next_replicates(found: Sequence[Width], replicates: int) -> int:
    return math.ceil(min(_SPARE * replicates_needed(found, replicates), _MOST_GROWTH * replicates))


def _widest(values: Floats) -> float:
    """Over cell, replicate and day. The intervals are the report's: Student's, and Wilson's for a share of runs."""
    from scipy.special import stdtrit

    finished = ~np.isnan(values)
    count = finished.sum(axis=1)
    if count.min() < 2:
        return math.inf
    mean = np.sum(values, axis=1, where=finished) / count
    if np.isin(values[finished], (0, 1)).all():
        weight = _NORMAL_95**2 / count
        return float(np.max(np.sqrt(weight * mean * (1 - mean) + weight**2 / 4) / (1 + weight)))
    variance = np.sum((values - mean[:, None]) ** 2, axis=1, where=finished) / (count - 1)
    return float(np.max(stdtrit(count - 1, 0.975) * np.sqrt(variance / count)))


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
