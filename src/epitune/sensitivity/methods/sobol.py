"""Sobol indices of the mean response, by the estimators of Saltelli et al. (2010) that SALib uses.

Those estimators average products of two outputs. A product of replicate means is too large by the covariance of
their noise, which the replicates estimate without bias at each base sample, whatever the noise is like. A and AB
share one stream, so that noise cancels in their difference where it can. B and BA share another, so that a product
across the two sides needs no correction. Base samples are independent, and the spread of their corrected terms gives
the intervals (the delta method for a ratio). A failed run takes out its own replicate of the terms that use it, and a
term is left out only if too few replicates remain to correct it.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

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
    Streams,
    critical_value,
    divide,
    finished_mean,
    replicate_variance,
    with_conf,
)


def points(problem: Problem, samples: int) -> int:
    return samples * (len(problem.labels) * (1 + problem.second_order) + 2)


def saltelli_points(problem: Problem, samples: int) -> Floats:
    """SALib's design, over base sample, its points (A, AB, BA, B) and factor, without its loop over every value."""
    from scipy.stats import qmc

    base = qmc.Sobol(2 * len(problem.factors), seed=problem.seed("sobol")).random(samples)
    crossed = np.equal.outer(problem.labels, problem.group_of)
    none = np.zeros_like(crossed[:1])
    from_b = np.vstack([none, crossed, *[~crossed] * problem.second_order, ~none])
    a, b = np.split(base[:, None], 2, axis=2)
    return np.where(from_b, b, a)


def design(problem: Problem, samples: int, replicates: int) -> Design:
    if samples < 2 or samples & (samples - 1):
        below = max(2, 1 << (samples.bit_length() - 1))
        nearest, other = sorted((below, 2 * below), key=lambda size: abs(size - samples))
        raise EpituneError(
            f"Sobol needs a power of two for samples, but it is {samples}. The nearest is {nearest}, then {other}."
        )
    unit = saltelli_points(problem, samples).reshape(-1, len(problem.factors))
    size = points(problem, 1)
    sample, place = np.divmod(np.arange(len(unit)), size)
    streams, stream_of = Streams("sobol", samples, ("/a", "/b")), 2 * sample + (place > len(problem.labels))
    return Design(unit, sample, streams, stream_of, replicates, independent=(place == 0) | (place == size - 1))


def pairs_of(problem: Problem) -> NDArray[np.int64]:
    pairs = itertools.combinations(range(len(problem.labels)), 2) if problem.second_order else ()
    return np.array(list(pairs), dtype=int).reshape(-1, 2)


def by_pair(problem: Problem, found: Floats) -> Floats:
    """From an array over pair to a symmetric one over label and label."""
    matrix, (j, k) = np.full((len(problem.labels), len(problem.labels), *found.shape[1:]), np.nan), pairs_of(problem).T
    matrix[j, k] = matrix[k, j] = found
    return matrix


@dataclass(frozen=True)
class Terms:
    """What each base sample adds to each variance, over sample, label (or pair, or nothing) and column."""

    variance: Floats
    variance_noise: Floats
    first: Floats
    total: Floats
    total_noise: Floats
    second: Floats


