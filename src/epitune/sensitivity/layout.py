"""The Datasets of a sensitivity result.

`Sensitivity.dataset` holds everything but the runs. Each variable is named ROLE_OUTPUT and has the attributes `role`
and `output`, by which it is best found; `long_name` and `output_units` describe the output, where declared. `...`
stands for the output's own dimensions, such as `day`, with `date` beside it if the model has a start date.

    role                 dimensions                                 present
    indices              measure, parameter, ...                    always
    noise_share          ...                                        always; NaN with one stochastic replicate
    summary              measure, parameter                         if the output is an array (variance-weighted)
    summary_noise_share  none                                       if the output is an array
    noise_floor          measure, ...                               not for sobol; NaN for measures with none
    second_order         pair_measure, parameter, partner, ...      with second_order=True; symmetric, NaN diagonal
    baseline             ...                                        for oat: the mean at the model's own values

A constant output has only the first four, all NaN. Any index may be NaN: undefined, with a note that says why.
`X_conf` is the half-width of the 95% interval of the measure X. The floor is the size that an input with no effect
reaches; it is never an entry of `parameter`.

    method    measures (those marked * have X_conf too)
    sobol     S1*, ST*, S1_uncorrected*, ST_uncorrected*; pair measures S2*, S2_uncorrected*
    morris    mu, mu_star*, sigma (NaN for a group); in the output's units
    efast     S1*, ST*
    rbd_fast  S1*
    delta     delta*; and for scalar outputs delta_raw*, delta_balanced*, S1*
    pawn      median*, mean*, maximum*, minimum*, CV, stdev
    prcc      PRCC*, p_value
    oat       low*, high* (changes from the baseline), swing* (|high - low|); in the output's units

`parameter` lists the varied parameters, or their groups. Beside it, `varied` says in words how each was varied; for
oat, `low_value`, `high_value` and `baseline_value` give its values as text.

Attributes: `kind` ("sensitivity"), `method`, `title`, `shown` (the main measures, separated by spaces; the first ranks
the inputs), `samples`, `replicates`, `runs`, `confidence`, `notes` and those of them that are `warnings` (one to a
line; may be empty); with `hold=`, `held` (the parameters' names, separated by spaces) and the hold's own, such as
`hold_worst_miss`; with `precision=`, `precision` and `widest_interval`.

`Sensitivity.runs` has one variable for each output over `point`, `replicate` and its own dimensions. Points are in
the design's order, which is SALib's. Each varied or held parameter is a coordinate along `point`, as is `sample`, the
base sample; `seed` repeats a run. Where names collide, an output gives way only to a dimension and becomes
NAME_output; a parameter becomes NAME_parameter; `sample` and `seed` become `sample_design` and `seed_design`.
"""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from epitune.platform.errors import show_value
from epitune.platform.model.dimensions import Dimension, SharedDimensions
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.model.seeds import replicate_seeds, stream_key
from epitune.platform.model.simulator import Simulator
from epitune.sensitivity.findings import Findings
from epitune.sensitivity.method import Design, Method, Problem, with_conf
from epitune.sensitivity.running import Observed

_LEADING = {
    "indices": ("measure", "parameter"),
    "noise_share": (),
    "summary": ("measure", "parameter"),
    "summary_noise_share": (),
    "noise_floor": ("measure",),
    "second_order": ("pair_measure", "parameter", "partner"),
    "baseline": (),
}
_RESERVED = ("measure", "pair_measure", "parameter", "partner", "varied", "point", "replicate")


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
    model: Simulator,
    method: Method,
    problem: Problem,
    points: Sequence[Mapping[str, Any]],
    findings: Mapping[str, Findings],
    dimensions: Mapping[str, Sequence[Dimension]],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    own = SharedDimensions(dimensions, _RESERVED)
    coords: dict[str, Any] = {
        "measure": list(method.measures),
        "parameter": problem.labels,
        "varied": ("parameter", [_how_varied(problem, label) for label in problem.labels]),
    }
    if any("second_order" in found.arrays for found in findings.values()):
        coords |= {"pair_measure": list(with_conf("S2", "S2_uncorrected")), "partner": problem.labels}
    if any("baseline" in found.arrays for found in findings.values()):
        for key, rows in (("baseline", [points[0]] * len(points)), ("low", points[1::2]), ("high", points[2::2])):
            texts = [_text(row[label]) for label, row in zip(problem.labels, rows, strict=False)]
            coords[f"{key}_value"] = ("parameter", texts)
    coords |= own.coords
    variables: dict[str, xr.Variable] = {}
    for output, found in findings.items():
        declared = model.outputs.get(output, Output())
        described = {"output": output, "long_name": declared.meaning, "output_units": declared.units}
        for role, values in found.arrays.items():
            has_units = role == "baseline" or (method.in_output_units and "noise_share" not in role)
            about = {"role": role, **described, "units": declared.units if has_units else ""}
            name = free_name(f"{role}_{output}", {*variables, *coords}, "output")
            variables[name] = _variable(own, output, _LEADING[role], values, {k: v for k, v in about.items() if v})
    heading = {"kind": "sensitivity", "method": method.name, "title": method.title, "shown": " ".join(method.shown)}
    return xr.Dataset(variables, coords, heading | dict(attrs))


def runs_dataset(
    model: Simulator,
    problem: Problem,
    design: Design,
    points: Sequence[Mapping[str, Any]],
    observed: Mapping[str, Observed],
) -> xr.Dataset:
    own = SharedDimensions({name: output.dimensions for name, output in observed.items()}, _RESERVED)
    coords = {"point": np.arange(len(points)), "replicate": np.arange(design.replicates), **own.coords}
    variables: dict[str, xr.Variable] = {}
    for output in sorted(observed, key=coords.__contains__):
        attrs = model.outputs.get(output, Output()).attrs
        name = free_name(output, {*variables, *coords}, "output")
        variables[name] = _variable(own, output, ("point", "replicate"), observed[output].values, attrs)
    for parameter in sorted(points[0], key={*variables, *coords}.__contains__):
        declared = model.parameters[parameter]
        about = {"parameter": parameter, "long_name": declared.meaning, "units": declared.units}
        name = free_name(parameter, {*variables, *coords}, "parameter")
        coords[name] = ("point", _column([point[parameter] for point in points]), {k: v for k, v in about.items() if v})
    keys = np.array([stream_key(problem.study_seed, stream) for stream in design.streams], dtype=np.uint64)
    coords[free_name("sample", {*variables, *coords}, "design")] = ("point", design.sample)
    seeds = replicate_seeds(keys[:, None], range(design.replicates))
    coords[free_name("seed", {*variables, *coords}, "design")] = (("point", "replicate"), seeds)
    return xr.Dataset(variables, coords, {"kind": "sensitivity_runs"})


def _how_varied(problem: Problem, label: str) -> str:
    members = [factor for factor, group in zip(problem.factors, problem.group_of, strict=True) if group == label]
    texts = {factor.name: f"{factor} {factor.units}".strip() for factor in members}
    return texts[label] if list(texts) == [label] else "; ".join(f"{name}: {text}" for name, text in texts.items())


def _column(values: list[Any]) -> Any:
    if all(issubclass(kind, numbers.Real) for kind in set(map(type, values))):
        return np.array(values)
    return np.array([_text(value) for value in values])


def _text(value: Any) -> str:
    return value if isinstance(value, str) else show_value(value)
