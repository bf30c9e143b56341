"""One output's emulator, and the variances and curves that are read from it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from epitune.emulation import Emulator, GaussianProcess, space_filling
from epitune.emulation.diagnostics import missed_variance
from epitune.emulation.process import TUNING_POINTS
from epitune.platform.failures import Mask
from epitune.platform.model.outputs import Floats
from epitune.platform.model.space import Factor
from epitune.sensitivity.effects import input_levels, level_means
from epitune.sensitivity.method import Design, Problem, Response, divide, has_numbers, has_tails, ordered_values
from epitune.sensitivity.methods.sobol import pairs_of, saltelli_points, variance_terms


class _Effort(NamedTuple):
    """The points that tune a kernel, Saltelli's base samples, and the samples that each level of a curve averages."""

    tuning: int
    indices: int
    curves: int


# A series has up to six processes, so it gets less. The spread between batches measures the errors of integration.
_FOR_A_SCALAR, _FOR_A_SERIES = _Effort(2 * TUNING_POINTS, 2048, 256), _Effort(TUNING_POINTS, 1024, 64)
_BATCHES = 8
# Base samples on the covariance, which costs far more and shares out far less.
_SAMPLES_OF_ERROR = 128
# The error of holding is smooth, and its effect is wanted to about a fifth.
_POINTS_OF_HOLDING, _DRAWS_OF_HOLDING, _SAMPLES_OF_HOLDING = 128, 16, 128
_MEASURES = ("S1", "ST", "S2")
_VALUES_AT_ONCE, _COVARIANCES_AT_ONCE = 1 << 21, 200
# The standard errors that show that an emulator predicts anything. It is over 1.96 since the kernel saw the same runs.
_SIGNAL = 3.0


