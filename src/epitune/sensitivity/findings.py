"""What every method does alike for one output: the noise share, constant values and the summary of a series."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epitune.platform.errors import EpituneError
from epitune.platform.failures import Mask
from epitune.platform.model.outputs import Floats
from epitune.sensitivity import effects
from epitune.sensitivity.method import (
    VALUES_AT_ONCE,
    Design,
    Estimate,
    Method,
    Problem,
    Response,
    divide,
    finished_mean,
    replicate_variance,
)
from epitune.sensitivity.running import Observed

# Values that agree to this many parts differ by rounding, or by the tolerance of the solver that holds a target.
_SAME = 1e-11


@dataclass
class Findings:
    """The results for one output, by role (see `layout`). Arrays end in the output's own dimensions."""

    shape: tuple[int, ...]
    arrays: dict[str, Floats]
    is_stochastic: bool
    constant_values: int
    is_poor_fit: bool = False
    poorly_fitted_values: int = 0
    holding_error: float = 0.0

    @property
    def is_constant(self) -> bool:
        return self.constant_values == np.prod(self.shape)

    def overall(self, role: str) -> Floats:
        """The role's array for an output that is one number, or else its summary."""
        return self.arrays[role if not self.shape else "summary" if role == "indices" else f"summary_{role}"]


class Analyser:
    """Analyses each output of a design's runs. `notes` say what was left out for failed runs."""

    def __init__(self, method: Method, problem: Problem, design: Design, observed: Observed) -> None:
        self._method, self._problem, self._observed = method, problem, observed
        self._kept: Mask | slice = slice(None)
        self.notes: list[str] = []
        finished = observed.finished.sum(axis=1)
        if (lost := finished == 0).any():
            what = f"No run finished at {lost.sum():,} of the design's {len(lost):,} points."
            if not method.with_gaps:
                self._kept = ~np.isin(design.sample, design.sample[lost])
            self.notes.append(f"{what} {method.with_gaps or self._require_enough(design, what)}")
        self._design = design.take(self._kept)
        self._share_of_noise = float(finished_mean(divide(1.0, finished[self._kept]), 0))
        self.levels = effects.input_levels(problem, self._design)

    def _require_enough(self, design: Design, what: str) -> str:
        left, samples = len(np.unique(design.sample[self._kept])), int(design.sample[-1]) + 1
        try:
            with warnings.catch_warnings(action="ignore"):  # this design is not run
                self._method.design(self._problem, left, design.replicates)
        except EpituneError as error:
            raise EpituneError(f"{what} That leaves {left} of the {samples:,} samples. {error}") from None
        return f"The indices are from the other {left:,} of the {samples:,} samples."

    def analyse(self, name: str) -> Findings:
        method, shape = self._method, self._observed.runs.shape(name)[1:]
        blocks, pooled = [], dict[str, Floats]()
        for values, repeats in self._observed.blocks(name, method.whole_series):
            block, part = self._analyse_block(values[self._kept], repeats, is_scalar=not shape)
            blocks.append(block)
            pooled |= {key: pooled.get(key, 0) + value for key, value in part.items()}
        found = _joined(blocks)
        varies, variance, noise = found.pop("varies") == 1, found.pop("variance"), found.pop("noise")
        is_stochastic = bool(noise[varies].any())
        signal = np.maximum(variance - noise * self._share_of_noise, 0)
        if "signal" in found:
            variance = signal = found.pop("signal")
        total = signal + noise
        is_known = self._design.replicates > 1 or self._problem.deterministic or method.spends_budget
        if not is_known and (is_stochastic or self._problem.draws):
            total[:] = np.nan
        found["noise_share"] = divide(noise, total)
        misfit, holding_error = (found.pop(role, np.zeros(len(varies))) for role in ("misfit", "holding_error"))
        arrays = {role: values.reshape(values.shape[:-1] + shape) for role, values in found.items()}
        if shape:
            arrays["summary"] = self._summary(found["indices"], variance, pooled)
            arrays["summary_noise_share"] = divide(noise[varies].sum(), total[varies].sum())
        if shape and "missed_share" in found:
            arrays["summary_missed_share"] = _weighted(found["missed_share"], signal)
        return Findings(
            shape,
            arrays,
            is_stochastic,
            constant_values=int(np.sum(~varies)),
            is_poor_fit=bool(_weighted(misfit, signal) > 1),
            poorly_fitted_values=int(np.sum(misfit > 1)),
            holding_error=float(_weighted(holding_error, signal)),
        )

    def _analyse_block(
        self, values: Floats, repeats: Floats, is_scalar: bool
    ) -> tuple[dict[str, Floats], Mapping[str, Floats]]:
        """Arrays that end in the block's columns, and what the method pools."""
        method, means = self._method, finished_mean(values)
        least, most = np.fmin.reduce(values, axis=(0, 1)), np.fmax.reduce(values, axis=(0, 1))
        varies = most - least > _SAME * np.maximum(np.abs(least), np.abs(most))
        found = {
            "indices": np.full((len(method.measures), len(self._problem.labels), len(varies)), np.nan),
            "distribution": effects.distribution(self._design, values),
            "main_effect": effects.level_means(self.levels, means),
            "variance": np.nanvar(means, axis=0, ddof=1),
            "noise": np.where(varies, _noise(repeats if len(repeats) else values), np.nan),
            "varies": varies.astype(float),
        }
        if method.starts_at_baseline:
            found["baseline"] = means[0]
        if not varies.any():
            return found, {}
        columns = slice(None) if varies.all() else varies
        noise = found["noise"][columns]
        response = Response(values[..., columns], means[:, columns], noise, noise * self._share_of_noise, is_scalar)
        estimate = method.analyse(self._problem, self._design, response)
        for role, array in _by_role(method, estimate).items():
            found.setdefault(role, np.full((*array.shape[:-1], len(varies)), np.nan))[..., columns] = array
        return found, estimate.pooled

    def _summary(self, indices: Floats, variance: Floats, pooled: Mapping[str, Floats]) -> Floats:
        method = self._method
        if method.summarise and pooled:
            return _by_measure(method, method.summarise(self._design, pooled))
        summary = _weighted(indices, variance)
        summary[[measure == "p_value" for measure in method.measures]] = np.nan
        return summary


