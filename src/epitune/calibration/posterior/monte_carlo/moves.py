"""Metropolis-Hastings proposals that learn from the particles."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from epitune.platform.model.outputs import Floats

_DEGREES_OF_FREEDOM = 7
# No kind of move falls out of use, since which is best changes from stage to stage.
_LEAST_SHARE = 0.04


class Proposals:
    """Each particle draws from a Student t fitted to them all, or steps by a multiple of the gap between two others.

    The steps (ter Braak 2006) follow ridges and jump between modes. Each kind is used in proportion to how far it has
    carried particles, not to how often it was accepted, which a noisy likelihood keeps low for any length of step.
    """

    def __init__(self, dimensions: int) -> None:
        best = 2.38 / np.sqrt(2 * dimensions)
        self._multiples = np.array([np.nan, 1.0, best / 2, best / 8])
        self._tried = np.ones(len(self._multiples))
        self._carried = np.array([1.0, 0.1, 0.1, 0.1])

    def learn(self, positions: Floats) -> None:
        self._others, self._centre = positions.copy(), positions.mean(axis=0)
        spread = positions.std(axis=0) + 1e-14
        standard = (positions - self._centre) / spread
        correlation = standard.T @ standard / len(positions) + 1e-10 * np.eye(len(spread))
        self._root = spread[:, None] * np.linalg.cholesky(correlation)
        self._whiten = np.linalg.inv(self._root).T

    def draw(self, positions: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, NDArray[np.int64]]:
        """Proposed positions, the log of backward over forward density, and which kind each is."""
        count = len(positions)
        merit = self._carried / self._tried + 1e-300
        shares = merit / merit.sum() + _LEAST_SHARE
        kinds = rng.choice(len(shares), count, p=shares / shares.sum())
        normal = rng.standard_normal(positions.shape) @ self._root.T
        fresh = self._centre + normal / np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)) / _DEGREES_OF_FREEDOM)
        one, other = self._others[rng.integers(len(self._others), size=(2, count))]
        stepped = positions + self._multiples[kinds, None] * (one - other + 1e-3 * normal)
        log_ratio = np.where(kinds == 0, self._log_student(positions) - self._log_student(fresh), 0.0)
        return np.where(kinds[:, None] == 0, fresh, stepped), log_ratio, kinds

    def record(self, kinds: NDArray[np.int64], moves: Floats) -> None:
        """Take note of each particle's move, which is zero if it was refused."""
        carried = np.minimum(((moves @ self._whiten) ** 2).mean(axis=1), 2.0)
        self._tried = self._tried / 2 + np.bincount(kinds, minlength=len(self._tried))
        self._carried = self._carried / 2 + np.bincount(kinds, carried, minlength=len(self._tried))

    def _log_student(self, positions: Floats) -> Floats:
        squares = (((positions - self._centre) @ self._whiten) ** 2).sum(axis=1)
        return -0.5 * (_DEGREES_OF_FREEDOM + positions.shape[1]) * np.log1p(squares / _DEGREES_OF_FREEDOM)
