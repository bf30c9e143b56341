"""A sensitivity analysis from start to end: check, design, run, analyse, and double the design if asked."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError, warn, whole_number
from epitune.platform.model.simulator import Simulator, require_simulator
from epitune.platform.runner import Runner
from epitune.sensitivity.findings import Findings, analyse_output
from epitune.sensitivity.layout import results_dataset, runs_dataset
from epitune.sensitivity.method import CONFIDENCE, Design, Method
from epitune.sensitivity.methods import find_method
from epitune.sensitivity.request import checked_outputs, checked_precision, checked_problem, checked_sizes
from epitune.sensitivity.result import Sensitivity
from epitune.sensitivity.running import Hold, parameter_points, replicate_counts, run_design, with_held

_DOUBLINGS_WITH_NO_BUDGET = 5


def sensitivity(
    runner: Runner,
    model: Simulator,
    *,
    vary: Mapping[str, Any],
    outputs: Sequence[str] | str | None = None,
    method: str = "sobol",
    samples: int | None = None,
    replicates: int | None = None,
    hold: Hold | None = None,
    second_order: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    precision: float | None = None,
    budget: int | None = None,
) -> Sensitivity:
    """Find how much each parameter in `vary` moves each output.

    `samples` counts the design's base samples, and `replicates` the runs at each of its points. `groups` maps a name
    to parameters that get one index together. With `precision`, the samples double until no interval's half-width is
    above it, or until the next design would take more than `budget` runs in all.
    """
    model, chosen = require_simulator(model), find_method(method)
    problem = checked_problem(model, chosen, vary, groups, second_order, hold, runner.seed)
    outputs, precision = checked_outputs(outputs), checked_precision(chosen, precision)
    samples, replicates = checked_sizes(chosen, samples, replicates)
    design = chosen.design(problem, samples, replicates)
    counts = replicate_counts(design, problem.seed("repeats"))
    first = int(counts.sum())
    budget = first << _DOUBLINGS_WITH_NO_BUDGET if budget is None else whole_number("budget", budget)
    if first > budget:
        raise EpituneError(
            f"{samples:,} samples and {replicates:,} replicates take {first:,} runs, but the budget is {budget:,}. "
            "Lower samples= or raise budget=."
        )

    points: list[dict[str, Any]] = []
    while True:
        # Earlier points keep their held values, and so their runs.
        if added := parameter_points(model, problem.factors, design.unit[len(points) :]):
            points += added if hold is None else with_held(model, hold, added)
        observed, warnings = run_design(runner, model, design, points, counts, outputs)
        findings = {name: analyse_output(chosen, problem, design, name, output) for name, output in observed.items()}
        widest, where = max((_widest_interval(chosen, found), name) for name, found in findings.items())
        if precision is None or widest <= precision:
            break
        doubled = chosen.design(problem, 2 * samples, replicates)
        doubled_counts = replicate_counts(doubled, problem.seed("repeats"))
        if doubled_counts.sum() > budget:
            state = f"has an interval of ±{widest:.2g}" if widest < math.inf else "has no interval yet"
            warnings.append(
                f"The precision of ±{precision:g} was not reached: {where} {state}. The next doubling takes "
                f"{doubled_counts.sum():,} runs in all, and the budget is {budget:,}. Raise budget= to go on."
            )
            break
        samples, design, counts = 2 * samples, doubled, doubled_counts

    notes = [*design.notes, *(note for found in findings.values() for note in found.notes)]
    warnings += [warning for found in findings.values() for warning in found.warnings]
    _remark_on_replicates(chosen, design, findings, int((counts > 1).sum()), notes, warnings)
    attrs: dict[str, Any] = {
        "samples": 1 if chosen.samples_are_replicates else samples,
        "replicates": design.replicates,
        "runs": int(counts.sum()),
        "confidence": CONFIDENCE,
        "notes": "\n".join(warnings + notes),
        "warnings": "\n".join(warnings),
    }
    if precision is not None:
        attrs |= {"precision": precision, "widest_interval": widest}
    if hold is not None:
        attrs |= {"held": " ".join(hold.parameters), **hold.summary()}
    for warning in warnings:
        warn(warning)
    return Sensitivity(
        results_dataset(
            model, chosen, problem, points, findings, {name: observed[name].dimensions for name in findings}, attrs
        ),
        runs_dataset(model, problem, design, points, observed),
    )


def _widest_interval(method: Method, found: Findings) -> float:
    """The largest half-width; for measures in the output's units, as a share of the largest effect."""
    if found.is_constant:
        return 0.0
    rows = [method.measures.index(name) for shown in method.shown if (name := f"{shown}_conf") in method.measures]
    indices = found.arrays["indices"]
    if np.isnan(found.arrays.get("summary", indices)[rows]).all():
        return math.inf
    widths = [indices[rows]]
    if "summary" in found.arrays:
        widths.append(found.arrays["summary"][rows])
    if "second_order" in found.arrays:
        widths.append(found.arrays["second_order"][1])
    widest = max(float(np.nanmax(width, initial=0.0)) for width in widths)
    if not method.in_output_units or widest == 0:
        return widest
    effects = indices[[method.measures.index(shown) for shown in method.shown if f"{shown}_conf" in method.measures]]
    largest = float(np.nanmax(np.abs(effects)))
    return widest / largest if largest else math.inf


def _remark_on_replicates(
    method: Method,
    design: Design,
    findings: Mapping[str, Findings],
    repeated: int,
    notes: list[str],
    warnings: list[str],
) -> None:
    stochastic = [name for name, found in findings.items() if found.is_stochastic]
    if design.replicates > 1:
        if not stochastic:
            notes.append("All replicates agreed. For a deterministic model, replicates=1 is enough.")
    elif stochastic:
        warnings.append(
            f"{', '.join(stochastic)} changed from run to run, and with one replicate chance cannot be told from the "
            f"parameters' effects: the noise share is unknown. {method.with_one_replicate} Use replicates=2 or more; "
            "the finished runs are reused."
        )
    else:
        notes.append(
            f"A second replicate agreed at each of {repeated:,} points, so the model is taken as deterministic."
        )
