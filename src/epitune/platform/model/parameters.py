"""A simulator's parameters: their types, bounds, units and meaning, read from a signature or a pydantic model."""

from __future__ import annotations

import inspect
import math
import numbers
import sys
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydantic
from pydantic.fields import FieldInfo

from epitune.platform.errors import EpituneError, show_value, unknown_name
from epitune.platform.model.calling import Convention
from epitune.platform.model.outputs import described

_CONFIG = pydantic.ConfigDict(arbitrary_types_allowed=True, validate_default=True, protected_namespaces=())
_CHECKING_KEYS = ("post_init", "custom_init", "multiple_of")


def param(
    default: Any = ...,
    meaning: str = "",
    *,
    label: str = "",
    units: str = "",
    low: float | None = None,
    high: float | None = None,
    above: float | None = None,
    below: float | None = None,
) -> Any:
    """Declare a parameter, as the default of a keyword argument or of a pydantic field.

    `low` and `high` are allowed values; `above` and `below` are bounds that are not.
    """
    extra: dict[str, Any] = {"units": units, "label": label} if label else {"units": units}
    return pydantic.Field(default, description=meaning, ge=low, le=high, gt=above, lt=below, json_schema_extra=extra)


@dataclass(frozen=True)
class Parameter:
    """What is declared about one parameter. `kind` is float, int, bool or str, or object for anything else."""

    name: str
    kind: type
    low: float = -math.inf
    high: float = math.inf
    low_allowed: bool = True
    high_allowed: bool = True
    choices: tuple[Any, ...] = ()
    units: str = ""
    meaning: str = ""
    label: str = ""

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes of this parameter's variable in a Dataset."""
        return described(self.meaning, self.label, self.units)

    def contains(self, value: float) -> bool:
        inside = self.low < value < self.high
        return inside or (value == self.low and self.low_allowed) or (value == self.high and self.high_allowed)

    @property
    def allowed(self) -> str:
        """The allowed values in words; empty if any will do."""
        if self.choices:
            return ", ".join(map(str, self.choices))
        low = f"{'at least' if self.low_allowed else 'above'} {self.low:.10g}" if self.low > -math.inf else ""
        high = f"{'at most' if self.high_allowed else 'below'} {self.high:.10g}" if self.high < math.inf else ""
        if low and high and self.low_allowed and self.high_allowed:
            return f"{self.low:.10g} to {self.high:.10g}"
        return " and ".join(filter(None, (low, high)))


class Schema:
    """Validates the parameters of one function. `params_class` is set if the function takes one pydantic model."""

    def __init__(self, function: Callable[..., Any], owner: str) -> None:
        self._owner = owner
        arguments = _arguments_after_rng(function, owner)
        annotations = [_annotation(function, argument) for argument in arguments]
        self.params_class: type[pydantic.BaseModel] | None = None
        self.initial: dict[str, Any] = {}
        if len(arguments) == 1 and inspect.isclass(annotations[0]) and issubclass(annotations[0], pydantic.BaseModel):
            self._validator = self.params_class = annotations[0]
            if isinstance(arguments[0].default, pydantic.BaseModel):
                self.initial = dict(arguments[0].default)
            self._field_of = {name: name for name in self._validator.model_fields}
        else:
            # Fields are numbered, since a parameter may be called `copy` or `_x`, which pydantic reserves.
            self._field_of = {argument.name: f"field{index}" for index, argument in enumerate(arguments)}
            fields: dict[str, Any] = {
                field: (annotation, ... if argument.default is argument.empty else argument.default)
                for field, argument, annotation in zip(self._field_of.values(), arguments, annotations, strict=True)
            }
            self._validator = pydantic.create_model("Parameters", __config__=_CONFIG, **fields)
        declared = {name: self._validator.model_fields[field] for name, field in self._field_of.items()}
        self.parameters = {name: _describe(name, field) for name, field in declared.items()}
        self.defaults = {
            name: field.get_default(call_default_factory=True)
            for name, field in declared.items()
            if not field.is_required()
        }
        self.convention = Convention(self.params_class)

    def has_validators(self, names: Iterable[str]) -> bool:
        """Whether changing these parameters runs checks beyond each one's own type and bounds."""
        return _runs_code(self._validator.__pydantic_core_schema__)

    def validate(self, given: Mapping[str, Any], *, complete: bool = True) -> dict[str, Any]:
        """Every parameter's value. Without `complete`, parameters that have no default may still be absent."""
        fields = {}
        for name, value in given.items():
            if name not in self._field_of:
                raise unknown_name("parameter", name, self._field_of, self._owner)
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
                raise EpituneError(f"{self._owner}: " + "\n".join(map(self._explain, problems))) from None
            return {**self.defaults, **given}
        return {name: validated[field] for name, field in self._field_of.items()}

    def _explain(self, problem: Any) -> str:
        reason = problem["msg"].removeprefix("Value error, ").removeprefix("Assertion failed, ").rstrip(".")
        if not problem["loc"]:
            return f"{reason}."
        name = next((name for name, field in self._field_of.items() if field == problem["loc"][0]), problem["loc"][0])
        if problem["type"] == "missing":
            return f"{name} has no default. Give it one, or set it by with_params({name}=...)."
        stated = f"{name} = {show_value(problem['input'])}"
        if problem["type"].startswith(("greater_than", "less_than")) and len(problem["loc"]) == 1:
            return f"{stated} is out of bounds: it must be {self.parameters[name].allowed}."
        return f"{stated} is not allowed: {reason[0].lower()}{reason[1:]}."


