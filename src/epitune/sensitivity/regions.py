"""Says where in a design something went wrong."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitune.platform.errors import show_value
from epitune.platform.failures import Mask

_MOST_CONDITIONS = 3
# A condition is named only if scattered points would meet it less often than this.
_BY_CHANCE = 1e-3


def describe_region(columns: Mapping[str, NDArray[Any]], bad: Mask) -> str:
    """A sentence on the few conditions that every bad point meets and that leave out the most others."""
    if bad.all():
        return "That is at every point of the design."
    conditions = dict(pair for name, values in columns.items() for pair in _conditions(name, values.tolist(), bad))
    inside = np.ones_like(bad)
    chosen: list[str] = []
    while conditions and len(chosen) < _MOST_CONDITIONS:
        text = min(conditions, key=lambda text: (conditions[text] & inside).sum())
        narrowed = conditions.pop(text) & inside
        kept = narrowed.sum() / inside.sum()
        if kept > 0.9 or kept ** bad.sum() > _BY_CHANCE:
            break
        inside = narrowed
        chosen.append(text)
    if not chosen:
        return "They are too few or too scattered to mark out a region of the design."
    return f"All have {' and '.join(chosen)}, where {bad.sum():,} of {inside.sum():,} points are affected."


def _conditions(name: str, values: list[Any], bad: Mask) -> Iterator[tuple[str, Mask]]:
    if all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values):
        column = np.array(values, dtype=float)
        least, most = column[bad].min(), column[bad].max()
        yield f"{name} >= {least:.6g}", column >= least
        yield f"{name} <= {most:.6g}", column <= most
    else:
        labels = np.array([show_value(value) for value in values])
        seen = np.unique(labels[bad])
        yield f"{name} = {' or '.join(seen)}", np.isin(labels, seen)
