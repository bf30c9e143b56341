"""Calls a model's function with one set of values. This is all of a simulator that a worker needs."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from epitune.platform.model.seeds import seed_everything

# Larger arrays are shared read-only between replicates, until a model turns out to write to one.
_LARGEST_COPIED_BYTES = 1 << 20


class Shipped(NamedTuple):
    """A parameter value that travelled with the model, by its position."""

    position: int


class Convention(NamedTuple):
    """How a function takes its parameters and its randomness.

    `route` is empty if the generator goes first. Otherwise it is ("rng", argument), ("seed", argument) or ("none",).
    """

    params_class: Any = None
    route: tuple[str, ...] = ()


def bind(function: Callable[..., Any], params_class: Any, values: Mapping[str, Any], skip: int = 0) -> Any:
    """`function` with the parameters that it asks for, after its first `skip` arguments, filled in."""
    names = _argument_names(function)[skip:]
    if params_class is not None and len(names) == 1 and names[0] not in params_class.model_fields:
        return functools.partial(function, **{names[0]: params_class.model_validate(dict(values), by_name=True)})
    if params_class is not None:
        values = dict(params_class.model_validate(dict(values), by_name=True))
    wanted = values if "**" in names else [name for name in names if name in values]
    return functools.partial(function, **{name: values[name] for name in wanted})


@functools.lru_cache(maxsize=64)
def _argument_names(function: Callable[..., Any]) -> list[str]:
    arguments = inspect.signature(function).parameters.values()
    return ["**" if argument.kind is argument.VAR_KEYWORD else argument.name for argument in arguments]


class Replicator:
    """Runs replicates at one parameter point. What one does to its arguments never reaches the next."""

    def __init__(self, function: Callable[..., Any], convention: Convention, values: Mapping[str, Any]) -> None:
        self._call = bind(function, convention.params_class, values, skip=1)
        mutable = {name: value for name, value in self._call.keywords.items() if not _is_immutable(value)}
        self._shared = {name: _read_only(value) for name, value in mutable.items() if _is_large_array(value)}
        self._copied = {name: value for name, value in mutable.items() if name not in self._shared}

    def drew(self) -> bool:
        """Whether the latest replicate used the generator that it was given."""
        seed, rng = self._latest
        unused = np.random.PCG64(seed).state == rng.bit_generator.state
        return not unused or bool(getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0))

    def __call__(self, seed: int) -> Any:
        rng = seed_everything(seed)
        self._latest = (seed, rng)
        if not (self._copied or self._shared):
            return self._call(rng)
        try:
            return self._call(rng, **self._shared, **copy.deepcopy(self._copied))
        except Exception:
            if not self._shared:
                raise
        self._copied, self._shared = self._copied | self._shared, {}
        return self(seed)


def _is_immutable(value: Any) -> bool:
    if value is None or isinstance(value, int | float | str | bytes | PurePath) or inspect.isroutine(value):
        return True
    if isinstance(value, tuple | frozenset):
        return all(map(_is_immutable, value))
    return bool(getattr(type(value), "model_config", {}).get("frozen"))


def _is_large_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.nbytes > _LARGEST_COPIED_BYTES


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
