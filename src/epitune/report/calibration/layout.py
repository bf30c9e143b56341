"""The parameters, targets and trials of a calibration, out of its Dataset."""

from __future__ import annotations

import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from epitune.report import targets
from epitune.report.estimates import Floats
from epitune.report.observed import Observations
from epitune.report.sliced import column
from epitune.report.wording import text
from epitune.report.wording.glossary import Glossary, Term

# An exact solution misses by nothing, which a log scale cannot show.
_NEGLIGIBLE_MISS = 0.01


@dataclass(frozen=True)
class Parameter:
    """Where there are `choices`, every number is a position among them. `tried` has a value for each trial."""

    term: Term
    scale: str
    choices: list[str]
    estimate: float
    low: float
    high: float
    range_low: float
    range_high: float
    tried: Floats

    @property
    def is_exact(self) -> bool:
        return self.high - self.low <= 1e-7 * abs(self.estimate)

    def fitted(self, lead: str = "", with_units: bool = False) -> str:
        unit = self.term.unit if with_units else ""
        if self.choices:
            return text.choice(self.choices[int(self.estimate)])
        if self.is_exact:
            return text.number(self.estimate, 5) + unit
        return text.estimate(self.estimate, self.low, self.high, lead, unit)


@dataclass(frozen=True)
class Target:
    """`achieved` is the check on fresh seeds, or the formula's value if it took no `replicates`."""

    term: Term
    definition: str
    meaning: str
    value: float
    tolerance: float
    achieved: float
    low: float
    high: float
    replicates: int
    means: Floats
    errors: Floats

    def reached(self) -> str:
        return text.estimate(self.achieved, self.low, self.high)

    @property
    def is_noisy(self) -> bool:
        return self.high > self.low or bool((self.errors > 0).any())

    @property
    def wanted(self) -> str:
        return text.wanted(self.value, self.tolerance)


class Fit:
    """Trials are those of the search, each point once, with all the replicates that it was given."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.attrs, self.glossary = dataset.attrs, Glossary(dataset)
        self.observations = Observations(dataset, self.glossary)
        kept = column(dataset, "trial_latest", "trial").astype(bool)
        kept &= column(dataset, "trial_stage", "trial") != "check"
        self.loss = column(dataset, "trial_loss", "trial")[kept] if "trial_loss" in dataset else None

        def rows(dim: str, names: str, by_trial: str) -> list[tuple]:
            about = [column(dataset, name, dim).tolist() for name in names.split()]
            return list(
                zip(*about, *(column(dataset, n, dim, "trial")[:, kept] for n in by_trial.split()), strict=True)
            )

        names = "parameter parameter_scale parameter_choices"
        numbers = "estimate interval_low interval_high range_low range_high"
        self.parameters = [
            Parameter(self.glossary.input(name), scale, json.loads(choices or "[]"), *rest)
            for name, scale, choices, *rest in rows("parameter", f"{names} {numbers}", "trial_params")
        ]
        names = "target_definition target_meaning"
        numbers = "target_value tolerance achieved achieved_low achieved_high check_replicates"
        has_targets = "target" in dataset.coords and dataset["target"].size
        found = rows("target", f"{names} {numbers}", "trial_mean trial_se") if has_targets else []
        terms = targets.terms(dataset, self.glossary) if has_targets else []
        self.targets = [Target(term, *row) for term, row in zip(terms, found, strict=True)]
        self.undetermined = [p for p in self.parameters if p.term.name in text.lines(self.attrs, "undetermined")]

    @property
    def interval_name(self) -> str:
        """Not every fit's interval has a probability: some hold all the solutions that were found."""
        return "95% interval" if "95%" in self.attrs["interval_meaning"] else "range"

    def misses(self) -> Floats:
        """How far each trial was from what is wanted: the search's own loss, else the RMS miss in tolerances."""
        if self.loss is not None:
            return self.loss
        misses = np.sqrt(np.mean([((t.means - t.value) / t.tolerance) ** 2 for t in self.targets], axis=0))
        return np.maximum(misses, _NEGLIGIBLE_MISS)
