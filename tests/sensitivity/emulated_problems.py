"""Functions on which emulated Sobol indices are judged, with their indices from a very large design."""

import functools
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

import epitune as et
from epitune.platform.runner import Design, Runner, Runs
from epitune.sensitivity.analysis import sensitivity


@dataclass(frozen=True, eq=False)
class Case:
    """`mean` maps an array over (input, point) to values. `run(mean, rng)` adds noise; by default a fifth of all."""

    mean: object
    inputs: tuple
    run: object = None

    @property
    def vary(self):
        return {f"x{i}": given for i, given in enumerate(self.inputs)}

    def inputs_at(self, unit):
        scales = [stats.uniform(x[0], x[1] - x[0]) if isinstance(x, tuple) else x for x in self.inputs]
        return np.array([scale.ppf(row) for scale, row in zip(scales, unit, strict=True)])

    @functools.cached_property
    def truth(self):
        """The variance, S1 and ST, by Jansen's estimators on 65,536 quasi-random samples."""
        count = len(self.inputs)
        unit = stats.qmc.Sobol(2 * count, rng=np.random.default_rng(0)).random_base2(16).T
        a, b = map(self.inputs_at, np.split(unit, 2))
        at_a, at_b = self.mean(a), self.mean(b)
        crossed = np.array([self.mean(np.where(row[:, None], b, a)) for row in np.eye(count, dtype=bool)])
        variance = np.var([at_a, at_b])
        first = np.mean((at_b - at_b.mean()) * (crossed - at_a), axis=1)
        return variance, first / variance, np.mean((at_a - crossed) ** 2, axis=1) / 2 / variance

    @property
    def model(self):
        return et.simulator(lambda rng, **inputs: {"y": 0.0}, params=dict.fromkeys(self.vary, 0.0))

    def runs(self, x, rng):
        mean = self.mean(x)
        return self.run(mean, rng) if self.run else mean + np.sqrt(self.truth[0] / 4) * rng.normal(size=len(mean))


class CaseRunner(Runner):
    """Draws all of a design's runs at once, with noise that no shared seed cancels."""

    def __init__(self, case, seed):
        super().__init__(seed)
        self.case = case

    def execute(self, model, points, outputs, keep_going):
        design = Design.of(points)
        x = np.repeat(list(design.columns.values()), design.replicates, axis=1)
        return Runs(model, points, {"y": self.case.runs(x, np.random.default_rng(self.seed)).astype(float)}, self.seed)


def wing_weight(x):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * pressure**0.006 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * shape * (load * gross) ** 0.49 + area * paint


def oakley_form(x):
    """The form of Oakley and O'Hagan (2004), with five weak, five middling and five strong inputs drawn here."""
    rng = np.random.default_rng(2004)
    linear, sine, cosine = rng.uniform(0.5, 1.5, (3, 15)) * np.repeat([0.1, 0.35, 1.0], 5)
    return linear @ x + sine @ np.sin(x) + cosine @ np.cos(x) + np.sum(x * (rng.normal(0, 0.26, (15, 15)) @ x), axis=0)


def cliff(u):
    return (1 + u[4] / 2) * ((0.5 + u[0]) * (0.6 + 0.8 * u[1]) * (1.3 - 0.6 * u[2]) * (1.2 - 0.4 * u[3]) > 1.3)


WING = (
    (150, 200),
    (220, 300),
    (6, 10),
    (-10, 10),
    (16, 45),
    (0.5, 1),
    (0.08, 0.18),
    (2.5, 6),
    (1700, 2500),
    (0.025, 0.08),
)
# The method was tuned on these three, among others.
TUNING = {
    "wing weight": Case(wing_weight, WING, lambda mean, rng: mean * (1 + 0.09 * rng.normal(size=len(mean)))),
    "Oakley and O'Hagan's form": Case(oakley_form, (stats.norm(),) * 15),
    "cliff": Case(cliff, ((0, 1),) * 8, lambda mean, rng: rng.normal(mean, 0.25)),
}


