"""Test functions with known Sobol indices. The last input of each has no effect."""

from dataclasses import dataclass

import numpy as np

import epitune as et
from epitune.platform.runner import Design, Runs
from epitune.sensitivity.analysis import sensitivity
from epitune.sensitivity.findings import Analyser
from epitune.sensitivity.running import Observed
from tests.support import MemoryRunner

G_WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99])


def analysed(model, seed=0, **options):
    return sensitivity(MemoryRunner(seed), model, **options)


def findings_of(method, problem, design, values):
    """The analysis of made-up outputs, over point, replicate and their own dimensions."""
    counts = np.full(len(values), design.replicates)
    runs = Runs(None, Design({}, counts), {"y": values.reshape(-1, *values.shape[2:])})
    return Analyser(method, problem, design, Observed(runs, counts, design.replicates)).analyse("y")


def ishigami(x):
    return np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])


def g_function(x):
    product = 1.0
    for value, weight in zip(x, G_WEIGHTS.tolist(), strict=False):
        product = product * (abs(4 * value - 2) + weight) / (1 + weight)
    return product


@dataclass(frozen=True)
class Case:
    mean: object
    low: float
    high: float
    variance: float
    first: np.ndarray
    total: np.ndarray

    @property
    def vary(self):
        return {f"x{i}": (self.low, self.high) for i in range(len(self.first))}

    def noise_sd(self, x, dependent):
        """Noise whose variance averages the signal's. If `dependent`, it grows with the first and the inert input."""
        u, v = ((x[i] - self.low) / (self.high - self.low) for i in (0, -1))
        return self.variance**0.5 * ((u + v) * (6 / 7) ** 0.5 if dependent else 1.0)

    def model(self, dependent):
        @et.simulator
        def noisy(rng, x0=0.0, x1=0.0, x2=0.0, x3=0.0, x4=0.0, x5=0.0, x6=0.0):
            x = (x0, x1, x2, x3, x4, x5, x6)[: len(self.first)]
            return {"y": self.mean(x) + self.noise_sd(x, dependent) * unshared(rng, *x).normal()}

        return noisy


def unshared(rng, *parameters):
    """The generator at a place that any change of a parameter moves, so that a shared seed cancels nothing."""
    rng.bit_generator.advance(hash(parameters) % 2**62)
    return rng


V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
V = V1 + V2 + V13
ISHIGAMI = Case(ishigami, -np.pi, np.pi, V, np.array([V1, V2, 0, 0]) / V, np.array([V1 + V13, V2, V13, 0]) / V)

_parts = np.append(1 / 3 / (1 + G_WEIGHTS) ** 2, 0)
_whole = np.prod(1 + _parts)
G = Case(g_function, 0.0, 1.0, _whole - 1, _parts / (_whole - 1), _parts * _whole / (1 + _parts) / (_whole - 1))


@et.simulator
def exact(rng, x0=0.0, x1=0.0, x2=0.0, x3=0.0):
    y = ishigami((x0, x1, x2))
    return {"y": y, "series": np.array([2.0, y, x0 + 3 * x1, np.floor(x2)])}


@et.simulator
def linear(rng, x0=0.0, x1=0.0, x2=0.0, noise=1.0):
    return {"y": 4 * x0 - 2 * x1 + noise * unshared(rng, x0, x1, x2).normal()}


UNIT = dict.fromkeys(("x0", "x1", "x2"), (0.0, 1.0))
SMALL = {"sobol": 32, "morris": 8, "efast": 65, "rbd_fast": 64, "delta": 32, "pawn": 64, "prcc": 32, "oat": 8}
SMALL["emulator"] = 60


class RecordingRunner(MemoryRunner):
    """Keeps the identity of every replicate asked for, by which a store would reuse it."""

    def __init__(self, seed=0):
        super().__init__(seed)
        self.asked = []

    def run(self, model, points, outputs=None, **options):
        self.asked.append({(tuple(p.params.items()), p.stream, number) for p in points for number in p.replicates})
        return super().run(model, points, outputs, **options)
