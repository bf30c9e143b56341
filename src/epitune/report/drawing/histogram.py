"""Bins for a histogram."""

from __future__ import annotations

import numpy as np

from epitune.report.estimates import Floats


def edges(values: Floats, whole: bool, bins: int | None = None) -> Floats:
    """Whole numbers get bins of whole widths, so that no bar looks tall for holding one more of them."""
    low, high = values.min(), values.max()
    bins = bins or int(np.clip(2 * np.sqrt(len(values)), 5, 40))
    if whole:
        width = np.ceil((high - low + 1) / bins)
        return np.arange(low - 0.5, high + width, width)
    if high - low > 1e-9 * abs(high):
        return np.linspace(low, high, bins + 1)
    return low + np.array([-0.02, 0.02]) * (abs(low) or 1)
