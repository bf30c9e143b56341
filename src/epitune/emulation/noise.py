"""Noise that varies: a regression of squared residuals on the inputs and on the mean.

The log of one run's variance is linear in the inputs, plus a piecewise linear function of the mean, since an epidemic's
scatter mostly follows its size. It is a gamma regression (Aitkin 1987, Applied Statistics 36:332) with a ridge, and
gives way to a constant unless it is better by Akaike's criterion. It has few coefficients on purpose: a flexible one
would give a rare large value little weight, and so bias the mean.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from epitune.platform.model.outputs import Floats

_KNOTS = 6
# Prior SDs of the log variance: for one SD of an input, and from one knot to the next.
_BY_INPUT, _BY_KNOT = 0.3, 1.5
# No region counts as quieter than this share of the average: a few equal values do not show that there is no noise.
_QUIETEST = 1e-3


class NoiseModel:
    """`squares` are estimates of one run's variance at centred `points`, each with `freedom` degrees of freedom."""

    def __init__(self, points: Floats, means: Floats, squares: Floats, freedom: Floats) -> None:
        self.average = float(np.average(squares, weights=freedom))
        self._spreads = np.where(points.std(axis=0) > 0, points.std(axis=0), 1.0)
        self._knots = np.unique(np.quantile(means, np.linspace(0, 1, _KNOTS)))
        self.varies = False
        if self.average <= 0:
            return
        features, ratios = self._features(points, means), squares / self.average + _QUIETEST
        ridge = np.r_[0.0, np.full(points.shape[1], _BY_INPUT**-2), np.full(len(self._knots) - 1, _BY_KNOT**-2)]

        def deviance(coefficients: Floats) -> tuple[float, Floats]:
            logs = features @ coefficients
            excess = ratios * np.exp(-logs.clip(-50, 50))
            value = freedom @ (logs + excess) + ridge @ coefficients**2
            return value, (freedom * (1 - excess)) @ features + 2 * ridge * coefficients

        start = np.zeros(len(ridge))
        found = optimize.minimize(deviance, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-6})
        self._coefficients, fitted = found.x, features @ found.x
        self._range = fitted.min(), fitted.max()
        self.varies = bool(deviance(start)[0] - found.fun > 2 * (len(ridge) - 1))

    def __call__(self, points: Floats, means: Floats) -> Floats:
        if not self.varies:
            return np.full(len(points), self.average)
        return self.average * np.exp(np.clip(self._features(points, means) @ self._coefficients, *self._range))

    def _features(self, points: Floats, means: Floats) -> Floats:
        ramps = np.clip((means[:, None] - self._knots[:-1]) / np.diff(self._knots), 0, 1)
        return np.column_stack([np.ones(len(points)), points / self._spreads, ramps - 0.5])
