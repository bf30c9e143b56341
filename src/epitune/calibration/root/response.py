"""One target against one numeric parameter: the points measured so far."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from epitune.calibration.evaluation.axes import Axis
from epitune.calibration.evaluation.estimates import Estimate
from epitune.calibration.evaluation.meter import Meter, Site
from epitune.calibration.root.curve import LEAST_SD, Curve
from epitune.platform.errors import EpituneError


class Response:
    """`direction` is 1 if the target rises with the parameter and -1 if it falls; the scan sets it."""

    def __init__(self, meter: Meter, axis: Axis) -> None:
        self.meter, self.axis, self.estimator = meter, axis, meter.estimators[0]
        self.direction = 1
        self._sites: dict[float, Site] = {}

    @property
    def sites(self) -> list[Site]:
        """In order of the parameter, without those where a ratio is still undefined."""
        return [site for _, site in sorted(self._sites.items()) if not math.isnan(site.estimate.mean)]

    def at(self, position: float) -> Site:
        value = self.axis.value(position)
        # Two sites that differ only by rounding would make noise look like a jump.
        value = next((known for known in self._sites if math.isclose(known, value, rel_tol=1e-12)), value)
        if value not in self._sites:
            self._sites[value] = self.meter.site({self.axis.name: value})
        return self._sites[value]

    def measure(self, positions: Sequence[float], replicates: Sequence[int], stage: str) -> None:
        wanted: dict[Site, int] = {}
        for site, count in zip(map(self.at, positions), replicates, strict=True):
            wanted[site] = wanted.get(site, 0) + count
        self.meter.measure(list(wanted), list(wanted.values()), stage)

    def include(self, site: Site) -> None:
        """Count a site that was measured elsewhere."""
        known = self._sites.setdefault(site.params[self.axis.name], site)
        if known is not site and not self.estimator.exact:
            # The site with the new stream goes on, so that its numbering never meets replicates already used.
            site.columns[0] = np.hstack([known.columns[0], site.columns[0]])
            site.estimates = [self.estimator.estimate(site.params, site.columns[0])]
            self._sites[site.params[self.axis.name]] = site

    def miss(self, site: Site) -> float:
        return self.direction * (site.estimate.mean - self.estimator.value) / self.estimator.tolerance

    def curve(self) -> Curve:
        sites, tolerance = self.sites, self.estimator.tolerance
        estimates = [site.estimate for site in sites]
        least_sd = self.estimator.least_sd(estimates)
        return Curve(
            self.axis.position([site.params[self.axis.name] for site in sites]),
            np.array([self.miss(site) for site in sites]),
            np.array([estimate.sd / tolerance for estimate in estimates]),
            np.array([estimate.skew for estimate in estimates]),
            np.array([max(estimate.replicates, 1) for estimate in estimates], dtype=float),
            max(least_sd / tolerance, LEAST_SD),
            self._room([estimate.mean for estimate in estimates]) / tolerance,
        )

    def _room(self, means: Sequence[float]) -> float:
        """Means that all keep to one side of 0, or of 1 as shares do, suggest that the output is bounded there."""
        value = self.estimator.value
        bounds = [0.0, 1.0] if min(means) >= 0 and max(means) <= 1 else [0.0] if min(means) * max(means) >= 0 else []
        return min((abs(value - bound) for bound in bounds if value != bound), default=math.inf)

    def describe(self, site: Site) -> str:
        return f"{site.estimate} at {self.axis.name} = {site.params[self.axis.name]:.6g}"

    def out_of_reach(self) -> EpituneError:
        sites = self.sites[:: self.direction]
        first, last = sites[0].estimate, sites[-1].estimate
        # A slight dip at an end leaves the extreme inside the range.
        low = min([first, *(s.estimate for s in sites if s.estimate.interval[1] < first.interval[0])], key=_mean)
        high = max([last, *(s.estimate for s in sites if s.estimate.interval[0] > last.interval[1])], key=_mean)
        move = "lower" if self.estimator.value > (low.mean + high.mean) / 2 else "raise"
        return EpituneError(
            f"{self.estimator} is out of reach: {self.axis} gives {self.estimator.name} from {low.mean:.3g} to "
            f"{high.mean:.3g}.\nWiden the range in vary= or {move} the target."
        )

    def skipped(self, below: Site, above: Site) -> EpituneError:
        """The error for a target that lies between two neighbouring values of the parameter."""
        if self.axis.integer:
            cause = f"no whole {self.axis.name} meets it. {self.estimator.name} is"
            ends = f"{self.describe(below)} and {self.describe(above)}"
        else:
            cause = f"the response jumps over it. {self.estimator.name} goes from"
            ends = f"{below.estimate} to {self.describe(above)}"
        return EpituneError(
            f"{self.estimator} ± {self.estimator.tolerance:g} is out of reach: {cause} {ends}.\n"
            "Widen the tolerance, or vary a parameter that moves it smoothly."
        )


def _mean(estimate: Estimate) -> float:
    return estimate.mean
