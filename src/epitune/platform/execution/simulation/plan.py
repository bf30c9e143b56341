"""What `simulate` is asked for: scenarios crossed with a grid, as a design and the coordinates over them."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from epitune.platform.design import UNCHANGED, Design, Point
from epitune.platform.errors import EpituneError, show_value
from epitune.platform.model.inputs import require_inputs, without
from epitune.platform.model.simulator import Simulator
from epitune.platform.sizes import require_room


@dataclass(frozen=True)
class Plan:
    """A cell is one scenario at one point of the grid. With `draws`, replicate i of every cell takes draw i."""

    scenarios: Mapping[str, Mapping[str, Any]] | None
    grid: Mapping[str, Sequence[Any]]
    replicates: int
    draws: Sequence[Mapping[str, Any]] = ()

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The coordinates of the dimensions before `replicate`."""
        scenarios = {} if self.scenarios is None else {"scenario": np.array(list(self.scenarios))}
        return scenarios | {name: coordinate(values) for name, values in self.grid.items()}

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the cells."""
        return (*(() if self.scenarios is None else (len(self.scenarios),)), *map(len, self.grid.values()))

    def cells(self) -> Design:
        """Each cell's changes, in the order of the Dataset. All share one stream, so that they compare in pairs."""
        scenarios = Design.of([Point(changes, range(1)) for changes in (self.scenarios or {"": {}}).values()])
        axes = [scenarios, *(Design({name: values}) for name, values in self.grid.items())]
        places = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
        pairs = zip(axes, places, strict=True)
        columns = {name: values[place] for axis, place in pairs for name, values in axis.columns.items()}
        return Design(columns, np.full(places.shape[1], self.replicates))

    def points(self) -> Design:
        """The cells; with draws, each replicate of each cell. What a cell sets wins over what is drawn."""
        cells = self.cells()
        if not self.draws:
            return cells
        cell, number = np.divmod(np.arange(len(cells) * self.replicates), self.replicates)
        drawn = Design({name: [draw[name] for draw in self.draws] for name in self.draws[0]})
        columns = {name: values[number] for name, values in drawn.columns.items()}
        for name, values in cells.columns.items():
            is_set = np.array([value is not UNCHANGED for value in values])[cell]
            columns[name] = np.where(is_set, values[cell].astype(object), columns.get(name, UNCHANGED))
        return Design({name: values.tolist() for name, values in columns.items()}, first=number)

    def names_of_cells(self) -> list[str]:
        """Each cell in words."""
        grid = [[f"{name}={show_value(value)}" for value in values] for name, values in self.grid.items()]
        scenarios = [] if self.scenarios is None else [[f"scenario {label!r}" for label in self.scenarios]]
        return [", ".join(parts) for parts in itertools.product(*scenarios, *grid)]


def coordinate(values: Sequence[Any]) -> np.ndarray:
    """Numbers stay numbers; anything else becomes text, which netCDF can hold."""
    if all(isinstance(value, numbers.Real | np.bool_) for value in values):
        return np.array(values)
    texts = [show_value(value) if getattr(value, "shape", ()) else str(value) for value in values]
    if len(set(texts)) < len({id(value) for value in values}) and not all(isinstance(v, str) for v in values):
        texts = [f"{position}: {text}" for position, text in enumerate(texts)]
    return np.array(texts)


def parse_scenarios(
    model: Simulator, scenarios: Any, held_targets: Collection[str] = ()
) -> dict[str, Mapping[str, Any]] | None:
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
            require_inputs(model, changes, held_targets)
            model.with_params(**without(changes, held_targets))
        except EpituneError as error:
            raise EpituneError(f"In the scenario {label!r}: {error}") from None
    parsed = {str(label): dict(changes) for label, changes in scenarios.items()}
    if len(parsed) < len(scenarios):
        raise EpituneError(f"Two of the scenario labels {list(scenarios)!r} are the same as text. Rename one.")
    return dict(parsed)


def parse_grid(model: Simulator, grid: Any, held_targets: Collection[str] = ()) -> dict[str, list[Any]]:
    if grid is None:
        return {}
    if not isinstance(grid, Mapping):
        raise EpituneError(f"grid= maps parameters to values, such as {{'beta': [0.1, 0.2]}}, but it is {grid!r}.")
    require_inputs(model, grid, held_targets)
    sized = [given for given in grid.values() if isinstance(given, Sized) and getattr(given, "ndim", None) != 0]
    count = math.prod(map(len, sized))
    require_room(
        f"A grid of {count:,} points", points=count, parameters=len(grid), advice="Give fewer values in grid=."
    )
    parsed = {}
    for name, given in grid.items():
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
