"""A quantile as a target, for outputs of any distribution.

The p-quantile is within `tolerance` of `value` exactly when p lies between F(value - tolerance) and F(value +
tolerance). So score a run 0, 1/2 or 1 as it falls below, within or above that window: the quantile is within the
tolerance exactly when the mean score is within half the window's share of 1 - p. This is Woodruff's (1952) inversion,
and holds for whole numbers and across gaps, where a sample quantile has no useful standard error.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from epitune.platform.model.outputs import Floats

# With no more values than this in the window, the steps between them matter beside the tolerance.
_FEW_VALUES = 8
# Infinity stands this many tolerances beyond the target and every finite value.
_BEYOND = 10.0
# The window's ends are inside it, whatever the round-off.
_SLACK = 1 + 1e-9


def scores(values: Floats, value: float, tolerance: float) -> Floats:
    return (1.0 * (values >= value - _SLACK * tolerance) + (values > value + _SLACK * tolerance)) / 2


def summary(values: Floats, quantile: float, value: float, tolerance: float) -> dict[str, Any]:
    """The fields of an `Estimate`. Where the output moves in steps, `mean` is interpolated across the window."""
    count, ordered, scored = len(values), np.sort(values), scores(values, value, tolerance)
    inside = values[scored == 0.5]
    residual, density = float(scored.mean()) - (1 - quantile), len(inside) / count / (2 * tolerance)
    residual_sd = float(scored.std(ddof=count > 1))
    known = np.append(values[np.isfinite(values)], value)
    finite = ordered.clip(known.min() - _BEYOND * tolerance, known.max() + _BEYOND * tolerance)
    # Ranks that hold the quantile between them at 95%, whatever the distribution.
    below = special.bdtr(np.arange(count), count, quantile)
    low, high = max(int(below.searchsorted(0.025)) - 1, 0), min(int(below.searchsorted(0.975)), count - 1)
    order = [float(ordered[rank]) for rank in (math.ceil(quantile * count / _SLACK) - 1, low, high)]
    mean = float(np.quantile(finite, quantile, method="median_unbiased"))
    # The SD of a sample quantile is sqrt(p (1 - p)) times the slope of the quantile function (Siddiqui 1960).
    sd = math.sqrt(quantile * (1 - quantile)) * (finite[high] - finite[low]) * (count + 1) / max(high - low, 1)
    distinct = len(np.unique(inside))
    steps = distinct < len(inside) and distinct <= _FEW_VALUES
    if steps and abs(residual / density) <= max(tolerance, abs(mean - value)):
        # By the rule of three, runs that all have one score leave room for 3 / count that would not.
        mean, sd = value + residual / density, math.sqrt(residual_sd**2 + 3 / count) / density
    return {
        **{"mean": mean, "sd": float(sd), "replicates": count, "counts": steps, "order": order},
        **{"residual": residual, "residual_sd": residual_sd, "denominator": density},
    }
