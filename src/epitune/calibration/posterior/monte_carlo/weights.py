"""Importance weights: what they are worth, how far they can be tempered, and resampling by them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from epitune.platform.model.outputs import Floats


def effective_size(weights: NDArray[Any]) -> float:
    """The effective sample size of importance weights (Kish 1965)."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


def count_for(weights: Floats, size: float) -> int:
    """How many of the first weights give this effective sample size, or else the largest."""
    sizes = weights.cumsum() ** 2 / np.maximum((weights**2).cumsum(), 1e-300)
    return int(np.argmax(sizes >= min(size, sizes.max()))) + 1


def resample(weights: Floats, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Systematic resampling: each row's number of copies is within one of its due."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals / totals[-1], (rng.random() + np.arange(count)) / count, side="right")


def largest_power(log_likelihoods: Floats, size: float, most: float = 1.0, log_weights: Floats | float = 0.0) -> float:
    """The largest power of the likelihoods, up to `most`, that leaves the weights this effective sample size."""

    def surplus(log_power: float) -> float:
        logs = log_weights + math.exp(log_power) * log_likelihoods
        return effective_size(np.exp(logs - logs.max())) - size

    if surplus(math.log(most)) >= 0:
        return most
    return math.exp(brentq(surplus, -600.0, math.log(most), xtol=1e-3)) if surplus(-600.0) > 0 else 0.0
