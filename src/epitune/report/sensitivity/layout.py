"""Finds each output's indices in a sensitivity result, by the `role` and `output` that its variables carry."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epitune import EpituneError
from epitune.report.estimates import Floats
from epitune.report.sliced import column, over
from epitune.report.wording import text
from epitune.report.wording.glossary import Glossary, Term

# An interval of ±0.3 spans most of what a share can be, so it ranks nothing.
_TOO_WIDE = 0.3
MEASURE_NAMES = {
    "ST": "total index",
    "S1": "first-order index",
    "mu_star": "mean absolute effect",
    "mu": "mean effect",
    "sigma": "SD of effects",
    "delta": "delta index",
    "median": "median PAWN index",
    "maximum": "maximum PAWN index",
    "low": "change at the low value",
    "high": "change at the high value",
}


def measure_name(measure: str) -> str:
    return MEASURE_NAMES.get(measure, measure)


@dataclass(frozen=True)
class Indices:
    """One output's variables, by role."""

    term: Term
    roles: Mapping[str, xr.DataArray]
    _read: dict[str, tuple[Floats, list[str]]] = field(default_factory=dict)

    @property
    def own_dims(self) -> list[str]:
        dims = self.roles["indices"].dims if "indices" in self.roles else ()
        return [str(dim) for dim in dims if dim not in ("measure", "parameter")]

    @property
    def is_summarised(self) -> bool:
        """Whether its one index for each parameter is a variance-weighted mean over an array."""
        return "summary" in self.roles and ("indices" not in self.roles or bool(self.own_dims))

    @property
    def name(self) -> str:
        return self.term.name

    @property
    def units(self) -> str:
        """The indices' own units: the output's for effects, and none for shares."""
        return str(self.roles.get("indices", self.roles.get("summary")).attrs.get("units", ""))  # type: ignore[union-attr]

    def each(self, measure: str, role: str = "indices") -> Floats:
        """A measure over `parameter` and the output's own dimensions; NaN if the result does not have it."""
        if role not in self._read:
            variable = self.roles[role]
            self._read[role] = over(variable, "measure", "parameter"), over(variable["measure"], "measure").tolist()
        values, measures = self._read[role]
        return values[measures.index(measure)] if measure in measures else np.full(values.shape[1:], np.nan)

    def overall(self, measure: str) -> Floats:
        """A measure with one value for each parameter."""
        values = self.each(measure, "summary" if self.is_summarised else "indices")
        return values if values.ndim == 1 else np.full(len(values), np.nan)

    def floor(self, measure: str) -> float:
        if self.own_dims or "noise_floor" not in self.roles:
            return np.nan
        return float(self.each(measure, "noise_floor")[0])

    def scalar(self, role: str) -> float:
        return float(self.roles[role]) if role in self.roles and not self.roles[role].ndim else np.nan

    @property
    def noise_share(self) -> float:
        return self.scalar("summary_noise_share" if self.is_summarised else "noise_share")

    @property
    def missed_share(self) -> tuple[float, float]:
        """The share of the variance that an emulator missed, and the half-width of its interval."""
        variable = self.roles.get("summary_missed_share" if self.is_summarised else "missed_share")
        share, margin = variable.values if variable is not None and variable.shape == (2,) else (np.nan, np.nan)
        return float(share), float(margin)

    def statistic(self, name: str) -> Floats:
        """A statistic of single runs, over the output's own dimensions."""
        return np.asarray(self.roles["distribution"].sel(output_statistic=name).values)


class Analysis:
    def __init__(self, dataset: xr.Dataset) -> None:
        roles: dict[str, dict[str, xr.DataArray]] = {}
        for variable in dataset.data_vars.values():
            if "role" in variable.attrs and variable.size:
                roles.setdefault(variable.attrs["output"], {})[variable.attrs["role"]] = variable
        self.glossary = glossary = Glossary(dataset)
        usable = {name: found for name, found in roles.items() if {"indices", "summary"} & set(found)}
        self.outputs = [Indices(glossary.output(name), found) for name, found in usable.items()]
        if not self.outputs:
            raise EpituneError("This part of a sensitivity result holds no indices. Pass the result's .dataset.")
        self.dataset, self.method = dataset, dataset.attrs["method"]
        self.parameters = column(dataset, "parameter", "parameter").tolist()
        self.terms = [glossary.input(name) for name in self.parameters]
        self.is_deterministic = bool(dataset.attrs.get("deterministic"))
        self.measures = [name for name in column(dataset, "measure", "measure").tolist() if not name.endswith("_conf")]
        if not self.measures:
            raise EpituneError("This selection holds intervals but no index. Keep a measure such as 'ST' with them.")
        self.shown = [name for name in dataset.attrs["shown"].split() if name in self.measures] or self.measures[:1]

    def is_rough(self, output: Indices) -> bool:
        """Whether an output's indices are too uncertain to rank. Older files do not say, and are judged alike."""
        if "too_rough" in self.dataset.attrs:
            return output.name in text.lines(self.dataset.attrs, "too_rough")
        values, margins = (np.nan_to_num(output.overall(self.shown[0] + end)) for end in ("", "_conf"))
        return bool(margins.max() > (np.abs(values).max() if self.in_output_units else _TOO_WIDE))

    def is_poor_fit(self, output: Indices) -> bool:
        return output.name in text.lines(self.dataset.attrs, "poor_fit")

    @property
    def in_output_units(self) -> bool:
        return self.method in ("morris", "oat")

    def has_intervals(self, output: Indices) -> bool:
        return bool((output.overall(f"{self.shown[0]}_conf") > 0).any())

    def ranked(self, output: Indices) -> Any:
        """The parameters' positions, the most influential first; in the order given, if they cannot be ranked."""
        return np.arange(len(self.parameters)) if self.is_rough(output) else self.by_size(output)

    def by_size(self, output: Indices) -> Any:
        return np.argsort(-np.nan_to_num(np.abs(output.overall(self.shown[0])), nan=-1), kind="stable")

    def defined(self) -> list[Indices]:
        return [output for output in self.outputs if np.isfinite(output.overall(self.shown[0])).any()]

    def about(self, coordinate: str) -> list[str]:
        """A text for each parameter, such as how it was varied."""
        return column(self.dataset, coordinate, "parameter").tolist()

    def pairs(self, output: Indices) -> pd.DataFrame:
        """The second-order indices of a scalar output that has them, the strongest first."""
        rows, variable = [], output.roles.get("second_order")
        if variable is not None and variable.dims == ("pair_measure", "parameter", "partner"):
            values, margins = variable.reindex(pair_measure=["S2", "S2_conf"], partner=self.parameters).values
            for one, other in itertools.combinations(range(len(self.parameters)), 2):
                value, margin = values[one, other], margins[one, other]
                names = output.name, self.parameters[one], self.parameters[other]
                rows.append((*names, value, value - margin, value + margin))
        table = pd.DataFrame(rows, columns=["output", "parameter", "partner", "value", "low", "high"])
        return table.sort_values("value", ascending=False)
