"""The simulator: a function of a random generator and parameters, with what is declared about it."""

from __future__ import annotations

import collections
import contextlib
import copy
import dataclasses
import datetime
import inspect
import os
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from epitune.platform.errors import EpituneError, ModelError, show_params, unknown_name, warn, whole_number
from epitune.platform.model.arguments.paths import is_path
from epitune.platform.model.arguments.schema import Schema
from epitune.platform.model.arguments.signature import route_of
from epitune.platform.model.calling import Replicator, bind
from epitune.platform.model.derived import Derivations, with_derived
from epitune.platform.model.named_files import named_by_value
from epitune.platform.model.outputs import Output
from epitune.platform.model.parameters import Parameter
from epitune.platform.model.r0 import EstimatedR0, ExactR0, R0Definition
from epitune.platform.model.seeds import global_generators_restored

ModelFunction = Callable[..., Any]

# Lets `run` in a loop validate, and derive what a pydantic class caches, only once.
_replicators: weakref.WeakKeyDictionary[Simulator, Replicator] = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class Simulator:
    """An immutable model with a value for each parameter. Make one with `@epitune.simulator`."""

    function: ModelFunction
    name: str
    description: str
    outputs: Mapping[str, Output]
    r0_definitions: Mapping[str, R0Definition]
    coords: Mapping[str, Sequence[Any]]
    start_date: str | None
    files: tuple[Path, ...]
    cores: int
    memory: int | None
    deterministic: bool
    _scenarios: Mapping[str, Mapping[str, Any]]
    _schema: Schema
    _given: Mapping[str, Any]
    _derived: Derivations = field(default_factory=dict)
    _values: Mapping[str, Any] = field(init=False)
    _at_paths: dict[str, Parameter] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_values", self._schema.validate(self._given, complete=False))

    @property
    def params(self) -> Mapping[str, Any]:
        """Each parameter's value. A path, such as "config.disease.beta", can be looked up too."""
        return MappingProxyType(_WithPaths(self._values, self._value_at))

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """Each parameter's type, bounds, units and meaning. A path can be looked up too."""
        return MappingProxyType(_WithPaths(self._schema.parameters, self._parameter_at))

    @property
    def scenarios(self) -> Mapping[str, Mapping[str, Any]]:
        """Label to parameter changes."""
        return _Scenarios(self.name, {label: dict(changes) for label, changes in self._scenarios.items()})

    def with_params(self, /, **values: Any) -> Simulator:
        """A validated copy with some parameters changed. A path changes one value inside a config or a vector.

        model.with_params(beta=0.4, **{"config.disease.gamma": 0.2, "sus[0]": 0.5})
        """
        return dataclasses.replace(self, _given=self._schema.resolve({**self._given, **values}))

    def derive(self, /, **functions: Callable[[Any], Any]) -> Simulator:
        """A copy with more outputs, each a function of one run's outputs. Adding or editing one simulates nothing.

        A function gets a mapping of floats and arrays, which are Series or DataArrays if the model gave labels. It may
        read other derived outputs.

            model.derive(peak_day=lambda run: run["cases"].argmax(), total=lambda run: run["cases"].sum())
        """
        for name, function in functions.items():
            if not callable(function) or not name.strip() or "/" in name:
                raise EpituneError(
                    "derive takes names without '/' and functions of one run, such as "
                    f"peak=lambda run: run['cases'].max(), but it was given {name}={function!r:.80}."
                )
        return dataclasses.replace(self, _derived={**self._derived, **functions})

    def run(self, seed: int = 0, *, probe: str | None = None) -> dict[str, Any]:
        """One replicate, in this process, with `numpy.random.default_rng(seed)`; or one of an R0 definition's probe."""
        if probe is not None:
            definition = r0_definition(self, probe)[1]
            if isinstance(definition, ExactR0):
                raise EpituneError(f"The R0 definition {probe!r} is a formula, so it has no probe to run.")
            return probe_of(self, definition).run(seed)
        if (replicator := _replicators.get(self)) is None:
            replicator = self._replicator({})
            if not any(named_by_value(self._values)):  # a file may be edited between runs
                _replicators[self] = replicator
        seed = whole_number("seed", seed, least=0)
        try:
            with global_generators_restored() if replicator.seeds_globals else contextlib.nullcontext():
                result = replicator(seed)
        except Exception as error:
            if (advice := self._schema.generator_advice()) and "Generator" in str(error):
                raise ModelError(f"{self.name} raised {error!r}. {advice}") from error
            raise
        return with_derived(result, self._derived, self.name)

    def exact_r0(self, definition: str | None = None) -> float:
        """R0 at these parameters, by a definition that is a formula."""
        name, found = r0_definition(self, definition)
        if not isinstance(found, ExactR0):
            raise EpituneError(f"The R0 definition {name!r} of {self.name} is estimated from replicates, not exact.")
        return float(bind(found.formula, self._schema.params_class, self._arguments({}))())

    def __call__(self, rng: np.random.Generator, /, **changes: Any) -> Any:
        """Call the function with a generator of your own, as when one simulator wraps another."""
        result = self._replicator(changes).call(rng, None)
        return with_derived(result, self._derived, self.name) if self._derived else result

    def __repr__(self) -> str:
        shown = self._values if len(self._values) <= 8 else {name: self._values[name] for name in self._given}
        return f"{self.name}({show_params(shown)})"

    def _value_at(self, path: str) -> Any:
        return self._schema.value_at(path, self._values)

    def _parameter_at(self, path: str) -> Parameter:
        if path not in self._at_paths:
            self._at_paths[path] = self._schema.parameter_at(path, self._values)
        return self._at_paths[path]

    def _further_declarations(self) -> list[Any]:
        further = [self.deterministic, dict(self._derived), self._schema._declared_paths]
        return further if any(further) else []

    def _replicator(self, changes: Mapping[str, Any]) -> Replicator:
        return Replicator(self.function, self._schema.convention, self._arguments(changes))

    def _arguments(self, changes: Mapping[str, Any]) -> Mapping[str, Any]:
        """Checked values for `bind`. A pydantic class gets them as given, so that its validators act only once."""
        given = self._schema.resolve({**self._given, **changes}) if changes else self._given
        values = self._schema.validate(given)
        if self._schema.params_class is None:
            return values
        return {name: value.item() if isinstance(value, np.generic) else value for name, value in given.items()}


