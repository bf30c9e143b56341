"""How much each miss counts in a fit: the covariance of the data, from the model's own chance and the noise on top.

The fit makes the weighted misses between the data and the *mean* of the runs orthogonal to the mean's slopes. Those
misses average zero at the true parameters, whatever the weights, so the equations are unbiased; averaging each run's
log likelihood would instead reward parameters that make the model less variable. With a deterministic model they are
the likelihood's own score equations.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg, optimize

from epitune.calibration.data.alignment import Panel
from epitune.calibration.data.likelihood import variance_terms
from epitune.calibration.data.summaries import are_counts
from epitune.calibration.search.observed_gauge import Gauge, Reading
from epitune.platform.model.outputs import Floats

# A covariance from some hundred runs cannot weigh more values than this, so longer series are summed in blocks.
_MOST_BLOCKS = 30
_RUNS_PER_BLOCK = 5
# A count's variance is at least this, so that a case where the runs have none cannot outweigh everything.
_LEAST_VARIANCE, _LEAST_VARIANCE_OF_RANDOM = 0.01, 0.25
# No combination of values is taken as more certain than this share of their own variances implies.
_JITTER = 0.002
_LEAST_SPARE = 3


class Blocks:
    """Sums neighbouring values of a stochastic model's series. `rows` has each series' places among the sums."""

    def __init__(self, panel: Panel, replicates: int) -> None:
        most = max(min(_MOST_BLOCKS, replicates // _RUNS_PER_BLOCK) // min(len(panel.series), 2), 3)
        counts = [len(columns) if panel.deterministic else min(len(columns), most) for columns in panel.columns]
        self.rows = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        pairs = zip(self.rows, panel.columns, strict=True)
        self._starts = np.concatenate(
            [columns[np.arange(len(rows)) * len(columns) // len(rows)] for rows, columns in pairs]
        )
        self.count = len(self._starts)

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts, axis=-1)


class Weights:
    """The covariance at one reading. `sizes` are the noise sizes that were not given, estimated from its misses.

    `caution` multiplies the scalar targets' standard errors. `free` is the number of fitted parameters.
    """

    def __init__(self, gauge: Gauge, blocks: Blocks, reading: Reading, free: int, caution: float) -> None:
        self._gauge, self.blocks, panel = gauge, blocks, gauge.panel
        self._data = blocks.sums(panel.values)
        sums = blocks.sums(reading.series)
        deviations = sums - sums.mean(axis=0)
        # A deterministic model's covariance is diagonal, and is kept as a vector however long the series.
        chance = None if panel.deterministic else _shrunk_covariance(deviations)
        terms = [variance_terms(matched.observed, reading.series[:, columns]) for matched, columns in panel]
        noise = blocks.sums(np.concatenate([known for known, _ in terms]))
        shapes = blocks.sums(np.concatenate([0 * known if shape is None else shape for known, shape in terms]))
        self.sizes: list[float] = []
        # With no likelihood and next to no values to spare, the model's own chance is taken as all the noise there is.
        can_tell = chance is None or blocks.count - free >= _LEAST_SPARE
        self.estimated = [
            shape is not None and (can_tell or matched.observed.likelihood is not None)
            for matched, (_, shape) in zip(panel.series, terms, strict=True)
        ]
        for matched, rows, estimated in zip(panel.series, blocks.rows, self.estimated, strict=True):
            least = 1e-12 * float((self._data[rows] ** 2).mean() or 1.0)
            if matched.observed.counted or (chance is not None and are_counts(matched.values)):
                least = _LEAST_VARIANCE if chance is None else _LEAST_VARIANCE_OF_RANDOM
            noise[rows] = np.maximum(noise[rows], 0 if matched.observed.sd else least)
            own, size = None if chance is None else chance[np.ix_(rows, rows)], 0.0
            if estimated:
                size = _noise_size((self._data - sums.mean(axis=0))[rows], own, noise[rows], shapes[rows])
                size *= blocks.count / max(blocks.count - free, 1)
            noise[rows] += size * shapes[rows]
            self.sizes.append(size)
        self._root = _root(chance, noise)
        self._spreads = np.hypot(gauge.spreads, caution * reading.errors)

    @property
    def covariance(self) -> Floats | None:
        """That of the blocks; None for a deterministic model, whose values are independent."""
        return None if self._root.ndim == 1 else self._root @ self._root.T

    def misses(self, reading: Reading) -> Floats:
        """Targets less means, scaled to be independent and of unit variance: the series' blocks, then the scalars."""
        series = _whitened(self._root, self._data - self.blocks.sums(reading.series.mean(axis=0)))
        return np.concatenate([series, (self._gauge.wanted - reading.scalars) / self._spreads])

    def squares(self, reading: Reading, data: Floats) -> Floats:
        """The sum of the series' squared misses for each row of `data`."""
        return (_whitened(self._root, self.blocks.sums(data - reading.series.mean(axis=0)).T) ** 2).sum(axis=0)

    def deviance(self, reading: Reading) -> float:
        """Twice the negative log density of a normal with this covariance, for comparing separate solutions."""
        return float((self.misses(reading) ** 2).sum()) + _log_determinant(self._root)


