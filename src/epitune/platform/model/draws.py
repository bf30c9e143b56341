"""Values of several inputs that belong together, a row a replicate: the user's joint draws, or draws from ranges."""

from __future__ import annotations

import numbers
import sys
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError, show_params, warn
from epitune.platform.model.inputs import require_inputs, without
from epitune.platform.model.seeds import stream_key
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor, refusal

Row = Mapping[str, Any]

# Validators that refuse more than 99% of a box describe another space, such as shares that sum to one.
_MOST_CANDIDATES_A_DRAW = 100
_FEWEST_CANDIDATES = 2048


@dataclass(frozen=True)
class Draws:
    """Replicate i of the unnamed stream takes row i, in every step, so that steps share their runs."""

    names: tuple[str, ...]
    rows: Sequence[Row]

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, name: str) -> list[Any]:
        return [row[name] for row in self.rows]

    def first(self, count: int) -> Draws:
        """The first rows, which repeat if there are fewer."""
        if 1 < count < len(self) and (name := self._sorted_by()) is not None:
            warn(
                f"The draws are sorted by {name}, so the first {count:,} of {len(self):,} are no fair sample. "
                "Shuffle the rows, or use them all."
            )
        return Draws(self.names, [self.rows[number % len(self)] for number in range(count)])

    def _sorted_by(self) -> str | None:
        for name in self.names:
            values = np.array(self.column(name)) if isinstance(self.rows[0][name], numbers.Real) else np.array([])
            # Ten distinct values fall in order by themselves less than once in a million.
            if values.dtype.kind in "if" and len(np.unique(values)) >= 10:
                steps = np.diff(values)
                if (steps >= 0).all() or (steps <= 0).all():
                    return name
        return None


def is_joint(vary: Any) -> bool:
    """Whether `vary` is a DataFrame, a Dataset or a posterior, and so not a range for each input."""
    return _is_a(vary, "pandas", "DataFrame") or _is_a(vary, "xarray", "Dataset") or _is_posterior(vary)


def joint_draws(model: Simulator, vary: Any, held_targets: Collection[str] = ()) -> Draws:
    """The rows of a DataFrame, a Dataset or a posterior, without those that the model's validators refuse."""
    columns = _columns(vary)
    if not columns or not len(next(iter(columns.values()))):
        raise EpituneError("The draws in vary= are empty. Give a column for each parameter and a row for each draw.")
    for name, values in columns.items():
        try:
            require_inputs(model, [name], held_targets)
        except EpituneError as error:
            raise EpituneError(f"The draws in vary= have a column {name!r}, which is no input. {error}") from None
        if missing := [number for number, value in enumerate(values) if _is_missing(value)]:
            raise EpituneError(
                f"The draws of {name} are NaN or infinite in {len(missing):,} of {len(values):,} rows, first in row "
                f"{missing[0]} (counting from 0). Drop those rows, or fill them."
            )
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    reasons = [refusal(model, without(row, held_targets)) for row in rows]
    if refused := [number for number, reason in enumerate(reasons) if reason]:
        example = f"Row {refused[0]}, {show_params(rows[refused[0]])}: {reasons[refused[0]]}"
        if len(refused) == len(rows):
            raise EpituneError(f"{model.name} refuses every one of the draws in vary=. {example}")
        warn(f"{model.name} refuses {len(refused):,} of the {len(rows):,} draws, which are left out. {example}")
    return Draws(tuple(columns), [row for row, reason in zip(rows, reasons, strict=True) if not reason])


def even_draws(factors: Sequence[Factor], count: int, seed: int, refusal_of: Callable[[Row, int], str | None]) -> Draws:
    """The first points of a scrambled Sobol sequence (Owen 1998) that the model accepts.

    `refusal_of` takes a row and the number that it would have, and gives any reason against it. Any number of draws
    covers the space evenly, and a larger number begins with the same ones.
    """
    from scipy.stats import qmc

    by_name = sorted(factors, key=lambda factor: factor.name)  # the order of `vary` changes no draw
    sequence = qmc.Sobol(len(factors), rng=np.random.default_rng(stream_key(seed, "draws")))
    rows: list[Row] = []
    example = ""
    while len(rows) < count:
        if sequence.num_generated > max(_MOST_CANDIDATES_A_DRAW * len(rows), _FEWEST_CANDIDATES):
            raise EpituneError(
                f"The model accepts only {len(rows):,} of {sequence.num_generated:,} combinations drawn from vary=. "
                f"{example}\nNarrow the ranges, or give joint draws that obey the rule: vary= a DataFrame."
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")  # they are best at powers of two
            unit = sequence.random(count - len(rows))
        values = {factor.name: _values(factor, column) for factor, column in zip(by_name, unit.T, strict=True)}
        for number in range(len(unit)):
            row = {factor.name: values[factor.name][number] for factor in factors}
            if reason := refusal_of(row, len(rows)):
                example = example or f"For instance {show_params(row)}: {reason}"
            else:
                rows.append(row)
    return Draws(tuple(factor.name for factor in factors), rows)


def _values(factor: Factor, unit: NDArray[np.float64]) -> list[Any]:
    return [factor.value(number) for number in factor.quantile(unit).tolist()]


def _columns(vary: Any) -> dict[str, list[Any]]:
    if _is_posterior(vary):
        return {name: [draw[name] for draw in vary.draws] for name in vary.draws[0]}
    if _is_a(vary, "xarray", "Dataset"):
        return _dataset_columns(vary)
    if vary.columns.has_duplicates:
        raise EpituneError(
            f"The draws in vary= have two columns called {vary.columns[vary.columns.duplicated()][0]!r}."
        )
    return {name: column.tolist() for name, column in vary.items()}


def _dataset_columns(dataset: Any) -> dict[str, list[Any]]:
    """Draws run along the dimensions that all variables share, such as chain and draw. Any other makes a vector."""
    if dataset.attrs.get("kind") == "posterior" and "parameter" in dataset.dims:
        raise EpituneError(
            "vary= was given a posterior's whole Dataset. Give the posterior, or epitune.load(its file)."
        )
    variables = dict(dataset.data_vars)
    shared = [dim for dim in dataset.dims if all(dim in variable.dims for variable in variables.values())]
    if sampled := [dim for dim in shared if dim in ("chain", "draw", "sample", "replicate")]:
        shared = sampled
    if variables and not shared:
        raise EpituneError(
            "The variables of the Dataset in vary= share no dimension, so its draws cannot be paired. "
            "Put them all along one, such as 'draw'."
        )
    # Chains take turns, so that the first rows come from all of them.
    shared.sort(key=lambda dim: dim == "chain")
    ordered = {name: variable.transpose(*shared, ...).values for name, variable in variables.items()}
    return {name: values.reshape(-1, *values.shape[len(shared) :]).tolist() for name, values in ordered.items()}


def _is_missing(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_is_missing, value))
    return type(value).__name__ in ("NAType", "NaTType") or (isinstance(value, float) and not np.isfinite(value))


def _is_posterior(value: Any) -> bool:
    return type(value).__name__ == "Posterior"  # by name, since `platform` imports no other part


def _is_a(value: Any, module: str, kind: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))
