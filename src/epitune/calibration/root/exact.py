"""One target by one parameter with no noise: a formula, or a model that gives the same number on every seed."""

from __future__ import annotations

import itertools

from epitune.calibration.evaluation.estimates import LEAST_CHECK
from epitune.calibration.evaluation.fit_dataset import Solution
from epitune.calibration.evaluation.meter import Site
from epitune.calibration.root.response import Response

NUMERICAL_ERROR = "interval of numerical error (no simulation noise)"
_PRECISION = 1e-12
_MOST_STEPS = 200


def is_noiseless(response: Response) -> bool:
    """Whole numbers do not count: they may be rare events, and are flat in steps."""
    estimates = [site.estimate for site in response.sites]
    return all(each.noiseless for each in estimates) and not all(each.counts for each in estimates)


def solve_exactly(response: Response) -> Solution | None:
    """The root to the last digits. None if fresh seeds show noise after all, or if the budget is too small."""
    meter, axis, sites = response.meter, response.axis, response.sites
    if meter.left < 4 * LEAST_CHECK and not response.estimator.exact:
        return None
    pairs = [pair for pair in itertools.pairwise(sites) if response.miss(pair[0]) < 0 <= response.miss(pair[1])]
    ends = _closed_in(response, *pairs[0]) if pairs else None
    best = min(ends or sites, key=lambda site: abs(response.miss(site)))
    check = best
    if not response.estimator.exact:
        check = meter.site(best.params, "check")
        meter.measure([check], [LEAST_CHECK], "check")
        if not check.estimate.noiseless or check.estimate.mean != best.estimate.mean:
            return None
    if abs(response.miss(best)) > 1:
        if meter.left <= 2 * LEAST_CHECK and not response.estimator.exact:
            return None
        raise response.skipped(*ends) if ends else response.out_of_reach()
    value = best.params[axis.name]
    rounding = 0 if axis.integer else _PRECISION * max(abs(value), _PRECISION * axis.span) * 10
    interval = {axis.name: (max(value - rounding, axis.value(0)), min(value + rounding, axis.value(1)))}
    notes = [] if ends or response.miss(best) == 0 else [f"This is the nearest to the target that {axis} comes."]
    return Solution(best.params, interval, check.estimates, True, notes, NUMERICAL_ERROR)


def _closed_in(response: Response, below: Site, above: Site) -> tuple[Site, Site]:
    """Regula falsi with the Illinois rule (Dowell and Jarratt 1971), and a bisection whenever it lags."""
    meter, axis = response.meter, response.axis
    ends, misses = [below, above], [response.miss(below), response.miss(above)]
    widths, last_side = [], -1
    for _ in range(_MOST_STEPS):
        low, high = (end.params[axis.name] for end in ends)
        widths.append(high - low)
        least = 1 if axis.integer else _PRECISION * max(abs(low), abs(high), _PRECISION * axis.span)
        spent = meter.left <= 3 * LEAST_CHECK and not response.estimator.exact
        if high - low <= (1 if axis.integer else 2 * least) or response.miss(ends[1]) == 0 or spent:
            break
        lagging = len(widths) > 3 and widths[-1] > widths[-4] / 2
        value = low + (high - low) * (0.5 if lagging else misses[0] / (misses[0] - misses[1]))
        value = min(max(value, low + least), high - least)
        site = meter.site({axis.name: round(value) if axis.integer else value})
        meter.measure([site], [1], "refine")
        side = int(response.miss(site) >= 0)
        ends[side], misses[side] = site, response.miss(site)
        if side == last_side:
            misses[1 - side] /= 2
        last_side = side
    return ends[0], ends[1]
