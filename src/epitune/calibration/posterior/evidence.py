"""The targets as evidence: what each says for or against a particle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epitune.calibration.data.alignment import Panel, outputs_of, require_calendar
from epitune.calibration.data.likelihood import log_likelihood
from epitune.calibration.data.observed import Observed
from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.evaluation.meter import Meter
from epitune.calibration.posterior.moves import Prior
from epitune.calibration.posterior.surface import Surface, learn_surfaces
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import Point, Runner

PILOT_POINTS, PILOT_REPLICATES = 48, 8
_LEAST_VALUES_FOR_SD = 3


class Evidence:
    """Runs and scores particles, and counts the replicates `spent`.

    A scalar target is a normal likelihood for the true mean, with 95% of it within the tolerance. The mean is computed
    for each particle where it has no noise, and read from a `Surface` where it has.
    """

    def __init__(
        self, runner: Runner, model: Simulator, prior: Prior, observed: Sequence[Observed], scalars: Sequence[Estimator]
    ) -> None:
        require_calendar(model, observed)
        for each in observed:
            if each.likelihood == "normal" and each.sd is None and len(each.values) < _LEAST_VALUES_FOR_SD:
                raise EpituneError(f"{each} has too few values to show the SD of its noise. Give it sd=.")
        self._runner, self._model, self.prior, self.observed = runner, model, prior, observed
        self.scalars, self.spent = scalars, 0
        self.panel: Panel | None = None
        self.surfaces: dict[Estimator, Surface] = {}

    @property
    def cost(self) -> int:
        """The replicates that scoring one particle takes."""
        return bool(self.observed) + len(self._direct_meter("").groups)

    def prepare(self, surface_budget: float, rng: np.random.Generator) -> None:
        """Run a pilot over the prior, to match the series and to see what is noisy; then learn the noisy means."""
        positions = self.prior.sample(PILOT_POINTS, rng)
        points = self.prior.params(positions)
        if self.observed:
            request = [
                Point(params, range(PILOT_REPLICATES), f"posterior/pilot/{at}") for at, params in enumerate(points)
            ]
            self.panel = Panel(self.observed, self._runner.run(self._model, request, outputs_of(self.observed)))
            self.spent += PILOT_POINTS * PILOT_REPLICATES
        meter = Meter(self._runner, self.scalars, label="posterior/pilot means")
        sites = [meter.site(params) for params in points]
        meter.measure(sites, [PILOT_REPLICATES] * len(sites), "scan")
        self.spent += meter.spent
        pilots = {each: [site.estimates[index] for site in sites] for index, each in enumerate(self.scalars)}
        if noisy := {each: own for each, own in pilots.items() if not all(estimate.noiseless for estimate in own)}:
            meter = Meter(self._runner, list(noisy), label="posterior/means", budget=surface_budget)
            surfaces = learn_surfaces(meter, self.prior, positions, list(noisy.values()), rng)
            self.surfaces = dict(zip(noisy, surfaces, strict=True))
            self.spent += meter.spent

    def simulate(self, positions: Floats, stream: str) -> Floats:
        """The panel's values from one run at each position."""
        if self.panel is None:
            return positions[:, :0]
        points = enumerate(self.prior.params(positions))
        request = [Point(params, range(at, at + 1), f"posterior/{stream}") for at, params in points]
        self.spent += len(request)
        return self.panel.simulated(self._runner.run(self._model, request, outputs_of(self.observed)))

    def series_log_likelihood(self, simulated: Floats) -> Floats:
        total = np.zeros(len(simulated))
        with np.errstate(over="ignore", invalid="ignore"):
            for matched, columns in self.panel or ():
                if matched.observed.likelihood:
                    total += log_likelihood(matched.observed, matched.values, simulated[:, columns])
        # A run so wild that its likelihood overflows is merely very unlikely.
        return np.maximum(np.nan_to_num(total, nan=-np.inf), -1e200)

    def scalar_log_likelihood(self, positions: Floats, stream: str) -> tuple[Floats, Floats]:
        """The scalar targets' log likelihood, and a column of each one's means."""
        total, values = np.zeros(len(positions)), [positions[:, :0]]
        means = self._direct_means(positions, stream)
        for estimator in self.scalars:
            if surface := self.surfaces.get(estimator):
                total += surface.log_likelihood(positions)
            else:
                total -= 0.5 * ((means[estimator] - estimator.value) * 1.96 / estimator.tolerance) ** 2
            values.append((surface.mean(positions) if surface else means[estimator])[:, None])
        return np.maximum(total, -1e200), np.hstack(values)

    def _direct_meter(self, stream: str) -> Meter:
        direct = [estimator for estimator in self.scalars if estimator not in self.surfaces]
        return Meter(self._runner, direct, label=f"posterior/means/{stream}")

    def _direct_means(self, positions: Floats, stream: str) -> dict[Estimator, Floats]:
        meter = self._direct_meter(stream)
        if not meter.estimators:
            return {}
        sites = [meter.site(params) for params in self.prior.params(positions)]
        meter.measure(sites, [1] * len(sites), "refine")
        self.spent += meter.spent
        return dict(zip(meter.estimators, np.nan_to_num([site.means for site in sites]).T, strict=True))