def analyse(problem: Problem, design: Design, response: Response) -> Estimate:
    count, replicates, columns = response.values.shape
    size = points(problem, 1)
    step = max(1, VALUES_AT_ONCE // (count * replicates))  # a few days at a time, to bound the memory
    parts, pooled = [], dict[str, Floats]()
    for start in range(0, columns, step):
        values = response.values.reshape(-1, size, replicates, columns)[..., start : start + step]
        means = response.means.reshape(-1, size, columns)[..., start : start + step]
        terms = variance_terms(problem, values, means - finished_mean(means, (0, 1)))
        parts.append(_indices(terms, replicates))
        pooled = {name: pooled.get(name, 0) + each.sum(axis=-1, keepdims=True) for name, each in vars(terms).items()}
    found = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
    of_pairs = with_conf("S2", "S2_uncorrected") if problem.second_order else ()
    return Estimate(
        {name: found[name] for name in METHOD.measures},
        second_order={name: by_pair(problem, found[name]) for name in of_pairs},
        pooled=pooled,
    )


def summarise(design: Design, pooled: Mapping[str, Floats]) -> dict[str, Floats]:
    summary = _indices(Terms(**pooled), design.replicates)
    return {name: summary[name][:, 0] for name in METHOD.measures}


def variance_terms(problem: Problem, values: Floats, means: Floats) -> Terms:
    """`values` is over base sample, its points, replicate and column. `means` has been centred."""
    count = len(problem.labels)
    a, ab, ba, b = means[:, :1], means[:, 1 : count + 1], means[:, count + 1 : -1], means[:, -1:]
    centre = finished_mean(a + b, 0) / 2
    changes = values[:, 1 : count + 1] - values[:, :1]
    # After a failure, only replicates that finished at both points share their noise.
    change = finished_mean(changes) if np.isnan(changes).any() else ab - a
    first = b * change
    j, k = pairs_of(problem).T
    return Terms(
        variance=((a - centre) ** 2 + (b - centre) ** 2) / 2,
        variance_noise=(_noise_of_mean(values[:, :1]) + _noise_of_mean(values[:, -1:])) / 2,
        first=first,
        total=change**2 / 2,
        total_noise=_noise_of_mean(changes) / 2,
        second=ba[:, j] * ab[:, k] - a * b - first[:, j] - first[:, k],
    )


def _noise_of_mean(values: Floats) -> Floats:
    return divide(replicate_variance(values), np.sum(~np.isnan(values[..., :1]), axis=2))


def _indices(terms: Terms, replicates: int) -> dict[str, Floats]:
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
    from_noise = np.sqrt(finished_mean(noise**2, 0) * 2 * replicates / max(replicates - 1, 1))
    error = np.minimum(_standard_error(_influence(signal)), from_noise / np.sqrt(np.maximum(_count(signal), 1)))
    return np.asarray(finished_mean(signal, 0) > critical_value(np.inf) * error)


def _ratio(numerator: Floats, denominator: Floats) -> tuple[Floats, Floats]:
    """The ratio of the means, each over the base samples that have it, and the half-width of its interval."""
    scale, samples = finished_mean(denominator, 0), np.minimum(_count(numerator), _count(denominator))
    index = np.where(samples > 1, divide(finished_mean(numerator, 0), scale), np.nan)
    error = divide(_standard_error(_influence(numerator) - index * _influence(denominator)), scale)
    return index, critical_value(np.maximum(samples - 1, 1)) * error


def _count(terms: Floats) -> Floats:
    return np.asarray(np.sum(~np.isnan(terms), axis=0))


def _influence(terms: Floats) -> Floats:
    """What each base sample adds to the error of the terms' mean, times the number of samples."""
    deviations = terms - finished_mean(terms, 0)
    if not (missing := np.isnan(terms)).any():
        return deviations
    return np.where(missing, 0.0, deviations) * divide(len(terms), _count(terms))


def _standard_error(influence: Floats) -> Floats:
    return np.asarray(
        np.sqrt(np.einsum("s...,s...->...", influence, influence) / (len(influence) - 1) / len(influence))
    )


METHOD = Method(
    name="sobol",
    title="Sobol indices",
    points=points,
    design=design,
    analyse=analyse,
    summarise=summarise,
    measures=with_conf("S1", "ST", "S1_uncorrected", "ST_uncorrected"),
    shown=("ST", "S1"),
    samples=512,
    takes_groups=True,
    takes_second_order=True,
    with_gaps="Only the terms of the estimators that use them were left out.",
    with_one_replicate=(
        "The indices are uncorrected: S1 is a share of all the variance, noise included, and ST counts noise as "
        "interaction, so an input with no effect can seem to matter."
    ),
)
