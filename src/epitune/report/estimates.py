"""Means, intervals and quantiles along the last axis. NaN is no value; infinity is a value with no mean."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

QUANTILES = {"p05": 0.05, "lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75, "p95": 0.95}
UNCERTAINTY = {"uncertainty_low": 0.025, "uncertainty_high": 0.975}
NORMAL_95 = 1.959963984540054


def quantiles(values: Floats, shares: Sequence[float]) -> list[Floats]:
    """NumPy's linear quantiles, except that one which touches infinity is infinite, where NumPy gives NaN."""
    ordered = np.sort(values, axis=-1)
    last = np.maximum((~np.isnan(values)).sum(axis=-1, keepdims=True) - 1, 0)
    found = []
    for share in shares:
        place = share * last
        below = np.take_along_axis(ordered, np.floor(place).astype(int), axis=-1)
        above = np.take_along_axis(ordered, np.ceil(place).astype(int), axis=-1)
        with np.errstate(invalid="ignore"):
            between = np.where(np.isinf(below) | np.isinf(above), below + above, below + (above - below) * (place % 1))
        found.append(between[..., 0])
    return found


def spread(values: Floats) -> dict[str, Floats]:
    shares = QUANTILES | UNCERTAINTY
    return dict(zip(shares, quantiles(values, list(shares.values())), strict=True))


def mean_and_error(values: Floats) -> tuple[Floats, Floats]:
    """The mean and its standard error."""
    present = ~np.isnan(values)
    count = present.sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        mean = np.where(np.isinf(values).any(axis=-1), np.nan, np.sum(values, axis=-1, where=present) / count)
        variance = np.sum((values - mean[..., None]) ** 2, axis=-1, where=present) / (count - 1)
        return mean, np.sqrt(variance / count)


def mean_and_margin(values: Floats) -> tuple[Floats, Floats]:
    """The mean, and half the width of Student's 95% interval for it."""
    from scipy.special import stdtrit

    mean, error = mean_and_error(values)
    return mean, stdtrit((~np.isnan(values)).sum(axis=-1) - 1, 0.975) * error


def wilson_interval(share: Floats, count: Floats) -> tuple[Floats, Floats]:
    """The 95% interval of a proportion. Unlike Student's, it has a width when no run, or every run, had the event."""
    with np.errstate(invalid="ignore", divide="ignore"):
        weight = NORMAL_95**2 / count
        centre = (share + weight / 2) / (1 + weight)
        margin = np.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return np.clip(centre - margin, 0, share), np.clip(centre + margin, share, 1)


def paired_shares_interval(change: Floats) -> tuple[Floats, Floats]:
    """Bonett and Price's 95% interval for a difference of paired proportions, from changes of −1, 0 or 1.

    Unlike Student's, it has a width when no pair differs, and stays between −1 and 1.
    """
    count = (~np.isnan(change)).sum(axis=-1) + 2
    up, down = (((change == sign).sum(axis=-1) + 1) / count for sign in (1, -1))
    margin = np.where(count > 2, NORMAL_95 * np.sqrt((up + down - (up - down) ** 2) / count), np.nan)
    return np.clip(up - down - margin, -1, 1), np.clip(up - down + margin, -1, 1)


def paired(values: Floats, baseline: Floats, events: bool = False) -> dict[str, Floats]:
    """`values` less `baseline`, over the replicates in which both have a value. `events` are all 0 or 1."""
    both = ~np.isnan(values) & ~np.isnan(baseline)
    infinite = both & (np.isinf(values) | np.isinf(baseline))
    refused = infinite.any(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        change, reference = values - baseline, np.where(both, baseline, np.nan)
        mean, margin = (np.where(refused, np.nan, part) for part in mean_and_margin(change))
        level = mean_and_margin(reference)[0]
        ratio = np.where(level != 0, mean / level, np.nan)
        # The delta method for a ratio of means of paired values.
        ratio_margin = mean_and_margin(change - ratio[..., None] * reference)[1] / np.abs(level)
        ratio = ratio * np.sign(level)
    # Two times that were both not reached have no difference, so the median of the differences is unknown.
    unknown = (both & np.isnan(change)).any(axis=-1)
    low, high = paired_shares_interval(change) if events else (mean - margin, mean + margin)
    return {
        "difference": mean,
        "difference_low": np.minimum(low, mean),
        "difference_high": np.maximum(high, mean),
        "percent": 100 * ratio,
        "percent_low": 100 * (ratio - ratio_margin),
        "percent_high": 100 * (ratio + ratio_margin),
        "median_difference": np.where(unknown, np.nan, quantiles(change, [0.5])[0]),
        "count": both.sum(axis=-1),
        "infinite": infinite.sum(axis=-1),
    }


def paired_uncertainty(values: Floats, baseline: Floats) -> dict[str, Floats]:
    """The central 95% of the paired changes, and the shares of pairs that are strictly lower and strictly higher.

    A time that was not reached is later than any that was, and ties with another such.
    """
    both = ~np.isnan(values) & ~np.isnan(baseline)
    count = both.sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        change = values - baseline
        unknown = (both & np.isnan(change)).any(axis=-1)
        ends = quantiles(change, list(UNCERTAINTY.values()))
        found = {name: np.where(unknown, np.nan, end) for name, end in zip(UNCERTAINTY, ends, strict=True)}
        for side, beyond in (("lower", values < baseline), ("higher", values > baseline)):
            share = beyond.sum(axis=-1) / count
            low, high = wilson_interval(share, count)
            found |= {f"probability_{side}": share, f"probability_{side}_low": low, f"probability_{side}_high": high}
    return found
