"""A sensitivity analysis from start to end: check, design, run, analyse, and double the design if asked."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from epitune.emulation import one_thread
from epitune.platform.errors import warn
from epitune.platform.model.simulator import Simulator, require_simulator
from epitune.platform.runner import Runner
from epitune.sensitivity.findings import Analyser
from epitune.sensitivity.inputs import Hold, Inputs
from epitune.sensitivity.layout import results_dataset
from epitune.sensitivity.method import CONFIDENCE
from epitune.sensitivity.methods import find_method
from epitune.sensitivity.remarks import Remarks
from epitune.sensitivity.request import checked_outputs, checked_precision, checked_problem
from epitune.sensitivity.result import Sensitivity
from epitune.sensitivity.running import Observed, request_for, usable_runs
from epitune.sensitivity.runs import runs_dataset
from epitune.sensitivity.sizing import Sizing, widest_interval


def sensitivity(
    runner: Runner,
    model: Simulator,
    *,
    vary: Any,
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
    sizing = Sizing(
        runner, chosen, problem, hold, samples=samples, replicates=replicates, budget=budget, grows=bool(precision)
    )
    inputs, rounds_before = Inputs(model, chosen, problem, hold), runner.tally.rounds
    while True:
        inputs.fit_to(sizing.design)
        if sizing.leave_room_for_holding():
            inputs.fit_to(sizing.design)
        design, counts = sizing.design, sizing.counts
        request = request_for(problem, design, inputs.for_model, counts)
        runs, usable, warnings = usable_runs(runner, model, request, outputs)
        observed = Observed(runs, counts, design.replicates)
        with one_thread():
            design = dataclasses.replace(design, held=inputs.held_targets(request))
            analyser = Analyser(chosen, problem, design, observed)
            findings = {name: analyser.analyse(name) for name in usable}
        widest, where = max((widest_interval(chosen, found), name) for name, found in findings.items())
        if precision is None or widest <= precision:
            break
        if why_not := sizing.double():
            state = f"has an interval of ±{widest:.2g}" if widest < math.inf else "has no interval yet"
            warnings.append(f"The precision of ±{precision:g} was not reached: {where} {state}. {why_not}")
            break

    remarks = Remarks(chosen, problem, design, observed, findings)
    notes = [*design.notes, *analyser.notes, *remarks.notes]
    warnings += [*design.warnings, *(hold.notes if hold else ()), *remarks.warnings]
    attrs: dict[str, Any] = {
        "samples": sizing.reported_samples,
        "replicates": design.replicates,
        "runs": int(counts.sum()),
        "rounds": runner.tally.rounds - rounds_before,
        "confidence": CONFIDENCE,
        "deterministic": int(problem.deterministic),
        "inputs": "joint draws" if problem.draws else "constrained" if design.is_constrained else "independent",
        "notes": "\n".join(warnings + notes),
        "warnings": "\n".join(warnings),
        "too_rough": "\n".join(remarks.too_rough),
    }
    if chosen.spends_budget:
        attrs["poor_fit"] = "\n".join(remarks.poor_fit)
    if precision is not None:
        attrs |= {"precision": precision, "widest_interval": widest}
    if hold is not None:
        attrs |= {"held": " ".join(hold.parameters), **hold.summary()}
    for warning in warnings:
        warn(warning)
    return Sensitivity(
        results_dataset(runs, chosen, problem, inputs, analyser.levels, findings, attrs),
        runs_dataset(design, inputs, observed, usable),
    )
