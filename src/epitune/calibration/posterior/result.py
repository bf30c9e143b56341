"""The result of `study.posterior`."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from epitune.calibration.outcome import Outcome, Table
from epitune.platform.errors import EpituneError

if TYPE_CHECKING:
    import xarray as xr

    from epitune.platform.model.simulator import Simulator


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Outcome):
    """Equally weighted draws: `samples` as a Dataset, and `draws` as the model takes them, in the same shuffled order.

    `model` is the simulator as it was given. `dataset` adds the prior, the stages and the fit to the data.

        posterior = study.posterior(model, vary={"beta": (0.5, 5.0)}, target=cases, forecast=7)
        posterior.samples["beta"].mean(), posterior.forecast["cases"].quantile([0.025, 0.5, 0.975], "draw")
    """

    samples: xr.Dataset
    draws: Sequence[Mapping[str, Any]]
    model: Simulator
    dataset: xr.Dataset

    @property
    def ess(self) -> float:
        """The effective sample size of the draws. Copies of one particle count once."""
        return float(self.dataset.attrs["ess"])

    @property
    def method(self) -> str:
        """How the draws were made, in words that would serve in a methods section."""
        return str(self.dataset.attrs["method"])

    @property
    def forecast(self) -> xr.Dataset:
        """Each observed output on the days after the data, over `draw` and `day`, without noise of observation."""
        from epitune.calibration.posterior.dataset import forecast_of

        if (forecast := forecast_of(self.dataset)) is None:
            raise _NoForecast("This posterior has no forecast. Ask for one, as in study.posterior(..., forecast=7).")
        return forecast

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
            "rounds": self.rounds,
            "method": self.method,
            "noise": self._noise(),
            "coverage": self._coverage(),
            **({"forecast": self._forecast()} if hasattr(self, "forecast") else {}),
            "notes": self.notes,
        }

    def _noise(self) -> dict[str, dict[str, Any]]:
        """The estimated dispersion or SD of each series that has one."""
        if "series_estimated" not in self.dataset:
            return {}
        keys = "series", "series_estimated", "noise_size", "noise_low", "noise_high"
        rows = zip(*(self.dataset[key].values.tolist() for key in keys), strict=True)
        return {
            series: {name: median, "interval": None if math.isnan(low) else [low, high]}
            for series, name, median, low, high in rows
            if name
        }

    def _coverage(self) -> dict[str, float]:
        """For each parameter, the share of test runs whose 95% interval held the truth."""
        return self.dataset["coverage"].sel(level=0.95).to_series().to_dict() if "level" in self.dataset.dims else {}

    def _forecast(self) -> dict[str, dict[str, Any]]:
        forecast = self.forecast
        ends = forecast.quantile([0.025, 0.5, 0.975], "draw", method="inverted_cdf")
        return {
            str(name): {"day": forecast["day"].values.tolist()}
            | dict(zip(("low", "median", "high"), values.values.tolist(), strict=True))
            for name, values in ends.data_vars.items()
        }

    def _headline(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        size = f"{len(self.draws):,} draws (effective sample size {self.ess:,.0f})"
        rounds = f" in {self.rounds} rounds" if self.rounds and self.rounds > 1 else ""
        return f"Posterior of {self.model.name}: {state}, {size}, {self.replicates:,} replicates{rounds}"

    def _remarks(self) -> list[str]:
        shares = ", ".join(f"{name} {share:.0%}" for name, share in self._coverage().items())
        tests = self.dataset.attrs.get("coverage_runs")
        checked = [f"Coverage of 95% intervals on {tests} runs whose parameters are known: {shares}."] if shares else []
        return [self.method, *checked, *self.notes]

    def _tables(self) -> list[Table]:
        summary, table = self.to_dict(), [["parameter", "median", "95% credible interval", "prior"]]
        priors = self.dataset["parameter_prior"].values.tolist()
        for (name, value), prior in zip(summary["params"].items(), priors, strict=True):
            if shares := summary["probabilities"].get(name):
                table.append([name, "", ", ".join(f"{label} {share:.0%}" for label, share in shares.items()), prior])
                continue
            low, high = summary["interval"][name]
            table.append([name, *_shown(value, low, high, self.model.parameters[name].units), prior])
        for series, noise in summary["noise"].items():
            name = next(iter(noise))
            fixed = [f"{noise[name]:.3g}", "held at its best fit"]
            shown = _shown(noise[name], *noise["interval"]) if noise["interval"] else fixed
            table.append([f"{name} of {series}", *shown, "log-uniform"])
        ahead = [["forecast", "day", "median", "95% prediction interval, before any observation noise"]]
        for name, forecast in summary.get("forecast", {}).items():
            for at in sorted({0, len(forecast["day"]) - 1}) if self.forecast[name].ndim == 2 else ():
                values = (forecast[key][at] for key in ("median", "low", "high"))
                ahead.append([name, f"{forecast['day'][at]:g}", *_shown(*values)])
        return [table, ahead] if len(ahead) > 1 else [table]


class _NoForecast(EpituneError, AttributeError):
    """An AttributeError too, so that `hasattr` and debuggers can ask."""


def _shown(median: float, low: float, high: float, units: str = "") -> list[str]:
    """With enough digits to tell the ends apart."""
    digits = 3 + math.floor(math.log10(max(abs(low), abs(high)) / (high - low))) if high > low else 6
    shown = [f"{float(f'{each:.{max(digits, 3)}g}'):.10g}" for each in (median, low, high)]
    return [f"{shown[0]} {units}".rstrip(), f"{shown[1]} to {shown[2]}"]
