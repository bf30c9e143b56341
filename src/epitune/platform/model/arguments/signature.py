"""Which of a function's arguments take its randomness, and which are its parameters."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import numbers
import os
import sys
import types
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pydantic
from pydantic.fields import FieldInfo

from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.model.arguments.paths import is_path, split
from epitune.platform.model.calling import FIRST
from epitune.platform.model.parameters import implied_type

SEED_NAMES = ("seed", "rand_seed", "random_seed", "random_state")
_GENERATOR_NAMES = ("rng", "gen", "generator", "prng", "rs", "random", "rand", "args", "", *SEED_NAMES)


def route_of(function: Callable[..., Any], named: Collection[str], seed: str | None, owner: str) -> tuple[str, ...]:
    """As `Convention.route`. An argument that `params=` has `named` is a parameter, whatever it is called."""
    arguments = inspect.signature(function).parameters
    free = {name: each for name, each in arguments.items() if name not in named and each.kind is not each.VAR_KEYWORD}
    if seed is not None and seed in named:
        raise EpituneError(f"{owner}: {seed} cannot be both the seed= and one of the params=. Leave it out of params=.")
    if seed is not None and is_path(seed):
        free.pop(split(seed)[0], None)
    elif seed is not None and seed not in free and not takes_any_keyword(function):
        raise unknown_name("argument for the seed", seed, free, owner)
    first = next(iter(arguments), None)
    # With no default, a later `rng` would otherwise never get a value.
    needs_rng = first != "rng" and "rng" in free and free["rng"].default is inspect.Parameter.empty
    if first in free and first != seed and not needs_rng and _may_be_a_generator(free[first]):
        return (FIRST, seed) if seed else ()
    if "rng" in free and seed != "rng":
        return ("rng", seed or "")
    return ("", seed or next((name for name in SEED_NAMES if name in free), ""))


def parameter_arguments(function: Callable[..., Any], route: tuple[str, ...], owner: str) -> list[inspect.Parameter]:
    arguments = list(inspect.signature(function).parameters.values())
    arguments = arguments[1:] if not route or route[0] == FIRST else arguments
    for argument in arguments:
        if argument.kind is argument.POSITIONAL_ONLY:
            raise EpituneError(f"{owner} takes {argument.name} by position only, but parameters are given by name.")
    by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return [argument for argument in arguments if argument.kind in by_name and argument.name not in route]


def takes_any_keyword(function: Callable[..., Any]) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in inspect.signature(function).parameters.values())


def generator_argument(function: Callable[..., Any], route: tuple[str, ...]) -> inspect.Parameter | None:
    """The first argument, if it gets the generator."""
    arguments = inspect.signature(function).parameters.values()
    return next(iter(arguments), None) if not route or route[0] == FIRST else None


def asks_for_randomness(name: str) -> bool:
    return name.lower().strip("_") in _GENERATOR_NAMES or "rng" in name.lower()


def innermost(function: Callable[..., Any]) -> Callable[..., Any]:
    """What holds the name, the docstring and the globals of a partial."""
    return innermost(function.func) if isinstance(function, functools.partial) else function


def _may_be_a_generator(argument: inspect.Parameter) -> bool:
    data = numbers.Number | str | FieldInfo | Mapping | list | tuple | np.ndarray | os.PathLike | pydantic.BaseModel
    annotation = argument.annotation
    return not (
        argument.kind is argument.KEYWORD_ONLY
        or isinstance(argument.default, data)
        or dataclasses.is_dataclass(argument.default)
        or (isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel))
    )


def with_type(argument: inspect.Parameter, value: Any) -> inspect.Parameter:
    return (
        argument.replace(annotation=implied_type(value)) if argument.annotation is inspect.Parameter.empty else argument
    )


def type_and_value(given: Any) -> tuple[Any, Any]:
    """An entry of `params=` is a value or a `param`, or a type and either, as in (int, 1000)."""
    has_type = (
        isinstance(given, tuple) and len(given) == 2 and any(given[0] is kind for kind in (int, float, bool, str))
    )
    return given if has_type else (inspect.Parameter.empty, given)


def annotation_of(function: Callable[..., Any], argument: inspect.Parameter) -> Any:
    annotation = argument.annotation
    if isinstance(annotation, str):
        function = innermost(function)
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
    return implied_type(default)