def _by_role(method: Method, estimate: Estimate) -> dict[str, Floats]:
    found = {
        "indices": _by_measure(method, estimate.indices),
        "noise_floor": _by_measure(method, estimate.floor) if estimate.floor else None,
        "second_order": np.array(list(estimate.second_order.values())) if estimate.second_order else None,
        "noise": estimate.noise,
        "main_effect": estimate.main_effect,
        "signal": estimate.signal,
        "missed_share": estimate.missed,
        "misfit": estimate.misfit,
        "holding_error": estimate.holding_error,
    }
    return {role: array for role, array in found.items() if array is not None}


def _joined(blocks: list[dict[str, Floats]]) -> dict[str, Floats]:
    """A block of constant values lacks some roles, which are NaN there."""
    leading = {role: array.shape[:-1] for block in blocks for role, array in block.items()}
    return {
        role: np.concatenate([b.get(role, np.full((*shape, len(b["varies"])), np.nan)) for b in blocks], axis=-1)
        for role, shape in leading.items()
    }


def _weighted(values: Floats, weights: Floats) -> Floats:
    weights = np.where(np.isnan(values), 0.0, weights)
    return divide(np.nansum(values * weights, axis=-1), weights.sum(axis=-1))


def _noise(values: Floats) -> Floats:
    """The variance of one run about its point's mean, from a few points at a time to bound the memory."""
    total, count = np.zeros(values.shape[2]), 0
    for block in np.array_split(values, min(len(values), 1 + values.size // VALUES_AT_ONCE)):
        variances = replicate_variance(block)
        total, count = total + np.nansum(variances, axis=0), count + int(np.sum(~np.isnan(variances[:, 0])))
    return total / max(count, 1)


def _by_measure(method: Method, found: Mapping[str, Floats]) -> Floats:
    missing = np.full_like(next(iter(found.values())), np.nan)
    return np.array([found.get(measure, missing) for measure in method.measures])
