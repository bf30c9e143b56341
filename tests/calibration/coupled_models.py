"""Models of several parameters and outputs whose means are known, for `VectorRunner`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import lambertw

import epitune as et
from epitune.calibration.calibrate import calibrate
from tests.calibration.known_models import VectorRunner, negative_binomial


@dataclass
class Coupled:
    """`means(a, b, c)` gives each output's mean, and `draw(rng, means, size)` adds the noise."""

    means: Callable
    draw: Callable
    vary: dict
    root: dict
    tolerances: tuple

    @property
    def model(self):
        def coupled(rng, a: float = 1.0, b: float = 1.0, c: float = 1.0, size=None):
            return {f"y{i}": y for i, y in enumerate(self.draw(rng, self.means(a, b, c), size))}

        return et.simulator(coupled)

    def true(self, params):
        return np.array(self.means(**{"a": 1.0, "b": 1.0, "c": 1.0, **params}))

    @property
    def targets(self):
        pairs = zip(self.true(self.root), self.tolerances, strict=True)
        return [et.Target(f"y{i}", value, tolerance) for i, (value, tolerance) in enumerate(pairs)]

    def fit(self, seed, **options):
        return calibrate(VectorRunner(seed), self.model, **{"vary": self.vary, "target": self.targets, **options})

    def met(self, fit):
        return bool(np.all(np.abs(self.true(fit.params) - self.true(self.root)) <= self.tolerances))

    def covered(self, fit):
        return [fit.interval[name][0] <= value <= fit.interval[name][1] for name, value in self.root.items()]


def normal(*sds):
    return lambda rng, means, size: [rng.normal(mean, sd, size) for mean, sd in zip(means, sds, strict=True)]


def _shared_luck(rng, means, size):
    luck = rng.lognormal(-0.125, 0.5, size)
    return [mean * luck for mean in means]


def _offspring_and_event(rng, means, size):
    return [negative_binomial(rng, means[0], size), rng.random(size) < means[1]]


def final_size(r0):
    return 1 + lambertw(-r0 * np.exp(-r0)).real / r0 if r0 > 1 else 0.0


_WIDE = {"a": (0.05, 3), "b": (0.5, 20)}
COUPLED = {
    "R0 and growth": Coupled(
        lambda a, b, c: (a * b, a - 1 / b), normal(1.0, 0.1), _WIDE, {"a": 0.5, "b": 5.0}, (0.05, 0.005)
    ),
    "R0 and attack rate": Coupled(
        lambda a, b, c: (a * (1 + 1 / b), final_size(a * (1 + 1 / b)) * b / (0.5 + b)),
        _offspring_and_event,
        {"a": (0, 5), "b": (0.1, 10)},
        {"a": 1.25, "b": 1.0},
        (0.1, 0.01),
    ),
    "nearly parallel": Coupled(
        lambda a, b, c: (a * b, a * b**1.25), _shared_luck, _WIDE, {"a": 0.5, "b": 5.0}, (0.025, 0.04)
    ),
}
HARD_COUPLED = {
    "steep": Coupled(
        lambda a, b, c: (0.5 + 0.5 * np.tanh(8 * (a * b - 2.4)), a),
        lambda rng, means, size: [rng.random(size) < means[0], rng.normal(means[1], 0.2, size)],
        _WIDE,
        {"a": 0.5, "b": 5.0},
        (0.02, 0.01),
    ),
    "curved valley": Coupled(
        lambda a, b, c: (10 * (b - a**2), a),
        normal(0.5, 0.5),
        {"a": (-2, 2), "b": (-1, 3)},
        {"a": 1.0, "b": 1.0},
        (0.05, 0.05),
    ),
    "three by three": Coupled(
        lambda a, b, c: (a * b * c, a + b, np.exp(-c * a)),
        normal(0.5, 0.3, 0.1),
        {"a": (0.1, 4), "b": (0.1, 4), "c": (0.01, 5)},
        {"a": 0.6, "b": 2.5, "c": 1.2},
        (0.04, 0.03, 0.005),
    ),
    "three by two": Coupled(
        lambda a, b, c: (a * b, a + b, a / b), normal(1.0, 1.0, 0.1), _WIDE, {"a": 0.5, "b": 5.0}, (0.05, 0.05, 0.005)
    ),
    "two by one": Coupled(lambda a, b, c: (a**2, 1 / a), normal(1.0, 0.2), {"a": (0.2, 9)}, {"a": 2.0}, (0.05, 0.01)),
    "in a corner": Coupled(
        lambda a, b, c: (a + b**2, a * b),
        normal(0.5, 0.5),
        {"a": (0, 1), "b": (1, 2)},
        {"a": 0.98, "b": 2.0},
        (0.03, 0.03),
    ),
    "near zero": Coupled(
        lambda a, b, c: (a * b, np.sqrt(a)),
        _shared_luck,
        {"a": (0, 50), "b": (0, 100)},
        {"a": 0.3, "b": 8},
        (0.05, 0.01),
    ),
    "nearly noiseless": Coupled(
        lambda a, b, c: (a * b, a - 1 / b), normal(0.01, 0.001), _WIDE, {"a": 0.5, "b": 5.0}, (0.025, 0.003)
    ),
}
