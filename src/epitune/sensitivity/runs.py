"""`Sensitivity.runs`: the design with its outputs, laid out as `layout` says. A large output stays in the store."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from epitune.platform.model.dimensions import SharedDimensions
from epitune.platform.model.outputs import Floats, Output, plain_units
from epitune.platform.sizes import require_disk
from epitune.platform.storage import netcdf
from epitune.platform.storage.store import Store
from epitune.sensitivity.inputs import Inputs
from epitune.sensitivity.layout import RESERVED, free_name
from epitune.sensitivity.method import Design
from epitune.sensitivity.running import BLOCK_BYTES, Observed


class _StoredOutput(BackendArray):
    def __init__(self, observed: Observed, own: SharedDimensions, output: str) -> None:
        self._observed, self._own, self._output = observed, own, output
        self.shape, self.dtype = (len(observed.counts), observed.replicates, *own.shape(output)), np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Floats:
        points = np.arange(self.shape[0])[key[0]]
        start, stop = (int(points.min()), int(points.max()) + 1) if points.size else (0, 1)
        values = self._own.widened(self._output, self._observed.read(self._output, start, stop))
        return np.asarray(values[:, *key[1:]][points - start])


def runs_dataset(design: Design, inputs: Inputs, observed: Observed, outputs: Sequence[str]) -> xr.Dataset:
    runs = observed.runs
    own = SharedDimensions({name: runs.dimensions(name) for name in outputs}, RESERVED)
    coords = {"point": np.arange(len(design.unit)), "replicate": np.arange(design.replicates), **own.coords}
    variables: dict[str, xr.Variable] = {}
    for output in sorted(outputs, key=coords.__contains__):
        stored = _StoredOutput(observed, own, output)
        dims, attrs = ("point", "replicate", *own.of[output]), runs.model.outputs.get(output, Output()).attrs
        variable = xr.Variable(dims, indexing.LazilyIndexedArray(stored), attrs)
        name = free_name(output, {*variables, *coords}, "output")
        variables[name] = variable if variable.nbytes > BLOCK_BYTES else variable.load()
    columns = dict(inputs.coordinates())
    for parameter in sorted(columns, key={*variables, *coords}.__contains__):
        about = {"parameter": parameter, **inputs.attrs(parameter)}
        coords[free_name(parameter, {*variables, *coords}, "parameter")] = ("point", columns[parameter], about)
    coords[free_name("sample", {*variables, *coords}, "design")] = ("point", design.sample)
    coords[free_name("seed", {*variables, *coords}, "design")] = (("point", "replicate"), observed.seeds())
    for name, values in inputs.misses.items():
        coords[free_name(name, {*variables, *coords}, "design")] = ("point", values)
    if runs.failures:
        coords[free_name("failed", {*variables, *coords}, "design")] = (("point", "replicate"), ~observed.finished)
    return xr.Dataset(variables, coords, {"kind": "sensitivity_runs"})


def save_runs(store: Store, path: Path, runs: xr.Dataset) -> xr.Dataset:
    """Write the file, a block of points at a time for a large output, and return runs that outlive the store."""
    large = {name: output.variable for name, output in runs.data_vars.items() if output.nbytes > BLOCK_BYTES}
    if not large:
        netcdf.save(store, path, runs)
        return runs
    require_disk(f"The file {path.name}", runs.nbytes, path.parent, "Make room, or name fewer outputs=.")
    for variable in runs.variables.values():
        if "units" in variable.attrs:
            variable.attrs["units"] = plain_units(variable.attrs["units"])
    with netcdf.writing(store, path, runs.drop_vars(large)) as file, h5netcdf.File(file, "r+") as result:
        for name, output in large.items():
            variable = result.create_variable(name, output.dims, float)
            variable.attrs.update(output.attrs)
            step = max(1, BLOCK_BYTES // 2 * len(output) // output.nbytes)
            for start in range(0, len(output), step):
                variable[start : start + step] = output[start : start + step].values
                file.raise_kept()  # type: ignore[attr-defined]
    return netcdf.open_result(path)
