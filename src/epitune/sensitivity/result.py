"""The result of a sensitivity analysis, and how it is shown."""

from __future__ import annotations

import html
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from epitune.platform.errors import EpituneError, show_value
from epitune.sensitivity.layout import free_name
from epitune.sensitivity.methods import METHODS

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Table = list[list[str]]


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Indices with their intervals. `dataset` holds everything but `runs`, which is the design with its outputs."""

    dataset: xr.Dataset
    runs: xr.Dataset

    @property
    def indices(self) -> xr.Dataset:
        """One variable for each output, over `measure`, `parameter` and the output's own dimensions."""
        return self._by_output("indices")

    @property
    def summary(self) -> xr.Dataset:
        """The indices over `measure` and `parameter` alone: for a series, weighted by each day's variance."""
        return self._by_output("indices", "summary")

    @property
    def noise_share(self) -> xr.Dataset:
        """The share of each output's variance, from run to run across the design, that is noise."""
        return self._by_output("noise_share")

    @property
    def noise_floor(self) -> xr.Dataset:
        """The size of each measure for an input with no effect. Sobol indices have none, being corrected."""
        return self._by_output("noise_floor")

    @property
    def second_order(self) -> xr.Dataset:
        """Sobol indices of pairs, over `measure`, `parameter`, `partner` and the output's own dimensions."""
        if "pair_measure" not in self.dataset.dims:
            raise EpituneError(
                "There are no indices of pairs. They need second_order=True, with 'sobol' or 'emulator'."
            )
        return self._by_output("second_order")

    @property
    def main_effects(self) -> xr.Dataset:
        """Each output's mean at each level of each input, which shows the direction of an effect.

        curve = sens.main_effects["final_size"].sel(effect_input="beta", effect_measure="value")
        plt.plot(curve["effect_value"], curve)
        """
        return self._by_output("main_effect")

    @property
    def distribution(self) -> xr.Dataset:
        """How much each output varies: the mean, SD and quantiles of single runs, over `output_statistic`."""
        return self._by_output("distribution")

    @property
    def rounds(self) -> int:
        """How many requests for runs had to follow one another."""
        return int(self.dataset.attrs.get("rounds", 1))

    @property
    def notes(self) -> list[str]:
        """What a reader of these indices should know."""
        return str(self.dataset.attrs["notes"]).splitlines()

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """The main figure. With `ax`, it is drawn on your own Matplotlib axes: one for each of its panels."""
        from epitune import report

        return report.plot(self.dataset, ax=ax)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for NaN. A series has its summary, and each day under `series`."""
        outputs: dict[str, Any] = {}
        shares, every_value = self._variables("noise_share", "summary_noise_share"), self._variables("indices")
        for name, summary in self._variables("indices", "summary").items():
            outputs[name] = {"indices": _nested(summary, 2), "noise_share": _plain(shares[name].values)}
            if own := every_value[name].dims[2:]:
                outputs[name]["series"] = {
                    "coords": {dim: _plain(self.dataset[dim].values) for dim in own},
                    "indices": _nested(every_value[name], 2),
                    "noise_share": _plain(self._variables("noise_share")[name].values),
                }
        roles = {"noise_floor": 1, "second_order": 3, "baseline": 0, "distribution": 1, "missed_share": 1}
        for role, labelled in roles.items():
            for name, variable in self._variables(role).items():
                outputs[name][role] = _nested(variable, labelled)
        attrs = {key: _plain(value) for key, value in self.dataset.attrs.items()}
        varied = dict(
            zip(self.dataset["parameter"].values.tolist(), _plain(self.dataset["varied"].values), strict=True)
        )
        return attrs | {"notes": self.notes, "varied": varied, "outputs": outputs}

    def __repr__(self) -> str:
        lines = self._heading()
        for caption, table in self._tables():
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines += ["", caption, *("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in table)]
        return "\n".join(lines + ([""] if self.notes else []) + [f"Note: {note}" for note in self.notes])

    def _repr_html_(self) -> str:
        parts = [_tag("p", line) for line in self._heading()]
        for caption, (header, *rows) in self._tables():
            cells = [[_tag("th", cell) for cell in header], *([_tag("td", cell) for cell in row] for row in rows)]
            body = "".join(f"<tr>{''.join(row)}</tr>" for row in cells)
            parts.append(f"<table>{_tag('caption', caption)}{body}</table>")
        return f"<div>{''.join(parts + [_tag('p', f'Note: {note}') for note in self.notes])}</div>"

    def _variables(self, *roles: str) -> dict[str, xr.DataArray]:
        """Each output's variable of the last of `roles` that it has."""
        variables = self.dataset.data_vars.values()
        return {each.attrs["output"]: each for role in roles for each in variables if each.attrs.get("role") == role}

    def _by_output(self, *roles: str) -> xr.Dataset:
        found = self._variables(*roles)
        named: dict[str, xr.DataArray] = {}
        for output, variable in found.items():
            name = output
            if output in self.dataset.coords:
                name = free_name(output, {*self.dataset.coords, *found, *named}, "output")
            named[name] = variable.rename(pair_measure="measure") if "pair_measure" in variable.dims else variable
        return xr.Dataset(named, attrs=self.dataset.attrs)

    @property
    def _is_deterministic(self) -> bool:
        return bool(self.dataset.attrs.get("deterministic"))

    @property
    def _is_exact(self) -> bool:
        """Other methods have the error of their design, even with no noise."""
        return self._is_deterministic and self.dataset.attrs["method"] == "oat"

    def _heading(self) -> list[str]:
        attrs = self.dataset.attrs
        of_model = f" of {attrs['model']}" if "model" in attrs else ""
        samples = f"{attrs['samples']:,} samples, " if attrs["samples"] > 1 else ""
        replicates = f"{attrs['replicates']:,} replicate{'s' * int(attrs['replicates'] > 1)}"
        size = f"{attrs['samples']:,} points" if attrs["method"] == "emulator" else samples + replicates
        intervals = "" if self._is_exact else f", with {attrs['confidence']:.0%} intervals"
        lines = [f"{attrs['title']}{of_model}{intervals} ({size}, {attrs['runs']:,} runs)"]
        return [*lines, *_holding(attrs)] if "held" in attrs else lines

    def _tables(self) -> Iterator[tuple[str, Table]]:
        shown = self.dataset.attrs["shown"].split()
        shares, floors = self._variables("noise_share", "summary_noise_share"), self._variables("noise_floor")
        missed = self._variables("missed_share", "summary_missed_share")
        baselines, pairs = self._variables("baseline"), self._variables("second_order")
        for name, summary in self._variables("indices", "summary").items():
            is_series = summary.attrs["role"] == "summary"
            caption = [name + (" (variance-weighted)" if is_series else "")]
            if name in baselines and not is_series:
                caption.append(f"baseline {show_value(float(baselines[name]))}")
            if not math.isnan(share := float(shares[name])) and not self._is_deterministic:
                caption.append(f"{share:.0%} of the variance is noise")
            if name in missed and not math.isnan(share := float(missed[name][0])):
                caption.append(f"the emulator missed {share:.0%} of the variance of the mean")
            ranked = summary.sortby(-abs(summary.sel(measure=shown[0], drop=True)))
            table = [["parameter", *shown]]
            for label in ranked["parameter"].values.tolist():
                table.append([label, *(self._cell(ranked.sel(parameter=label), measure) for measure in shown)])
            if name in floors and not is_series and not self._is_exact:
                levels = floors[name].sel(measure=shown).values.tolist()
                table.append(["(noise floor)", *("" if math.isnan(level) else self._number(level) for level in levels)])
            yield ", ".join(caption), table
            if name in pairs and not is_series:
                yield f"{name}, strongest pairs", self._pairs(pairs[name].rename(pair_measure="measure"))

    def _pairs(self, found: xr.DataArray, most: int = 5) -> Table:
        labels, values = found["parameter"].values.tolist(), found.sel(measure="S2").values
        ranked = sorted(zip(*np.triu_indices(len(labels), 1), strict=True), key=lambda pair: -values[pair])
        rows = [[f"{labels[j]} × {labels[k]}", self._cell(found[:, j, k], "S2")] for j, k in ranked[:most]]
        return [["pair", "S2"], *rows]

    def _cell(self, found: xr.DataArray, measure: str) -> str:
        values = dict(zip(found["measure"].values.tolist(), found.values.tolist(), strict=True))
        if math.isnan(values[measure]):
            return "undefined"
        conf = values.get(f"{measure}_conf", math.nan)
        return self._number(values[measure]) + (
            "" if math.isnan(conf) or self._is_exact else f" ± {self._number(conf).strip()}"
        )

    def _number(self, value: float) -> str:
        return f"{value: z.4g}" if METHODS[self.dataset.attrs["method"]].in_output_units else f"{value: z.3f}"


