"""The mean of a noisy output as a smooth function of the parameters, for R0 and other means as evidence.

Placing a mean within its tolerance can take 100,000 replicates, which no particle can have to itself. So the replicates
are pooled by a Gaussian process, in waves that close in on where the targets are met.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from epitune.calibration.evaluation.estimates import Estimate, Estimator
from epitune.calibration.evaluation.meter import Meter
from epitune.calibration.posterior.moves import Prior
from epitune.calibration.posterior.smc import Sampler
from epitune.platform.model.outputs import Floats

_POINTS_A_WAVE, _MOST_WAVES = 32, 10
_NEIGHBOURS = 6
# Waves end when the surface's error is this share of the target's own SD, which widens the posterior by 5%.
_GOOD_ERROR = 1 / 3


class Surface:
    """One target's mean, with a Matérn 5/2 kernel. Values far from the target are compressed, as they matter little."""

    def __init__(self, estimator: Estimator, prior: Prior) -> None:
        self._estimator, self._prior = estimator, prior
        self.spread = estimator.tolerance / 1.96
        self._unit = 0.5 * abs(estimator.value) + 10 * self.spread
        self._settings: Floats | None = None

    def fit(self, positions: Floats, estimates: Sequence[Estimate]) -> None:
        self._places = places = self._prior.features(positions)
        misses = (np.nan_to_num([estimate.mean for estimate in estimates]) - self._estimator.value) / self._unit
        # A point's own SD is low when its mean is by chance, so it borrows its neighbours'.
        near = np.argsort(cdist(places, places), axis=1, kind="stable")[:, :_NEIGHBOURS]
        counts, sds = np.array([(estimate.replicates, estimate.sd) for estimate in estimates]).T
        self._variances = (counts * sds**2)[near].sum(axis=1) / counts[near].sum(axis=1)
        self._variances = np.maximum(self._variances, self._estimator.least_sd(estimates) ** 2)
        values, noise = np.arcsinh(misses), self._variances / counts / self._unit**2 / (1 + misses**2)

        def deviance(settings: Floats) -> float:
            self._settings = settings
            jitter = 1e-10 * math.exp(2 * settings[0])
            self._root = linalg.cholesky(self._kernel(places) + np.diag(noise + jitter), lower=True)
            self._whitened = linalg.solve_triangular(self._root, values, lower=True)
            return float(self._whitened @ self._whitened + 2 * np.log(np.diag(self._root)).sum())

        start = np.zeros(1 + places.shape[1]) if self._settings is None else self._settings
        bounds = [(-7.0, 3.0)] + [(-4.0, 4.0)] * places.shape[1]
        options = {"maxiter": 12, "eps": 1e-3, "ftol": 1e-4}
        deviance(optimize.minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options=options).x)

    def predict(self, positions: Floats) -> tuple[Floats, Floats]:
        """The mean's miss and the SD of that, both in SDs of the target, on the compressed scale."""
        assert self._settings is not None
        weights = linalg.solve_triangular(self._root, self._kernel(self._prior.features(positions)).T, lower=True)
        variance = np.maximum(math.exp(2 * self._settings[0]) - (weights**2).sum(axis=0), 0.0)
        return self._whitened @ weights * self._unit / self.spread, np.sqrt(variance) * self._unit / self.spread

    def mean(self, positions: Floats) -> Floats:
        return self._estimator.value + self._unit * np.sinh(self.predict(positions)[0] * self.spread / self._unit)

    def log_likelihood(self, positions: Floats) -> Floats:
        miss, error = self.predict(positions)
        return -0.5 * (miss**2 / (1 + error**2) + np.log1p(error**2))

    def error(self, positions: Floats) -> float:
        return float(np.sqrt((self.predict(positions)[1] ** 2).mean()))

    def replicate_sd(self, positions: Floats) -> float:
        """One replicate's SD near these positions, in SDs of the target."""
        nearest = cdist(self._prior.features(positions), self._places).argmin(axis=1)
        return math.sqrt(np.median(self._variances[nearest])) / self.spread

    def _kernel(self, places: Floats) -> Floats:
        assert self._settings is not None
        lengths = np.exp(self._settings[1:]) / math.sqrt(5)
        gaps = cdist(places / lengths, self._places / lengths)
        return math.exp(2 * self._settings[0]) * (1 + gaps + gaps**2 / 3) * np.exp(-gaps)


def learn_surfaces(
    meter: Meter, prior: Prior, positions: Floats, pilot: Sequence[Sequence[Estimate]], rng: np.random.Generator
) -> list[Surface]:
    """A surface for each of the meter's targets, starting from each one's `pilot` estimates at `positions`."""
    surfaces = [Surface(estimator, prior) for estimator in meter.estimators]
    estimates, replicates = [list(each) for each in pilot], pilot[0][0].replicates

    def score(positions: Floats, stream: str) -> tuple[Floats, Floats]:
        return np.sum([surface.log_likelihood(positions) for surface in surfaces], axis=0), positions[:, :0]

    for wave in range(_MOST_WAVES + 1):
        for surface, own in zip(surfaces, estimates, strict=True):
            surface.fit(positions, own)
        sampler = Sampler(prior, score, rng)
        sampler.run(8 * _POINTS_A_WAVE)
        likely = sampler.particles.positions
        enough = 2 * max(surface.replicate_sd(likely) for surface in surfaces) ** 2
        affordable = meter.left / (_POINTS_A_WAVE * len(meter.groups))
        replicates = int(min(3 * replicates, max(enough, 16), affordable))
        is_good = wave > 0 and max(surface.error(likely) for surface in surfaces) <= _GOOD_ERROR
        if is_good or replicates < 4 or wave == _MOST_WAVES:
            break
        new = _least_known(surfaces, likely, rng)
        sites = [meter.site(params) for params in prior.params(new)]
        meter.measure(sites, [replicates] * len(sites), "refine")
        positions = np.vstack([positions, new])
        for index, own in enumerate(estimates):
            own += [site.estimates[index] for site in sites]
    return surfaces


def _least_known(surfaces: Sequence[Surface], likely: Floats, rng: np.random.Generator) -> Floats:
    """Some of the likely positions, chosen more often where the surfaces are less sure."""
    doubt = np.sum([surface.predict(likely)[1] ** 2 for surface in surfaces], axis=0) + 1e-9
    return likely[rng.choice(len(likely), _POINTS_A_WAVE, replace=False, p=doubt / doubt.sum())]
