"""Emulated Sobol indices beside their peers. Name parts to run only those: accuracy, driver, process."""

from __future__ import annotations

import contextlib
import io
import json
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import epitune as et
from benchmarks.measure import in_a_new_process, peak_bytes, table
from epitune.emulation import GaussianProcess, one_thread, space_filling
from epitune.platform.model.outputs import Floats
from epitune.platform.runner import Design, Point, Runner, Runs
from epitune.sensitivity.analysis import sensitivity
from tests.sensitivity.emulated_problems import CASES, HELD_OUT, Case, accuracy

# Seeds for each budget.
SEEDS, SEEDS_OF_HDMR = {500: 10, 2000: 2}, 2


def problem_of(case: Case) -> dict[str, Any]:
    return {"num_vars": len(case.inputs), "names": list(case.vary), "bounds": [[0, 1]] * len(case.inputs)}


def salib_sobol(case: Case, budget: int, seed: int) -> Floats:
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    unit = sample(problem_of(case), budget // (len(case.inputs) + 2), calc_second_order=False, seed=seed + 1)
    runs = case.runs(case.inputs_at(unit.T), np.random.default_rng(seed))
    found = analyze(problem_of(case), runs, calc_second_order=False, num_resamples=2, seed=1)
    return np.array([found["S1"], found["ST"]])


def salib_hdmr(case: Case, budget: int, seed: int) -> Floats:
    """As shares of the variance that it explains, so that noise does not count against it."""
    from SALib.analyze.hdmr import analyze

    unit, count = space_filling(budget, len(case.inputs), seed), len(case.inputs)
    runs = case.runs(case.inputs_at(unit.T), np.random.default_rng(seed)).astype(float)
    with contextlib.redirect_stdout(io.StringIO()):
        found = analyze(problem_of(case), unit, runs, maxorder=2, K=1, seed=seed + 1)
    return np.array([found["S"][:count], found["ST"][:count]]) / np.sum(found["S"])


def rms_of(peer: Callable[[Case, int, int], Floats], case: Case, budget: int, seeds: int) -> str:
    return f"{np.sqrt(np.mean([(peer(case, budget, seed) - case.truth[1:]) ** 2 for seed in range(seeds)])):.3f}"


def accuracies() -> None:
    print("| Runs | Problem | Held out | RMS error | Covered | Of indices over 0.1 | Half-width | Flagged ", end="")
    print("| SALib's Sobol | SALib's HDMR |\n" + "|---" * 10 + "|")
    for budget, seeds in SEEDS.items():
        for name, case in CASES.items():
            found, large = accuracy(case, budget, seeds), np.array(case.truth[1:]) > 0.1
            row = [budget, name, "yes" if name in HELD_OUT else "no", f"{found.rms:.3f}", f"{found.covered.mean():.0%}"]
            row += [f"{found.covered[:, large].mean():.0%}", f"{np.nanmean(found.half_widths):.3f}"]
            row += [f"{found.poor_fit.sum()} of {seeds}", rms_of(salib_sobol, case, budget, 20)]
            row += [rms_of(salib_hdmr, case, budget, SEEDS_OF_HDMR)]
            print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


class EpidemicCurves(Runner):
    """Draws all the runs at once: a year's counts around a curve that ten inputs shape, and their total."""

    def execute(self, model: et.Simulator, points: Sequence[Point], outputs: Any, keep_going: bool) -> Runs:
        u = np.array(list(Design.of(points).columns.values()))[..., None]
        peak, width = 120 + 90 * u[0] + 30 * u[1] * u[2], 30 + 20 * u[3] + 10 * u[4]
        curves = 1 + u[5] + (50 + 100 * u[6] + 50 * u[7] * u[0]) * np.exp(-0.5 * ((np.arange(365) - peak) / width) ** 2)
        counts = np.random.default_rng(self.seed).poisson(curves).astype(float)
        values = {"total": counts.sum(axis=1), "series": counts}
        return Runs(model, points, {name: values[name] for name in outputs}, self.seed)


def driver_here(output: str) -> None:
    vary = {f"x{number}": (0.0, 1.0) for number in range(10)}
    model = et.simulator(lambda rng, **inputs: {}, params=dict.fromkeys(vary, 0.0))
    sensitivity(EpidemicCurves(1), model, vary=vary, outputs=[output], method="emulator", budget=2000)
    print(json.dumps([f"{time.process_time():.1f}", f"{peak_bytes() / 1e6:,.0f}"]))


def driver() -> None:
    outputs = {"total": "One number", "series": "A series of 365 days"}
    rows = [[label, *in_a_new_process("benchmarks.emulation", "here", output)] for output, label in outputs.items()]
    table(("10 inputs and 2,000 runs, imports included", "CPU s", "Peak MB"), rows)


def process() -> None:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    def theirs(unit: Floats, runs: Floats) -> Any:
        kernel = ConstantKernel() * Matern(np.ones(unit.shape[1]), (1e-2, 1e3), nu=2.5) + WhiteKernel(0.1)
        return GaussianProcessRegressor(kernel, normalize_y=True).fit(unit, runs).predict

    def ours(unit: Floats, runs: Floats) -> Any:
        return GaussianProcess(unit, runs, even_noise=True).mean

    rows = []
    for name in ("wing weight", "borehole", "Friedman's function"):
        case = CASES[name]
        unit, fresh = np.split(space_filling(1384, len(case.inputs), seed=1), [384])
        runs, means = case.runs(case.inputs_at(unit.T), np.random.default_rng(1)), case.mean(case.inputs_at(fresh.T))
        for label, fit in (("Epitune", ours), ("scikit-learn", theirs)):
            tracemalloc.start()
            began = time.process_time()
            predict = fit(unit, runs)
            seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            error = np.sqrt(np.mean((predict(fresh) - means) ** 2)) / means.std()
            rows.append((name, label, f"{seconds:.2f}", f"{peak / 1e6:,.0f}", f"{error:.3f}"))
    table(("384 points of", "Process", "CPU s to fit", "Peak MB", "RMS error, in SDs of the mean"), rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["here"]:
        driver_here(sys.argv[2])
    else:
        for part in sys.argv[1:] or ("accuracy", "driver", "process"):
            with one_thread():
                {"accuracy": accuracies, "driver": driver, "process": process}[part]()
