"""Validates a function's parameters, as its signature, a pydantic model and `params=` declare them."""

from __future__ import annotations

import contextlib
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pydantic
from pydantic.fields import FieldInfo

from epitune.platform.errors import EpituneError, show_value, unknown_name, warn
from epitune.platform.model.arguments import paths
from epitune.platform.model.arguments.signature import (
    SEED_NAMES,
    annotation_of,
    asks_for_randomness,
    generator_argument,
    parameter_arguments,
    route_of,
    takes_any_keyword,
    type_and_value,
    with_type,
)
from epitune.platform.model.arguments.validators import class_runs_code, runs_code
from epitune.platform.model.calling import Convention, default_of
from epitune.platform.model.parameters import Parameter, describe, describe_path, implied_type

_CONFIG = pydantic.ConfigDict(arbitrary_types_allowed=True, validate_default=True, protected_namespaces=())
_EMPTY = inspect.Parameter.empty


class Schema:
    """`params_class` is set if the function takes one pydantic model, whose fields are then the parameters."""

    def __init__(self, function: Callable[..., Any], owner: str, params: Mapping[str, Any], seed: str | None) -> None:
        self._owner, self._function = owner, function
        route = route_of(function, params, seed, owner)
        first = generator_argument(function, route)
        self._first = first.name if first else ""
        self._doubtful = "" if asks_for_randomness(self._first) else self._first
        if first and first.default is None and self._doubtful:  # such a function may well run, on the wrong value
            warn(f"{self.generator_advice()} If it is meant for the generator, call it rng.")
        arguments = {argument.name: argument for argument in parameter_arguments(function, route, owner)}
        self.params_class: type[pydantic.BaseModel] | None = None
        self.initial: dict[str, Any] = {}
        self._prefix = ""
        self._declared_paths: dict[str, Parameter] = {}
        self._repeatable: set[str] = set()
        self._runs_code: dict[str, bool] = {}
        only = next(iter(arguments.values())) if len(arguments) == 1 else None
        kind = only and only.name not in params and not takes_any_keyword(function) and annotation_of(function, only)
        if only and inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
            self._validator = self.params_class = kind
            self._field_of = {name: name for name in kind.model_fields}
            self._prefix = "" if only.name in kind.model_fields else f"{only.name}."
            self.initial = dict(only.default) if isinstance(only.default, pydantic.BaseModel) else {}
            for name, given in params.items():
                self._declare_path(name, *type_and_value(given))
        else:
            for name, given in params.items():
                if paths.is_path(name):
                    self._declare_path(name, *type_and_value(given))
                else:
                    arguments[name] = self._declared_argument(name, arguments, *type_and_value(given))
            # Fields are numbered, since a parameter may be called `copy` or `_x`, which pydantic reserves.
            self._field_of = {name: f"field{index}" for index, name in enumerate(arguments)}
            fields: dict[str, Any] = {
                field: (annotation_of(function, argument), ... if argument.default is _EMPTY else argument.default)
                for field, argument in zip(self._field_of.values(), arguments.values(), strict=True)
            }
            self._validator = pydantic.create_model("Parameters", __config__=_CONFIG, **fields)
        self._fields = {name: self._validator.model_fields[field] for name, field in self._field_of.items()}
        self.parameters = {name: describe(name, field) for name, field in self._fields.items()}
        self.defaults = {name: default_of(field) for name, field in self._fields.items() if not field.is_required()}
        self.convention = Convention(self.params_class, route)
        self.initial = self.resolve(self.initial)
        if seed and paths.is_path(seed) and (self.params_class or paths.split(seed)[0] in self.defaults | self.initial):
            self._check_seed_path(seed)

    def resolve(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """`given` with each path set in a copy of its parameter's value. Only parameters' own names are left."""
        return dict(given) if self._field_of.keys() >= given.keys() else self._resolve(given)[0]

    def validate(self, given: Mapping[str, Any], *, complete: bool = True) -> dict[str, Any]:
        """Every parameter's value. Without `complete`, parameters that have no default may still be absent."""
        if not self._field_of.keys() >= given.keys():
            given = self.resolve(given)
        values = self._validate(given, complete)
        for path, declared in self._declared_paths.items():
            value = self.value_at(path, values)
            if paths.is_number(value) and not declared.contains(value):
                raise EpituneError(
                    f"{self._owner}: {path} = {value:g} is out of bounds: it must be {declared.allowed}."
                )
        return values

    def point(
        self, given: Mapping[str, Any], changes: Mapping[str, Any]
    ) -> tuple[dict[str, Any], Collection[str], dict[str, Any]]:
        """Every parameter's value, the parameters that `changes` touch, and the changes as a worker needs them."""
        own = self.params_class is not None
        if self._field_of.keys() >= changes.keys():
            values = self.validate({**given, **changes})
            return values, changes, {name: changes[name] if own else values[name] for name in changes}
        changes = {self._unprefixed(name): value for name, value in changes.items()}
        resolved, converted = self._resolve({**given, **changes})
        values, sent = self.validate(resolved), {}
        touched = {name: paths.split(name)[0] for name in changes}
        # A worker sets a path itself, which saves sending a copy of the whole for each point. It has no validators
        # but a pydantic class's, so it gets the whole wherever they could make a difference.
        for name, root in touched.items():
            as_given = own or values[root] is resolved[root]
            if root in changes or root in converted or not (as_given or not self._field_runs_code(root)):
                sent[root] = resolved[root] if own else values[root]
            else:
                sent[name] = changes[name] if as_given else self.value_at(name, values)
        return values, set(touched.values()), sent

    def value_at(self, path: str, values: Mapping[str, Any]) -> Any:
        path, steps = self._follow(path, values)
        value = steps[-1].value if steps else values[path]
        return value.item() if isinstance(value, np.generic) else value

    def parameter_at(self, name: str, values: Mapping[str, Any]) -> Parameter:
        if isinstance(name, str) and "/" in name:
            raise EpituneError(f"{name!r} cannot be a name in results, since netCDF forbids '/'. Rename that key.")
        if name in self._declared_paths:
            return self._declared_paths[name]
        path, steps = self._follow(name, values)
        root = paths.split(path)[0]
        found = describe_path(name, steps, self.parameters[root], self._fields[root].annotation)
        return Parameter(**{**vars(found), "name": name})

    def place_of(self, name: str, values: Mapping[str, Any]) -> tuple[Any, ...]:
        """The same for every spelling of a path."""
        if name in self._field_of:
            return (name,)
        path, steps = self._follow(name, values)
        return (paths.split(path)[0], *(step.key for step in steps))

    def has_validators(self, names: Iterable[str], values: Mapping[str, Any] | None = None) -> bool:
        """Whether changing these parameters runs checks beyond their types and bounds. Paths need `values`."""
        if self.params_class is not None and class_runs_code(self.params_class):
            return True
        for name in names:
            if name not in self._field_of and not paths.is_path(name):
                continue
            path, steps = (name, []) if name in self._field_of else self._follow(name, values or {})
            kinds: list[Any] = [type(step.holder) for step in steps]
            if self._field_runs_code(paths.split(path)[0]) or any(map(class_runs_code, kinds)):
                return True
        return False

    def generator_advice(self) -> str:
        """For an error that may come of the first argument's being taken for the generator."""
        if self._first in SEED_NAMES:
            return (
                f"The first argument of {self._owner}, {self._first}, gets a NumPy generator. If it needs an integer, "
                f"say so by epitune.simulator(..., seed={self._first!r})."
            )
        return self._doubtful and (
            f"The first argument of {self._owner}, {self._doubtful}, gets the random generator. If it is a parameter, "
            f"give its value in params=, as in epitune.simulator({self._owner}, params={{{self._doubtful!r}: ...}})."
        )

    def failure_advice(self, values: Mapping[str, Any], changes: Mapping[str, Any]) -> str:
        """Likely causes, in how the function is called, of a replicate's error at these changes."""
        advice = [self.generator_advice()]
        for name, value in changes.items():
            if not (isinstance(value, float) and (name in self._field_of or paths.is_path(name))):
                continue
            is_own = name in self._field_of
            was = self.initial.get(name, self.defaults.get(name)) if is_own else self.value_at(name, values)
            if type(was) is int and (not is_own or self._fields[name].annotation == int | float):
                annotation = f"annotate it as `{name}: int`, or " if is_own else ""
                advice.append(
                    f"{name} is {value:g} here, though its own value is an integer. If it must be one, {annotation}"
                    f"declare params={{{name!r}: (int, {was})}}."
                )
        return "\n".join(filter(None, advice))

    def _check_seed_path(self, path: str) -> None:
        if not path.startswith(self._prefix):
            raise EpituneError(f"seed= must lead from the function's argument, as in {self._prefix + path!r}.")
        _, steps = self._follow(path, self.validate(self.initial, complete=False))
        if self.params_class is not None:
            with contextlib.suppress(pydantic.ValidationError):  # its other fields may be given later
                steps = paths.follow(self.params_class.model_validate(self.initial, by_name=True), path)
        paths.require_repeatable(steps, path)

    def _declared_argument(
        self, name: str, arguments: Mapping[str, inspect.Parameter], kind: Any, given: Any
    ) -> inspect.Parameter:
        if name not in arguments and not (name.isidentifier() and takes_any_keyword(self._function)):
            raise unknown_name("argument", name, arguments, self._owner)
        argument = arguments.get(name, inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY))
        if kind is not _EMPTY:
            argument = argument.replace(annotation=kind)
        if isinstance(given, FieldInfo):
            if given.is_required() and argument.default is not _EMPTY and not isinstance(argument.default, FieldInfo):
                self.initial[name] = argument.default
                argument = with_type(argument, argument.default)
            return argument.replace(default=given)
        self.initial[name] = given  # pydantic would copy a default, however large, for every point
        return with_type(argument, given)

    def _declare_path(self, path: str, kind: Any, given: Any) -> None:
        value = given.default if isinstance(given, FieldInfo) else given
        if isinstance(given, FieldInfo) or kind is not _EMPTY:
            unset = isinstance(given, FieldInfo) and given.is_required()
            kind = kind if kind is not _EMPTY else float if unset else implied_type(value)
            self._declared_paths[path] = describe(path, FieldInfo.from_annotated_attribute(kind, given))
            if unset:
                return
        self.initial[path] = value

    def _unprefixed(self, name: Any) -> Any:
        """The fields of a function's one pydantic model may be named through the argument too."""
        return name.removeprefix(self._prefix) if isinstance(name, str) else name

    def _follow(self, name: str, values: Mapping[str, Any]) -> tuple[str, list[paths.Step]]:
        path = self._unprefixed(name)
        return path, paths.follow(self._value_of(self._known_root(path, values), values), path)

    def _value_of(self, name: str, values: Mapping[str, Any]) -> Any:
        if name not in values:
            raise EpituneError(f"{self._owner}: a path leads into {name}, which has no value. Give it in params=.")
        return values[name]

    def _known_root(self, path: Any, values: Mapping[str, Any]) -> str:
        root = paths.split(path)[0] if paths.is_path(path) else path
        if root in self._field_of:
            return str(root)
        inner = [each for name in self._field_of for each in paths.paths_in(values.get(name), name)]
        # "beta" is far from "config.disease.beta" as text, but is what was meant.
        meant = [each for each in inner if paths.split(each)[-1] == paths.split(str(path))[-1]]
        if root == self._doubtful:
            raise EpituneError(f"{self._owner} has no parameter {path!r}. {self.generator_advice()}")
        if meant:
            raise EpituneError(f"{self._owner} has no parameter {path!r}. Did you mean {meant[0]!r}?")
        error = unknown_name("parameter", path, [*self._field_of, *inner], self._owner)
        if takes_any_keyword(self._function) and not paths.is_path(path):
            raise EpituneError(f"{error} To pass another to its **keywords, declare it: params={{{path!r}: ...}}.")
        raise error

    def _resolve(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], set[str]]:
        """Also gives the parameters whose paths lead only through their validated values."""
        given = {self._unprefixed(name): value for name, value in given.items()}
        wholes, converted = {name: value for name, value in given.items() if not paths.is_path(name)}, set()
        known = {**self.defaults, **wholes}
        for name in given:
            self._known_root(name, known)
        for root, changes in paths.by_parameter(given).items():
            try:
                wholes[root] = paths.replaced(self._value_of(root, known), changes)
            except paths.Refused as error:
                raise paths.Refused(f"{self._owner}: {error}") from None
            except EpituneError:
                # A dict that stands for a pydantic model need not list the fields that have defaults.
                checked = self._validate(wholes, complete=False)
                if root not in checked or type(checked[root]) is type(known.get(root)):
                    raise
                wholes[root] = paths.replaced(checked[root], changes)
                converted.add(root)
            for path in changes.keys() - self._repeatable:
                paths.require_repeatable(paths.follow(wholes[root], path), path)
                self._repeatable.add(path)
        return wholes, converted

    def _validate(self, given: Mapping[str, Any], complete: bool) -> dict[str, Any]:
        fields = {}
        for name, value in given.items():
            if isinstance(value, np.generic):
                value = value.item()
            if isinstance(value, float) and math.isnan(value):
                raise EpituneError(f"{self._owner}: {name} is NaN. Give it a number.")
            fields[self._field_of[name]] = value
        try:
            validated = self._validator.model_validate(fields, by_name=True).__dict__
        except pydantic.ValidationError as error:
            problems = [item for item in error.errors() if complete or item["type"] != "missing"]
            if problems:
                kind = EpituneError if any(problem["loc"] for problem in problems) else paths.Refused
                raise kind(f"{self._owner}: " + "\n".join(map(self._explain, problems))) from None
            return {**self.defaults, **given}
        return {name: validated[field] for name, field in self._field_of.items()}

    def _field_runs_code(self, name: str) -> bool:
        if name not in self._runs_code:
            field: Any = (self._fields[name].rebuild_annotation(), ...)
            alone = pydantic.create_model("Parameter", __config__=_CONFIG, value=field)
            self._runs_code[name] = runs_code(alone.__pydantic_core_schema__)
        return self._runs_code[name]

    def _explain(self, problem: Any) -> str:
        reason = problem["msg"].removeprefix("Value error, ").removeprefix("Assertion failed, ").rstrip(".")
        if not problem["loc"]:
            return f"{reason}."
        name = next((name for name, field in self._field_of.items() if field == problem["loc"][0]), problem["loc"][0])
        if problem["type"] == "missing":
            return (
                f"{name} has no default. Give it one, as in epitune.simulator(..., params={{{name!r}: ...}}), or set "
                f"it by with_params({name}=...). {self.generator_advice()}"
            ).rstrip()
        stated = f"{name} = {show_value(problem['input'])}"
        if problem["type"].startswith(("greater_than", "less_than")) and len(problem["loc"]) == 1:
            return f"{stated} is out of bounds: it must be {self.parameters[name].allowed}."
        return f"{stated} is not allowed: {reason[0].lower()}{reason[1:]}."
