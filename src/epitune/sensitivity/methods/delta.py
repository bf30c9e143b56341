"""The moment-independent measure delta (Borgonovo 2007), from given data (Plischke, Borgonovo and Smith 2013).

SALib's `analyze` estimates delta from one resample of the runs, which adds an error that its interval leaves out, and
takes seconds for each value. So `delta` is SALib's estimator on the runs themselves, and what `analyze` returns stands
beside it for outputs that are one number.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from epitune.platform.model.outputs import Floats
from epitune.platform.model.seeds import global_generators_restored
from epitune.sensitivity.latin import latin_design
from epitune.sensitivity.method import DUMMIES, Design, Estimate, Method, Problem, Response, critical_value, with_conf

_FROM_ANALYZE = with_conf("delta_raw", "delta_balanced", "S1")
RESAMPLES, _RESAMPLES_IN_SERIES = 50, 10


def analyse(problem: Problem, design: Design, response: Response) -> Estimate:
    from SALib.analyze import delta

    samples, count = len(design.unit), RESAMPLES if response.is_scalar else _RESAMPLES_IN_SERIES
    resamples = problem.rng("analysis").integers(samples, size=(count, samples))
    dummies = problem.rng("dummies").random((DUMMIES, samples))
    index, spread = np.empty((2, len(problem.factors), response.means.shape[1]))
    floor = np.empty(response.means.shape[1])
    with _salib_contained():
        for column, outputs in enumerate(response.means.T):
            for row, values in enumerate(design.unit.T):
                index[row, column] = _delta(values, outputs)
                spread[row, column] = np.std([_delta(values[some], outputs[some]) for some in resamples], ddof=1)
            floor[column] = max(_delta(values, outputs) for values in dummies)
        indices = {"delta": index, "delta_conf": critical_value(count - 1) * spread}
        if response.is_scalar:
            # On too few distinct values SALib's densities are singular, and `delta` stands alone.
            with suppress(ValueError):
                result = delta.analyze(
                    problem.for_salib(), design.unit, response.means[:, 0], RESAMPLES, seed=problem.seed("analysis")
                )
                indices |= {name: result[name][:, None] for name in _FROM_ANALYZE}
    return Estimate(indices, floor={"delta": floor})


def _delta(values: Floats, outputs: Floats) -> float:
    from SALib.analyze.delta import calc_delta

    if (width := np.ptp(outputs)) == 0:
        return 0.0
    samples = len(values)
    classes = min(math.ceil(samples ** (2 / (7 + math.tanh((1500 - samples) / 500)))), 48)
    scaled = (outputs - outputs.min()) / width
    edges = np.linspace(0, samples, classes + 1)
    # SALib skips a class whose outputs are all the same, as where every outbreak dies out, and so can give the
    # decisive input a delta of zero. Such a class differs from the whole by the share of outputs that are otherwise.
    by_class = np.split(scaled[np.argsort(values, kind="stable")], edges[1:-1].astype(int))
    skipped = sum(len(part) / samples * np.mean(scaled != part[0]) for part in by_class if np.ptp(part) == 0)
    try:
        return float(calc_delta(scaled, np.linspace(0, 1, 100), values, edges) + skipped)
    except np.linalg.LinAlgError:  # a class whose outputs differ by less than a float can square
        return math.nan


@contextmanager
def _salib_contained() -> Iterator[None]:
    """SALib's delta seeds NumPy's global generator, and changes how every warning in the process is shown."""
    formatter = warnings.formatwarning
    try:
        with warnings.catch_warnings(record=True), global_generators_restored():
            warnings.simplefilter("ignore")
            yield
    finally:
        warnings.formatwarning = formatter


METHOD = Method(
    name="delta",
    title="Delta moment-independent indices",
    design=functools.partial(latin_design, least=30, method="Delta"),
    analyse=analyse,
    measures=with_conf("delta") + _FROM_ANALYZE,
    shown=("delta",),
    samples=1024,
    takes_given_data=True,
)