class _WithPaths(dict[str, Any]):
    """Lists parameters, and finds paths into them too."""

    def __init__(self, listed: Mapping[str, Any], find: Callable[[str], Any]) -> None:
        super().__init__(listed)
        self._find = find

    def __missing__(self, path: str) -> Any:
        try:
            return self._find(path)
        except EpituneError as error:
            raise _UnknownKey(str(error)) from None

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or (is_path(name) and self.get(name, self) is not self)

    def get(self, name: Any, default: Any = None) -> Any:
        try:
            return self[name] if is_path(name) else super().get(name, default)
        except KeyError:
            return default


class _Scenarios(dict[str, Mapping[str, Any]]):
    def __init__(self, owner: str = "", scenarios: Any = ()) -> None:
        super().__init__(scenarios)
        self._owner = owner

    def __missing__(self, label: str) -> Mapping[str, Any]:
        raise _UnknownKey(str(unknown_name("scenario", label, self, self._owner)))


class _UnknownKey(EpituneError, KeyError):
    __str__ = EpituneError.__str__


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
    """Make a simulator from a function of named parameters (or one pydantic model) that returns its outputs.

    The result may be a dict, a DataFrame, a Dataset, a named tuple, a dataclass or one value. A NumPy generator goes to
    the first argument, unless that has a value as its default or in `params`; else to one called `rng`. Failing that,
    an integer goes to one called `seed`, `rand_seed`, `random_seed` or `random_state`.

        model = simulator(run, params={"config": config})  # for def run(config, seed)

    Use it bare, or with any of:

    - `params`: values, or `param`s, for arguments that have no default or go to `**kwargs`, and for paths.
    - `seed`: the name of the argument that takes an integer seed.
    - `deterministic`: whether the same parameters always give the same outputs. Each point then costs one run.
    - `outputs`: name to `Output`, for units, dimensions and padding.
    - `r0`: an `ExactR0` or an `EstimatedR0`, or several by name. The first is the default.
    - `scenarios`: label to parameter changes.
    - `coords`: dimension to labels. `start_date`: the date of day 0.
    - `files`: inputs that Epitune cannot see being read. They reach every node, and editing one gives fresh runs.
    - `cores`, `memory` (bytes): what one replicate needs.
    - `name`: by default the function's.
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
    name = name or str(getattr(function, "__name__", type(function).__name__))
    if seed is not None and not (isinstance(seed, str) and seed.isidentifier()):
        raise EpituneError(
            f"seed= names the argument that takes the seed, such as 'rand_seed', but it is {seed!r}. "
            "The number goes to the Study."
        )
    if isinstance(r0, R0Definition):
        r0 = {"exact" if isinstance(r0, ExactR0) else "estimated": r0}
    schema = Schema(function, name, _mapping_of("params", params, object, "a value or param(...)"), seed)
    model = Simulator(
        function=function,
        name=name,
        description=inspect.getdoc(function) or "",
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


def require_simulator(model: Any) -> Simulator:
    if not isinstance(model, Simulator):
        raise EpituneError(f"{model!r:.80} is not a simulator. Put @epitune.simulator above the model's function.")
    return model


def r0_definition(model: Simulator, name: str | None = None) -> tuple[str, R0Definition]:
    """The named definition; by default the model's first, else the mean of its output `r0`."""
    definitions = model.r0_definitions or {"mean_r0": EstimatedR0(meaning="the mean of the output r0")}
    name = next(iter(definitions)) if name is None else name
    if name not in definitions:
        raise unknown_name("R0 definition", name, definitions, model.name)
    return name, definitions[name]


def transformed_r0(model: Simulator, definition: EstimatedR0, changes: Mapping[str, Any]) -> Callable[[float], float]:
    """The function from the definition's mean or pooled ratio to R0, with `changes` to the model's parameters."""
    if definition.transform is None:
        return float
    return bind(definition.transform, model._schema.params_class, model._arguments(changes), skip=1)


def probe_of(model: Simulator, definition: EstimatedR0) -> Simulator:
    """The simulator whose replicates the definition counts."""
    if definition.probe is None:
        return model
    schema = model._schema
    if schema.convention.route:  # the probe of a model that takes a seed may take either
        schema = copy.copy(schema)
        schema.convention = schema.convention._replace(
            route=route_of(definition.probe, model.parameters, None, model.name)
        )
    changed: dict[str, Any] = {"outputs": {}, "deterministic": False, "_derived": {}, "_schema": schema}
    return dataclasses.replace(model, function=definition.probe, **changed)
