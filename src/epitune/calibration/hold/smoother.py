"""A smooth function through noisy values: a Gaussian process with a linear part and a Matérn 5/2 part.

Each feature has its own weight in both, chosen by marginal likelihood, so one with no effect drops out.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from epitune.platform.model.outputs import Floats

_ROWS_AT_ONCE = 4096
_LEVEL_VARIANCE = 10.0
_JITTER = 1e-9
# A weak prior on the logarithms. Without it the search can switch the curved part off, and find no gradient back.
_PRIOR_SD = 4.0


class Smoother:
    """`features` has a row for each of `values`, and columns that span about -1 to 1."""

    def __init__(self, features: Floats, values: Floats, errors: Floats) -> None:
        self._features, self._mean = features, float(values.mean())
        self._scale = max(float(values.std()), float(errors.min()), 1e-12)
        self._values, self._noise = (values - self._mean) / self._scale, (errors / self._scale) ** 2 + _JITTER
        width = features.shape[1]
        self._usual = np.log([*[0.05] * width, *[0.05 / width] * width, 0.3])
        bounds = [*[(-16.0, 5.0)] * (2 * width), (-4.0, 5.0)]
        self._logs = minimize(self._cost, self._usual, jac=True, bounds=bounds, options={"maxiter": 80}).x
        self._factor = cho_factor(self._kernel(features, self._logs)[0] + np.diag(self._noise))
        self._weights = cho_solve(self._factor, self._values)

    def __call__(self, features: Floats) -> Floats:
        blocks = np.split(features, range(_ROWS_AT_ONCE, len(features), _ROWS_AT_ONCE))
        values = np.concatenate([self._kernel(block, self._logs)[0] @ self._weights for block in blocks])
        return self._mean + self._scale * values

    def errors(self, features: Floats) -> Floats:
        """The standard error of each prediction."""
        cross, sizes = self._kernel(features, self._logs)[0], np.exp(self._logs)
        prior = _LEVEL_VARIANCE + features**2 @ sizes[: features.shape[1]] + sizes[-1]
        explained = np.sum(cross * cho_solve(self._factor, cross.T).T, axis=1)
        return self._scale * np.sqrt(np.maximum(prior - explained, 0))

    def _kernel(self, features: Floats, logs: Floats) -> tuple[Floats, Floats, Floats]:
        """Covariances with the fitted rows, their Matérn part, and its derivative by the squared distance."""
        linear, relevance = np.split(np.exp(logs[:-1]), 2)
        distance = math.sqrt(5) * cdist(features * np.sqrt(relevance), self._features * np.sqrt(relevance))
        decay = math.exp(logs[-1]) * np.exp(-distance)
        curved = (1 + distance + distance**2 / 3) * decay
        return _LEVEL_VARIANCE + features * linear @ self._features.T + curved, curved, -5 / 6 * (1 + distance) * decay

    def _cost(self, logs: Floats) -> tuple[float, Floats]:
        """Minus the log of the marginal likelihood times the prior, and its gradient."""
        features = self._features
        kernel, curved, by_distance = self._kernel(features, logs)
        factor = cho_factor(kernel + np.diag(self._noise))
        weights = cho_solve(factor, self._values)
        pull = (cho_solve(factor, np.eye(len(kernel))) - np.outer(weights, weights)) / 2
        spread = pull * by_distance
        by_linear = np.sum(features * (pull @ features), axis=0)
        by_relevance = 2 * (spread.sum(axis=1) @ features**2 - np.sum(features * (spread @ features), axis=0))
        gradient = np.append(np.concatenate([by_linear, by_relevance]) * np.exp(logs[:-1]), np.sum(pull * curved))
        unusual = (logs - self._usual) / _PRIOR_SD
        cost = (self._values @ weights + unusual @ unusual) / 2 + np.log(np.diag(factor[0])).sum()
        return float(cost), gradient + unusual / _PRIOR_SD
