"""Finds the points, replicates and outputs of a simulation, however it was sliced, and reads them in pieces."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from epitune import EpituneError
from epitune.report import estimates
from epitune.report.estimates import Floats
from epitune.report.wording import text
from epitune.report.wording.glossary import Glossary, Term, headed

MOST_VALUES_READ = 2_000_000


class Quantity(NamedTuple):
    """Something to draw at every point: a centre and its interval, and perhaps a wider band behind them."""

    term: Term
    statistic: str
    centre: Floats
    low: Floats
    high: Floats
    band: tuple[Floats, Floats] | None = None


class Runs:
    """A point is one scenario at one place on the grid. `dims` are the points' dimensions, and `shape` their sizes."""

    def __init__(self, dataset: xr.Dataset) -> None:
        if empty := [str(dim) for dim, size in dataset.sizes.items() if not size and dim in _point_names(dataset)]:
            raise EpituneError(f"This selection holds no runs: nothing is left along {text.listed(empty)}.")
        self.drawn = _drawn_inputs(dataset)
        self.is_deterministic = bool(dataset.attrs.get("deterministic"))
        if self.is_deterministic and not self.drawn and "replicate" in dataset.dims:
            dataset = dataset.isel(replicate=slice(1))  # the others are copies of it
        self.dataset, self.glossary = dataset, Glossary(dataset)
        self.outputs = [str(name) for name, output in dataset.data_vars.items() if output.dtype.kind in "fiub"]
        self.dims = _point_dimensions(dataset)
        self.shape = tuple(dataset.sizes[dim] for dim in self.dims)
        self.varied = [dim for dim in self.dims if dataset.sizes[dim] > 1]
        self.replicates = dataset.sizes.get("replicate", 1)
        self.scalars = [name for name in self.outputs if not self.own_dims(name)]
        self.arrays = [name for name in self.outputs if self.own_dims(name) and dataset[name].size]
        self._statistics: dict[str, dict[str, Floats]] = {}
        self._events: set[str] = set()

    @property
    def is_uncertain(self) -> bool:
        """Whether this is an uncertainty analysis, whose replicates differ in their inputs."""
        return bool(self.drawn) and self.replicates > 1

    @property
    def is_exact(self) -> bool:
        """Whether each point has one value, with no variation of any kind."""
        return self.is_deterministic and not self.is_uncertain

    @property
    def sample(self) -> str:
        """The runs at one point, as a caption counts them."""
        return text.counted(self.replicates, "parameter draw" if self.is_uncertain else "run")

    @property
    def outer(self) -> tuple[str, str, str]:
        """The widest band that figures show: the keys of its two ends, and its name."""
        if self.is_uncertain:
            return "uncertainty_low", "uncertainty_high", "95% uncertainty interval"
        return "p05", "p95", "Central 90% of runs"

    def term(self, output: str) -> Term:
        return self.glossary.output(output)

    def own_dims(self, output: str) -> list[str]:
        return [str(dim) for dim in self.dataset[output].dims if dim not in (*self.dims, "replicate")]

    def labels(self, dim: str) -> NDArray[Any]:
        return self.dataset[dim].values

    def point_label(self, point: Mapping[str, int]) -> str:
        """A point's name: its scenario, then the grid's values."""
        values = {dim: self.labels(dim)[place] for dim, place in point.items() if dim in self.varied}
        scenario = [text.choice(values.pop("scenario"))] if "scenario" in values else []
        return ", ".join(filter(None, [*scenario, self.glossary.settings(values)]))

    def point_code(self, point: Mapping[str, int]) -> str:
        """The same in the script's own names, for the public tables."""
        values = {dim: text.label(self.labels(dim)[place]) for dim, place in point.items() if dim in self.varied}
        equals = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"
        scenario = [values.pop("scenario")] if "scenario" in values else []
        return ", ".join([*scenario, *(f"{dim}{equals}{value}" for dim, value in values.items())])

    def point_title(self, point: Mapping[str, int]) -> str:
        """The name as a heading, where a bare "3" would not be taken for a scenario."""
        name = self.point_label(point)
        if "scenario" not in self.varied or "scenario" not in point:
            return headed(name)
        return f"Scenario {name}" if self.numbered(point["scenario"]) else name

    def point_quoted(self, point: Mapping[str, int]) -> str:
        """The name inside a sentence."""
        name = self.point_label(point)
        if "scenario" not in self.varied or "scenario" not in point:
            return name
        scenario = text.choice(self.labels("scenario")[point["scenario"]])
        rest = name.removeprefix(scenario).replace(", ", " with ", 1)
        return f"scenario {scenario}{rest}" if self.numbered(point["scenario"]) else f"“{scenario}”{rest}"

    def numbered(self, scenario: int) -> bool:
        return bool(re.fullmatch(r"\d+[a-z]?", str(self.labels("scenario")[scenario])))

    def point_at(self, flat_index: int) -> dict[str, int]:
        return dict(zip(self.dims, map(int, np.unravel_index(flat_index, self.shape)), strict=True))

    def read(self, output: str, selection: Mapping[str, Any]) -> Floats:
        """An output at some points, with replicates on the last axis and NaN for the runs that failed."""
        own = self.own_dims(output)
        values = self._read(output, selection, own).astype(float)
        if "failed" in self.dataset.coords:
            values = np.where(self._read("failed", selection, own).astype(bool), np.nan, values)
        return values

    def coordinate(self, name: str) -> NDArray[Any]:
        """A drawn or solved input at every point, with replicates last; or an axis of one, if they share it."""
        return self._read(name, {} if "replicate" in self.dataset[name].dims else {"replicate": slice(1)}, [])

    def failed(self, selection: Mapping[str, Any]) -> NDArray[np.bool_]:
        if "failed" in self.dataset.coords:
            return self._read("failed", selection, []).astype(bool)
        return np.zeros(list(self._sizes(selection, []).values()), dtype=bool)

    def _sizes(self, selection: Mapping[str, Any], own: Sequence[str]) -> dict[str, int]:
        sizes = {}
        for dim in (*self.dims, *own, "replicate"):
            kept = range(self.dataset.sizes.get(dim, 1))[selection.get(dim, slice(None))]
            if isinstance(kept, range):
                sizes[dim] = len(kept)
        return sizes

    def _read(self, name: str, selection: Mapping[str, Any], own: Sequence[str]) -> NDArray[Any]:
        piece = self.dataset.variables[name].isel(selection, missing_dims="ignore").compute()
        return piece.set_dims(self._sizes(selection, own)).values

    def pieces(self) -> Iterator[dict[str, slice]]:
        """Selections that cover the points in order, each small enough to read a scalar output at once."""
        for depth, dim in enumerate(self.dims):
            inner = math.prod(self.shape[depth + 1 :]) * self.replicates
            if inner <= MOST_VALUES_READ or dim == self.dims[-1]:
                step = max(MOST_VALUES_READ // inner, 1)
                for outer in np.ndindex(*self.shape[:depth]):
                    fixed = {name: slice(place, place + 1) for name, place in zip(self.dims, outer, strict=False)}
                    for start in range(0, self.shape[depth], step):
                        yield {**fixed, dim: slice(start, start + step)}
                return
        yield {}

    def joined(self, parts: Sequence[Mapping[str, Any]]) -> dict[str, Floats]:
        """Statistics of each of `pieces`, as arrays over all the points."""
        return {key: np.concatenate([np.ravel(part[key]) for part in parts]).reshape(self.shape) for key in parts[0]}

    def statistics(self, output: str) -> dict[str, Floats]:
        """A scalar output's mean, quantiles and counts at every point."""
        if output not in self._statistics:
            found = self.joined([self._describe(output, piece) for piece in self.pieces()])
            if found.pop("yes_or_no").all() and self.replicates > 1:
                self._events.add(output)
                found["mean_low"], found["mean_high"] = estimates.wilson_interval(found["mean"], found["count"])
            self._statistics[output] = found
        return self._statistics[output]

    def is_event(self, output: str) -> bool:
        """Whether a scalar output is a yes or no, whose mean is a share of runs and whose quantiles say nothing.

        A count that happens never to pass 1 is told apart by having units.
        """
        self.statistics(output)
        return output in self._events and not self.term(output).units

    def _describe(self, output: str, piece: Mapping[str, slice]) -> dict[str, Any]:
        values, failed = self.read(output, piece), self.failed(piece).sum(axis=-1)
        mean, margin = estimates.mean_and_margin(values)
        absent = np.isnan(values)
        return {
            "mean": mean,
            "mean_low": mean - margin,
            "mean_high": mean + margin,
            "monte_carlo_error": estimates.mean_and_error(values)[1],
            **estimates.spread(values),
            "count": (~absent).sum(axis=-1),
            "infinite": np.isinf(values).sum(axis=-1),
            "undefined": absent.sum(axis=-1) - failed,
            "failed": failed,
            "yes_or_no": (absent | (values == 0) | (values == 1)).all(axis=-1),
        }

    def quantity(self, output: str) -> Quantity:
        """The mean with its interval or, for an output that infinity leaves no mean, the median with its quartiles."""
        found, term = self.statistics(output), self.term(output)
        is_event = self.is_event(output)
        band = (found["uncertainty_low"], found["uncertainty_high"]) if self.is_uncertain and not is_event else None
        if found["infinite"].any():
            statistic, keys = "median", ("median", "lower_quartile", "upper_quartile")
        else:
            statistic, keys = "mean", ("mean", "mean_low", "mean_high")
        if self.replicates > 1:
            term = term.called("{}, share of runs" if is_event else f"{{}}, {statistic}")
        return Quantity(term, statistic, found[keys[0]], found[keys[1]], found[keys[2]], band)

    def headline(self, most: int = 6) -> list[str]:
        """The first scalar outputs that have something to show: those that vary, if any do.

        `r0` comes last, being there for calibration.
        """
        varying: list[str] = []
        constant: list[str] = []
        for output in sorted(self.scalars, key=lambda name: name == "r0"):
            found = self.statistics(output)
            seen = np.concatenate([np.ravel(found[key]) for key in ("p05", "mean", "p95")])
            if len(levels := np.unique(seen[~np.isnan(seen)])):
                (varying if len(levels) > 1 else constant).append(output)
            if len(varying) == most:
                break
        return (varying or constant)[:most]

    def left_out(self, drawn: Sequence[str]) -> str:
        rest = len(self.scalars) - len(drawn)
        return f"Not drawn: {text.counted(rest, 'other output')}, which the table's CSV file holds." if rest else ""


def _drawn_inputs(dataset: xr.Dataset) -> list[str]:
    """The coordinates that replicates drew. Without the attributes, any that is not Epitune's own."""
    along = [str(name) for name, each in dataset.coords.items() if "replicate" in each.dims]
    if "kind" not in dataset.attrs:
        return [name for name in along if name not in ("replicate", "replicate_seed", "failed")]
    stored = (f"{n}_input" if f"{n}_input" in along else n for n in text.from_json(dataset.attrs, "vary", {}))
    return [name for name in stored if name in along]


def _point_names(dataset: xr.Dataset) -> list[str]:
    return ["scenario", *text.from_json(dataset.attrs, "grid", []), "replicate"]


def _point_dimensions(dataset: xr.Dataset) -> list[str]:
    """The declared ones, and any that the user made by renaming or joining, which precede `replicate` throughout."""
    declared = [name for name in _point_names(dataset)[:-1] if name in dataset.dims]
    leading = [v.dims[: v.dims.index("replicate")] for v in dataset.data_vars.values() if "replicate" in v.dims]
    shared = [str(dim) for dim in (leading[0] if leading else ()) if all(dim in dims for dims in leading)]
    return declared + [dim for dim in shared if dim not in (*declared, "day", "date")]
