"""The extended Fourier amplitude sensitivity test (Saltelli, Tarantola and Chan 1999)."""

from __future__ import annotations

import math
import warnings

import numpy as np

from epitune.emulation import GaussianProcess
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.platform.model.seeds import global_generators_restored
from epitune.sensitivity.method import Design, Estimate, Method, Problem, Response, Streams, divide, with_conf

_HARMONICS = 4
_LEAST_SAMPLES = 4 * _HARMONICS**2 + 1
_MOST_POINTS_TO_FILL_FROM = 1024


def design(problem: Problem, samples: int, replicates: int) -> Design:
    from SALib.sample import fast_sampler

    if samples < _LEAST_SAMPLES:
        raise EpituneError(f"eFAST needs at least {_LEAST_SAMPLES} samples, but samples is {samples}.")
    unit = fast_sampler.sample(problem.for_salib(), samples, M=_HARMONICS, seed=problem.seed("efast"))
    notes = [
        "eFAST's intervals are SALib's, which calls them indicative only. Where an input's effect is not monotonic, "
        "they may cover the true index only 10 to 40% of the time. Use Sobol for intervals that can be reported."
    ]
    enough = (_LEAST_SAMPLES - 1) * (len(problem.factors) - 1) + 1
    if samples < enough:
        notes.append(
            f"Below {enough} samples, some parameters share a frequency and move together, which biases eFAST."
        )
    numbers = np.arange(len(unit))
    return Design(unit, numbers, Streams("efast", len(unit)), numbers, replicates, notes)


def analyse(problem: Problem, design: Design, response: Response) -> Estimate:
    from SALib.analyze import fast

    means = _without_gaps(problem, design, response.means)
    seed, resamples = problem.seed("analysis"), 100 if response.is_scalar else 20
    with warnings.catch_warnings(), global_generators_restored():
        warnings.simplefilter("ignore")  # the design's note says it once
        results = [
            fast.analyze(problem.for_salib(), column, M=_HARMONICS, num_resamples=resamples, seed=seed)
            for column in means.T
        ]
    indices = {name: np.array([result[name] for result in results], dtype=float).T for name in METHOD.measures}
    # Noise spreads evenly over the frequencies, and an index counts those that it takes for the input's own.
    samples = len(design.unit) // len(problem.factors)
    frequencies, others = math.ceil(samples / 2) - 1, (samples - 1) // (2 * _HARMONICS) // 2
    chance = np.minimum(divide(response.noise_of_means, means.var(axis=0)), 1)
    return Estimate(indices, floor={"S1": chance * _HARMONICS / frequencies, "ST": chance * (1 - others / frequencies)})


def _without_gaps(problem: Problem, design: Design, means: Floats) -> Floats:
    """A Fourier transform needs every point of its curve, so one with no finished run is predicted from the others."""
    if not (lost := np.isnan(means[:, 0])).any():
        return means
    known = problem.rng("gaps").permutation(np.flatnonzero(~lost))[:_MOST_POINTS_TO_FILL_FROM]
    filled = means.copy()
    filled[lost] = GaussianProcess(design.unit[known], means[known]).mean(design.unit[lost])
    return filled


METHOD = Method(
    name="efast",
    aliases=("fast",),
    title="eFAST indices",
    points=lambda problem, samples: samples * len(problem.factors),
    design=design,
    analyse=analyse,
    measures=with_conf("S1", "ST"),
    shown=("ST", "S1"),
    samples=513,
    grows=False,
    with_gaps="eFAST needs every point, so their values were predicted from the others by a Gaussian process.",
)
