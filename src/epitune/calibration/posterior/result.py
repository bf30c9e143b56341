"""The result of `study.posterior`."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from epitune.calibration.outcome import Outcome, Table

if TYPE_CHECKING:
    import xarray as xr

    from epitune.platform.model.simulator import Simulator


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Outcome):
    """Equally weighted draws: `samples` as a Dataset, and `draws` as the model takes them, in the same shuffled order.

    `model` is the simulator as it was given. `dataset` adds the prior, the stages and the fit to the data.
    """

    samples: xr.Dataset
    draws: Sequence[Mapping[str, Any]]
    model: Simulator
    dataset: xr.Dataset

    @property
    def ess(self) -> float:
        """How many independent draws these are worth. Copies of one particle count once."""
        return float(self.dataset.attrs["ess"])

    def to_dict(self) -> dict[str, Any]:
        """The result in values that JSON can hold. `params` has the medians, and the likeliest of each list."""
        summary: dict[str, Any] = {"params": {}, "interval": {}, "mean": {}, "sd": {}, "probabilities": {}}
        for index in range(self.dataset.sizes["parameter"]):
            row = self.dataset.isel(parameter=index)
            name, scale = row["parameter"].item(), row["parameter_scale"].item()
            if scale == "choice":
                labels = json.loads(row["parameter_choices"].item() or "[]")
                counts = Counter(row["draws"].values.tolist()).most_common()
                shares = {labels[int(key)] if labels else f"{key:g}": count / len(self.draws) for key, count in counts}
                likeliest = self.draws[row["draws"].values.tolist().index(counts[0][0])][name]
                is_plain = isinstance(likeliest, bool | int | float | str | None)
                summary["params"][name] = likeliest if is_plain else next(iter(shares))
                summary["probabilities"][name] = shares
                continue
            kind = int if scale == "integer" else float
            summary["params"][name] = kind(row["median"])
            summary["interval"][name] = [kind(row["interval_low"]), kind(row["interval_high"])]
            summary["mean"][name], summary["sd"][name] = float(row["mean"]), float(row["sd"])
        about = {"converged": self.converged, "ess": self.ess, "draws": len(self.draws), "replicates": self.replicates}
        return {
            "model": self.model.name,
            **summary,
            **about,
            "method": self.dataset.attrs["method"],
            "notes": self.notes,
        }

    def _headline(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        worth = f"{len(self.draws):,} draws worth {self.ess:,.0f}"
        return f"Posterior of {self.model.name}: {state}, {worth}, {self.replicates:,} replicates"

    def _remarks(self) -> list[str]:
        return [self.dataset.attrs["method"], *self.notes]

    def _tables(self) -> list[Table]:
        summary, table = self.to_dict(), [["parameter", "median", "95% credible interval", "prior"]]
        priors = self.dataset["parameter_prior"].values.tolist()
        for (name, value), prior in zip(summary["params"].items(), priors, strict=True):
            if shares := summary["probabilities"].get(name):
                table.append([name, "", ", ".join(f"{label} {share:.0%}" for label, share in shares.items()), prior])
                continue
            low, high = summary["interval"][name]
            digits = 3 + math.floor(math.log10(max(abs(low), abs(high)) / (high - low))) if high > low else 6
            shown = [f"{float(f'{each:.{max(digits, 3)}g}'):.10g}" for each in (value, low, high)]
            units = self.model.parameters[name].units
            table.append([name, f"{shown[0]} {units}".rstrip(), f"{shown[1]} to {shown[2]}", prior])
        return [table]
