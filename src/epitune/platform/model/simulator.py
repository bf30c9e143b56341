"""The simulator: a function of a random generator and parameters, with what is declared about it."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError, ModelError, show_params, unknown_name, whole_number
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
    """A model with a value for each parameter. Make one with `simulator` or `external`.

    It is immutable: `with_params` and `derive` give copies.

    Attributes:
        name: The model's name in results.
        description: The function's docstring.
        function: The function as it was given.
        outputs: The declared outputs, by name.
        r0_definitions: The declared definitions of R0, by name.
        deterministic: Whether each point costs one run.

    Examples:
        ```python
        faster = model.with_params(beta=0.4)
        faster.params["beta"]  # 0.4
        faster.run(seed=1)  # one replicate's outputs
        ```
    """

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
        """The declared scenarios: each one's label, and its changes to the parameters."""
        return _Scenarios(self.name, {label: dict(changes) for label, changes in self._scenarios.items()})

    def with_params(self, /, **values: Any) -> Simulator:
        """A copy with some parameters changed. The new values are checked at once.

        Args:
            **values: Parameter to value. A path changes one value in a copy of a config or a vector.

        Examples:
            ```python
            model.with_params(beta=0.4)
            model.with_params(**{"config.disease.gamma": 0.2, "sus[0]": 0.5})
            ```
        """
        return dataclasses.replace(self, _given=self._schema.resolve({**self._given, **values}))

    def derive(self, /, **functions: Callable[[Any], Any]) -> Simulator:
        """A copy with more outputs, which are computed from stored runs. Adding or editing one simulates nothing.

        Args:
            **functions: Name to a function of one run. A run maps the names of outputs, derived ones too, to floats
                and arrays, or to Series and DataArrays where the model gave labels.

        Examples:
            ```python
            model.derive(peak_day=lambda run: run["cases"].argmax(), total=lambda run: run["cases"].sum())
            ```
        """
        for name, function in functions.items():
            if not callable(function) or not name.strip() or "/" in name:
                raise EpituneError(
                    "derive takes names without '/' and functions of one run, such as "
                    f"peak=lambda run: run['cases'].max(), but it was given {name}={function!r:.80}."
                )
        return dataclasses.replace(self, _derived={**self._derived, **functions})

    def run(self, seed: int = 0, *, probe: str | None = None) -> dict[str, Any]:
        """Run one replicate in this process, with no study, and store nothing.

        Args:
            seed: The replicate's seed. One from a result's `replicate_seed`, or from an error, repeats that replicate.
            probe: The name of an R0 definition, to run its probe in place of the model.

        Returns:
            The outputs by name, as the model gave them, and the derived ones.
        """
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
        """R0 at these parameters, by a definition that is a formula.

        Args:
            definition: The name of an `ExactR0`. By default the model's first definition.
        """
        name, found = r0_definition(self, definition)
        if not isinstance(found, ExactR0):
            raise EpituneError(f"The R0 definition {name!r} of {self.name} is estimated from replicates, not exact.")
        return float(bind(found.formula, self._schema.params_class, self._arguments({}))())

    def __call__(self, rng: np.random.Generator, /, **changes: Any) -> Any:
        """Call the function with a generator of your own, as when one simulator wraps another.

        Args:
            rng: The generator. A function that takes an integer seed gets one drawn from it.
            **changes: Parameter values for this call alone.
        """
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
