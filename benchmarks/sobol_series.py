"""Sobol indices for every day of a series: Epitune against one SALib call a day. No simulation is timed."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from SALib.analyze import sobol

import epitune as et
from epitune.platform.model.outputs import Floats
from epitune.platform.runner import Point, Runner, Runs
from epitune.sensitivity.analysis import sensitivity

DAYS, SAMPLES, REPLICATES = 365, 1024, 4
VARY = dict.fromkeys("abcdefgh", (0.0, 1.0))


def epidemic_curve(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any) -> Any:
    peak, width = 120 + 90 * a + 30 * b, 30 + 20 * c + 10 * d
    return 1 + g + (50 + 100 * e + 50 * f * a) * np.exp(-0.5 * ((np.arange(DAYS) - peak) / width) ** 2)


@et.simulator
def epidemic(
    rng: np.random.Generator, a: float, b: float, c: float, d: float, e: float, f: float, g: float, h: float
) -> dict[str, Any]:
    return {"incidence": rng.poisson(epidemic_curve(a, b, c, d, e, f, g, h))}


class FinishedRuns(Runner):
    """A runner that draws the model's runs all at once, and hands the same ones back when asked again."""

    values: Floats | None = None

    def execute(self, model: et.Simulator, points: Sequence[Point], outputs: Any, keep_going: bool) -> Runs:
        if self.values is None:
            inputs = np.array([list(point.params.values()) for point in points])
            means = np.repeat(epidemic_curve(*inputs.T[..., None]), REPLICATES, axis=0)
            self.values = np.random.default_rng(self.seed).poisson(means).astype(float)
        return Runs(model, points, {"incidence": self.values}, self.seed)


def main() -> None:
    runner, seconds = FinishedRuns(seed=1), []
    for _ in range(4):
        start = time.process_time()
        result = sensitivity(runner, epidemic, vary=VARY, samples=SAMPLES, replicates=REPLICATES)
        seconds.append(time.process_time() - start)
    ours = float(np.median(seconds[1:]))  # the first call drew the runs

    problem = {"num_vars": len(VARY), "names": list(VARY)}
    days = np.ascontiguousarray(result.runs["incidence"].mean("replicate").values.T)
    start = time.process_time()
    plain = [sobol.analyze(problem, day, calc_second_order=False, seed=1) for day in days]
    theirs = time.process_time() - start

    uncorrected = result.indices["incidence"].sel(measure=["S1_uncorrected", "ST_uncorrected"]).values
    difference = np.abs(uncorrected.transpose(2, 0, 1) - [[day["S1"], day["ST"]] for day in plain]).max()
    print(f"| {DAYS} days, {len(VARY)} parameters, {SAMPLES:,} samples, {REPLICATES} replicates | CPU s | Speed-up |")
    print("|---|---|---|")
    print(f"| SALib once for each of the {DAYS} days, on the replicate means, 100 resamples | {theirs:.2f} | 1 |")
    print(f"| Epitune: design, corrected and uncorrected indices, intervals | {ours:.2f} | {theirs / ours:.1f} |")
    print(f"\nThe uncorrected point estimates differ from SALib's by at most {difference:.1e}.")


if __name__ == "__main__":
    main()
