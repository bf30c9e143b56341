"""A closed-form model of how imported infections lengthen the time spent under controls.

Prevalence follows dI/dt = r I + b, with b imported infections a day and r = (R - 1) / g for a mean generation time g.
Controls start when prevalence reaches a threshold, and are lifted when it has fallen to a fraction of it. The set-up is
that of Vattiato et al. (2023), doi:10.1098/rsos.220766. Every argument may be an array, and they broadcast.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats

__all__ = ["Cycle", "control_cycle", "prevalence", "share_under_control"]


class Cycle(NamedTuple):
    """One cycle. A phase that never ends lasts for infinity."""

    days_relaxed: Floats
    days_controlled: Floats
    share_under_control: Floats


def prevalence(
    days: ArrayLike, *, start: ArrayLike, r_eff: ArrayLike, imports: ArrayLike, generation_time: ArrayLike = 5.05
) -> Floats:
    """Prevalence `days` after it was `start`, at a constant `r_eff` and with `imports` infections a day."""
    time, first, r, inflow, generation = _checked(
        days=days, start=start, r_eff=r_eff, imports=imports, generation_time=generation_time
    )
    rate = (r - 1) / generation
    with np.errstate(invalid="ignore"):
        return first + (rate * first + inflow) * np.where(rate == 0, time, np.expm1(rate * time) / rate)


def control_cycle(
    *,
    r_relaxed: ArrayLike,
    r_controlled: ArrayLike,
    imports: ArrayLike,
    threshold: ArrayLike,
    release: ArrayLike,
    generation_time: ArrayLike = 5.05,
) -> Cycle:
    """The cycle when controls start at a prevalence of `threshold` and are lifted at `release` times that.

    The share is 0 if controls are never triggered, and 1 if they are never lifted.
    """
    relaxed, controlled, inflow, upper, fraction, generation = _checked(
        r_relaxed=r_relaxed,
        r_controlled=r_controlled,
        imports=imports,
        threshold=threshold,
        release=release,
        generation_time=generation_time,
    )
    rise = _time_between(fraction * upper, upper, (relaxed - 1) / generation, inflow)
    fall = _time_between(upper, fraction * upper, (controlled - 1) / generation, inflow)
    with np.errstate(invalid="ignore"):
        share = np.where(np.isinf(rise), 0.0, 1 / (1 + rise / fall))
    return Cycle(rise[()], fall[()], share[()])


def share_under_control(
    *, r_relaxed: ArrayLike, r_controlled: ArrayLike, imports: ArrayLike, incidence_threshold: ArrayLike
) -> Floats:
    """The share of time under controls as `release` nears 1. `incidence_threshold` is threshold / generation_time."""
    relaxed, controlled, inflow, incidence = _checked(
        r_relaxed=r_relaxed, r_controlled=r_controlled, imports=imports, incidence_threshold=incidence_threshold
    )
    return np.clip((relaxed - 1 + inflow / incidence) / (relaxed - controlled), 0, 1)


def _time_between(start: Floats, end: Floats, rate: Floats, inflow: Floats) -> Floats:
    first_slope, last_slope, change = rate * start + inflow, rate * end + inflow, end - start
    arrives = (first_slope * change > 0) & (last_slope * change > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        time = np.where(rate == 0, change / inflow, np.log1p(rate * change / first_slope) / rate)
    return np.where(arrives, time, np.inf)


def _checked(**given: ArrayLike) -> list[Floats]:
    values = {name: _in_range(name, value) for name, value in given.items()}
    try:
        arrays = list(np.broadcast_arrays(*values.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {value.shape}" for name, value in values.items() if value.ndim)
        raise EpituneError(f"The arrays' shapes do not broadcast: {shapes}.") from None
    if "r_relaxed" in values and np.any(values["r_controlled"] >= values["r_relaxed"]):
        raise EpituneError("r_controlled must be below r_relaxed, since controls lower transmission.")
    return arrays


def _in_range(name: str, given: ArrayLike) -> Floats:
    try:
        value = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise EpituneError(f"{name} must be a number or an array of numbers, but it is {given!r:.80}.") from None
    if name == "release":
        rule, allowed = "above 0 and below 1", (value > 0) & (value < 1)
    elif name in ("threshold", "incidence_threshold", "generation_time"):
        rule, allowed = "finite and above 0", (value > 0) & (value < np.inf)
    else:
        rule, allowed = "finite and at least 0", (value >= 0) & (value < np.inf)
    if not allowed.all():
        raise EpituneError(f"{name} must be {rule}, but it has the value {value[~allowed].flat[0]:g}.")
    return value
