"""The covariance: a level, a linear trend and a Matérn 5/2 part, tuned by marginal likelihood.

Each input has its own length and its own variance of slope, so one with no effect drops out (Rasmussen and Williams
2006, Gaussian Processes for Machine Learning, chapter 5).

scikit-learn's regressor builds an array of points x points x hyperparameters for each gradient. Contracting the
gradient as it is formed is many times quicker, in a fraction of the memory: see `benchmarks/emulation.py`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from epitune.platform.model.outputs import Floats

# Added to the diagonal, as a share of it, so that repeated points without noise can be factorised.
JITTER = 1e-10
# The level's prior variance, in variances of the values: wide enough for the data to decide.
_LEVEL = 10.0
# The SD of a weak prior on the logarithms. Without it a part can be switched off, and find no gradient back.
_PRIOR_SD = 3.0
# How far each logarithm may move from the prior's centre.
_BELOW, _ABOVE = 16.0, 9.0
# Tuning ends when a step gains under this much log likelihood for each point.
_GAIN = 5e-5
_MOST_STEPS = 40


@dataclass(frozen=True)
class Kernel:
    """Variances are in the values' units squared; `nugget` multiplies the noise that the caller gives."""

    relevances: Floats
    slopes: Floats
    amplitude: float
    nugget: float
    level: float

    @property
    def lengths(self) -> Floats:
        return self.relevances**-0.5

    def distances(self, left: Floats, right: Floats) -> Floats:
        """Scaled distances, times the square root of 5."""
        left, right = (each * np.sqrt(5 * self.relevances) for each in (left, right))
        squares = left @ (-2 * right.T)
        squares += np.sum(left**2, axis=1)[:, None]
        squares += np.sum(right**2, axis=1)
        return np.sqrt(np.abs(squares, out=squares), out=squares)

    def matern(self, left: Floats, right: Floats) -> Floats:
        distances = self.distances(left, right)
        result = distances * (self.amplitude / 3)
        result += self.amplitude
        result *= distances
        result += self.amplitude
        result *= np.exp(np.negative(distances, out=distances), out=distances)
        return result

    def __call__(self, left: Floats, right: Floats) -> Floats:
        result = self.matern(left, right)
        result += (left * self.slopes) @ right.T
        result += self.level
        return result

    def diagonal(self, points: Floats) -> Floats:
        return self.level + self.amplitude + points**2 @ self.slopes


def inverse_root(covariance: Floats, noise: Floats) -> Floats:
    """The inverse of the lower Cholesky factor of `covariance` plus `noise`. The covariance is overwritten."""
    covariance[np.diag_indices_from(covariance)] = covariance.diagonal() * (1 + JITTER) + noise
    root, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The emulator's covariance is not positive definite.")
    return lapack.dtrtri(root, lower=True, overwrite_c=True)[0]


def tune(points: Floats, values: Floats, noise: Floats, learn_nugget: bool, start: Kernel | None) -> Kernel:
    """The likeliest kernel for centred `points` and `values`, whose columns share it."""
    size, width = points.shape
    variance = max(float(np.mean(values**2)), 0.0 if learn_nugget else float(noise.min())) or np.finfo(float).eps ** 4
    spreads = points.var(axis=0) * width
    spreads[spreads < np.finfo(float).eps ** 2] = 1.0
    nugget = 0.05 * variance / noise.mean() if learn_nugget else 1.0
    usual = np.log([*(0.25 / spreads), *(0.1 * variance / spreads), variance, nugget])
    values = values / np.sqrt(values.shape[1])

    def kernel_at(logs: Floats) -> Kernel:
        sizes = np.exp(logs)
        return Kernel(sizes[:width], sizes[width:-2], sizes[-2], sizes[-1], _LEVEL * variance)

    def cost(logs: Floats) -> tuple[float, Floats]:
        deviance, gradient = _deviance(kernel_at(logs), points, values, noise)
        unusual = (logs - usual) / _PRIOR_SD
        # The offset keeps the cost near 1, so that the optimiser's relative tolerance is an absolute one.
        total = (deviance + unusual @ unusual - size * np.log(variance)) / 2
        return total / size, (gradient / 2 + unusual / _PRIOR_SD) / size

    low, high = usual - _BELOW, usual + _ABOVE
    if not learn_nugget:
        low[-1] = high[-1] = 0.0
    first = usual if start is None else np.log([*start.relevances, *start.slopes, start.amplitude, start.nugget])
    options = {"maxiter": _MOST_STEPS, "ftol": _GAIN, "gtol": _GAIN, "maxls": 8}
    bounds = optimize.Bounds(low, high)
    found = optimize.minimize(cost, first.clip(low, high), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return kernel_at(found.x)


def _deviance(kernel: Kernel, points: Floats, values: Floats, noise: Floats) -> tuple[float, Floats]:
    """Minus twice the log marginal likelihood, and its gradient by the logarithms of the kernel's fields."""
    distances = kernel.distances(points, points)
    decay = kernel.amplitude * np.exp(-distances)
    falling = (1 + distances) * decay
    matern = falling + distances * distances * decay / 3
    root = inverse_root(matern + (points * kernel.slopes) @ points.T + kernel.level, kernel.nugget * noise)
    whitened = root @ values
    weights = root.T @ whitened
    deviance = np.sum(whitened**2) - 2 * np.log(root.diagonal()).sum()
    lower = lapack.dlauum(root, lower=True, overwrite_c=True)[0]
    pull = lower + lower.T
    pull[np.diag_indices_from(pull)] /= 2
    pull -= weights @ weights.T
    falling *= pull
    by_relevance = -5 / 3 * (falling.sum(axis=1) @ points**2 - np.sum(points * (falling @ points), axis=0))
    by_slope = np.sum(points * (pull @ points), axis=0)
    by_size = [np.vdot(pull, matern), kernel.nugget * pull.diagonal() @ noise]
    return float(deviance), np.concatenate([by_relevance * kernel.relevances, by_slope * kernel.slopes, by_size])
