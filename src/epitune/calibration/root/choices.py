"""Targets met by one of a list of choices. The choices race: replicates double for those not yet ruled out."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from epitune.calibration.evaluation.estimates import (
    CHECK_SE,
    CONFIDENCE,
    FINEST_SE,
    LEAST_CHECK,
    Params,
    chance_within,
    least_replicates,
)
from epitune.calibration.evaluation.fit_dataset import Solution
from epitune.calibration.evaluation.meter import Meter, Site
from epitune.platform.errors import EpituneError, show_params

_RULED_OUT_Z = 4.0
_MOST_LISTED = 8


def choose(meter: Meter, options: Sequence[Params]) -> Solution:
    """The option that meets every target."""
    width = max(len(meter.groups), 1)
    if meter.groups and meter.budget < 2 * width * (len(options) + 1):
        least = 2 * width * (len(options) + 1)
        raise EpituneError(f"budget={meter.budget} is too small for {len(options)} choices: give at least {least}.")
    sites = [meter.site(option) for option in options]
    running, count, failure = sites, max(int(min(4, meter.budget / (2 * width * len(sites)))), 2), ""
    while True:
        meter.measure(running, [count] * len(running), "scan" if not meter.evaluations else "refine")
        standings = {site: _Standing(meter, site, sites) for site in running}
        running = [site for site in running if not standings[site].ruled_out]
        if not running:
            raise _none_meets(meter, sites)
        best = max(running, key=lambda site: (standings[site].met, -standings[site].worst_miss))
        if standings[best].met:
            break
        if all(standings[site].settled for site in running):
            failure = "The nearest choice is at the edge of the tolerance."
            break
        done = max(estimate.replicates for estimate in best.estimates)
        count = int(min(max(done, 4), (meter.left - meter.budget / 5) / (width * len(running))))
        if count < 2:
            failure = f"The budget of {meter.budget:,.0f} replicates ran out. Raise budget=, or widen the tolerance."
            break
    check = meter.site(best.params, "check")
    meter.measure([check], [max(int(min(standings[best].check_size, meter.left / width)), 2)], "check")
    errors = np.array([estimate.se for estimate in check.estimates])
    if not failure and np.any(np.abs(check.means - meter.values) > meter.tolerances + 3 * errors):
        failure = "The check on fresh seeds missed the target."
    notes = [failure] if failure else []
    if others := [show_params(site.params) for site in running if site is not best]:
        notes.append(f"Other choices were not ruled out: {'; '.join(others[:_MOST_LISTED])}.")
    interval = {name: _span(value, [site.params[name] for site in running]) for name, value in best.params.items()}
    return Solution(best.params, interval, check.estimates, not failure, notes, "range of the choices not ruled out")


class _Standing:
    """One option against all targets, in tolerances."""

    def __init__(self, meter: Meter, site: Site, sites: Sequence[Site]) -> None:
        chance, trusted = 1.0, True
        self.ruled_out, self.settled, self.worst_miss, self.check_size = False, True, 0.0, float(LEAST_CHECK)
        for index, (estimator, estimate) in enumerate(zip(meter.estimators, site.estimates, strict=True)):
            if math.isnan(estimate.mean):
                self.ruled_out |= estimate.replicates >= 1024
                self.worst_miss, self.settled, trusted = math.inf, False, False
                continue
            miss = abs(estimate.mean - estimator.value) / estimator.tolerance
            sd = max(estimate.sd, estimator.least_sd(each.estimates[index] for each in sites)) / estimator.tolerance
            count = math.inf if estimator.exact else estimate.replicates
            se = sd / math.sqrt(count)
            chance *= chance_within(miss, se, count - 1)
            trusted &= count >= least_replicates(sd, estimate.skew)
            known = count >= max(least_replicates(sd / max(miss - 1, 1.0), estimate.skew), 8)
            self.ruled_out |= known and miss - 1 > (_RULED_OUT_Z * se if se > FINEST_SE else 0)
            self.settled &= known and se <= FINEST_SE
            self.worst_miss = max(self.worst_miss, miss)
            self.check_size = max(self.check_size, (sd / CHECK_SE) ** 2)
        self.met = trusted and chance >= CONFIDENCE


def _span(value: Any, values: Sequence[Any]) -> tuple[Any, Any]:
    return (min(values), max(values)) if all(isinstance(each, numbers.Real) for each in values) else (value, value)


def _none_meets(meter: Meter, sites: Sequence[Site]) -> EpituneError:
    wanted = " and ".join(f"{estimator} ± {estimator.tolerance:g}" for estimator in meter.estimators)
    nearest = sorted(sites, key=lambda site: np.nan_to_num(meter.loss(site), nan=math.inf))[:_MOST_LISTED]
    seen = "; ".join(f"{show_params(site.params)} gives {' and '.join(map(str, site.estimates))}" for site in nearest)
    return EpituneError(
        f"{wanted} is out of reach of every choice: {seen}.\n"
        "Add choices, give a (low, high) range in vary=, or widen the tolerance."
    )
