"""Sobol indices of a Gaussian process fitted to the runs (Oakley and O'Hagan 2004, J. R. Stat. Soc. B 66:751).

The runs fill the space, and a fifth of the points are run twice. Saltelli's design is evaluated on the emulator, where
it costs nothing. The variance that the emulator missed is measured on the repeats (`emulation/diagnostics.py`), and is
shared out as the process expects its error to be. An emulator can miss a cliff and not know it: what it missed beyond
its expectation could belong to any input or to none, and each interval is widened to allow for both.
"""

from __future__ import annotations

import numpy as np

from epitune.platform.errors import EpituneError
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


def design(problem: Problem, samples: int, replicates: int) -> Design:
    """A row for each visit to a point, in an order that does not depend on `samples`."""
    from epitune.emulation import space_filling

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
    from epitune.emulation import one_thread
    from epitune.sensitivity.emulated import EmulatedOutput

    with one_thread():
        output = EmulatedOutput(problem, design, response)
        known, errors = output.variances()
        unknown, effect = output.error_variances(), output.main_effects()
    measured, error = output.missed()
    expected = unknown["variance"]
    # The measurement is rough when there is much noise, so it counts as far as it stands out from its own error.
    weight = np.nan_to_num(divide((measured - expected) ** 2, (measured - expected) ** 2 + error**2))
    missed = expected + weight * (measured - expected)
    whole = known["variance"] + missed
    found, z, scatter = {}, critical_value(np.inf), divide(output.scatter(), whole)
    for name in ("S1", "ST", "S2"):
        part = np.nan_to_num(divide(unknown[name], expected)).clip(0, 1)
        index = divide(known[name] + part * missed, whole).clip(0, 1)
        variance = (
            4 * index * (1 - index) * scatter + errors[name] ** 2 + divide(weight * error * (part - index), whole) ** 2
        )
        beyond = np.maximum(missed - expected, 0)
        unplaced = beyond * np.maximum(part, 1 - part) + (missed - beyond) * np.sqrt(part * (1 - part))
        conf = z * np.sqrt(variance) + divide(unplaced, whole)
        found[name], found[f"{name}_conf"] = np.where(output.predicts(), [index, conf], np.nan)
    pairs = {name: by_pair(problem, found[name]) for name in with_conf("S2")} if problem.second_order else {}
    share = divide(np.array([missed, z * error]), whole)
    return Estimate(found, second_order=pairs, noise=output.noise(), main_effect=effect, missed=share)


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
    with_gaps="The emulator was fitted to the others.",
)
