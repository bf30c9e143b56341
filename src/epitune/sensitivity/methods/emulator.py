"""Sobol indices of a Gaussian process fitted to the runs (Oakley and O'Hagan 2004, J. R. Stat. Soc. B 66:751).

The runs fill the space, and a fifth of the points are run twice. Saltelli's design is evaluated on the emulator, where
it costs nothing. The variance that the emulator missed is measured on the repeats (`emulation/diagnostics.py`), and is
shared out as the process expects its error to be. An emulator can miss a cliff and not know it: what it missed beyond
its expectation could belong to any input or to none, and each interval is widened to allow for both.

With a simulated target held, the process is fitted over the target that each run achieved, and read at the one wanted.
"""

from __future__ import annotations

import numpy as np

from epitune.emulation import space_filling
from epitune.platform.errors import EpituneError
from epitune.sensitivity.emulated import EmulatedOutput
from epitune.sensitivity.method import (
    Design,
    Estimate,
    Method,
    Problem,
    Response,
    Streams,
    critical_value,
    divide,
    with_conf,
)
from epitune.sensitivity.methods.sobol import by_pair

# A fit's time grows with the cube of its points, so further runs repeat these.
MOST_POINTS = 2048
_ONE_REPEATED_IN = 5
# Fewer runs than this, or than three for each input, leave too few repeats and residuals to judge the fit by.
_FEWEST_RUNS, _FEWEST_RUNS_AN_INPUT = 30, 3
# The share of the variance that a good fit may miss. What is missed in a pattern, as at a threshold, biases the indices
# by about as much. What is missed for want of runs falls as the process expects, and moves them far less.
_MOST_MISSED_IN_A_PATTERN, _MOST_MISSED = 0.05, 0.25
# A variance counts if it is this many times what errors alone would give: twice their SD.
_OVER_ERRORS = 4


def design(problem: Problem, samples: int, replicates: int) -> Design:
    """A row for each visit to a point, in an order that does not depend on `samples`."""
    if samples < (least := max(_FEWEST_RUNS, _FEWEST_RUNS_AN_INPUT * len(problem.factors))):
        raise EpituneError(
            f"An emulator of these inputs needs at least {least * replicates} runs, but it would have "
            f"{samples * replicates}. Raise budget=."
        )
    notes = []
    visits = np.arange(MOST_POINTS)
    if not problem.deterministic:
        twice = (visits % _ONE_REPEATED_IN == 0) & (replicates == 1)
        further = np.tile(visits, samples // MOST_POINTS)
        visits = np.concatenate([np.repeat(visits, 1 + twice), visits[~twice], further])
    elif samples > MOST_POINTS:
        notes.append(f"An emulator takes at most {MOST_POINTS:,} points. To use more runs, take method='sobol'.")
    visits = visits[:samples]
    rows = np.arange(len(visits))
    is_first = np.isin(rows, np.unique(visits, return_index=True)[1])
    unit = space_filling(int(visits.max()) + 1, len(problem.factors), problem.seed("emulator"))[visits]
    return Design(unit, visits, Streams("emulator", len(rows)), rows, replicates, notes, independent=is_first)


def analyse(problem: Problem, design: Design, response: Response) -> Estimate:
    output = EmulatedOutput(problem, design, response)
    (known, integration_errors), unknown = output.variances(), output.error_variances()
    expected, (measured, error) = unknown["variance"], output.missed()
    # The measurement is rough where there is much noise, so it is shrunk towards the expectation (James and Stein).
    weight = np.fmax(1 - divide(error**2, (measured - expected) ** 2), 0)
    missed = expected + weight * (measured - expected)
    unexpected, signal = np.maximum(missed - expected, 0), known["variance"] + missed
    found, z, scatter = {}, critical_value(np.inf), divide(output.scatter(), signal)
    holding, is_defined = output.holding_errors(), output.predicts()
    if design.held:  # an output may follow the held target alone, and so be predicted with nothing to share out
        is_defined &= known["variance"] > _OVER_ERRORS * (output.scatter() * len(problem.factors) + holding["variance"])
    for name in ("S1", "ST", "S2"):
        part = np.nan_to_num(divide(unknown[name], expected)).clip(0, 1)
        index = divide(known[name] + part * missed, signal).clip(0, 1)
        from_noise = 4 * index * (1 - index) * scatter  # by the delta method
        from_missed = divide(weight * error * (part - index), signal) ** 2
        unplaced = unexpected * np.maximum(part, 1 - part) + (missed - unexpected) * np.sqrt(part * (1 - part))
        variance = from_noise + from_missed + integration_errors[name] ** 2 + holding[name] ** 2
        conf = z * np.sqrt(variance) + divide(unplaced, signal)
        found[name], found[f"{name}_conf"] = np.where(is_defined, [index, conf], np.nan)
    share = np.where(is_defined, divide(np.array([missed, z * error]), signal), np.nan)
    return Estimate(
        found,
        second_order={name: by_pair(problem, found[name]) for name in with_conf("S2") if problem.second_order},
        noise=output.noise(),
        signal=signal,
        main_effect=output.main_effects(),
        missed=share,
        misfit=share[0] / np.where(output.has_pattern(), _MOST_MISSED_IN_A_PATTERN, _MOST_MISSED),
        holding_error=np.where(is_defined, z * np.maximum(holding["S1"], holding["ST"]).max(axis=0), np.nan),
    )


METHOD = Method(
    name="emulator",
    aliases=("gp", "gaussian_process"),
    title="Emulated Sobol indices",
    design=design,
    analyse=analyse,
    measures=with_conf("S1", "ST"),
    shown=("ST", "S1"),
    samples=500,
    replicates=1,
    takes_groups=True,
    takes_second_order=True,
    whole_series=True,
    spends_budget=True,
    corrects_holding=True,
    with_gaps="The emulator was fitted to the others.",
)
