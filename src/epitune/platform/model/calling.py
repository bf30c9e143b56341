"""Calls a model's function with one set of values. This is all of a simulator that a worker needs."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Collection, Hashable, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from epitune.platform.model.arguments import paths
from epitune.platform.model.seeds import seed_everything

# Larger arrays are shared read-only between replicates, until a model turns out to write to one.
_LARGEST_COPIED_BYTES = 1 << 20
# An integer seed must fit every library's: NumPy's old generator takes 32 bits, and numba, R and Java 31.
_SEEDS = 2**31
FIRST = "<first>"
_NUMBERS = (bool, int, float)


class Shipped(NamedTuple):
    """A parameter value that travelled with the model, by its position."""

    position: int


class Convention(NamedTuple):
    """How a function takes its parameters and its randomness.

    `route` is empty if the generator goes first and there is no more. Otherwise it names the argument that gets the
    generator (or is `FIRST`) and the argument or path that gets an integer seed; either may be "".
    """

    params_class: Any = None
    route: tuple[str, ...] = ()


def bind(
    function: Callable[..., Any],
    params_class: Any,
    values: Mapping[str, Any],
    skip: int = 0,
    without: Collection[str] = (),
) -> Any:
    """`function` with the parameters that it asks for filled in: all but its first `skip` arguments and `without`."""
    names = [name for name in _argument_names(function)[skip:] if name != "*" and name not in without]
    if params_class is not None and len(names) == 1 and names[0] not in params_class.model_fields:
        return functools.partial(function, **{names[0]: params_class.model_validate(dict(values), by_name=True)})
    if params_class is not None:
        values = dict(params_class.model_validate(dict(values), by_name=True))
    wanted = values if "**" in names else [name for name in names if name in values]
    return functools.partial(function, **{name: values[name] for name in wanted})


def _argument_names(function: Callable[..., Any]) -> list[str]:
    # A callable object, such as a dataclass, may have no hash to be cached by.
    return (_names_of if isinstance(function, Hashable) else _names_of.__wrapped__)(function)


@functools.lru_cache(maxsize=64)
def _names_of(function: Callable[..., Any]) -> list[str]:
    stars: dict[Any, str] = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [stars.get(argument.kind, argument.name) for argument in inspect.signature(function).parameters.values()]


class Replicator:
    """Runs replicates at one parameter point. What one does to its arguments never reaches the next."""

    def __init__(self, function: Callable[..., Any], convention: Convention, values: Mapping[str, Any]) -> None:
        params_class, self._route = convention
        if inside := paths.by_parameter(values):
            values = {name: value for name, value in values.items() if not paths.is_path(name)}
            for name, changes in inside.items():
                whole = values[name] if name in values else default_of(params_class.model_fields[name])
                values[name] = paths.replaced(whole, changes)
        self._takes_values = params_class is None
        # The built-in models draw from `rng` alone. A wrapper can take on a function's module, but not its globals.
        module = getattr(function, "__globals__", {}).get("__name__", "")
        self.seeds_globals = not module.startswith("epitune.simulators.")
        generator_first = not self._route or self._route[0] == FIRST
        self._call = bind(function, params_class, values, int(generator_first), self._route)
        mutable = {name: value for name, value in self._call.keywords.items() if not _is_immutable(value)}
        self._shared = {name: _read_only(value) for name, value in mutable.items() if _is_large_array(value)}
        self._copied = {name: value for name, value in mutable.items() if name not in self._shared}

    def number_setter(self, names: Collection[str]) -> Callable[[Mapping[str, Any]], None] | None:
        """What moves this to another point in place, if the function takes each of these as a plain argument."""
        is_plain = self._takes_values and all(type(self._call.keywords.get(name)) in _NUMBERS for name in names)
        return self._call.keywords.update if is_plain else None

    def drew(self) -> bool:
        """Whether the latest replicate used the generator that it was given."""
        seed, rng = self._latest
        unused = np.random.PCG64(seed).state == rng.bit_generator.state
        return not unused or bool(getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0))

    def __call__(self, seed: int) -> Any:
        rng = seed_everything(seed) if self.seeds_globals else np.random.Generator(np.random.PCG64(seed))
        self._latest = (seed, rng)
        if not (self._copied or self._shared or self._route):
            return self._call(rng)
        try:
            return self.call(rng, seed, **self._shared, **copy.deepcopy(self._copied))
        except Exception:
            if not self._shared:
                raise
        self._copied, self._shared = self._copied | self._shared, {}
        return self(seed)

    def call(self, rng: np.random.Generator, seed: int | None, /, **arguments: Any) -> Any:
        """With no `seed`, a function that takes one gets it from `rng`."""
        takes_generator, takes_seed = self._route or (FIRST, "")
        if takes_seed:
            value, name = int(rng.integers(_SEEDS)) if seed is None else _small_seed(seed), paths.split(takes_seed)[0]
            if name != takes_seed:
                value = paths.replaced(arguments.get(name, self._call.keywords[name]), {takes_seed: value})
            arguments[name] = value
        if takes_generator == FIRST:
            return self._call(rng, **arguments)
        return self._call(**arguments, **({takes_generator: rng} if takes_generator else {}))


def default_of(field: Any) -> Any:
    return field.get_default(call_default_factory=True)


def _small_seed(seed: int) -> int:
    return seed if seed < _SEEDS else 1 + seed % (_SEEDS - 1)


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
