"""The draws, targets and stages of a posterior, out of its Dataset."""

from __future__ import annotations

import itertools
import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from epitune import EpituneError
from epitune.report import targets
from epitune.report.estimates import Floats
from epitune.report.observed import Observations
from epitune.report.sliced import column
from epitune.report.wording import text
from epitune.report.wording.glossary import Glossary, Term

_TARGET = ("target", "target_units", "target_definition", "target_value", "tolerance")
_ACHIEVED = ("achieved", "achieved_low", "achieved_high")
_STAGE = ("temperature", "threshold", "acceptance", "ess", "replicates")


@dataclass(frozen=True)
class Marginal:
    """One parameter. `prior` holds evenly spaced quantiles. Where there are `names`, numbers are positions in them."""

    term: Term
    prior_words: str
    scale: str
    names: list[str]
    draws: Floats
    prior: Floats

    @property
    def is_choice(self) -> bool:
        return self.scale == "choice"

    @cached_property
    def central(self) -> tuple[float, float, float]:
        """The median and the ends of the central 95%, each being a value that was drawn."""
        median, low, high = np.quantile(self.draws, [0.5, 0.025, 0.975], method="inverted_cdf").tolist()
        return median, low, high

    @property
    def narrowing(self) -> float:
        """The width of the central 95%, as a share of the prior's. NaN for a choice."""
        width = np.ptp(np.quantile(self.prior, [0.025, 0.975], method="inverted_cdf"))
        return float((self.central[2] - self.central[1]) / width) if width and not self.is_choice else np.nan

    @property
    def shift(self) -> float:
        """The largest gap between the posterior's distribution function and the prior's."""
        at = np.union1d(self.draws, self.prior)
        after, before = (np.searchsorted(np.sort(v), at, side="right") / len(v) for v in (self.draws, self.prior))
        return float(np.abs(after - before).max())

    @cached_property
    def levels(self) -> Floats:
        return np.union1d(self.draws, self.prior)

    def chances(self) -> pd.DataFrame:
        """Each choice's posterior and prior probability."""
        shares = {"posterior": self.draws, "prior": self.prior}
        return pd.DataFrame(
            {key: (values == self.levels[:, None]).mean(axis=1) for key, values in shares.items()},
            [self.names[int(level)] if self.names else text.label(level) for level in self.levels],
        )


class Sample:
    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset, self.attrs, self.glossary = dataset, dataset.attrs, Glossary(dataset)
        self.observations = Observations(dataset, self.glossary)
        draws, priors = column(dataset, "draws", "parameter", "draw"), column(dataset, "prior_draws", "parameter")
        if not draws.size:
            raise EpituneError("This selection of a posterior holds no draws.")
        keys = ("parameter", "parameter_prior", "parameter_scale", "parameter_choices")
        about = zip(*(column(dataset, key, "parameter").tolist() for key in keys), draws, priors, strict=True)
        self.marginals = [
            Marginal(self.glossary.input(name), prior_words, scale, json.loads(names or "[]"), values, prior)
            for name, prior_words, scale, names, values, prior in about
        ]
        self.size = draws.shape[1]
        self.stages = pd.DataFrame({key: column(dataset, f"stage_{key}", "stage") for key in _STAGE})
        self.targets, self.target_terms = pd.DataFrame(), []
        if "target_value" in dataset:
            self.target_terms = targets.terms(dataset, self.glossary)
            self.targets = pd.DataFrame({key: column(dataset, key, "target") for key in _TARGET + _ACHIEVED})

    @cached_property
    def correlations(self) -> dict[tuple[int, int], float]:
        """Spearman's, of each pair of parameters that vary and have an order, the strongest first."""
        ordered = [place for place, m in enumerate(self.marginals) if not m.names and np.ptp(m.draws)]
        table = pd.DataFrame({place: self.marginals[place].draws for place in ordered}).rank().corr()
        found = {pair: float(table.loc[pair]) for pair in itertools.combinations(ordered, 2)}
        return dict(sorted(found.items(), key=lambda item: -abs(item[1])))
