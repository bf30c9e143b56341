"""Everything that a posterior is conditioned on: observed series and scalar targets, scored at given positions."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epitune.calibration.data.alignment import Panel, outputs_of, require_calendar
from epitune.calibration.data.dataset import series_dataset, series_labels
from epitune.calibration.data.horizon import Horizon
from epitune.calibration.data.likelihood import Size
from epitune.calibration.data.observed import Observed
from epitune.calibration.data.summaries import are_counts
from epitune.calibration.evaluation.estimates import Z95, Estimator
from epitune.calibration.evaluation.evaluator import Evaluator
from epitune.calibration.posterior.approximate.summaries import Strand
from epitune.calibration.posterior.prior import Prior
from epitune.calibration.posterior.surface import Surface, learn_surfaces
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import Design, Runner

_PILOT_POINTS, _PILOT_REPLICATES, _PILOT_REPLICATES_FOR_MEANS = 48, 3, 8
# The pilot takes at most this share of a budget, but has at least so many points.
_PILOT_SHARE, _LEAST_PILOT_POINTS = 0.15, 6
_LEAST_VALUES_FOR_SD = 3


class Outcomes(NamedTuple):
    """The parts of rows that `Evidence.run` gave.

    `series` are the expected values of the data, and `future` those of the days to forecast. Each scalar target has a
    column of `means`; of `misses`, in its own SDs; and of `spreads`, which exceed 1 where the mean is uncertain.
    """

    series: Floats
    future: Floats
    means: Floats
    misses: Floats
    spreads: Floats


class Evidence:
    """A scalar target is a normal likelihood for the true mean, with 95% of it within the tolerance.

    The mean is computed at each position where it has no noise, and read from a `Surface` where it has.
    """

    def __init__(
        self, runner: Runner, model: Simulator, prior: Prior, observed: Sequence[Observed], scalars: Sequence[Estimator]
    ) -> None:
        require_calendar(model, observed)
        for each in observed:
            if each.likelihood == "normal" and each.sd is None and len(each.values) < _LEAST_VALUES_FOR_SD:
                raise EpituneError(f"{each} has too few values to show the SD of its noise. Give it sd=.")
        self.runner, self.model, self.prior, self.observed, self.scalars = runner, model, prior, observed, scalars
        self._runs_before, self._rounds_before = runner.tally.runs, runner.tally.rounds
        self.panel: Panel | None = None
        self.horizon: Horizon | None = None
        self.surfaces: dict[Estimator, Surface] = {}
        #: The pilot's expected data, over (point, replicate, value).
        self.pilot = np.zeros((0, 0, 0))
        self._future_width = 0

    @property
    def spent(self) -> int:
        return self.runner.tally.runs - self._runs_before

    @property
    def rounds(self) -> int:
        return self.runner.tally.rounds - self._rounds_before

    @property
    def cost(self) -> int:
        """The replicates that one position takes."""
        return bool(self.observed) + len({id(each.simulator.function) for each in self._direct if each.simulator})

    @property
    def stochastic(self) -> bool:
        return self.panel is not None and not self.panel.deterministic

    @property
    def lacks_noise(self) -> bool:
        """Whether some series has neither a likelihood nor stochastic variation to account for its scatter."""
        return not (self.stochastic or all(each.likelihood for each in self.observed))

    @property
    def has_draws(self) -> bool:
        """Whether there are series, and each has a likelihood whose noise can be drawn."""
        return self.panel is not None and all(matched.likelihood.has_draws for matched in self.panel.series)

    def match_series(self, budget: float, forecast: int | None, rng: np.random.Generator) -> None:
        """Run a pilot over the prior, to line the series up with the model's days and to see whether they are noisy."""
        replicates = 1 if self.model.deterministic else _PILOT_REPLICATES
        positions = self.prior.sample(_pilot_points(budget, replicates), rng)
        design = Design(
            self.prior.columns(positions), replicates, [f"posterior/pilot/{at}" for at in range(len(positions))]
        )
        runs = self.runner.run(self.model, design, outputs_of(self.observed))
        self.panel = Panel(self.observed, runs)
        self.pilot = self.panel.simulated(runs).reshape(len(positions), replicates, -1)
        if forecast:
            self.horizon = Horizon(self.panel, runs, forecast)
            self._future_width = self.horizon.simulated(runs).shape[1]

    def learn_means(self, budget: float, of_all: bool, rng: np.random.Generator) -> None:
        """Emulate, within `budget` runs, the means of noisy targets; with `of_all`, of any that take runs."""
        evaluator = Evaluator(self.runner, self.scalars, label="posterior/pilot means")
        cost = _PILOT_REPLICATES_FOR_MEANS * max(len(evaluator.groups), 1)
        positions = self.prior.sample(_pilot_points(2 * budget, cost), rng)
        samples = [evaluator.sample(params) for params in self.prior.params(positions)]
        evaluator.run(samples, [_PILOT_REPLICATES_FOR_MEANS] * len(samples))
        pilots = {each: [sample.estimates[at] for sample in samples] for at, each in enumerate(self.scalars)}
        noisy = {
            each: own
            for each, own in pilots.items()
            if (of_all and not each.exact) or not all(estimate.noiseless for estimate in own if estimate.replicates)
        }
        if noisy:
            left, evaluator = budget - evaluator.spent, Evaluator(self.runner, list(noisy), label="posterior/means")
            surfaces = learn_surfaces(evaluator, left, self.prior, positions, list(noisy.values()), rng)
            self.surfaces = dict(zip(noisy, surfaces, strict=True))

    def run(self, positions: Floats, stream: str) -> Floats:
        """A row of `Outcomes` from one run at each position. That of a failed run has NaN."""
        return np.hstack([self.series_at(positions, stream), self.targets_at(positions, stream)])

    def series_at(self, positions: Floats, stream: str) -> Floats:
        """The `series` and the `future`, side by side."""
        if self.panel is None:
            return positions[:, :0]
        design = Design(self.prior.columns(positions), 1, f"posterior/{stream}", first=np.arange(len(positions)))
        runs = self.runner.run(self.model, design, outputs_of(self.observed))
        return np.hstack([part.simulated(runs) for part in (self.panel, self.horizon) if part is not None])

    def targets_at(self, positions: Floats, stream: str) -> Floats:
        """The `means`, `misses` and `spreads` of the scalar targets, side by side."""
        table, samples = np.ones((len(positions), 3, len(self.scalars))), []
        if direct := self._direct:
            evaluator = Evaluator(self.runner, direct, label=f"posterior/means/{stream}")
            samples = [evaluator.sample(params) for params in self.prior.params(positions)]
            evaluator.run(samples, [1] * len(samples))
        for at, each in enumerate(self.scalars):
            if surface := self.surfaces.get(each):
                table[:, :, at] = surface.predict(positions[:, : len(self.prior.factors)])
            else:
                table[:, 0, at] = [sample.estimates[direct.index(each)].mean for sample in samples]
                table[:, 1, at] = (table[:, 0, at] - each.value) * Z95 / each.tolerance
        return table.reshape(len(positions), -1)

    def parts(self, rows: Floats) -> Outcomes:
        widths = [len(self.panel.values) if self.panel else 0, self._future_width, *[len(self.scalars)] * 2]
        return Outcomes(*np.split(rows, np.cumsum(widths), axis=1))

    def log_likelihood(self, rows: Floats, sizes: Sequence[Size] | None = None) -> Floats:
        """That of the targets and of the series that have one. Without `sizes`, unknown noise is integrated out."""
        parts, finished = self.parts(rows), ~np.isnan(rows).any(axis=1)
        total = -(0.5 * (parts.misses / parts.spreads) ** 2 + np.log(parts.spreads)).sum(axis=1)
        total[finished] += self.series_log_likelihood(parts.series[finished], sizes)
        return np.where(np.isnan(total) | ~finished, -np.inf, total)

    def series_log_likelihood(
        self, series: Floats, sizes: Sequence[Size] | None = None, data: Floats | None = None
    ) -> Floats:
        """Of the observed values, or of other `data` in their place."""
        total = np.zeros(len(series))
        for at, (matched, columns) in enumerate(self.panel or ()):
            likelihood = matched.likelihood
            if data is not None:
                likelihood = copy.copy(likelihood)
                likelihood.values = data[columns]
            # A run so wild that its likelihood overflows is merely very unlikely.
            with np.errstate(over="ignore", invalid="ignore"):
                total += likelihood.log_density(series[:, columns], None if sizes is None else sizes[at])
        return total

    def with_noise(self, series: Floats, sizes: Sequence[Size], rng: np.random.Generator) -> Floats:
        """Data such as these runs would give. A series with no likelihood stays as it is."""
        data = series.copy()
        for (matched, columns), size in zip(self.panel or (), sizes, strict=True):
            if matched.likelihood.has_density:
                data[:, columns] = matched.likelihood.draw(series[:, columns], size, rng)
        return data

    def likeliest_sizes(self, series: Floats) -> list[float]:
        return [matched.likelihood.likeliest_size(series[:, columns]) for matched, columns in self.panel or ()]

    def drawn_sizes(self, series: Floats, rng: np.random.Generator) -> Floats:
        """A column for each series: the size of its noise given each run."""
        sizes = [matched.likelihood.draw_sizes(series[:, columns], rng) for matched, columns in self.panel or ()]
        return np.column_stack([series[:, :0], *sizes])

    def strands(self) -> list[Strand]:
        assert self.panel is not None
        panel, row = self.panel, self.panel.values[None]
        days = series_dataset(panel, row, row, [1.0] * len(panel.series))["observation_day"].values
        names = np.repeat(series_labels(panel), [len(columns) for columns in panel.columns])
        negative = np.asarray((self.pilot < 0).any(axis=(0, 1)))
        return [
            Strand(str(names[at[0]]), at, days[at], are_counts(panel.values[at]) and not negative[at].any())
            for at in panel.strands
        ]

    @property
    def _direct(self) -> list[Estimator]:
        return [estimator for estimator in self.scalars if estimator not in self.surfaces]


def _pilot_points(budget: float, replicates: int) -> int:
    return max(math.floor(min(_PILOT_POINTS, _PILOT_SHARE * budget / replicates)), _LEAST_PILOT_POINTS)
