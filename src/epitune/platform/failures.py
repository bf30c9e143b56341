"""A replicate that gave no result, and the part of the parameter space where such replicates gather."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epitune.platform.design import UNCHANGED
from epitune.platform.errors import show_value

Mask = NDArray[np.bool_]

VERBS = {"error": "raised an error", "crash": "crashed its process", "timeout": "timed out"}
# Enough for a band in one parameter, or a corner in up to four.
_MOST_CUTS = 4
# How often a region may be named when failures strike at random.
_FALSE_ALARMS = 1e-3


@dataclass(frozen=True)
class Failure:
    """A replicate that gave no result. `point` is a position in the request; `detail` is a traceback or a cause."""

    point: int
    replicate: int
    seed: int
    kind: Literal["error", "crash", "timeout"]
    detail: str


class Region(NamedTuple):
    words: str
    runs: int
    failed: int


class _Cut(NamedTuple):
    gain: float
    name: str
    kept: Mask


def failure_region(
    columns: Mapping[str, NDArray[Any]], runs: NDArray[Any], failed: NDArray[Any], independent: float = 1.0
) -> Region | None:
    """The box in which runs fail more often than outside, if there is one. The arrays have an entry for each point.

    It follows the worse branch of a classification tree (Breiman et al. 1984), while a cut's likelihood ratio is
    significant after Bonferroni's correction. `independent` is the share of the failures that are separate events.
    """
    scales = {name: _as_numbers(values) for name, values in columns.items()}
    inside, names = runs > 0, []
    for _ in range(_MOST_CUTS if columns else 0):
        cuts = [cut for name, scale in scales.items() if (cut := _best_cut(name, scale, inside, runs, failed))]
        best = max(cuts, key=lambda cut: cut.gain, default=None)
        if best is None or best.gain * independent < math.log(len(cuts) * inside.sum() / _FALSE_ALARMS):
            break
        inside = inside & best.kept
        names.append(best.name)
    if not names:
        return None
    words = " and ".join(value_range(name, columns[name][inside]) for name in dict.fromkeys(names))
    return Region(words, int(runs[inside].sum()), int(failed[inside].sum()))


def value_range(name: str, values: NDArray[Any]) -> str:
    given = [value for value in values.tolist() if value is not UNCHANGED]
    if given and all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in given):
        low, high = min(given), max(given)
        return f"{name} is {low:.4g}" if low == high else f"{name} is from {low:.4g} to {high:.4g}"
    shown = list(dict.fromkeys(map(show_value, given))) or ["the model's own"]
    return f"{name} is {' or '.join(shown[:4])}{' or others' if len(shown) > 4 else ''}"


def _as_numbers(values: NDArray[Any]) -> NDArray[Any]:
    """Numbers as they are, and anything else by order of first appearance."""
    if values.dtype != object:
        return values.astype(float, copy=False)
    given = values.tolist()
    if all(isinstance(value, numbers.Real) or value is UNCHANGED for value in given):
        return np.array([-math.inf if value is UNCHANGED else value for value in given], dtype=float)
    codes: dict[Any, int] = {}
    return np.array([codes.setdefault(v if isinstance(v, str) else id(v), len(codes)) for v in given], dtype=float)


def _best_cut(name: str, scale: NDArray[Any], inside: Mask, runs: NDArray[Any], failed: NDArray[Any]) -> _Cut | None:
    levels, level_of = np.unique(scale[inside], return_inverse=True)
    if len(levels) < 2:
        return None
    n, k = (np.cumsum(np.bincount(level_of, counts[inside])) for counts in (runs, failed))
    below, above = (n[:-1], k[:-1]), (n[-1] - n[:-1], k[-1] - k[:-1])
    gains = _log_likelihood(*below) + _log_likelihood(*above) - _log_likelihood(n[-1], k[-1])
    at = int(np.argmax(gains))
    worse_below = below[1][at] / below[0][at] > above[1][at] / above[0][at]
    return _Cut(float(gains[at]), name, scale <= levels[at] if worse_below else scale > levels[at])


def _log_likelihood(runs: Any, failed: Any) -> Any:
    """Binomial, at its maximum."""
    return sum(count * np.log(np.maximum(count, 1) / runs) for count in (failed, runs - failed))
