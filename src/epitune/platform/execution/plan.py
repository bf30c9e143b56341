"""What `simulate` is asked for: scenarios crossed with a grid, as a list of points and the coordinates over them."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError, show_value, unknown_name
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import Point


@dataclass(frozen=True)
class Plan:
    """With `draws`, replicate i takes the parameters of draw i, and they repeat if there are fewer."""

    scenarios: Mapping[str, Mapping[str, Any]] | None
    grid: Mapping[str, Sequence[Any]]
    replicates: int
    draws: Sequence[Mapping[str, Any]] = ()

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The coordinates of the dimensions before `replicate`."""
        scenarios = {} if self.scenarios is None else {"scenario": np.array(list(self.scenarios))}
        return scenarios | {name: coordinate(values) for name, values in self.grid.items()}

    def points(self) -> list[Point]:
        """In the order of the Dataset. All share one stream, so that they compare in pairs."""
        cells = [
            {**changes, **dict(zip(self.grid, values, strict=True))}
            for changes in (self.scenarios or {"": {}}).values()
            for values in itertools.product(*self.grid.values())
        ]
        if not self.draws:
            return [Point(cell, range(self.replicates)) for cell in cells]
        drawn = list(zip(range(self.replicates), itertools.cycle(self.draws)))
        return [Point({**draw, **cell}, range(number, number + 1)) for cell in cells for number, draw in drawn]


def coordinate(values: Sequence[Any]) -> np.ndarray:
    """Numbers stay numbers; anything else becomes text, which netCDF can hold."""
    if all(isinstance(value, numbers.Real | np.bool_) for value in values):
        return np.array(values)
    texts = [show_value(value) if getattr(value, "shape", ()) else str(value) for value in values]
    if len(set(texts)) < len({id(value) for value in values}) and not all(isinstance(v, str) for v in values):
        texts = [f"{position}: {text}" for position, text in enumerate(texts)]
    return np.array(texts)


def parse_scenarios(model: Simulator, scenarios: Any) -> dict[str, Mapping[str, Any]] | None:
    """From label to changes, or from one or several labels of the model's own scenarios."""
    if scenarios is None:
        return None
    if not isinstance(scenarios, Mapping):
        labels = [scenarios] if isinstance(scenarios, str) or not isinstance(scenarios, Iterable) else scenarios
        scenarios = {label: model.scenarios[str(label)] for label in labels}
    if not scenarios:
        raise EpituneError("scenarios= is empty. Give at least one, or leave it out.")
    for label, changes in scenarios.items():
        if not isinstance(changes, Mapping):
            raise EpituneError(
                f"The scenario {label!r} is {changes!r}, but scenarios= maps each label to parameter changes, such as "
                "{'base': {}, 'short': {'duration': 4}}."
            )
        try:
            model.with_params(**changes)
        except EpituneError as error:
            raise EpituneError(f"In the scenario {label!r}: {error}") from None
    parsed = {str(label): dict(changes) for label, changes in scenarios.items()}
    if len(parsed) < len(scenarios):
        raise EpituneError(f"Two of the scenario labels {list(scenarios)!r} are the same as text. Rename one.")
    return dict(parsed)


def parse_grid(model: Simulator, grid: Any) -> dict[str, list[Any]]:
    if grid is None:
        return {}
    if not isinstance(grid, Mapping):
        raise EpituneError(f"grid= maps parameters to values, such as {{'beta': [0.1, 0.2]}}, but it is {grid!r}.")
    parsed = {}
    for name, given in grid.items():
        if name not in model.parameters:
            raise unknown_name("parameter", name, model.parameters, model.name)
        if name in ("scenario", "replicate"):
            raise EpituneError(f"A grid cannot be over {name!r}, which is a dimension already. Rename the parameter.")
        if isinstance(given, str) or not isinstance(given, Iterable) or not (values := list(given)):
            raise EpituneError(f"The grid of {name} must be a list of values, but it is {given!r}.")
        if len(set(coordinate(values).tolist())) < len(values):
            raise EpituneError(f"The grid of {name} repeats a value: {show_value(values)}. Give each once.")
        parsed[name] = values
    return parsed


def parse_outputs(outputs: Any) -> tuple[str, ...] | None:
    if outputs is None:
        return None
    names = (outputs,) if isinstance(outputs, str) or not isinstance(outputs, Iterable) else tuple(outputs)
    if not names or not all(isinstance(name, str) for name in names):
        raise EpituneError(f"outputs= must be a list of names, but it is {outputs!r}.")
    return tuple(dict.fromkeys(names))
