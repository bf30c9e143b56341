"""The future of a run, as one more unknown of the posterior."""

from __future__ import annotations

import numpy as np

from epitune.calibration.data.summaries import signed_root, signed_square
from epitune.platform.model.outputs import Floats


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
        future = np.where(self._rooted, signed_square(even), even)
        for at in np.flatnonzero(self._rising):
            future[:, at] = np.maximum(future[:, at], future[:, at - 1])
        return np.where(self._whole, np.round(future), future)
