"""What every method does alike for one output: the noise share, constant values, the summary of a series, and notes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epitune.platform.model.outputs import Floats
from epitune.sensitivity.method import VALUES_AT_ONCE, Design, Method, Problem, Response, divide, replicate_variance
from epitune.sensitivity.regions import Mask
from epitune.sensitivity.running import Observed

# Values that agree to this many parts differ by rounding, or by the tolerance of the solver that holds a target.
_SAME = 1e-11
_WIDE = 0.3


@dataclass
class Findings:
    """The results for one output, by role (see `layout`). Arrays end in the output's own dimensions."""

    shape: tuple[int, ...]
    arrays: dict[str, Floats]
    is_stochastic: bool = False
    is_constant: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def analyse_output(method: Method, problem: Problem, design: Design, name: str, observed: Observed) -> Findings:
    shape = observed.values.shape[2:]
    values = _columns(observed.values)
    varies = _varies(values)
    labels = len(problem.labels)
    arrays = {
        "indices": np.full((len(method.measures), labels, *shape), np.nan),
        "noise_share": np.full(shape, np.nan),
    }
    if shape:
        arrays["summary"] = np.full((len(method.measures), labels), np.nan)
        arrays["summary_noise_share"] = np.array(np.nan)
    if not varies.any():
        warning = f"{name} is the same in every run, so its indices are undefined (NaN)."
        return Findings(shape, arrays, is_constant=True, warnings=[warning])

    def everywhere(found: Floats) -> Floats:
        spread = np.full((*found.shape[:-1], len(varies)), np.nan)
        spread[..., varies] = found
        return spread.reshape(found.shape[:-1] + shape)

    values = values if varies.all() else values[..., varies]
    noise = _noise(values if observed.repeats is None else _columns(observed.repeats)[..., varies])
    response = Response(values, values.mean(axis=1), noise, is_scalar=not shape)
    estimate = method.analyse(problem, design, response)
    indices = _by_measure(method, estimate.indices)
    arrays["indices"] = everywhere(indices)
    if estimate.floor:
        arrays["noise_floor"] = everywhere(_by_measure(method, estimate.floor))
    if estimate.second_order:
        arrays["second_order"] = everywhere(np.array(list(estimate.second_order.values())))
    if estimate.baseline is not None:
        arrays["baseline"] = np.where(varies.reshape(shape), everywhere(estimate.baseline), observed.values[0, 0])
    variance = response.means.var(axis=0, ddof=1)
    if shape and estimate.summary is not None:
        arrays["summary"] = _by_measure(method, estimate.summary)
    elif shape:
        weights = np.where(np.isnan(indices), 0.0, variance)
        arrays["summary"] = divide(np.nansum(indices * weights, axis=-1), weights.sum(axis=-1))
        arrays["summary"][[measure == "p_value" for measure in method.measures]] = np.nan
    is_stochastic = bool(noise.any())
    if design.replicates > 1 or not is_stochastic:
        total = np.maximum(variance - response.noise_of_means, 0) + noise
        arrays["noise_share"] = everywhere(divide(noise, total))
        if shape:
            arrays["summary_noise_share"] = divide(noise.sum(), total.sum())
    findings = Findings(shape, arrays, is_stochastic)
    _explain_gaps(findings, name, method, constant=int((~varies).sum()))
    return findings


def _columns(values: Floats) -> Floats:
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))


def _varies(values: Floats) -> Mask:
    least, most = values.min(axis=(0, 1)), values.max(axis=(0, 1))
    return np.asarray(most - least > _SAME * np.maximum(np.abs(least), np.abs(most)))


def _noise(values: Floats) -> Floats:
    """The variance of one run about its point's mean, from a few points at a time to bound the memory."""
    blocks = np.array_split(values, min(len(values), 1 + values.size // VALUES_AT_ONCE))
    return np.asarray(sum(replicate_variance(block).sum(axis=0) for block in blocks) / len(values))


def _by_measure(method: Method, found: Mapping[str, Floats]) -> Floats:
    missing = np.full_like(next(iter(found.values())), np.nan)
    return np.array([found.get(measure, missing) for measure in method.measures])


def _explain_gaps(findings: Findings, name: str, method: Method, constant: int) -> None:
    measure, overall = method.shown[0], findings.arrays["summary" if findings.shape else "indices"]
    row, size = method.measures.index(measure), math.prod(findings.shape)
    undefined = int(np.isnan(findings.arrays["indices"][row]).any(axis=0).sum()) - constant
    why = "too little to be told from noise" if findings.is_stochastic else "at too few points"
    if np.isnan(overall[row]).any():
        findings.warnings.append(
            f"The mean of {name} varies {why}, so its indices are undefined (NaN). Either these parameters do not "
            f"move it, or it needs more samples{' or replicates' if findings.is_stochastic else ''}."
        )
    elif undefined:
        findings.notes.append(f"At {undefined} of the {size} values of {name} the mean varies {why}: indices are NaN.")
    if not method.in_output_units and (widest := overall[method.measures.index(f"{measure}_conf")].max()) > _WIDE:
        findings.notes.append(f"The indices of {name} are rough, with intervals up to ±{widest:.2f}. Raise samples=.")
    if constant:
        findings.notes.append(f"{constant} of the {size} values of {name} are the same in every run: indices are NaN.")
