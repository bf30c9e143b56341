"""The result of a calibration."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epitune.calibration.outcome import Outcome, Table
from epitune.platform.errors import show_value

if TYPE_CHECKING:
    import optuna as optuna_package
    import xarray as xr

    from epitune.platform.model.simulator import Simulator
    from epitune.platform.model.space import Factor


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Outcome):
    """Fitted `params`, the 95% `interval` of each, and the `model` that has them.

    `dataset` holds the targets, the check on fresh seeds and every trial; `optuna` is the study of those trials.

    Example:
        >>> fit = study.calibrate(model, vary={"beta": (0.01, 2.0)}, target=et.R0(2.5))
        >>> fit.params["beta"], fit.interval["beta"], fit.converged, fit.replicates, fit.rounds
        >>> runs = study.simulate(fit.model)
    """

    params: Mapping[str, Any]
    interval: Mapping[str, tuple[Any, Any]]
    model: Simulator
    dataset: xr.Dataset
    optuna: optuna_package.Study
    targets: Sequence[Any] = ()
    _factors: Sequence[Factor] = ()

    def to_dict(self) -> dict[str, Any]:
        """The result in values that JSON can hold."""
        summary = {
            "model": self.model.name,
            "params": self.params,
            "interval": self.interval,
            "interval_meaning": self.dataset.attrs["interval_meaning"],
            "converged": self.converged,
            "replicates": self.replicates,
            "rounds": self.rounds,
            "targets": self._targets(),
            "notes": self.notes,
        }
        return dict(_for_json(summary))

    def _headline(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        rounds = f" in {self.rounds} round{'s' * (self.rounds > 1)}" if self.rounds else ""
        return f"Calibration of {self.model.name}: {state}, {self.replicates:,} replicates{rounds}"

    def _targets(self) -> list[dict[str, Any]]:
        rows = [self.dataset.isel(target=index) for index in range(self.dataset.sizes.get("target", 0))]
        return [
            {
                "name": row["target"].item(),
                "label": row.coords.get("target_label", row["target"]).item(),
                "definition": row["target_definition"].item(),
                "meaning": row["target_meaning"].item(),
                "value": row["target_value"].item(),
                "tolerance": row["tolerance"].item(),
                "achieved": row["achieved"].item(),
                "achieved_interval": (row["achieved_low"].item(), row["achieved_high"].item()),
                "check_replicates": row["check_replicates"].item(),
            }
            for row in rows
        ]

    def _tables(self) -> list[Table]:
        parameters = [["parameter", "estimate", str(self.dataset.attrs["interval_meaning"])]]
        for name, value in self.params.items():
            shown, low, high = _rounded(value, *self.interval[name])
            units = self.model.parameters[name].units
            parameters.append([name, f"{shown} {units}".rstrip(), low if low == high else f"{low} to {high}"])
        varies = any(target["check_replicates"] > 1 for target in self._targets())
        if not varies and not any(" to " in interval for _, _, interval in parameters[1:]):
            parameters = [row[:2] for row in parameters]
        targets = [["target", "wanted", "check on fresh seeds (95% interval)" if varies else "achieved"]]
        for target in self._targets():
            achieved, low, high = _rounded(target["achieved"], *target["achieved_interval"])
            count = target["check_replicates"]
            if count > 1:
                check = f"{achieved} ({f'{low} to {high}' if low != high else 'no variation'}), {count:,} replicates"
            else:
                check = f"{achieved}, {'from its one run' if count else 'by formula'}"
            targets.append(
                [
                    target["label" if target["name"] == "R0" or not target["definition"] else "name"],
                    f"{target['value']:g} ± {target['tolerance']:g}",
                    check,
                ]
            )
        return [table for table in (parameters, targets) if len(table) > 1]

    def _remarks(self) -> list[str]:
        named = [target for target in self._targets() if target["definition"]]
        return [
            f"{t['label'].partition(' ')[0]} definition: {t['definition']}{', ' * bool(t['meaning'])}{t['meaning']}"
            for t in named
        ] + self.notes


def _rounded(value: Any, low: Any, high: Any) -> list[str]:
    """A value and its interval, to the digits that the interval's width supports."""
    if all(isinstance(each, float) for each in (value, low, high)) and 0 < high - low < math.inf:
        size = max(abs(low), abs(high))
        digits = min(max(math.floor(math.log10(size)) - math.floor(math.log10(high - low)) + 2, 3), 7)
        return [f"{float(f'{each:.{digits}g}'):.7g}" for each in (value, low, high)]
    return [show_value(each) for each in (value, low, high)]


def _for_json(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, bool | int | str | None) else str(value)
