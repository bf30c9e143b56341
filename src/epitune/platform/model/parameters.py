"""A simulator's parameters: their types, bounds, units and meaning."""

from __future__ import annotations

import math
import types
import typing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pydantic
from pydantic.fields import FieldInfo

from epitune.platform.model.arguments.paths import Step
from epitune.platform.model.outputs import described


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
    """Declare a parameter: as the default of an argument or of a pydantic field, or as a value in `params=`.

    Args:
        default: Its value. Leave it out to describe an argument or a path that has one already.
        meaning: A sentence that describes it.
        label: The few words that go on an axis.
        units: Such as `"1/day"`.
        low: The least allowed value.
        high: The greatest allowed value.
        above: A lower bound that is not itself allowed.
        below: An upper bound that is not itself allowed.

    Examples:
        ```python
        def sir(rng, beta: float = et.param(0.3, "Infectious contacts a day", units="1/day", low=0)): ...
        ```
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


def describe(name: str, field: FieldInfo) -> Parameter:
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


def implied_type(value: Any) -> Any:
    """What a value with no annotation says of its parameter."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, pydantic.BaseModel) or type(value) in (bool, float):
        return type(value)
    # `duration=7` says nothing about whether 7.5 is allowed, so both are.
    return int | float if type(value) is int else Any


def describe_path(path: str, steps: list[Step], whole: Parameter, annotation: Any) -> Parameter:
    """From the record that holds the value, if it says; an element of a vector has the vector's units and meaning."""
    found = whole
    for holder, key, value in steps:
        field = _field(holder, key)
        if field is None:
            arguments = typing.get_args(annotation)
            annotation = int if arguments in ((int,), (int, ...), (str, int)) else Any
        else:
            annotation = field.annotation
        own = describe(path, field or FieldInfo.from_annotation(annotation))
        if own.kind is object:
            implied = str if isinstance(value, str) else implied_type(value)
            own = replace(own, kind=describe(path, FieldInfo.from_annotation(implied)).kind)
        if isinstance(key, int):
            meaning, label = (text and f"{text} [{key}]" for text in (found.meaning, found.label))
            own = replace(own, units=found.units, meaning=meaning, label=label)
        found = own
    return found


def _field(holder: Any, key: Any) -> FieldInfo | None:
    kind = type(holder)
    if declared := getattr(kind, "__pydantic_fields__", None):
        return typing.cast(FieldInfo | None, declared.get(key))
    if key not in getattr(kind, "__dataclass_fields__", ()):
        return None
    try:
        return FieldInfo.from_annotation(typing.get_type_hints(kind, include_extras=True)[key])
    except NameError:  # another field names a class that is local to a function
        plain: dict[Any, Any] = {"int": int, "float": float, "bool": bool, int: int, float: float, bool: bool}
        return FieldInfo.from_annotation(plain.get(kind.__dataclass_fields__[key].type, Any))
