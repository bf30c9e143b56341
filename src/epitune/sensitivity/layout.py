"""The Datasets of a sensitivity result.

`Sensitivity.dataset` holds everything but the runs. Each variable is named ROLE_OUTPUT and has the attributes `role`
and `output`, by which it is best found; `long_name`, `label` and `output_units` describe the output, where declared.
`...` stands for the output's own dimensions, such as `day`, with `date` beside it if there is a start date.

    role                  dimensions                                 present
    indices               measure, parameter, ...                    always
    noise_share           ...                                        always; NaN with one stochastic replicate
    distribution          output_statistic, ...                      always: mean, sd and quantiles of single runs
    main_effect           effect_measure, effect_input, effect_level, ...    always: the mean at each level of an input
    summary               measure, parameter                         if the output is an array (variance-weighted)
    summary_noise_share   none                                       if the output is an array
    noise_floor           measure, ...                               not for sobol or emulator; NaN where there is none
    second_order          pair_measure, parameter, partner, ...      with second_order=True; symmetric, NaN diagonal
    baseline              ...                                        for oat: the mean at the model's own values
    missed_share          effect_measure, ...                        for emulator: of the variance of the mean
    summary_missed_share  effect_measure                             for emulator, if the output is an array

A constant output has NaN for its indices. Any index may be NaN: undefined, with a note that says why.
`X_conf` is the half-width of the 95% interval of the measure X. The floor is the size that an input with no effect
reaches; it is never an entry of `parameter`.

    method    measures (those marked * have X_conf too)
    sobol     S1*, ST*, S1_uncorrected*, ST_uncorrected*; pair measures S2*, S2_uncorrected*
    emulator  S1*, ST*; pair measure S2*
    morris    mu, mu_star*, sigma (NaN for a group); in the output's units
    efast     S1*, ST*
    rbd_fast  S1*
    delta     delta*; and for scalar outputs delta_raw*, delta_balanced*, S1*
    pawn      median*, mean*, maximum*, minimum*, CV, stdev
    prcc      PRCC*, p_value
    oat       low*, high* (changes from the baseline), swing* (|high - low|); in the output's units

`parameter` lists the varied parameters, or their groups. Beside it, `varied` says in words how each was varied; for
oat, `low_value`, `high_value` and `baseline_value` give its values as text.

`effect_measure` is "value", then "conf", the half-width of its interval. `effect_input` lists the inputs, never groups,
with `effect_label`, `effect_units` and `effect_parameter` (its entry of `parameter`) beside it. An input's levels are
its values, or the medians of up to 12 equally likely slices. They are in `effect_value`, in rising order and padded
with NaN; for choices that are no numbers that is their position, and `effect_text` names them. For the emulator a main
effect is a smooth curve; for oat it is the low and the high point, with no interval; else it is each slice's mean.
For morris and oat, `distribution` is over the design's few values of each input.

Attributes: `kind` ("sensitivity"), `method`, `title`, `shown` (the main measures, separated by spaces; the first ranks
the inputs), `samples`, `replicates`, `runs`, `rounds`, `confidence`, `inputs` ("independent", "joint draws", or
"constrained" by validators), `notes` and those of them that are `warnings` (one to a line; may be empty);
`too_rough` (the outputs whose indices cannot rank the inputs, one to a line); for the emulator, `poor_fit` (outputs,
one to a line), and `samples` counts distinct points; with `hold=`, `held` (the parameters' names, separated by spaces)
and the hold's own, such as `hold_worst_miss`; with `precision=`, `precision` and `widest_interval`.

`Sensitivity.runs` has one variable for each output over `point`, `replicate` and its own dimensions. Points are in
the design's order, which is SALib's. Each varied or held parameter is a coordinate along `point`, as is `sample`, the
base sample; `seed` repeats a run. Where names collide, an output gives way only to a dimension and becomes
NAME_output; a parameter becomes NAME_parameter; `sample` and `seed` become `sample_design` and `seed_design`. With
`hold=`, TARGET_miss and TARGET_miss_se are the checked misses. After failures, `failed` marks the runs that are NaN.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from epitune.platform.model.dimensions import SharedDimensions
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.runner import Runs
from epitune.sensitivity.effects import STATISTICS, Levels
from epitune.sensitivity.findings import Findings
from epitune.sensitivity.inputs import Inputs
from epitune.sensitivity.joint import as_text
from epitune.sensitivity.method import Method, Problem, has_numbers, ordered_values

_LEADING = {
    "indices": ("measure", "parameter"),
    "noise_share": (),
    "summary": ("measure", "parameter"),
    "summary_noise_share": (),
    "noise_floor": ("measure",),
    "second_order": ("pair_measure", "parameter", "partner"),
    "baseline": (),
    "distribution": ("output_statistic",),
    "main_effect": ("effect_measure", "effect_input", "effect_level"),
    "missed_share": ("effect_measure",),
    "summary_missed_share": ("effect_measure",),
}
_IN_OUTPUT_UNITS = ("baseline", "distribution", "main_effect")
RESERVED = ("varied", "point", "replicate", *(dim for dims in _LEADING.values() for dim in dims))


def free_name(name: str, taken: Collection[Any], suffix: str) -> str:
    while name in taken:
        name = f"{name}_{suffix}"
    return name


def _variable(own: SharedDimensions, output: str, leading: tuple[str, ...], values: Floats, attrs: Any) -> xr.Variable:
    """Outputs that share a dimension are NaN at the labels that only others have."""
    if values.ndim == len(leading):
        return xr.Variable(leading, values, attrs)
    return xr.Variable(leading + own.of[output], own.widened(output, values), attrs)


def results_dataset(
    runs: Runs,
    method: Method,
    problem: Problem,
    inputs: Inputs,
    levels: Sequence[Levels],
    findings: Mapping[str, Findings],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    own = SharedDimensions({name: runs.dimensions(name) for name in findings}, RESERVED)
    coords: dict[str, Any] = {
        "measure": list(method.measures),
        "parameter": problem.labels,
        "varied": ("parameter", [_how_varied(problem, label) for label in problem.labels]),
    }
    if any("second_order" in found.arrays for found in findings.values()):
        of_pairs = [name.replace("S1", "S2") for name in method.measures if name.startswith("S1")]
        coords |= {"pair_measure": of_pairs, "partner": problem.labels}
    if method.starts_at_baseline:
        columns = [inputs.varied[label].tolist() for label in problem.labels]
        for key, offset, step in (("baseline", 0, 0), ("low", 1, 2), ("high", 2, 2)):
            texts = [as_text(column[offset + step * number]) for number, column in enumerate(columns)]
            coords[f"{key}_value"] = ("parameter", texts)
    coords |= _effect_coordinates(problem, inputs, levels)
    coords |= own.coords
    variables: dict[str, xr.Variable] = {}
    for output, found in findings.items():
        declared = runs.model.outputs.get(output, Output())
        described = {
            "output": output,
            "long_name": declared.meaning,
            "label": declared.label,
            "output_units": declared.units,
        }
        for role, values in found.arrays.items():
            has_units = role in _IN_OUTPUT_UNITS or (method.in_output_units and "noise_share" not in role)
            about = {"role": role, **described, "units": declared.units if has_units else ""}
            name = free_name(f"{role}_{output}", {*variables, *coords}, "output")
            variables[name] = _variable(own, output, _LEADING[role], values, {k: v for k, v in about.items() if v})
    heading = {"kind": "sensitivity", "method": method.name, "title": method.title, "shown": " ".join(method.shown)}
    return xr.Dataset(variables, coords, heading | dict(attrs))


def _effect_coordinates(problem: Problem, inputs: Inputs, levels: Sequence[Levels]) -> dict[str, Any]:
    values = np.full((len(levels), max(len(each.unit) for each in levels)), np.nan)
    texts = np.full(values.shape, "", dtype=object)
    for row, (factor, each) in enumerate(zip(problem.factors, levels, strict=True)):
        values[row, : len(each.unit)] = found = ordered_values(factor, each.unit)
        if not has_numbers(factor) or any(isinstance(choice, bool) for choice in factor.choices):
            texts[row, : len(found)] = [as_text(factor.value(number)) for number in factor.quantile(each.unit)]
    names = [factor.name for factor in problem.factors]
    return {
        "output_statistic": list(STATISTICS),
        "effect_measure": ["value", "conf"],
        "effect_input": names,
        "effect_label": ("effect_input", [inputs.attrs(name).get("label", "") for name in names]),
        "effect_units": ("effect_input", [factor.units for factor in problem.factors]),
        "effect_parameter": ("effect_input", list(problem.group_of)),
        "effect_value": (("effect_input", "effect_level"), values),
        "effect_text": (("effect_input", "effect_level"), texts.astype(str)),
    }


def _how_varied(problem: Problem, label: str) -> str:
    members = [factor for factor, group in zip(problem.factors, problem.group_of, strict=True) if group == label]
    texts = {factor.name: f"{factor} {factor.units}".strip() for factor in members}
    return texts[label] if list(texts) == [label] else "; ".join(f"{name}: {text}" for name, text in texts.items())