def _holding(attrs: Mapping[str, Any]) -> Iterator[str]:
    how = f": {attrs['hold_method']}" if "hold_method" in attrs else ""
    yield f"{attrs.get('hold_target', 'The target')} is held by {attrs['held'].replace(' ', ', ')}{how}."
    if "hold_worst_miss" in attrs:
        where = f" in {attrs['hold_worst_miss_in']}" if "hold_worst_miss_in" in attrs else ""
        error = f" (standard error {se:.2g})" if (se := attrs.get("hold_worst_miss_se")) else ""
        cost = f" Holding took {runs:,} more runs." if (runs := int(attrs.get("hold_replicates", 0))) else ""
        yield f"The worst miss{where} was {attrs['hold_worst_miss']:.3g}{error}.{cost}"


def _tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text.strip())}</{name}>"


def _nested(variable: xr.DataArray, labelled: int) -> Any:
    """Dicts by label for the first dimensions, and lists for the rest."""

    def nest(values: Any, dims: Any) -> Any:
        if not dims:
            return _plain(values)
        labels = variable[dims[0]].values.tolist()
        return {label: nest(part, dims[1:]) for label, part in zip(labels, values, strict=True)}

    return nest(variable.values, variable.dims[:labelled])


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "MmO" else value.tolist()
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