class RoughWeights:
    """Weights for the approach from afar: each target's misses, on the rough scale, relative to their present size."""

    def __init__(self, gauge: Gauge, reading: Reading) -> None:
        self._gauge = gauge
        data, mean = gauge.rough(reading)
        self._scales = np.abs(data - mean) + 1e-9 * (np.abs(data).max() or 1.0)
        for columns in gauge.panel.columns:
            self._scales[columns] = linalg.norm(self._scales[columns])
        scalars = slice(len(gauge.panel.values), None)
        self._scales[scalars] = np.hypot(self._scales[scalars], math.sqrt(10) * np.hypot(gauge.spreads, reading.errors))
        # As if each target were 50 values with unit misses.
        self._scales /= math.sqrt(50)

    def misses(self, reading: Reading) -> Floats:
        data, mean = self._gauge.rough(reading)
        return (data - mean) / self._scales


def _shrunk_covariance(deviations: Floats) -> Floats:
    """Correlations are scaled down by the share of them that is sampling error (Schäfer and Strimmer 2005)."""
    count = max(len(deviations) - 1, 1)
    covariance = deviations.T @ deviations / count
    standard = deviations / (np.sqrt(np.diag(covariance)) + 1e-300)
    apart = ~np.eye(len(covariance), dtype=bool)
    squares = ((standard.T @ standard / count) ** 2)[apart].sum()
    errors = (((standard**2).T @ standard**2 / count)[apart].sum() - squares) / count
    return np.where(apart, covariance * np.clip(1 - errors / (squares + 1e-300), 0.0, 1.0), covariance)


def _noise_size(misses: Floats, chance: Floats | None, known: Floats, shape: Floats) -> float:
    """The size that makes the misses likeliest under a normal distribution."""

    def deviance(log_size: float) -> float:
        root = _root(chance, known + math.exp(log_size) * shape)
        return float((_whitened(root, misses) ** 2).sum()) + _log_determinant(root)

    if not (shape > 0).any():
        return 0.0
    typical = math.log((misses**2).sum() / shape.sum() + 1e-300)
    return math.exp(optimize.minimize_scalar(deviance, bounds=(typical - 14, typical + 4), method="bounded").x)


def _root(chance: Floats | None, noise: Floats) -> Floats:
    if chance is None:
        return np.sqrt(noise)
    return np.asarray(np.linalg.cholesky(chance + np.diag(noise + _JITTER * np.diag(chance))), dtype=float)


def _whitened(root: Floats, misses: Floats) -> Floats:
    return (misses.T / root).T if root.ndim == 1 else linalg.solve_triangular(root, misses, lower=True)


def _log_determinant(root: Floats) -> float:
    return float(2 * np.log(root if root.ndim == 1 else np.diag(root)).sum())
