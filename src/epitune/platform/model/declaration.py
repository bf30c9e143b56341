"""`@simulator`: checks what is declared about a function, and makes the simulator."""

from __future__ import annotations

import collections
import datetime
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypedDict, Unpack, overload

from epitune.platform.errors import EpituneError, unknown_name, warn, whole_number
from epitune.platform.model.arguments.paths import is_path
from epitune.platform.model.arguments.schema import Schema
from epitune.platform.model.arguments.signature import innermost
from epitune.platform.model.outputs import Output
from epitune.platform.model.r0 import ExactR0, R0Definition
from epitune.platform.model.simulator import ModelFunction, Simulator


class SimulatorOptions(TypedDict, total=False):
    """What `@simulator` may declare."""

    name: str | None
    params: Mapping[str, Any] | None
    seed: str | None
    outputs: Mapping[str, Output] | None
    r0: R0Definition | Mapping[str, R0Definition] | None
    scenarios: Mapping[str, Mapping[str, Any]] | None
    coords: Mapping[str, Iterable[Any]] | None
    start_date: str | datetime.date | None
    files: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
    cores: int
    memory: int | None
    deterministic: bool


@overload
def simulator(function: ModelFunction, /, **declared: Unpack[SimulatorOptions]) -> Simulator: ...
@overload
def simulator(**declared: Unpack[SimulatorOptions]) -> Callable[[ModelFunction], Simulator]: ...
def simulator(function: ModelFunction | None = None, /, **declared: Unpack[SimulatorOptions]) -> Any:
    """Make a simulator from a function that runs one replicate. Call it, or use it as a decorator.

    The function takes named parameters, or one pydantic model. It returns a dict, a DataFrame, a Dataset, a named
    tuple, a dataclass or one value. A NumPy generator goes to its first argument, unless that has a value as its
    default or in `params`; otherwise to an argument called `rng`. Failing that, an integer goes to one called `seed`,
    `rand_seed`, `random_seed` or `random_state`.

    Args:
        function: The model. A `functools.partial` or a callable object will do.

    Keyword Args:
        params (dict): Values, or `param`s, for arguments that have no default or go to `**kwargs`, and for paths.
            A pair such as `(int, 1000)` gives a type too.
        seed (str): The argument that takes an integer seed, or a path to it such as `"config.seed"`.
        deterministic (bool): Whether the same parameters always give the same outputs. Each point then costs one run.
        outputs (dict): Name to `Output`, for units, dimensions and padding.
        r0 (ExactR0 | EstimatedR0 | dict): A definition of R0, or several by name. The first is the default.
        scenarios (dict): Label to parameter changes.
        coords (dict): Dimension to its labels.
        start_date (str | date): The date of day 0.
        files (list): Input files or folders that Epitune cannot see being read. They are sent to every node, and
            editing one gives fresh runs.
        cores (int): The cores that one replicate needs.
        memory (int): The bytes that one replicate needs.
        name (str): The model's name in results. By default the function's.

    Examples:
        ```python
        @et.simulator
        def outbreak(rng, beta=0.3, days=5):
            return {"r0": rng.poisson(beta * days)}

        model = et.simulator(run, params={"config": config})  # for def run(config, seed)
        ```
    """
    known = list(SimulatorOptions.__annotations__)
    for option in declared:
        if option not in known:
            raise unknown_name("option", option, known, "@simulator")
    if function is None:
        return lambda function: _build(function, **declared)
    return _build(function, **declared)


def _build(
    function: ModelFunction,
    *,
    name: str | None = None,
    params: Mapping[str, Any] | None = None,
    seed: str | None = None,
    outputs: Mapping[str, Output] | None = None,
    r0: R0Definition | Mapping[str, R0Definition] | None = None,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    coords: Mapping[str, Iterable[Any]] | None = None,
    start_date: str | datetime.date | None = None,
    files: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] = (),
    cores: int = 1,
    memory: int | None = None,
    deterministic: bool = False,
) -> Simulator:
    if isinstance(function, Simulator) or not callable(function):
        raise EpituneError(f"@simulator takes a plain function, but it was given {function!r}.")
    inner = innermost(function)
    name = name or str(getattr(function, "__name__", None) or getattr(inner, "__name__", type(inner).__name__))
    if seed is not None and not (isinstance(seed, str) and (seed.isidentifier() or is_path(seed))):
        raise EpituneError(
            f"seed= names the argument that takes the seed, such as 'rand_seed' or 'config.seed', but it is "
            f"{seed!r}. The number goes to the Study."
        )
    if isinstance(r0, R0Definition):
        r0 = {"exact" if isinstance(r0, ExactR0) else "estimated": r0}
    schema = Schema(function, name, _mapping_of("params", params, object, "a value or param(...)"), seed)
    model = Simulator(
        function=function,
        name=name,
        description=inspect.getdoc(inner) or "",
        outputs=_mapping_of("outputs", outputs, Output, "Output(...)"),
        r0_definitions=_mapping_of("r0", r0, R0Definition, "ExactR0(...) or EstimatedR0(...)"),
        coords={dim: _labels(dim, labels) for dim, labels in _mapping_of("coords", coords, Iterable, "labels").items()},
        start_date=None if start_date is None else _iso_date(start_date),
        files=tuple(Path(file).absolute() for file in ([files] if isinstance(files, str | os.PathLike) else files)),
        cores=whole_number("cores", cores),
        memory=None if memory is None else whole_number("memory", memory),
        deterministic=bool(deterministic),
        _scenarios=_mapping_of("scenarios", scenarios, Mapping, "a dict of parameter changes"),
        _schema=schema,
        _given=schema.initial,
    )
    for changes in model.scenarios.values():
        model.with_params(**changes)
    return model


def _mapping_of(option: str, given: Any, kind: Any, example: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(value, kind) for value in given.values()):
        raise EpituneError(f"{option}= must map each name to {example}, but it is {given!r}.")
    return {str(name): value for name, value in given.items()}


def _labels(dim: str, given: Iterable[Any]) -> tuple[Any, ...]:
    labels = tuple(given.values if hasattr(given, "dims") else given)  # type: ignore[attr-defined]
    if repeated := [text for text, count in collections.Counter(map(str, labels)).items() if count > 1]:
        warn(
            f"The labels of {dim!r} in coords repeat: {repeated[0]!r} comes more than once, so it selects no one value."
        )
    return labels


def _iso_date(date: str | datetime.date) -> str:
    try:
        return datetime.date.fromisoformat(str(date)[:10]).isoformat()
    except ValueError:
        raise EpituneError(f"start_date must be a date such as '2020-02-01', but it is {date!r}.") from None
