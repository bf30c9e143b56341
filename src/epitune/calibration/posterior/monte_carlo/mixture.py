"""A density to draw a round's parameters from, on the scale where the prior is standard normal."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln

from epitune.platform.model.outputs import Floats

_KERNELS = 32
_DEGREES_OF_FREEDOM = 7
# A kernel takes its shape from this share of the points, so it follows a bent ridge and keeps to its own mode.
_NEIGHBOURS = 0.25
# The prior's share bounds every importance weight (Hesterberg 1995), and keeps looking for what was missed.
_PRIOR_SHARE, _WIDE_SHARE = 0.05, 0.45
# The wide kernel's variance, in those of the points: the best proposal for ABC is the posterior's square root.
_WIDE = 2.0


class Mixture:
    """The prior, one wide Student t, and others with local covariances (Filippi et al. 2013) about some of `points`.

    With no points, it is the prior alone.
    """

    def __init__(self, dimensions: int, points: Floats | None = None, rng: np.random.Generator | None = None) -> None:
        self._dimensions = dimensions
        self._centres: list[Floats] = []
        self._roots: list[Floats] = []
        self._shares = np.ones(1)
        #: The log of the volume that the points fill, against the prior's.
        self.log_volume = 0.0
        if points is None or rng is None:
            return
        whole = np.atleast_2d(np.cov(points.T)) + 1e-24 * np.eye(dimensions)
        # With fewer distinct points than dimensions, the covariances would be singular.
        jitter = 1e-10 * np.diag(np.diag(whole))
        whole += jitter
        root = np.linalg.cholesky(whole)
        white, count = np.linalg.solve(root, points.T).T, max(int(_NEIGHBOURS * len(points)), 4 * dimensions)
        self._centres, self._roots = [points.mean(axis=0)], [math.sqrt(_WIDE) * root]
        for at in rng.choice(len(points), _KERNELS):
            near = points[np.argsort(((white - white[at]) ** 2).sum(axis=1), kind="stable")[:count]] - points[at]
            self._centres.append(points[at])
            self._roots.append(np.linalg.cholesky(near.T @ near / len(near) + 1e-6 * whole + jitter))
        local = (1 - _PRIOR_SHARE - _WIDE_SHARE) / _KERNELS
        self._shares = np.array([_PRIOR_SHARE, _WIDE_SHARE, *[local] * _KERNELS])
        self.log_volume = float(np.log(np.diag(root)).sum())

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        scores = rng.standard_normal((count, self._dimensions))
        kinds = rng.choice(len(self._shares), count, p=self._shares)
        stretches = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        for kind, (centre, root) in enumerate(zip(self._centres, self._roots, strict=True), start=1):
            rows = kinds == kind
            scores[rows] = centre + stretches[rows] * (scores[rows] @ root.T)
        return scores

    def log_ratio(self, scores: Floats) -> Floats:
        """The log of this density over the prior's."""
        size, freedom = self._dimensions, _DEGREES_OF_FREEDOM
        constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2) - size / 2 * math.log(freedom / 2)
        if not self._centres:
            return np.zeros(len(scores))
        inverses = np.linalg.inv(self._roots)
        offsets = np.einsum("kij,kj->ki", inverses, self._centres)
        white = (scores @ inverses.reshape(-1, size).T).reshape(len(scores), *offsets.shape) - offsets
        terms = -(freedom + size) / 2 * np.log1p(np.einsum("nki,nki->nk", white, white) / freedom)
        heights = np.log(self._shares[1:]) + np.linalg.slogdet(inverses)[1]
        kernels = np.log(np.exp(terms) @ np.exp(heights - heights.max()) + 1e-300) + heights.max()
        return np.logaddexp(math.log(_PRIOR_SHARE), kernels + constant + 0.5 * (scores**2).sum(axis=1))
