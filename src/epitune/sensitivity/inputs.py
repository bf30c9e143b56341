"""The inputs' values at a design's points, as arrays, with the parameters that `hold=` solves for."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from epitune.platform import design as platform
from epitune.platform.errors import EpituneError, show_params
from epitune.platform.failures import Mask, failure_region
from epitune.platform.model.inputs import without
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor, refusal
from epitune.sensitivity.joint import as_text, elements
from epitune.sensitivity.method import Design, HeldTarget, Method, Problem

Columns = dict[str, NDArray[Any]]


class Hold(Protocol):
    """Keeps calibrated targets fixed. `calibration/hold` makes it, and says what each member is."""

    parameters: tuple[str, ...]
    budget: int | None

    @property
    def holding(self) -> Any: ...
    @property
    def inputs(self) -> Mapping[str, float]: ...
    @property
    def spent(self) -> int: ...
    @property
    def notes(self) -> list[str]: ...
    def solve(self, points: Sequence[Mapping[str, Any]]) -> Any: ...
    def expect_correction(self) -> bool: ...
    def achieved(self, points: Sequence[Mapping[str, Any]], request: platform.Design) -> Mapping[str, Any]: ...
    def summary(self) -> Mapping[str, float | str]: ...


class Inputs:
    """`varied` has each input's values, and `solved` those of the held parameters. Earlier points keep theirs."""

    def __init__(self, model: Simulator, method: Method, problem: Problem, hold: Hold | None) -> None:
        self._model, self._method, self._problem, self._hold = model, method, problem, hold
        self.varied: Columns = {}
        self.solved: Columns = {}
        self.misses: Columns = {}
        self._is_corrected = hold is not None and method.corrects_holding and hold.expect_correction()

    def fit_to(self, design: Design) -> None:
        """Take a design that begins as the last one did. It may be longer or shorter."""
        problem, count = self._problem, len(design.unit)
        known = len(next(iter(self.varied.values()), ()))
        if problem.draws is None:
            own = dict(self._hold.inputs if self._hold else {})
            own |= {f.name: self._model.params[f.name] for f in problem.factors if f.name in self._model.params}
            self.varied = factor_columns(problem.factors, design.unit, own)
        else:
            self.varied = platform.Design({n: problem.draws.column(n)[:count] for n in problem.draws.names}).columns
        added = {name: values[known:] for name, values in self.varied.items()}
        if problem.accepts is not None and not self._method.takes_given_data and count > known:
            self._require_accepted(added)
        if self._hold is not None and count > known:
            self._solve(self._hold, added)
        for columns in (self.solved, self.misses):
            columns.update({name: values[:count] for name, values in columns.items()})

    def held_targets(self, request: platform.Design) -> dict[str, HeldTarget]:
        """Once the design has run. The misses are then those estimated at every point."""
        if self._hold is None or not self._is_corrected:
            return {}
        found = self._hold.achieved([point.params for point in platform.Design(self.varied)], request)
        targets = {name: HeldTarget(*each) for name, each in found.items()}
        for name, (wanted, achieved, root) in targets.items():
            self.misses |= {f"{name}_miss": achieved - wanted, f"{name}_miss_se": np.linalg.norm(root, axis=1)}
        return targets

    @property
    def for_model(self) -> Columns:
        return without(self.varied, self._hold.inputs if self._hold else ()) | self.solved

    def coordinates(self) -> Iterator[tuple[str, NDArray[Any]]]:
        """Numbers as they are, a drawn vector by its elements, and anything else as text."""
        for name, column in (self.varied | self.solved).items():
            if column.dtype != object:
                yield name, column
                continue
            for part, values in elements(name, column.tolist()) if self._problem.draws else [(name, column.tolist())]:
                is_numeric = all(issubclass(kind, numbers.Real) for kind in set(map(type, values)))
                yield part, np.array(values if is_numeric else [as_text(value) for value in values])

    def attrs(self, name: str) -> Mapping[str, str]:
        if self._hold is not None and name in self._hold.inputs:
            return dict(self._hold.holding.attrs(name))
        return self._model.parameters[name].attrs if name in self._model.parameters else {}

    def _require_accepted(self, columns: Columns) -> None:
        columns = without(columns, self._hold.inputs if self._hold else ())
        if not (refused := ~accepted(self._model, columns)).any():
            return
        first = platform.Design(columns)[int(refused.argmax())].params
        raise EpituneError(
            f"{self._model.name} refuses {refused.sum():,} of the {len(refused):,} points of the design, such as "
            f"{show_params(first)}: {refusal(self._model, first)}\n{describe_region(columns, refused)}\n"
            f"The method {self._method.name} needs every combination in the ranges. Narrow them, or vary a ratio or a "
            "difference instead. Or take method='prcc', 'pawn' or 'delta', which leave such combinations out, and "
            "also take joint draws: vary= a DataFrame."
        )

    def _solve(self, hold: Hold, added: Columns) -> None:
        """Leaving out points that are out of reach would bias every index, so they are refused."""
        try:
            held = hold.solve([point.params for point in platform.Design(added)])
        except EpituneError as error:
            if (unreached := getattr(error, "unreached", None)) is None:
                raise
            where, _, _ = str(error).partition("\n")
            raise EpituneError(
                f"{where}\n{describe_region(added, unreached)}\n"
                f"Narrow the ranges in vary=, or calibrate with a wider range of {', '.join(hold.parameters)}."
            ) from None
        solved = {name: np.array([params[name] for params in held.params]) for name in hold.parameters}
        misses = {f"{name}_miss": each for name, each in held.miss.items()}
        misses |= {f"{name}_miss_se": each for name, each in held.miss_se.items()}
        for columns, new in ((self.solved, solved), (self.misses, misses)):
            columns.update({n: np.concatenate([columns[n], new[n]]) if n in columns else new[n] for n in new})


def factor_columns(factors: Sequence[Factor], unit: Floats, own: Mapping[str, Any]) -> Columns:
    """What the model receives at each row of `unit`. NaN stands for the value in `own`, or else the median."""
    columns: dict[str, Any] = {}
    for factor, quantiles in zip(factors, unit.T, strict=True):
        is_own = np.isnan(quantiles)
        values = factor.quantile(np.where(is_own, 0.5, quantiles))
        if factor.choices:
            values = platform.Design({factor.name: factor.choices}).columns[factor.name][values.astype(int)]
        elif factor.integer:
            values = values.astype(np.int64)
        columns[factor.name] = values
        if is_own.any() and factor.name in own:
            columns[factor.name] = [
                own[factor.name] if keep else v for keep, v in zip(is_own, values.tolist(), strict=True)
            ]
    return platform.Design(columns).columns


def describe_region(columns: Mapping[str, NDArray[Any]], affected: Mask) -> str:
    """A sentence on where in a design the affected points gather."""
    if affected.all():
        return "That is at every point of the design."
    if (region := failure_region(columns, np.ones(len(affected)), affected)) is None:
        return "They are too few or too scattered to mark out a region of the design."
    return f"Where {region.words}, {region.failed:,} of {region.runs:,} points are affected."


def accepted(model: Simulator, columns: Columns) -> Mask:
    points = platform.Design(columns)
    return np.fromiter((refusal(model, point.params) is None for point in points), bool, len(points))
