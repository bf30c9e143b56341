"""A series, or many related outputs, emulated through its principal components (Higdon et al. 2008, JASA 103:570).

Each leading component has its own Gaussian process. The rest are not dropped: they share two (Gu and Berger 2016, Ann.
Appl. Stat. 10:1317), which divide their variance into signal, the emulator's error and noise.
"""

from __future__ import annotations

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
    process of their own. The other arguments are those of `GaussianProcess`.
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
        self.processes: list[GaussianProcess] = [
            GaussianProcess(points, part, replicates=replicates, even_noise=even_noise, tuning_points=tuning_points)
            for part in parts
        ]

    def scores(self, points: ArrayLike) -> Floats:
        """The components' means, over (point, component). The columns' are `level + scores @ loadings`."""
        return np.hstack([process.mean(points) for process in self.processes])

    def score_variances(self, points: ArrayLike) -> Floats:
        """The variances of the components' errors, which count as independent."""
        return np.hstack([process.variance(points) for process in self.processes])

    @one_thread()
    def leave_one_out(self) -> Validation:
        """The variances treat components as independent, so they are rough for any one column."""
        parts = [process.leave_one_out() for process in self.processes]
        predictions = self.level + np.hstack([part.predictions for part in parts]) @ self.loadings
        return Validation(self.values, predictions, np.hstack([part.variances for part in parts]) @ self.loadings**2)
