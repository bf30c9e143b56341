"""How an emulator does on runs that it has not seen (Bastos and O'Hagan 2009, Technometrics 51:425)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, ndtri, stdtr

from epitune.platform.failures import Mask
from epitune.platform.model.outputs import Floats

# Slices of the predictions in which residuals are averaged, and how often a sound emulator may seem to have a pattern.
_SLICES, _FEWEST_POINTS_A_SLICE, _FALSE_ALARMS = 10, 15, 1e-3


@dataclass(frozen=True)
class Validation:
    """Values beside their predictions, a row for each point. `variances` are of the differences, noise included."""

    values: Floats
    predictions: Floats
    variances: Floats

    @property
    def residuals(self) -> Floats:
        return self.values - self.predictions

    @property
    def has_pattern(self) -> Mask:
        """Whether the residuals' mean depends on the prediction, as where a smooth surface rounds off a threshold.

        It is the test of Hosmer and Lemeshow (1980, Commun. Stat. A 9:1043), with each slice's own variance.
        """
        ordered = np.take_along_axis(self.residuals, np.argsort(self.predictions, axis=0, kind="stable"), axis=0)
        slices = np.array_split(ordered, np.clip(len(ordered) // _FEWEST_POINTS_A_SLICE, 1, _SLICES))
        statistic = 0.0
        for part in slices:
            t = np.abs(part.mean(axis=0)) / np.sqrt(_variance_of_mean(part) + np.finfo(float).tiny)
            statistic += ndtri(stdtr(len(part) - 1, -t)) ** 2
        return np.asarray(statistic > chdtri(len(slices), _FALSE_ALARMS))


def missed_variance(residuals: Floats, variances: Floats, replicates: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """The variance of the mean that an emulator missed, apart from noise, and its standard error, for each column.

    `residuals` are of points' means, predicted without them, and `variances` are their replicates' sample variances.
    Noise is independent between two runs of a point, so the product of their residuals has no noise in its mean. The
    points run once improve on that by a regression estimator (Cochran 1977, Sampling Techniques, chapter 12). With no
    repeats, everything counts as missed.
    """
    squares, repeated = residuals**2, replicates > 1
    if repeated.sum() < 2:
        return squares.mean(axis=0), np.sqrt(_variance_of_mean(squares))
    products = squares[repeated] - variances[repeated] / replicates[repeated, None]
    missed, variance = products.mean(axis=0), _variance_of_mean(products)
    if (~repeated).sum() > 1:
        paired, single = products + variances[repeated], squares[~repeated]
        shared = (_variance_of_mean(products + paired) - _variance_of_mean(products - paired)) / 4
        spread = _variance_of_mean(paired) + _variance_of_mean(single)
        slope = np.clip(shared / np.maximum(spread, np.finfo(float).tiny), 0, 1)
        missed = missed - slope * (paired.mean(axis=0) - single.mean(axis=0))
        variance = variance - 2 * slope * shared + slope**2 * spread
    return np.maximum(missed, 0), np.sqrt(np.maximum(variance, 0))


def _variance_of_mean(values: Floats) -> Floats:
    return np.asarray(values.var(axis=0, ddof=1) / len(values))
