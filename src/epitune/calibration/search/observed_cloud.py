"""The last stage for a model whose chance shifts whole stretches of a series, as an outbreak's random start does.

Such data are far from normal about the mean of the runs, so slopes at one point give a poor estimate and too narrow an
interval. Here single runs are scattered around the fit and given the noise of observation. Among those most like the
data, the parameters are regressed on the series (Beaumont, Zhang and Balding 2002). The regression's value at the data
is the estimate, and its residuals are the errors that this makes on data sets whose parameters are known.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from epitune.calibration.data.likelihood import with_noise
from epitune.calibration.data.summaries import are_counts
from epitune.calibration.search.observed_gauge import Gauge, Reading
from epitune.calibration.search.observed_local import LocalFit
from epitune.calibration.search.observed_weights import Weights
from epitune.platform.model.outputs import Floats

# The scatter's SD in SDs of the estimate, so that it leaves the estimate to the data.
_WIDER = 3.0
_NEAREST = 0.2
_MOST_ROUNDS = 6
_LEAST_BLOCKS = 5
# Chance shifts a series as a whole if one pattern holds this share of its standardised variance.
_SHARED_VARIANCE = 0.2


def moves_as_a_whole(weights: Weights) -> bool:
    if weights.blocks.count < _LEAST_BLOCKS or (covariance := weights.covariance) is None:
        return False
    sds = np.sqrt(np.diag(covariance))
    largest = np.linalg.eigvalsh(covariance / np.outer(sds, sds))[-1]
    return bool((largest - 1) / (len(sds) - 1) > _SHARED_VARIANCE)


def regress_around(
    gauge: Gauge, fit: LocalFit, weights: Weights, leads: list[Reading], runs: int, rng: np.random.Generator
) -> tuple[Floats, Floats] | None:
    """The estimate's position and covariance, or None if they do not settle. The first scatter takes in the `leads`."""
    centre = fit.position
    offsets = np.array([fit.position_of(reading.params) - centre for reading in leads])
    spread = _WIDER**2 * fit.covariance + offsets.T @ offsets / len(offsets)
    for _ in range(_MOST_ROUNDS):
        points = [fit.params_at(position) for position in _scatter(centre, spread + fit.whole_steps, runs, rng)]
        simulated = gauge.scatter(points, fit.params_at(centre))
        positions = np.column_stack([axis.position([point[axis.name] for point in points]) for axis in fit.axes])
        estimate, covariance = _regress(gauge, weights, positions, simulated, rng)
        shift = (estimate - centre) @ np.linalg.solve(covariance + fit.whole_steps, estimate - centre)
        change = np.linalg.eigvals(np.linalg.solve(spread + fit.whole_steps, _WIDER**2 * covariance + fit.whole_steps))
        if shift < 0.3 * len(centre) and change.real.min() > 0.5 and change.real.max() < 2:
            return estimate, covariance
        centre, spread = estimate, _WIDER**2 * covariance
    return None


def _scatter(centre: Floats, spread: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Normal draws, drawn again while they lie outside the ranges."""
    root, draws = np.linalg.cholesky(spread), np.full((count, len(centre)), -1.0)
    for _ in range(200):
        outside = ((draws < 0) | (draws > 1)).any(axis=1)
        draws[outside] = centre + rng.standard_normal((outside.sum(), len(centre))) @ root.T
    return np.clip(draws, 0.0, 1.0)


def _regress(
    gauge: Gauge, weights: Weights, positions: Floats, simulated: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    panel, blocks = gauge.panel, weights.blocks
    parts = zip(panel, weights.sizes, strict=True)
    noisy = np.hstack([with_noise(matched.observed, simulated[:, at], size, rng) for (matched, at), size in parts])
    squares = blocks.sums(gauge.rooted(noisy) - gauge.rooted(panel.values)) ** 2
    distances = sum((own := squares[:, rows].sum(axis=1)) / (np.median(own) or 1.0) for rows in blocks.rows)
    nearest = np.argsort(distances, kind="stable")[: round(_NEAREST * len(positions))]
    differences, positions = blocks.sums(noisy[nearest] - panel.values), positions[nearest]
    # The penalty keeps a count that is almost always zero from getting a slope by chance.
    counted = np.concatenate(
        [np.full(len(r), are_counts(m.values)) for m, r in zip(panel.series, blocks.rows, strict=True)]
    )
    penalty = np.sqrt(len(nearest) * (0.25 * counted + 1e-4 * differences.var(axis=0)))
    centred, deviations = differences - differences.mean(axis=0), positions - positions.mean(axis=0)
    system = np.vstack([centred, np.diag(penalty)]), np.pad(deviations, ((0, len(penalty)), (0, 0)))
    slopes = np.linalg.lstsq(*system, rcond=None)[0]
    residuals = deviations - centred @ slopes
    spare = len(nearest) - blocks.count - 1
    covariance = residuals.T @ residuals * len(nearest) / spare**2 + 1e-14 * np.eye(positions.shape[1])
    estimate = positions.mean(axis=0) - differences.mean(axis=0) @ slopes
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    return optimize.lsq_linear(whiten, whiten @ estimate, (0.0, 1.0), method="bvls").x, covariance
