"""The result of `simulate`: runs from the store, laid out over scenarios, grid and replicates, written in pieces."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import numpy as np
import xarray as xr

from epitune.platform.errors import warn
from epitune.platform.execution.receiver import require_disk_space
from epitune.platform.execution.simulation.plan import Plan
from epitune.platform.execution.step import Step
from epitune.platform.model.aligning.layout import Layout
from epitune.platform.model.dimensions import SharedDimensions
from epitune.platform.model.outputs import Output
from epitune.platform.model.seeds import replicate_seeds, stream_key
from epitune.platform.model.simulator import Simulator
from epitune.platform.plain import to_json
from epitune.platform.runner import Failure, Point
from epitune.platform.storage import netcdf
from epitune.platform.storage.aligned import Aligned
from epitune.platform.storage.store import Store

_BLOCK_BYTES = 32 << 20
_FAILURES_DESCRIBED = 100


class Outcome(NamedTuple):
    """`coords` and `attrs` tell what was drawn, solved for and reached."""

    points: Sequence[Point]
    selection: Aligned
    failures: Sequence[Failure]
    coords: Mapping[str, Any]
    attrs: Mapping[str, Any]


def stored_simulation(path: Path, key: str) -> xr.Dataset | None:
    """The file's Dataset, if it is the complete result of the same request."""
    try:
        dataset = netcdf.open_result(path)
    except Exception:  # missing or damaged: it is written again from the run log
        return None
    if dataset.attrs.get("epitune_key") == key and "failed_runs" not in dataset.attrs:
        return dataset
    dataset.close()
    return None


def write_simulation(store: Store, step: Step, seed: int, plan: Plan, outcome: Outcome) -> xr.Dataset:
    model, path, selection = step.job.model, step.path, outcome.selection
    inputs = [*plan.grid, *outcome.coords, *(name for each in (plan.scenarios or {}).values() for name in each)]
    attrs = netcdf.provenance(step.job, step.name, seed, inputs) | {"epitune_key": step.key, **outcome.attrs}
    if model._derived:  # its functions may read files, which the key does not cover, so it is always computed again
        del attrs["epitune_key"]
    layouts = {name: selection.layout(name) for name in selection.outputs}
    frame = _frame(model, plan, outcome, attrs)
    own = SharedDimensions({name: layout.dimensions for name, layout in layouts.items()}, set(map(str, frame.coords)))
    notes = [*attrs.get("warnings", "").splitlines(), *_label_warnings(layouts, own)]
    frame = frame.assign_coords(own.coords).assign_attrs(
        dict.fromkeys(("notes", "warnings") if notes else (), "\n".join(notes))
    )
    leading = (*plan.labels, "replicate")
    values = sum(math.prod(own.shape(name)) for name in layouts)
    require_disk_space(store, 8 * selection.rows * values, f"The result file {path.name}")
    with netcdf.writing(store, path, frame) as file, h5netcdf.File(file, "r+") as result:
        for name, layout in layouts.items():
            shape = own.shape(name)
            variable = result.create_variable(_free_name(name, frame), (*leading, *own.of[name]), float)
            variable.attrs.update(model.outputs.get(name, Output()).attrs)
            variable.attrs.update({"padding": layout.pad or "nan"} if shape else {})
            for index, start, stop, block_shape in _blocks([frame.sizes[dim] for dim in leading], shape):
                block = own.widened(name, selection.read(name, start, stop), layout.pad)
                if outcome.failures:
                    block[~selection.stored.finished(start, stop)] = np.nan
                variable[index] = block.reshape(block_shape)
                file.raise_kept()  # type: ignore[attr-defined]
    return netcdf.open_result(path)


def _label_warnings(layouts: Mapping[str, Layout], own: SharedDimensions) -> list[str]:
    notes = [
        f"The outputs' dimension {given!r} is called {name!r} in the Dataset, since that name is taken or has a '/'."
        for name, given in own.renamed.items()
    ]
    if gaps := {name: layout.gap for name, layout in layouts.items() if layout.gap is not None}:
        name, label = next(iter(gaps.items()))
        notes.append(
            f"Some replicates have no value of {', '.join(gaps)} at a label that others have, such as {label}. It is "
            f"NaN there, which a mean skips. If it stands for none, declare outputs={{{name!r}: "
            "epitune.Output(pad='zero')}; if the value before still holds, pad='last'."
        )
    return notes


def _frame(model: Simulator, plan: Plan, outcome: Outcome, attrs: Mapping[str, Any]) -> xr.Dataset:
    """The Dataset without its outputs."""
    replicates = range(plan.replicates)
    coords: dict[str, Any] = {
        **plan.labels,
        "replicate": np.arange(plan.replicates),
        "replicate_seed": ("replicate", replicate_seeds(stream_key(attrs["seed"], ""), replicates)),
    }
    for name, values in outcome.coords.items():
        coords[f"{name}_input" if name in coords else name] = values
    frame = xr.Dataset(coords=coords, attrs={"kind": "simulation", **attrs, "grid": to_json(list(plan.grid))})
    targets = json.loads(attrs.get("hold_inputs", "{}"))
    for name in coords:
        frame[name].attrs.update(model.parameters[name].attrs if name in model.parameters else targets.get(name, {}))
    if plan.scenarios is not None:
        frame.attrs["scenarios"] = to_json(plan.scenarios)
    return _with_failures(frame, plan, outcome) if outcome.failures else frame


def _with_failures(frame: xr.Dataset, plan: Plan, outcome: Outcome) -> xr.Dataset:
    points, selection, failures = outcome.points, outcome.selection, outcome.failures
    failed = np.zeros(selection.rows, dtype=bool)
    for failure in failures:
        failed[failure.point if plan.draws else failure.point * plan.replicates + failure.replicate] = True
    leading = (*plan.labels, "replicate")
    described = [
        {"params": points[f.point].params, "replicate": f.replicate, "seed": f.seed, "kind": f.kind, "detail": f.detail}
        for f in failures[:_FAILURES_DESCRIBED]
    ]
    warn(
        f"{len(failures):,} of {selection.rows:,} runs failed. Their values are NaN, the coordinate `failed` marks "
        f"them, and attrs['failures'] gives causes and seeds. The first: {failures[0].detail.splitlines()[-1]}"
    )
    frame = frame.assign_coords(failed=(leading, failed.reshape([frame.sizes[dim] for dim in leading])))
    return frame.assign_attrs(failed_runs=len(failures), failures=to_json(described))


def _free_name(name: str, frame: xr.Dataset) -> str:
    if name not in frame.coords:
        return name
    warn(f"The output {name!r} has the name of a coordinate, so the Dataset calls it '{name}_output'.")
    return f"{name}_output"


def _blocks(leading: Sequence[int], shape: tuple[int, ...]) -> Iterator[tuple[Any, int, int, tuple[int, ...]]]:
    """(index in the variable, first row, row after the last, shape) of blocks that each fit in memory."""
    if not math.prod(shape):
        return
    most_rows = max(_BLOCK_BYTES // (8 * math.prod(shape)), 1)
    axis = next(axis for axis in range(len(leading)) if math.prod(leading[axis + 1 :]) <= most_rows)
    inner, length = math.prod(leading[axis + 1 :]), leading[axis]
    for outer, prefix in enumerate(np.ndindex(*leading[:axis])):
        for first in range(0, length, most_rows // inner):
            last = min(first + most_rows // inner, length)
            rows = ((outer * length + first) * inner, (outer * length + last) * inner)
            yield (*prefix, slice(first, last)), *rows, (last - first, *leading[axis + 1 :], *shape)
