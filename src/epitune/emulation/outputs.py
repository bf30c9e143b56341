"""A series, or many related outputs, emulated through its principal components (Higdon et al. 2008, JASA 103:570).

Each leading component has its own Gaussian process. The rest are not dropped: they share two (Gu and Berger 2016, Ann.
Appl. Stat. 10:1317), which divide their variance into signal, the emulator's error and noise.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from epitune.emulation.diagnostics import Validation
from epitune.emulation.process import TUNING_POINTS, GaussianProcess
from epitune.emulation.threads import one_thread
from epitune.platform.model.outputs import Floats

# A component with under this share of the variance is not worth a process of its own.
_MINOR = 0.005
# The next components, up to this many times as many, still hold signal, so they are kept apart from the noisy tail.
_BAND = 3
# Components this much smaller than the first are rounding error.
_ROUNDING = 1e-7


class Emulator:
    """The mean of each column of `values`, which has a row for each of `points`. The noise is learnt.

    Columns are divided by `scales`, by default their SDs, before they are rotated. At most `components` of them get a
    process of their own. The other arguments, and the methods, are those of `GaussianProcess`.
    """

    @one_thread()
    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        *,
        replicates: ArrayLike = 1,
        scales: ArrayLike | None = None,
        components: int = 4,
        even_noise: bool = False,
        like: Emulator | None = None,
        retune: bool = True,
        tuning_points: int = TUNING_POINTS,
    ) -> None:
        self.values = values = np.array(values, float)
        if values.ndim != 2 or not np.isfinite(values).all():
            raise ValueError(f"An emulator needs a row of finite values for each point; the shape is {values.shape}.")
        self.level = values.mean(axis=0)
        sizes = values.std(axis=0) if scales is None else np.broadcast_to(np.asarray(scales, float), self.level.shape)
        varies = np.ptp(values, axis=0) > 0
        standard = np.divide(values - self.level, sizes, out=np.zeros_like(values), where=varies)
        _, singular, axes = np.linalg.svd(standard, full_matrices=False)
        axes = axes[: max(1, np.sum(singular > _ROUNDING * singular[0]))]
        scores = standard @ axes.T
        #: What one unit of each component adds to each column.
        self.loadings: Floats = axes * sizes * varies
        major = min(_BAND * components, int(np.sum(singular**2 > _MINOR * np.sum(singular**2))))
        own = min(components, major)
        parts = [part for part in np.split(scores, [*range(1, own + 1), major], axis=1) if part.size]
        earlier = [] if like is None else like.processes
        self.processes: list[GaussianProcess] = [
            GaussianProcess(
                points,
                part,
                replicates=replicates,
                even_noise=even_noise,
                like=earlier[index] if index < len(earlier) else None,
                retune=retune,
                tuning_points=tuning_points,
            )
            for index, part in enumerate(parts)
        ]

    def scores(self, points: ArrayLike) -> Floats:
        """The components' means, over (point, component). The columns' are `level + scores @ loadings`."""
        return np.hstack([process.mean(points) for process in self.processes])

    def score_variances(self, points: ArrayLike) -> Floats:
        """The variances of the components' errors, which count as independent."""
        return np.hstack([process.variance(points) for process in self.processes])

    def score_noise(self, points: ArrayLike) -> Floats:
        """The variance of each component in one run."""
        return np.hstack([process.noise(points) for process in self.processes])

    @one_thread()
    def mean(self, points: ArrayLike) -> Floats:
        return self.level + self.scores(points) @ self.loadings

    @one_thread()
    def variance(self, points: ArrayLike) -> Floats:
        return self.score_variances(points) @ self.loadings**2

    def predict(self, points: ArrayLike) -> tuple[Floats, Floats]:
        return self.mean(points), self.variance(points)

    @one_thread()
    def noise(self, points: ArrayLike) -> Floats:
        return self.score_noise(points) @ self.loadings**2 * self._noise_factors

    @functools.cached_property
    def _noise_factors(self) -> Floats:
        """Noise is not independent between components, so each column's is scaled to match its own residuals."""
        left_out = self.leave_one_out()
        expected = np.maximum(left_out.variances.mean(axis=0), np.finfo(float).tiny)
        return np.mean(left_out.residuals**2, axis=0) / expected

    @one_thread()
    def column_covariance(self, points: ArrayLike) -> Floats:
        """The covariance of the columns' errors at each point, over (point, column, column)."""
        return (self.loadings.T * self.score_variances(points)[:, None]) @ self.loadings

    def paths(self, count: int, rng: np.random.Generator) -> Callable[[ArrayLike], Floats]:
        parts = [process.paths(count, rng) for process in self.processes]

        @one_thread()
        def paths(points: ArrayLike) -> Floats:
            return self.level + np.concatenate([part(points) for part in parts], axis=-1) @ self.loadings

        return paths

    @one_thread()
    def leave_one_out(self) -> Validation:
        parts = [process.leave_one_out() for process in self.processes]
        predictions = self.level + np.hstack([part.predictions for part in parts]) @ self.loadings
        return Validation(self.values, predictions, np.hstack([part.variances for part in parts]) @ self.loadings**2)

    def validate(self, points: ArrayLike, values: ArrayLike, replicates: ArrayLike = 1) -> Validation:
        noise = (self.noise(points).T / np.asarray(replicates, float)).T
        return Validation(np.asarray(values, float), self.mean(points), self.variance(points) + noise)
