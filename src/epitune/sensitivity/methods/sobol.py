"""Sobol indices of the mean response, by the estimators of Saltelli et al. (2010) that SALib uses.

Those estimators average products of two outputs. A product of replicate means is too large by the covariance of
their noise, which the replicates estimate without bias at each base sample, whatever the noise is like. A and AB
share one stream, so that noise cancels in their difference where it can. B and BA share another, so that a product
across the two sides needs no correction. Base samples are independent, and the spread of their corrected terms gives
the intervals (the delta method for a ratio).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.sensitivity.method import (
    VALUES_AT_ONCE,
    Design,
    Estimate,
    Method,
    Problem,
    Response,
    critical_value,
    divide,
    replicate_variance,
    with_conf,
)


def design(problem: Problem, samples: int, replicates: int) -> Design:
    from SALib.sample import sobol

    if samples < 2 or samples & (samples - 1):
        below = max(2, 1 << (samples.bit_length() - 1))
        nearest, other = sorted((below, 2 * below), key=lambda size: abs(size - samples))
        raise EpituneError(
            f"Sobol needs a power of two for samples, but it is {samples}. The nearest is {nearest}, then {other}."
        )
    unit = sobol.sample(
        problem.for_salib(), samples, calc_second_order=problem.second_order, seed=problem.seed("sobol")
    )
    count = len(problem.labels)
    sides = "a" * (count + 1) + "b" * (count + 1 if problem.second_order else 1)
    streams = [f"sobol/{sample}/{side}" for sample in range(samples) for side in sides]
    return Design(unit, np.repeat(np.arange(samples), len(sides)), streams, replicates)


@dataclass(frozen=True)
class _Terms:
    """What each base sample adds to each variance, over sample, label (or pair, or nothing) and column."""

    variance: Floats
    variance_noise: Floats
    first: Floats
    total: Floats
    total_noise: Floats
    second: Floats

    def summed(self, earlier: _Terms | None) -> _Terms:
        sums = {field.name: getattr(self, field.name).sum(axis=-1, keepdims=True) for field in fields(self)}
        return _Terms(**{name: value + getattr(earlier, name, 0.0) for name, value in sums.items()})


def analyse(problem: Problem, design: Design, response: Response) -> Estimate:
    points, replicates, columns = response.values.shape
    samples, count = int(design.sample[-1]) + 1, len(problem.labels)
    pairs = np.array(list(itertools.combinations(range(count), 2)) if problem.second_order else [], dtype=int)
    pairs = pairs.reshape(-1, 2)
    step = max(1, VALUES_AT_ONCE // (points * replicates))  # a few days at a time, to bound the memory
    parts, whole = [], None
    for start in range(0, columns, step):
        values = response.values.reshape(samples, -1, replicates, columns)[..., start : start + step]
        means = response.means.reshape(samples, -1, columns)[..., start : start + step]
        terms = _terms(values, means - means.mean(axis=(0, 1)), count, pairs)
        parts.append(_indices(terms, replicates))
        whole = terms.summed(whole)
    assert whole is not None
    found = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
    second_order = {}
    for name in with_conf("S2", "S2_uncorrected") if problem.second_order else ():
        second_order[name] = matrix = np.full((count, count, columns), np.nan)
        matrix[pairs[:, 0], pairs[:, 1]] = matrix[pairs[:, 1], pairs[:, 0]] = found[name]
    summary = _indices(whole, replicates)
    return Estimate(
        {name: found[name] for name in METHOD.measures},
        second_order=second_order,
        summary={name: summary[name][:, 0] for name in METHOD.measures},
    )


def _terms(values: Floats, means: Floats, count: int, pairs: NDArray[np.int64]) -> _Terms:
    """`values` is over base sample, its points in SALib's order (A, AB, BA, B), replicate and column."""
    a, ab, ba, b = means[:, :1], means[:, 1 : count + 1], means[:, count + 1 : -1], means[:, -1:]
    centre = (a + b).mean(axis=0) / 2
    first = b * (ab - a)
    j, k = pairs.T
    return _Terms(
        variance=((a - centre) ** 2 + (b - centre) ** 2) / 2,
        variance_noise=(_noise_of_mean(values[:, :1]) + _noise_of_mean(values[:, -1:])) / 2,
        first=first,
        total=(a - ab) ** 2 / 2,
        total_noise=_noise_of_mean(values[:, :1] - values[:, 1 : count + 1]) / 2,
        second=ba[:, j] * ab[:, k] - a * b - first[:, j] - first[:, k],
    )


def _noise_of_mean(values: Floats) -> Floats:
    return np.asarray(replicate_variance(values) / values.shape[2])


def _indices(terms: _Terms, replicates: int) -> dict[str, Floats]:
    signal = terms.variance - terms.variance_noise
    signal = np.where(_stands_out(signal, terms.variance_noise, replicates), signal, np.nan)
    found = {}
    for name, corrected, uncorrected in (
        ("S1", terms.first, terms.first),
        ("ST", terms.total - terms.total_noise, terms.total),
        ("S2", terms.second, terms.second),
    ):
        found[name], found[f"{name}_conf"] = _ratio(corrected, signal)
        found[f"{name}_uncorrected"], found[f"{name}_uncorrected_conf"] = _ratio(uncorrected, terms.variance)
    return found


def _stands_out(signal: Floats, noise: Floats, replicates: int) -> NDArray[np.bool_]:
    """Whether the mean response varies by more than noise alone would make it seem to.

    If it does not, an index is a ratio of two errors. Both the terms' spread and the noise bound the standard error
    that noise alone would give; the second is zero for a deterministic model, however skewed its output.
    """
    from_noise = np.sqrt((noise**2).mean(axis=0) * 2 * replicates / max(replicates - 1, 1))
    error = np.minimum(signal.std(axis=0, ddof=1), from_noise) / np.sqrt(len(signal))
    return np.asarray(signal.mean(axis=0) > critical_value(np.inf) * error)


def _ratio(numerator: Floats, denominator: Floats) -> tuple[Floats, Floats]:
    samples, scale = len(numerator), denominator.mean(axis=0)
    index = divide(numerator.mean(axis=0), scale)
    spread = divide(numerator - index * denominator, scale).std(axis=0, ddof=1)
    return index, critical_value(samples - 1) * spread / np.sqrt(samples)


METHOD = Method(
    name="sobol",
    title="Sobol indices",
    design=design,
    analyse=analyse,
    measures=with_conf("S1", "ST", "S1_uncorrected", "ST_uncorrected"),
    shown=("ST", "S1"),
    samples=512,
    takes_groups=True,
    takes_second_order=True,
    with_one_replicate=(
        "The indices are uncorrected: S1 is a share of all the variance, chance included, and ST counts chance as "
        "interaction, so an input with no effect can seem to matter."
    ),
)
