"""The future of a run, as one more unknown of the posterior."""

from __future__ import annotations

import numpy as np

from epitune.calibration.data.summaries import signed_root, signed_square
from epitune.calibration.posterior.approximate.regression import leading_components, quadratic_basis, stepwise_slopes
from epitune.calibration.posterior.approximate.summaries import Comparison
from epitune.platform.model.outputs import Floats

FUTURE_COMPONENTS = 5
_RUNS_A_TERM = 5


class Scale:
    """The scale on which futures like these are adjusted: roots for what is never negative, to even out its noise.

    Back on their own scale, they keep what has held in every run: whole numbers, and totals that never fall.
    """

    def __init__(self, future: Floats) -> None:
        self._rooted = (future >= 0).all(axis=0)
        self._whole, self._rising = np.ones(future.shape[1], dtype=bool), np.arange(future.shape[1]) > 0

    def even(self, future: Floats) -> Floats:
        self._whole &= (future == np.round(future)).all(axis=0)
        self._rising[1:] &= (np.diff(future) >= 0).all(axis=0)
        return np.where(self._rooted, signed_root(future), future)

    def natural(self, even: Floats) -> Floats:
        future = np.where(self._rooted, signed_square(np.maximum(even, 0.0)), even)
        for at in np.flatnonzero(self._rising):
            future[:, at] = np.maximum(future[:, at], future[:, at - 1])
        return np.where(self._whole, np.round(future), future)


def continued(
    features: Floats, data: Floats, future: Floats, wanted: Floats, comparison: Comparison, rng: np.random.Generator
) -> Floats:
    """A future given the observed data for each row of `wanted` parameters, from a few runs' `data` and `future`.

    The future is regressed on the parameters, and what that leaves on how the run's data depart from their trend.
    """
    count, scale = len(data), Scale(future)
    both = np.vstack([features, wanted])
    curved = quadratic_basis(both)
    basis = np.column_stack([np.ones(len(both)), curved if curved.shape[1] * _RUNS_A_TERM <= count else both])
    (described, observed), even = comparison.beside_the_data(data), scale.even(future)
    departures, left = (each - basis[:count] @ np.linalg.lstsq(basis[:count], each)[0] for each in (described, even))
    chosen = stepwise_slopes(departures, leading_components(left, FUTURE_COMPONENTS)).any(axis=1)
    predictors = np.hstack([basis[:count], described[:, chosen]])
    slopes, _, terms, _ = np.linalg.lstsq(predictors, even)
    # Fitted residuals are too small, and the slopes have errors of their own.
    residuals = (even - predictors @ slopes) * np.sqrt((count + terms) / max(count - terms, 1))
    means = np.hstack([basis[count:], np.tile(observed[chosen], (len(wanted), 1))]) @ slopes
    return scale.natural(means + rng.choice(residuals, len(wanted)))