def _runs_code(schema: Any) -> bool:
    if isinstance(schema, list | tuple):
        return any(map(_runs_code, schema))
    if not isinstance(schema, dict):
        return False
    if str(schema.get("type")).startswith("function-") or any(map(schema.get, _CHECKING_KEYS)):
        return True
    return any(_runs_code(part) for key, part in schema.items() if key not in ("default", "metadata", "serialization"))


def _arguments_after_rng(function: Callable[..., Any], owner: str) -> list[inspect.Parameter]:
    arguments = list(inspect.signature(function).parameters.values())
    if not arguments or arguments[0].kind is inspect.Parameter.KEYWORD_ONLY or _is_data(arguments[0].default):
        raise EpituneError(f"{owner} must take the random generator first: def {owner}(rng, ...).")
    for argument in arguments[1:]:
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise EpituneError(f"{owner} takes {argument}, but a simulator names each parameter as a keyword.")
    return arguments[1:]


def _is_data(default: Any) -> bool:
    return isinstance(default, numbers.Number | str | FieldInfo)


def _annotation(function: Callable[..., Any], argument: inspect.Parameter) -> Any:
    annotation = argument.annotation
    if isinstance(annotation, str):
        module = sys.modules.get(getattr(function, "__module__", ""))
        scope = getattr(inspect.unwrap(function), "__globals__", vars(module) if module else {})
        holder = types.SimpleNamespace(__annotations__={"value": annotation})
        try:
            return typing.get_type_hints(holder, scope, include_extras=True)["value"]
        except NameError:  # a name that exists only for the type checker
            annotation = argument.empty
    if annotation is not argument.empty:
        return annotation | None if argument.default is None else annotation
    default = argument.default.default if isinstance(argument.default, FieldInfo) else argument.default
    if isinstance(default, pydantic.BaseModel) or type(default) in (bool, float):
        return type(default)
    # `duration=7` says nothing about whether 7.5 is allowed, so both are.
    return int | float if type(default) is int else Any


def _describe(name: str, field: FieldInfo) -> Parameter:
    options, metadata = [field.annotation], list(field.metadata)
    if typing.get_origin(field.annotation) in (typing.Union, types.UnionType):
        options = [option for option in typing.get_args(field.annotation) if option is not type(None)]
    kind: Any = options[0] if len(options) == 1 else object
    if set(map(str, options)) == {str(int), str(float)}:
        kind = float
    declared: dict[str, Any] = {}
    if typing.get_origin(kind) is typing.Literal:
        declared["choices"] = typing.get_args(kind)
        kind = type(declared["choices"][0])
    for constraint in metadata:
        for attribute, side in (("ge", "low"), ("gt", "low"), ("le", "high"), ("lt", "high")):
            if (bound := getattr(constraint, attribute, None)) is not None:
                declared |= {side: bound, f"{side}_allowed": attribute.endswith("e")}
    extra = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
    return Parameter(
        name,
        kind if kind in (float, int, bool, str) else object,
        units=str(extra.get("units", "")),
        meaning=field.description or "",
        label=str(extra.get("label", "")),
        **declared,
    )
