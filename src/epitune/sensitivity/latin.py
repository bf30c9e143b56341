"""A Latin hypercube that can double and keep its points."""

from __future__ import annotations

import numpy as np

from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.sensitivity.method import Design, Problem


def latin_design(problem: Problem, samples: int, replicates: int, *, least: int, method: str) -> Design:
    """The same for every method that analyses given data, so that they share their runs."""
    if samples < least:
        raise EpituneError(f"{method} needs at least {least} samples here, but samples is {samples}.")
    unit = latin_hypercube(problem.rng("latin"), samples, len(problem.factors))
    return Design(unit, np.arange(samples), [f"latin/{sample}" for sample in range(samples)], replicates)


def latin_hypercube(rng: np.random.Generator, samples: int, dimensions: int) -> Floats:
    """Start from the odd part of `samples`; each doubling halves the strata and fills the empty halves."""
    size = samples
    while size % 2 == 0:
        size //= 2
    strata = rng.permuted(np.tile(np.arange(size)[:, None], dimensions), axis=0)
    unit = (strata + rng.random(strata.shape)) / size
    while size < samples:
        size *= 2
        empty = rng.permuted(np.floor(unit * size).astype(np.int64) ^ 1, axis=0)
        unit = np.vstack([unit, (empty + rng.random(empty.shape)) / size])
    return unit
