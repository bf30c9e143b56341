"""`vary=`: ranges, choices and distributions of parameters, checked against a model before anything runs."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epitune.platform.errors import EpituneError, show_value, unknown_name, warn
from epitune.platform.model.arguments.paths import Refused, is_number, is_path, paths_in
from epitune.platform.model.outputs import Floats
from epitune.platform.model.parameters import Parameter
from epitune.platform.model.simulator import Simulator


class Distribution(Protocol):
    """A frozen `scipy.stats` distribution."""

    def ppf(self, q: Any, /) -> Any: ...
    def support(self) -> Any: ...


# For each parameter: a (low, high) tuple, a list of choices or a distribution.
Vary = Mapping[str, tuple[float, float] | list[Any] | range | np.ndarray | Distribution]

# The quantile at which a distribution with no end is cut, since designs can touch 0 and 1.
_TAIL = 1e-9
# Shorter lists are choices that were typed, in any order.
_FEWEST_DRAWS = 10


@dataclass(frozen=True)
class Factor:
    """One varied parameter. It has `choices`, or a `distribution`, or is uniform from `low` to `high`.

    For a distribution, `low` and `high` are the ends of its support and may be infinite.
    """

    name: str
    low: float = math.nan
    high: float = math.nan
    integer: bool = False
    choices: tuple[Any, ...] = ()
    distribution: Any = None
    units: str = ""

    def quantile(self, unit: ArrayLike) -> Floats:
        """Values at these points of [0, 1]; for choices, their positions in the list."""
        unit = np.asarray(unit, dtype=float)
        if self.choices:
            return np.minimum(np.floor(unit * len(self.choices)), len(self.choices) - 1)
        if self.distribution is not None:
            values = np.asarray(self.distribution.ppf(np.clip(unit, _TAIL, 1 - _TAIL)), dtype=float)
            return np.round(values) if self.integer else values
        if self.integer:
            return np.minimum(np.floor(self.low + unit * (self.high - self.low + 1)), self.high)
        return np.clip(unit * (self.high - self.low) + self.low, self.low, self.high)

    def value(self, number: float) -> Any:
        """What the model receives for a number from `quantile`."""
        if self.choices:
            return self.choices[int(number)]
        return round(float(number)) if self.integer else float(number)

    def __str__(self) -> str:
        if self.choices:
            return "one of " + ", ".join(map(str, self.choices))
        if self.distribution is None:
            return f"{self.low:g} to {self.high:g}"
        shapes = [f"{value:g}" for value in self.distribution.args]
        shapes += [f"{name}={value:g}" for name, value in self.distribution.kwds.items()]
        return f"{self.distribution.dist.name}({', '.join(shapes)})"


def parse_vary(model: Simulator, vary: Any) -> list[Factor]:
    """One factor for each entry of `vary`, in its order."""
    if not isinstance(vary, Mapping) or not vary:
        raise EpituneError(f"vary= must map parameters to ranges, such as {{'beta': (0.1, 2.0)}}, but it is {vary!r}.")
    for name in vary:
        if name not in model.parameters:
            raise unknown_name("parameter", name, model.parameters, model.name)
    _require_apart(model, list(vary))
    _warn_of_unpaired_draws(vary)
    return [_factor(model, model.parameters[name], given, alone=len(vary) == 1) for name, given in vary.items()]


def may_refuse(model: Simulator, names: Iterable[str]) -> bool:
    """Whether the model has validators that could refuse values of these parameters, each inside its own bounds."""
    return model._schema.has_validators(names, model._values)


def accepted(model: Simulator, combinations: Sequence[Mapping[str, Any]]) -> NDArray[np.bool_]:
    """Which of these changes the model's validators accept. Each value is taken to be inside its own bounds."""
    if not may_refuse(model, set().union(*combinations)):
        return np.ones(len(combinations), dtype=bool)
    return np.array([refusal(model, changes) is None for changes in combinations], dtype=bool)


def refusal(model: Simulator, changes: Mapping[str, Any]) -> str | None:
    """Why the model refuses these changes, or None if it accepts them."""
    try:
        model._schema.validate({**model._given, **changes}, complete=False)
    except EpituneError as error:
        return str(error)
    return None


def _require_apart(model: Simulator, names: Sequence[str]) -> None:
    places = {name: model._schema.place_of(name, model._values) for name in names}
    for one, other in itertools.permutations(names if any(map(is_path, names)) else (), 2):
        if places[other][: len(places[one])] == places[one]:
            raise EpituneError(f"vary gives both {one!r} and {other!r}, which set the same value. Keep one.")


def _warn_of_unpaired_draws(vary: Mapping[str, Any]) -> None:
    by_length: dict[int, list[str]] = {}
    for name, given in vary.items():
        is_long = isinstance(given, list | np.ndarray) and len(given) >= _FEWEST_DRAWS
        if is_long and all(map(is_number, given)):
            by_length.setdefault(len(given), []).append(name)
    for length, names in by_length.items():
        steps = [np.diff(np.asarray(vary[name], dtype=float)) for name in names]
        if len(names) > 1 and any((each < 0).any() and (each > 0).any() for each in steps):  # a grid is in order
            warn(
                f"vary gives {' and '.join(names)} {length:,} values each, and takes them as independent choices. If "
                "they are draws that belong together, as a posterior's do, their pairing is lost. Give them as joint "
                "draws: vary= a DataFrame with a row for each draw, or the posterior itself."
            )


