"""Functions on which emulated Sobol indices are judged, with their indices from a very large design."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import stats

import epitune as et
from epitune.platform.runner import Design, Runner, Runs


@dataclass(frozen=True, eq=False)
class Case:
    """`mean` maps an array over (input, point) to values. `run(mean, rng)` adds noise; by default a fifth of all."""

    mean: object
    inputs: tuple
    run: object = None

    @property
    def vary(self):
        return {f"x{i}": given for i, given in enumerate(self.inputs)}

    @functools.cached_property
    def truth(self):
        """The variance, S1 and ST, by Jansen's estimators on 65,536 quasi-random samples."""
        count = len(self.inputs)
        scales = [stats.uniform(x[0], x[1] - x[0]) if isinstance(x, tuple) else x for x in self.inputs]
        unit = stats.qmc.Sobol(2 * count, rng=np.random.default_rng(0)).random_base2(16).T
        a, b = np.split(np.array([scale.ppf(row) for scale, row in zip(2 * scales, unit, strict=True)]), 2)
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
# The method's constants were chosen on these.
TUNING = {
    "wing weight": Case(wing_weight, WING, lambda mean, rng: mean * (1 + 0.09 * rng.normal(size=len(mean)))),
    "Oakley and O'Hagan's form": Case(oakley_form, (stats.norm(),) * 15),
    "cliff": Case(cliff, ((0, 1),) * 8, lambda mean, rng: rng.normal(mean, 0.25)),
}