class EmulatedOutput:
    """Arrays end in the response's columns. Those by measure are over label, or for S2 over pair, before that."""

    def __init__(self, problem: Problem, design: Design, response: Response) -> None:
        self._problem, self._design = problem, design
        self._effort = _FOR_A_SCALAR if response.is_scalar else _FOR_A_SERIES
        finished = ~np.isnan(response.values[..., 0])
        runs, self._rows = response.values[finished], np.nonzero(finished)[0]
        _, firsts, self._point_of, self._counts = np.unique(
            design.sample[self._rows], return_index=True, return_inverse=True, return_counts=True
        )
        changes = runs - runs[firsts][self._point_of]  # exactly zero where the runs agree
        sums, squares, counts = self._by_point(changes), self._by_point(changes**2), self._counts[:, None]
        self._within = (squares - sums**2 / counts) / np.maximum(counts - 1, 1)
        self._fitted = fitted = self._rows[firsts]
        self._target_scales = np.array([np.ptp(each.achieved) or 1.0 for each in design.held.values()])
        misses = [(each.achieved - each.wanted)[fitted] for each in design.held.values()]
        features = self._features(design.unit[fitted], np.transpose(misses) if misses else 0.0)
        self._emulator = Emulator(
            features,
            runs[firsts] + sums / counts,
            replicates=self._counts,
            even_noise=True,  # else an output that mostly dies out loses up to half of its variance
            tuning_points=self._effort.tuning,
        )
        self._left_out = self._emulator.leave_one_out()

    def noise(self) -> Floats:
        """The variance of one run about its point's mean."""
        return np.asarray((self._counts - 1) @ self._within / max(int(np.sum(self._counts - 1)), 1))

    def missed(self) -> tuple[Floats, Floats]:
        return missed_variance(self._left_out.residuals, self._within, self._counts)

    def has_pattern(self) -> Mask:
        return self._left_out.has_pattern

    def predicts(self) -> Mask:
        """Whether predictions of points that were left out go with their values by more than chance."""
        predictions, values = (each - each.mean(axis=0) for each in (self._left_out.predictions, self._left_out.values))
        by_chance = predictions.std(axis=0) * values.std(axis=0) / np.sqrt(len(values))
        return np.asarray(np.mean(predictions * values, axis=0) > _SIGNAL * by_chance)

    def scatter(self) -> Floats:
        """The squared standard error of the residuals' mean, or more if the largest are where the output is extreme."""
        squares, weights = self._left_out.residuals**2, (self._left_out.predictions - self._emulator.level) ** 2
        weighted = divide(np.sum(squares * weights, axis=0), weights.sum(axis=0))
        return np.asarray(np.fmax(squares.mean(axis=0), weighted) / len(squares))

    def variances(self) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The emulator's variance and its parts; and the standard errors of integration of their shares."""
        samples = saltelli_points(self._problem, self._effort.indices)
        batches = [self._moments(batch) for batch in np.split(samples, _BATCHES)]
        found = {name: np.array([batch[name] for batch in batches]) for name in batches[0]}
        found["variance"] -= found.pop("mean").mean(axis=0) ** 2
        means = {name: each.mean(axis=0) for name, each in found.items()}
        variance = means["variance"]
        errors = {}
        for name in _MEASURES:
            spread = found[name] - divide(means[name], variance) * found["variance"][:, None]
            errors[name] = divide(spread.std(axis=0, ddof=1), variance * np.sqrt(_BATCHES))
        return means, errors

    def holding_errors(self) -> dict[str, Floats]:
        """The RMS change in each index over plausible errors in the held targets, and the variance that those add."""
        if not self._design.held:
            return dict.fromkeys(_MEASURES, np.zeros((1, 1)))
        rng, rows = self._problem.rng("holding"), self._fitted[:_POINTS_OF_HOLDING]
        samples = saltelli_points(self._problem, _SAMPLES_OF_HOLDING)
        known, wanted = (self._features(u) for u in (self._design.unit[rows], samples.reshape(-1, samples.shape[2])))
        by_target = []
        for target in self._design.held.values():
            draws = target.error_root[rows] @ rng.standard_normal((target.error_root.shape[1], _DRAWS_OF_HOLDING))
            by_target.append(GaussianProcess(known, draws, even_noise=True).mean(wanted).T)
        misses = np.stack(by_target, axis=-1).reshape(_DRAWS_OF_HOLDING, *samples.shape[:2], -1)
        plain, *moved = (self._shares(samples, each) for each in (0 * misses[0], *misses))
        found = {name: np.sqrt(np.mean([(each[name] - plain[name]) ** 2 for each in moved], axis=0)) for name in plain}
        changes = np.array([self._predict(samples[:, 0], each[:, 0]) for each in misses]) - self._predict(samples[:, 0])
        return found | {"variance": changes.var(axis=1).mean(axis=0)}

    def _shares(self, samples: Floats, misses: Floats) -> dict[str, Floats]:
        found = self._moments(samples, misses)
        return {name: divide(found[name], found["variance"] - found["mean"] ** 2) for name in _MEASURES}

    def _moments(self, samples: Floats, misses: Floats | None = None) -> dict[str, Floats]:
        size = (samples.shape[1] + len(pairs_of(self._problem))) * len(self._emulator.level)
        totals: dict[str, Floats] = {}
        for part in np.array_split(
            np.arange(len(samples)), min(len(samples), 1 + len(samples) * size // _VALUES_AT_ONCE)
        ):
            means = self._predict(samples[part], 0.0 if misses is None else np.concatenate(misses[part]))
            terms, ends = variance_terms(self._problem, means[:, :, None], means), means[:, [0, -1]]
            found = {"S1": terms.first, "ST": terms.total, "S2": terms.second}
            found |= {"mean": ends.mean(axis=1), "variance": np.mean(ends**2, axis=1)}
            totals = {name: totals.get(name, 0) + each.sum(axis=0) / len(samples) for name, each in found.items()}
        return totals

    def error_variances(self) -> dict[str, Floats]:
        """What the processes expect the variance of their error to be, and its parts."""
        samples, count = saltelli_points(self._problem, _SAMPLES_OF_ERROR), len(self._problem.labels)
        sizes = np.cumsum([len(process.shares) for process in self._emulator.processes])[:-1]
        covariance: Any = sum(
            self._mean_covariance(process, samples)[..., None] * (process.shares @ loadings**2)
            for process, loadings in zip(
                self._emulator.processes, np.split(self._emulator.loadings, sizes), strict=True
            )
        )
        # The expectations of Saltelli's estimators.
        a, ab, b, (j, k) = 0, 1 + np.arange(count), -1, pairs_of(self._problem).T
        first = covariance[b, ab] - covariance[b, a]
        return {
            "variance": (covariance[a, a] + covariance[b, b]) / 2 - covariance[a, b],
            "S1": first,
            "ST": (covariance[a, a] + covariance[ab, ab]) / 2 - covariance[a, ab],
            "S2": covariance[count + ab[j], ab[k]] - covariance[a, b] - first[j] - first[k],
        }

    def _mean_covariance(self, process: GaussianProcess, samples: Floats) -> Floats:
        """Between the points of a base sample."""
        size = samples.shape[1]
        total = np.zeros((size, size))
        for part in np.array_split(samples, min(len(samples), 1 + len(samples) * size // _COVARIANCES_AT_ONCE)):
            covariance = process.covariance(self._features(part.reshape(-1, part.shape[2])))
            total += np.einsum("sisj->ij", covariance.reshape(len(part), size, len(part), size))
        return total / len(samples)

    def main_effects(self) -> Floats:
        """As `level_means`. A curve's interval reaches as far as that of the mean residual near each level."""
        levels = input_levels(self._problem, self._design)
        residuals = np.full((len(self._design.unit), len(self._emulator.level)), np.nan)
        residuals[self._rows] = self._left_out.residuals[self._point_of]
        effects = level_means(levels, residuals)
        effects[1] += np.abs(effects[0])
        others = space_filling(self._effort.curves, len(levels), self._problem.seed("curves"))
        for column, each in enumerate(levels):
            points = np.where(np.arange(len(levels)) == column, each.unit[:, None, None], others)
            batches = np.mean(np.split(self._predict(points), _BATCHES, axis=1), axis=2)
            curve, half_width = effects[:, column, : len(points)]
            curve[:] = self._emulator.level + batches.mean(axis=0)
            half_width[:] = np.hypot(half_width, batches.std(axis=0, ddof=1) / np.sqrt(_BATCHES))
        return effects

    def _predict(self, unit: Floats, misses: Floats | float = 0.0) -> Floats:
        """About the runs' mean."""
        scores = self._emulator.scores(self._features(unit.reshape(-1, unit.shape[-1]), misses))
        return (scores @ self._emulator.loadings).reshape(*unit.shape[:-1], -1)

    def _features(self, unit: Floats, misses: Floats | float = 0.0) -> Floats:
        """The inputs, and then the held targets, which are off their wanted values by `misses`."""
        held = self._design.held
        wanted = {name: np.full(len(unit), each.wanted[0]) for name, each in held.items()}
        columns = []
        for factor, quantiles in zip(self._problem.factors, unit.T, strict=True):
            if factor.name in held and np.ptp(held[factor.name].wanted):
                wanted[factor.name] = ordered_values(factor, quantiles)
            else:
                columns.append(_smooth_scale(factor, quantiles))
        if held:
            columns.append((np.column_stack(list(wanted.values())) + misses) / self._target_scales)
        return np.column_stack(columns)

    def _by_point(self, values: Floats) -> Floats:
        sums = np.zeros((len(self._counts), values.shape[1]))
        np.add.at(sums, self._point_of, values)
        return sums


def _smooth_scale(factor: Factor, unit: Floats) -> Floats:
    """The scale on which an output is likeliest to be smooth. It depends on the value alone, as the model does."""
    values = ordered_values(factor, unit)
    if factor.choices and not has_numbers(factor) and len(factor.choices) > 2:
        return np.eye(len(factor.choices))[values.astype(int)]
    if factor.choices:
        known = np.unique(ordered_values(factor, (np.arange(len(factor.choices)) + 0.5) / len(factor.choices)))
        return np.searchsorted(known, values) / len(known)
    if factor.distribution is None or (has_tails(factor) and np.isfinite(factor.high - factor.low)):
        return (values - factor.low) / (factor.high - factor.low)
    if factor.integer:
        unit = (factor.distribution.cdf(values - 0.5) + factor.distribution.cdf(values + 0.5)) / 2
    return np.asarray(ndtri(unit.clip(1e-9, 1 - 1e-9))) if has_tails(factor) else unit
