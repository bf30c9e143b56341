"""Result files: provenance, safe writing, and opening."""

from __future__ import annotations

import contextlib
import datetime
import functools
import importlib.metadata
import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import xarray as xr

from epitune.platform.identity.job import Job
from epitune.platform.identity.origins import installed_version
from epitune.platform.model.outputs import plain_units
from epitune.platform.model.simulator import Simulator
from epitune.platform.plain import to_json
from epitune.platform.storage.store import FORMAT, Store

LARGEST_LOADED_BYTES = 256 << 20
_PACKAGES = ("epitune", "numpy", "scipy", "numba", "ray", "optuna", "SALib", "xarray")


def provenance(job: Job, name: str, seed: int, inputs: Iterable[str] = ()) -> dict[str, Any]:
    """What every result says of its origin. `inputs` are those that the step changed, among which may be paths."""
    versions = {"python": sys.version.split()[0]} | {package: installed_version(package) for package in _PACKAGES}
    versions["scikit-learn"] = importlib.metadata.version("scikit-learn")  # its module has another name
    return {
        "name": name,
        "model": job.model.name,
        "model_fingerprint": job.fingerprint,
        "run_logs": json.dumps(sorted({each.fingerprint for each in (job, *job.companions)})),
        "parameters": to_json(job.model.params),
        "labels": to_json(_descriptions(job.model, inputs)),
        "deterministic": int(job.model.deterministic),
        "seed": seed,
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": json.dumps(versions),
        "epitune_format": FORMAT,
    }


def _descriptions(model: Simulator, inputs: Iterable[str]) -> dict[str, dict[str, dict[str, str]]]:
    """The `label`, `units` and `long_name` of each parameter and output that declares any."""
    parameters = {name: model.parameters[name] for name in (*model.parameters, *inputs) if name in model.parameters}
    return {
        "parameters": {name: each.attrs for name, each in parameters.items() if each.attrs},
        "outputs": {name: each.attrs for name, each in model.outputs.items() if each.attrs},
    }


def save(store: Store, path: Path, dataset: xr.Dataset) -> None:
    """Write a Dataset that is in memory, unless the file holds it already; either way `created` matches the file."""
    for variable in dataset.variables.values():
        if isinstance(units := variable.attrs.get("units"), str):
            variable.attrs["units"] = plain_units(units)
    with contextlib.suppress(Exception), _opened(path) as stored:
        if stored.identical(dataset.assign_attrs(created=stored.attrs["created"])):
            dataset.attrs["created"] = stored.attrs["created"]
            return
    with writing(store, path, dataset):
        pass


@contextlib.contextmanager
def writing(store: Store, path: Path, dataset: xr.Dataset) -> Iterator[IO[bytes]]:
    """Write `dataset`, and yield the file for more variables before it takes the place of `path`."""
    with store.replacing(path) as partial, partial.open("w+b", buffering=0) as raw:
        file = _ErrorKeepingFile(raw)
        dataset.to_netcdf(file, engine="h5netcdf")
        file.raise_kept()
        yield file  # type: ignore[misc]
        file.raise_kept()


class _ErrorKeepingFile:
    """HDF5 can crash the process after a failed write, so it is never told of one. We raise it afterwards."""

    def __init__(self, raw: IO[bytes]) -> None:
        self._raw = raw
        self._error: OSError | None = None
        self.truncate = functools.partial(self._guarded, raw.truncate)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._raw, name)

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        while left and self._error is None:
            left = left[self._guarded(self._raw.write, left) :]
        return len(data)

    def _guarded(self, action: Any, *arguments: Any) -> int:
        try:
            return int(action(*arguments))
        except OSError as error:
            self._error = error
            return 0

    def raise_kept(self) -> None:
        if self._error is not None:
            raise self._error


def open_result(path: Path) -> xr.Dataset:
    """In memory if small. A large result is read as it is used."""
    dataset = _opened(path)
    if dataset.nbytes <= LARGEST_LOADED_BYTES:
        dataset.load().close()
    return dataset


def _opened(path: Path) -> xr.Dataset:
    # Older xarrays would turn any number whose units are "days" into a timedelta.
    timedeltas = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    return xr.open_dataset(path, engine="h5netcdf", cache=False, decode_timedelta=timedeltas)
