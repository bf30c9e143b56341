"""The likelihood of observed series, through an emulator of their mean.

Series are emulated on a scale that is logarithmic for large values, along their principal components once the data's
own covariance is taken out. That covariance is the model's scatter near the best point, plus the noise of observation.
The emulator's error is added to it, so a point that is poorly known is not ruled out.

- Where the scatter is small beside the noise, the likelihood is the user's own, with the scatter and the error
  integrated out by Laplace's method. For a deterministic model it is exact in the limit.
- Otherwise it is a synthetic likelihood (Wood 2010, Nature 466:1102): runs are given the noise of observation, and the
  data are taken as normal about their mean. Its estimate is unbiased to first order whatever the true distribution.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg, optimize

from epitune.calibration.data.alignment import Panel
from epitune.calibration.data.likelihood import Likelihood
from epitune.calibration.data.spans import Ints
from epitune.calibration.search.scale import LEAST_COUNT_VARIANCE, LEAST_NOISE, Scale
from epitune.calibration.search.space import Region
from epitune.emulation import Emulator
from epitune.platform.model.outputs import Floats

# Above this share of the data's variance, the model's scatter is too far from normal for Laplace's method.
_MUCH_SCATTER = 0.25
# Below this share, the scatter is ignored in estimating the size of the noise.
_LITTLE_SCATTER = 0.05
# The scatter is pooled over the points nearest the best, until it has this many degrees of freedom.
POOLED = 300
# A covariance from some hundred runs cannot weigh more values than this, so longer series are summed in blocks.
_MOST_BLOCKS, _RUNS_A_BLOCK = 30, 8
# Each run is given the noise of observation this often, which costs no runs.
_NOISE_DRAWS = 4
# Unknown noise is tried at these shares of what it would be if the model had no scatter.
_SIZE_SHARES = np.r_[0.0, np.geomspace(0.01, 2.0, 13)]
# With fewer values than this beyond the parameters, and no likelihood, the model's scatter is all the noise there is.
_LEAST_SPARE = 3


class SeriesEmulation:
    """`runs` has each position's series, nearest the best point first.

    `sizes` are those of any unknown noise, one a series. `scatter` is the model's own share of the data's variance.
    """

    def __init__(
        self, panel: Panel, region: Region, positions: Floats, runs: Sequence[Floats], rng: np.random.Generator
    ) -> None:
        self.panel, self._region, self._rng = panel, region, rng
        self.positions, self.runs = positions, runs
        freedom = np.cumsum([len(rows) - 1 for rows in runs])
        self._near = [rows for rows in runs[: int(np.searchsorted(freedom, POOLED)) + 1] if len(rows) > 1]
        self.freedom = sum(len(rows) - 1 for rows in self._near)
        self.stochastic = any((rows != rows[0]).any() for rows in self._near)
        self._least, self._most = np.vstack(runs).min(axis=0), np.vstack(runs).max(axis=0)
        self._likeliest = np.concatenate([self._saturated(matched.likelihood, at) for matched, at in panel])
        self._spare = len(panel.values) - region.space.size
        self.scale = self._each_value = Scale(panel)
        blocks = Scale(panel, int(np.clip(self.freedom // _RUNS_A_BLOCK, 2 * region.space.size + 2, _MOST_BLOCKS)))
        deviations = _deviations([self.scale(rows) for rows in self._near]) if self.stochastic else None
        self._weigh_noise(deviations, blocks)
        likelihoods = [matched.likelihood for matched in panel.series]
        drawable = all(each.has_draws or not each.has_density for each in likelihoods)
        by_distance = not all(each.has_density for each in likelihoods)
        self.synthetic = self.stochastic and drawable and (self.scatter > _MUCH_SCATTER or by_distance)
        if self.synthetic:
            self.scale = blocks
            self._root = self._synthetic_root(blocks, self.sizes)
            means = np.array([blocks(self._with_noise(rows, self.sizes)).mean(axis=(0, 1)) for rows in runs])
        else:
            self._root = np.sqrt(self._noise)
            if deviations is not None:
                self._root = _cholesky(deviations.T @ deviations + np.diag(self._noise))
            means = np.array([self.scale(rows).mean(axis=0) for rows in runs])
        self._emulator = self._fit(self.whiten(means))
        self._data = self.scale(self._likeliest)
        self._target = self.whiten(self._data) - self._emulator.level

    def whiten(self, scaled: Floats) -> Floats:
        """Values on `scale`, in units in which the data are independent and of variance 1."""
        return (
            scaled / self._root if self._root.ndim == 1 else linalg.solve_triangular(self._root, scaled.T, lower=True).T
        )

    def residuals(self, positions: Floats) -> Floats:
        """The data less the emulated mean, whitened."""
        return self._target - self._emulator.scores(self._region.features(positions)) @ self._emulator.loadings

    def variances(self, positions: Floats) -> Floats:
        """Those of the emulator's error in each component, where the data's are 1."""
        return self._emulator.score_variances(self._region.features(positions))

    def deviance(self, positions: Floats, integrate_sizes: bool = False) -> tuple[Floats, Floats]:
        """Two terms whose sum is minus twice the log likelihood: the misfit, and the price of the emulator's error."""
        residuals, variances = self.residuals(positions), self.variances(positions)
        return self.misfit(residuals, variances, integrate_sizes), np.log1p(variances).sum(axis=1)

    def misfit(self, residuals: Floats, variances: Floats | None = None, integrate_sizes: bool = False) -> Floats:
        """The deviance of these `residuals`, less what the emulator's `variances` explain."""
        loadings, unexplained = self._emulator.loadings, residuals
        if variances is not None:
            unexplained = residuals - (residuals @ loadings.T * variances / (1 + variances)) @ loadings
        misfit = np.sum(residuals * unexplained, axis=1)
        if not self.synthetic:
            root = self._root
            pulls = unexplained / root if root.ndim == 1 else linalg.solve_triangular(root.T, unexplained.T).T
            # The likeliest true series, given the data: the normal noise around it gives way to the user's own.
            series = self.scale.inverse(self._data - pulls * self._noise)
            misfit += self._noise_deviance(series, integrate_sizes) - pulls**2 @ self._noise
        return misfit

    def draw(self, positions: Floats, rng: np.random.Generator) -> Floats:
        """Series such as a run at each position would give: the emulated mean, and the scatter of a real run."""
        scale = self._each_value
        means = self._fit(np.array([scale(rows).mean(axis=0) for rows in self.runs]))
        scaled = means.level + means.scores(self._region.features(positions)) @ means.loadings
        if self.stochastic:
            deviations = _deviations([scale(rows) for rows in self._near])
            scaled += rng.choice(deviations, len(positions)) * math.sqrt(len(deviations))
        return np.maximum(scale.inverse(scaled), np.where(self._least < 0, -np.inf, 0.0))

    def _fit(self, means: Floats) -> Emulator:
        features, replicates = self._region.features(self.positions), [len(rows) for rows in self.runs]
        return Emulator(features, means, replicates=replicates, scales=1.0, components=self._region.space.size + 2)

    def _weigh_noise(self, deviations: Floats | None, blocks: Scale) -> None:
        """Set `sizes`, the variance of the noise on the scale of each value, and `scatter`."""
        panel, mean = self.panel, self.runs[0].mean(axis=0)
        allowance = len(panel.values) / max(self._spare, 1)
        self.sizes = [allowance * _size(matched.likelihood, mean[at]) for matched, at in panel]
        self._set_noise(mean, deviations)
        for index, matched in enumerate(panel.series):
            if (
                self.sizes[index]
                and self.stochastic
                and not matched.likelihood.has_density
                and self._spare < _LEAST_SPARE
            ):
                self.sizes[index] = 0.0
            elif self.sizes[index] and self.scatter > _LITTLE_SCATTER:
                self.sizes[index] = self._size_beside_scatter(index, blocks)
        self._set_noise(mean, deviations)

    def _set_noise(self, mean: Floats, deviations: Floats | None) -> None:
        # Midway between the model and the data, so that neither a zero of one nor of the other gets all the weight.
        middle, scale = (mean + self._likeliest) / 2, self._each_value
        parts = zip(self.panel, self.sizes, strict=True)
        variances = np.concatenate([each.likelihood.variance(middle[None, at], size)[0] for (each, at), size in parts])
        counted = np.concatenate([np.full(len(at), each.likelihood.counted) for each, at in self.panel])
        least = np.where(counted, LEAST_COUNT_VARIANCE, (LEAST_NOISE * (np.abs(middle).max() or 1.0)) ** 2)
        self._variances = np.maximum(variances, least)
        self._noise = scale.sums(self._variances) * scale.slopes(middle) ** 2
        own = 0.0 if deviations is None else np.sum(deviations**2, axis=0)
        self.scatter = float(np.mean(own / (own + self._noise)))

    def _size_beside_scatter(self, index: int, blocks: Scale) -> float:
        """The size of one series' noise at which its synthetic likelihood is greatest."""
        rows, trials = blocks.series[index], []
        for size in self.sizes[index] * _SIZE_SHARES:
            sizes = [*self.sizes[:index], size, *self.sizes[index + 1 :]]
            whole = self._synthetic_root(blocks, sizes)[rows]
            root = _cholesky(whole @ whole.T)
            misses = blocks(self.panel.values) - blocks(self._with_noise(self.runs[0], sizes)).mean(axis=(0, 1))
            squares = np.sum(linalg.solve_triangular(root, misses[rows], lower=True) ** 2)
            allowance = blocks.size / max(blocks.size - self._region.space.size, 1)
            trials.append((allowance * squares + 2 * np.log(root.diagonal()).sum(), size))
        return float(min(trials)[1])

    def _synthetic_root(self, blocks: Scale, sizes: Sequence[float]) -> Floats:
        noisy = [blocks(self._with_noise(rows, sizes)) for rows in self._near]
        deviations = _deviations([draw for draws in noisy for draw in draws])
        covariance, crowding = deviations.T @ deviations, min(blocks.size / self.freedom, 1.0)
        variances = blocks.raised(covariance.diagonal(), self.runs[0].mean(axis=0))
        covariance *= 1 - crowding**2
        np.fill_diagonal(covariance, variances)
        # An estimated covariance overstates the precision (Hartlap et al. 2007) and adds error of its own.
        return _cholesky(covariance * (1 + crowding) ** 2)

    def _with_noise(self, runs: Floats, sizes: Sequence[float]) -> Floats:
        """Data such as these runs would give, over (draw, run, value)."""
        rows, parts = np.tile(runs, (_NOISE_DRAWS, 1)), zip(self.panel, sizes, strict=True)
        noisy = np.hstack([each.likelihood.draw(rows[:, at], size, self._rng) for (each, at), size in parts])
        return noisy.reshape(_NOISE_DRAWS, *runs.shape)

    def _noise_deviance(self, series: Floats, integrate_sizes: bool) -> Floats:
        total = np.zeros(len(series))
        for (matched, at), size in zip(self.panel, self.sizes, strict=True):
            likelihood, rows = matched.likelihood, np.vstack([self._likeliest[at], series[:, at]])
            if not likelihood.has_density or (likelihood.name == "normal" and not integrate_sizes):
                total += np.sum((rows[1:] - rows[0]) ** 2 / self._variances[at], axis=1)
                continue
            if not likelihood.has_draws:
                # The user's function may be undefined for values that no run has given.
                rows = np.clip(rows, self._least[at], self._most[at])
            densities = likelihood.log_density(rows, None if integrate_sizes else size)
            total += 2 * (densities[0] - densities[1:])
        return total

    def _saturated(self, likelihood: Likelihood, at: Ints) -> Floats:
        """The series under which the data are likeliest: the data themselves, unless the user's function says not."""
        if likelihood.has_draws or not likelihood.has_density:
            return likelihood.values
        least, widths = self._least[at], (self._most - self._least)[at]

        def cost(shares: Floats) -> float:
            return min(-float(likelihood.log_density((least + shares * widths)[None])[0]), 1e30)

        start = (self.runs[0][:, at].mean(axis=0) - least) / np.where(widths > 0, widths, 1.0)
        found = optimize.minimize(cost, start, method="L-BFGS-B", bounds=[(0, 1)] * len(at), options={"maxiter": 20})
        return least + found.x * widths


def _cholesky(covariance: Floats) -> Floats:
    return linalg.cholesky(covariance, lower=True)


def _size(likelihood: Likelihood, mean: Floats) -> float:
    """That of unknown noise about `mean`; 0 if it is known."""
    if not likelihood.has_density:
        return float(np.mean((likelihood.values - mean) ** 2))
    return likelihood.likeliest_size(mean[None]) if likelihood.size_range else 0.0


def _deviations(groups: Sequence[Floats]) -> Floats:
    """Rows about their own group's mean, scaled so that their products sum to the pooled covariance."""
    freedom = sum(len(rows) - 1 for rows in groups)
    return np.vstack([rows - rows.mean(axis=0) for rows in groups]) / math.sqrt(freedom)
