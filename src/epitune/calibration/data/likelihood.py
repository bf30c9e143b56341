"""The noise of observation around a simulated series: its density, its variance and draws from it."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln, logsumexp

from epitune.calibration.data.observed import Observed
from epitune.platform.model.outputs import Floats

# A predicted count is at least this, so that a case where the model has none is unlikely but possible.
LEAST_COUNT = 1e-3
# The prior of a dispersion that was not given: equal weights on these, so log-uniform.
DISPERSIONS = np.geomspace(0.1, 1000.0, 41)


def log_likelihood(observed: Observed, values: Floats, simulated: Floats) -> Floats:
    """The log density of `values` around each row of `simulated`, with an unknown SD or dispersion integrated out."""
    if observed.likelihood == "normal":
        squares = ((simulated - values) ** 2).sum(axis=1)
        if observed.sd is not None:
            return -0.5 * squares / observed.sd**2 - len(values) * np.log(observed.sd * np.sqrt(2 * np.pi))
        # Under the prior 1 / sd, up to a constant. The round-off of the data keeps a perfect match finite.
        return -0.5 * len(values) * np.log(squares + 1e-12 * (values**2).sum() + 1e-300)
    mean = np.maximum(simulated, LEAST_COUNT)
    shared = (values * np.log(mean)).sum(axis=1) - gammaln(values + 1).sum()
    if observed.likelihood == "poisson":
        return shared - mean.sum(axis=1)
    dispersions = DISPERSIONS if observed.dispersion is None else np.array([observed.dispersion])
    return shared + logsumexp(_negative_binomial(values, mean, dispersions), axis=0) - np.log(len(dispersions))


def variance_terms(observed: Observed, simulated: Floats) -> tuple[Floats, Floats | None]:
    """The noise's variance at each value, averaged over replicates, as `known + size * shape`.

    `shape` is None when nothing is unknown. Otherwise `size` is 1 / dispersion, or the SD squared.
    """
    if not observed.counted:
        ones = np.ones(simulated.shape[1])
        return (0 * ones, ones) if observed.sd is None else (observed.sd**2 * ones, None)
    mean, squares = simulated.mean(axis=0), (simulated**2).mean(axis=0)
    if observed.likelihood == "poisson":
        return mean, None
    return (mean, squares) if observed.dispersion is None else (mean + squares / observed.dispersion, None)


def with_noise(observed: Observed, simulated: Floats, size: float | Floats, rng: np.random.Generator) -> Floats:
    """Data such as each row of `simulated` would give. `size` stands in for what is unknown, as in `variance_terms`."""
    if not observed.counted:
        return rng.normal(simulated, observed.sd or np.sqrt(size))
    if observed.likelihood == "negative_binomial":
        dispersion = observed.dispersion or 1 / np.maximum(size, 1e-9)
        simulated = simulated * rng.gamma(dispersion, 1 / dispersion, simulated.shape)
    return rng.poisson(np.minimum(simulated, 1e15)).astype(float)


def likeliest_size(observed: Observed, values: Floats, simulated: Floats) -> float:
    """The `size` of `variance_terms` that best suits a posterior's runs; 0 where there is none to find."""
    if observed.likelihood == "normal":
        return float(((simulated - values) ** 2).mean())
    if observed.likelihood != "negative_binomial":
        return 0.0
    densities = _negative_binomial(values, np.maximum(simulated, LEAST_COUNT), DISPERSIONS)
    return float(1 / DISPERSIONS[densities.sum(axis=1).argmax()])


def _negative_binomial(values: Floats, mean: Floats, dispersions: Floats) -> Floats:
    """The terms of the log density that depend on the dispersion: a row for each, and a column for each run."""
    return np.array(
        [
            (gammaln(values + k) - gammaln(k) - values * np.log(k)).sum() - np.log1p(mean / k) @ (values + k)
            for k in dispersions
        ]
    )