def borehole(x):
    well, influence, upper, upper_head, lower, lower_head, length, conductivity = x
    spread = np.log(influence / well)
    resistance = 1 + 2 * length * upper / (spread * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (spread * resistance)


def friedman(u):
    return 10 * np.sin(np.pi * u[0] * u[1]) + 20 * (u[2] - 0.5) ** 2 + 10 * u[3] + 5 * u[4]


def peak_beds(x):
    """The peak prevalence of an SIR epidemic, times the share who need a bed."""
    beta, days, immune, severe, stay, _ = x
    effective = beta * days * (1 - immune)
    return 5000 * (1 - immune) * (1 - (1 + np.log(effective)) / effective) * severe * stay / days


def traced_cases(x):
    """Cases in four generations, with a whole number of seeds and of days' delay, and a switch for tracing."""
    seeds, r0, traces, delay, coverage, _, _ = x
    growth = r0 * (1 - traces * coverage * np.exp(-delay / 4))
    return seeds * (1 + growth + growth**2 + growth**3)


def overflow(u):
    """Deaths, which treble once demand passes the hospitals' capacity."""
    demand = np.exp(1.2 * u[0] + 0.6 * u[1] - 0.8 * u[2])
    return (1 + 0.5 * u[3]) * np.where(demand > 1.3 + 0.8 * u[4], 3, 1)


def major_outbreak(x):
    """The probability that a branching process with geometric offspring takes off: 0 in half of the space."""
    r0, control, seeds, _, _ = x
    return 1 - np.minimum(1 / (r0 * (1 - control)), 1) ** seeds


def minor_or_major(mean, rng):
    """An outbreak that dies out in most runs, and else infects about a thousand."""
    return np.where(rng.random(len(mean)) < mean / 1000, rng.normal(1000, 100, len(mean)), 0)


def rarely_large(mean, rng):
    return rng.poisson(mean / 1.18 * np.where(rng.random(len(mean)) < 0.02, 10, 1))


UNIT = (0, 1)
BOREHOLE = (
    (0.05, 0.15),
    (100, 5e4),
    (63070, 115600),
    (990, 1110),
    (63.1, 116),
    (700, 820),
    (1120, 1680),
    (9855, 12045),
)
BEDS = ((0.35, 0.7), (5, 9), (0, 0.3), stats.loguniform(0.01, 0.04), stats.lognorm(0.2, scale=8), UNIT)
TRACING = (stats.randint(2, 9), (1.2, 2), stats.randint(0, 2), stats.randint(0, 5), (0.3, 0.9), UNIT, UNIT)
TAKE_OFF = ((0.8, 2.6), (0.1, 0.6), stats.randint(1, 3), UNIT, UNIT)
# These were written after the last change to the method.
HELD_OUT = {
    "borehole": Case(borehole, BOREHOLE),
    "Friedman's function": Case(friedman, (UNIT,) * 10),
    "peak beds": Case(peak_beds, BEDS, lambda mean, rng: rng.poisson(rng.gamma(15, mean / 15))),
    "traced cases": Case(traced_cases, TRACING, lambda mean, rng: rng.poisson(rng.gamma(15, mean / 15))),
    "hospital overflow": Case(overflow, (UNIT,) * 7),
    "mostly dies out": Case(lambda x: 1000 * major_outbreak(x), TAKE_OFF, minor_or_major),
    "rare large event": Case(lambda u: 20 * (0.2 + u[0]) * (0.5 + u[1]) + 5 * u[2], (UNIT,) * 5, rarely_large),
}
CASES = TUNING | HELD_OUT
CLIFFS = ("cliff", "hospital overflow")
SMOOTH = (*list(TUNING)[:2], *list(HELD_OUT)[:4])


class Accuracy(NamedTuple):
    """Arrays over seed, then S1 and ST, then input."""

    errors: np.ndarray
    half_widths: np.ndarray
    poor_fit: np.ndarray

    @property
    def rms(self):
        return np.sqrt(np.nanmean(self.errors**2))

    @property
    def covered(self):
        """The reference itself is good to about 0.0002. An undefined index does not cover."""
        return np.abs(self.errors) <= self.half_widths + 2e-4


def emulated(case, seed=0, **options):
    return sensitivity(CaseRunner(case, seed), case.model, vary=case.vary, method="emulator", **options)


def accuracy(case, budget, seeds):
    with warnings.catch_warnings(action="ignore", category=et.EpituneWarning):
        results = [emulated(case, seed, budget=budget) for seed in range(seeds)]
    found = np.array([result.indices["y"].sel(measure=["S1", "ST", "S1_conf", "ST_conf"]) for result in results])
    flagged = np.array([result.dataset.attrs["poor_fit"] == "y" for result in results])
    return Accuracy(found[:, :2] - case.truth[1:], found[:, 2:], flagged)