def _factor(model: Simulator, parameter: Parameter, given: Any, alone: bool) -> Factor:
    name, is_list = parameter.name, isinstance(given, list | range | np.ndarray)
    if is_path(name) and not is_list and (value := model.params[name]) is not None and not is_number(value):
        inside = "".join(f", or name a number inside it, such as {path!r}" for path in paths_in(value, name)[:1])
        raise EpituneError(f"{name} is {show_value(value)}, which is no number. Give a list of choices{inside}.")
    if isinstance(given, tuple):
        return _range(parameter, given)
    if is_list:
        choices = given.tolist() if isinstance(given, np.ndarray) else list(given)
        if not isinstance(given, range):
            _warn_of_bounds_as_choices(parameter, model.params.get(name), choices)
        return _choices(model, parameter, choices, alone)
    if hasattr(given, "ppf") and hasattr(given, "dist"):
        return _distribution(parameter, given)
    raise EpituneError(
        f"vary gives {parameter.name} as {given!r:.80}. Give a (low, high) tuple, a list of choices, or a frozen "
        "scipy.stats distribution such as scipy.stats.loguniform(0.01, 1). "
        "Draws that belong together go in one DataFrame."
    )


def _range(parameter: Parameter, given: tuple[Any, ...]) -> Factor:
    name = parameter.name
    if parameter.kind in (bool, str) or parameter.choices:
        raise EpituneError(f"{name} has no range. Give a list of choices, such as {list(given)!r}.")
    if len(given) != 2 or not all(isinstance(end, numbers.Real) and math.isfinite(end) for end in given):
        raise EpituneError(f"The range of {name} must be two finite numbers, (low, high), but it is {given!r}.")
    low, high = map(float, given)
    if low > high:
        raise EpituneError(f"The range of {name} is reversed: ({low:g}, {high:g}). Write ({high:g}, {low:g}).")
    if low == high:
        raise EpituneError(f"The range of {name} is the single value {low:g}. Widen it, or set it by with_params.")
    if parameter.kind is int and (low % 1 or high % 1):
        raise EpituneError(f"{name} is an integer, so its range needs whole ends, but it is ({low:g}, {high:g}).")
    _require_inside(parameter, low, high, f"The range of {name}, {low:g} to {high:g},", "Narrow the range.")
    return Factor(name, low, high, integer=parameter.kind is int, units=parameter.units)


def _warn_of_bounds_as_choices(parameter: Parameter, value: Any, given: list[Any]) -> None:
    name = parameter.name
    if len(given) == 2 and all(is_number(choice) and not isinstance(choice, bool) for choice in given):
        is_switch = type(value) is int and set(given) == {0, 1}
        is_continuous = parameter.kind is float and not is_switch
        if not parameter.choices and (is_continuous or any(isinstance(choice, float) for choice in given)):
            warn(f"vary gives {name} the two choices {given!r}. For the range between them, write {tuple(given)!r}.")
    elif (
        isinstance(value, list | tuple | np.ndarray)
        and getattr(value, "shape", None) != ()
        and len(value) == len(given) > 0
    ):
        # For a vector of two, pairs in lists are taken to be whole values.
        kinds = tuple if len(given) == 2 else tuple | list
        pairs = all(isinstance(pair, kinds) and len(pair) == 2 and all(map(is_number, pair)) for pair in given)
        if pairs and all(map(is_number, value)) and all(low < high for low, high in given):
            ranges = ", ".join(f'"{name}[{index}]": {tuple(pair)!r}' for index, pair in enumerate(given[:3]))
            warn(
                f"vary gives {name} {len(given)} choices, each a whole value of length two. For a range of each "
                f"element, write {{{ranges}{', ...' * (len(given) > 3)}}}."
            )


def _choices(model: Simulator, parameter: Parameter, given: list[Any], alone: bool) -> Factor:
    name = parameter.name
    if len(given) < 2:
        raise EpituneError(f"{name} needs at least two choices to vary, but it has {given!r}.")
    for choice in given:
        try:
            model.with_params(**{name: choice})
        except Refused:  # with other values of the other parameters, it may be allowed
            if alone:
                raise
    return Factor(name, choices=tuple(given), units=parameter.units)


def _distribution(parameter: Parameter, given: Any) -> Factor:
    name = parameter.name
    if any(np.ndim(argument) for argument in (*given.args, *given.kwds.values())):
        raise EpituneError(
            f"The distribution of {name} has arrays as its arguments. Give each element a distribution of its own, "
            f"by its path: {{'{name}[0]': scipy.stats.{given.dist.name}(...), '{name}[1]': ...}}."
        )
    low, high = map(float, given.support())
    if math.isnan(low):
        raise EpituneError(f"The distribution of {name} has invalid arguments: {given.args} {given.kwds}.")
    integer = parameter.kind is int or (hasattr(given, "pmf") and parameter.kind is not float)
    factor = Factor(name, low, high, integer=integer, distribution=given, units=parameter.units)
    least, most = factor.quantile([0.0, 1.0])
    mend = "Use one that stays inside, such as scipy.stats.truncnorm."
    _require_inside(parameter, least, most, f"The distribution of {name}, {factor},", mend)
    return factor


def _require_inside(parameter: Parameter, low: float, high: float, subject: str, mend: str) -> None:
    if not (parameter.contains(low) and parameter.contains(high)):
        raise EpituneError(f"{subject} is out of bounds: {parameter.name} must be {parameter.allowed}. {mend}")
