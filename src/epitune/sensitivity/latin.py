"""The design of the methods that read any sample: a Latin hypercube that can double and keep its points."""

from __future__ import annotations

import numpy as np

from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.sensitivity.joint import dependent_meaning, drawn_design
from epitune.sensitivity.method import Design, Problem, Streams

# Validators that refuse over 99% of a box describe another space, such as shares that sum to one.
_MOST_CANDIDATES_A_SAMPLE = 128


def latin_design(problem: Problem, samples: int, replicates: int, *, least: int, method: str) -> Design:
    """The same for every method that analyses given data, so that they share their runs."""
    if samples < least:
        raise EpituneError(f"{method} needs at least {least} samples here, but samples is {samples}.")
    if problem.draws is not None:
        return drawn_design(problem, samples, replicates, method)
    unit, kept = latin_hypercube(problem.rng("latin"), samples, len(problem.factors)), np.arange(samples)
    notes = []
    if problem.accepts is not None and len(kept := kept[problem.accepts(unit)]) < samples:
        while len(kept) < samples:
            if len(unit) >= _MOST_CANDIDATES_A_SAMPLE * max(len(kept), least):
                raise EpituneError(
                    f"The model's validators accept only {len(kept):,} of {len(unit):,} combinations from vary=. "
                    "Narrow the ranges, or give joint draws that obey the rule: vary= a DataFrame."
                )
            tried = len(unit)
            unit = latin_hypercube(problem.rng("latin"), 2 * tried, len(problem.factors))
            kept = np.append(kept, tried + np.flatnonzero(problem.accepts(unit[tried:])))
        kept = kept[:samples]
        notes.append(
            f"The model's validators refuse {1 - samples / (kept[-1] + 1):.1%} of the combinations in these ranges, "
            f"and others took their place. So the inputs depend on each other. {dependent_meaning(method)}"
        )
    return Design(
        unit[kept], np.arange(samples), Streams("latin", len(unit)), kept, replicates, notes, is_constrained=bool(notes)
    )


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
