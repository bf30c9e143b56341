"""How well each point of a region fits the observed series, and any scalar targets beside them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from epitune.calibration.evaluation.estimates import Z95
from epitune.calibration.search.series_emulation import SeriesEmulation
from epitune.calibration.search.space import Space
from epitune.calibration.search.target_emulation import TargetEmulation
from epitune.platform.model.outputs import Floats

LogPrior = Callable[[Floats], Floats]

# What is plausible leaves out this share of the likelihood.
_LEFT_OUT = 1e-3
# The emulator's error is rarely longer than this many times its root mean square.
_ERRORS_IN_LENGTH = 2.0
# Added for each parameter, to keep the loss above 0 where the prior is greater than at any run.
_PRIOR_OFFSET = 10


class DataEmulation:
    """The deviance of all the targets. `surviving` is the share of runs near the best point that were used.

    A scalar target counts as a normal likelihood for the true mean, with 95% of it inside the tolerance.
    """

    def __init__(
        self,
        series: SeriesEmulation,
        targets: TargetEmulation | None,
        space: Space,
        log_prior: LogPrior | None,
        surviving: float,
    ) -> None:
        self.series, self.targets, self.surviving = series, targets, surviving
        self._space, self._log_prior = space, log_prior
        self._peak = 0.0 if log_prior is None else float(log_prior(space.numbers(series.positions)).max())

    def deviance(self, positions: Floats, integrate_sizes: bool = False) -> tuple[Floats, Floats]:
        misfit, price = self.series.deviance(positions, integrate_sizes)
        misses, variances = self._target_residuals(positions), 1 + self._target_variances(positions)
        return misfit + np.sum(misses**2 / variances, axis=1), price + np.log(variances).sum(axis=1)

    def residuals(self, positions: Floats) -> Floats:
        """Whitened, of the series and then of the scalar targets."""
        return np.hstack([self.series.residuals(positions), self._target_residuals(positions)])

    def loss(self, positions: Floats) -> Floats:
        scalars = np.sum(self._target_residuals(positions) ** 2, axis=1)
        return self.series.misfit(self.series.residuals(positions)) + scalars + self._prior_deviance(positions)

    def risk(self, positions: Floats) -> Floats:
        variances = np.hstack([self.series.variances(positions), self._target_variances(positions)])
        return self.loss(positions) + variances.sum(axis=1)

    def implausibility(self, positions: Floats) -> Floats:
        """The emulator's error may explain the residuals neither in any one component nor in their whole length.

        A poor emulator passes the first test nearly everywhere, since each of many components takes up a share.
        """
        series = self.series
        residuals, variances = series.residuals(positions), series.variances(positions)
        explained = _ERRORS_IN_LENGTH**2 * variances.sum(axis=1) / (np.sum(residuals**2, axis=1) + 1e-300)
        shortened = residuals * np.sqrt(1 - np.minimum(explained, 1))[:, None]
        scalars = np.sum(self._target_residuals(positions) ** 2 / (1 + self._target_variances(positions)), axis=1)
        misfit = np.maximum(series.misfit(residuals, variances), series.misfit(shortened))
        return misfit + scalars + self._prior_deviance(positions)

    def cutoff(self, best: Floats, left_out: float = _LEFT_OUT) -> float:
        # Data that the model misses by more than their noise leave more open, in proportion.
        misfit = max(float(self.deviance(best[None])[0][0]) / self.series.scale.size, 1.0)
        return float(self.risk(best[None])[0] + misfit * special.chdtri(self._space.size, left_out))

    def _target_residuals(self, positions: Floats) -> Floats:
        return -Z95 * self.targets.misses(positions) if self.targets else positions[:, :0]

    def _target_variances(self, positions: Floats) -> Floats:
        return (Z95 * self.targets.errors(positions)) ** 2 if self.targets else positions[:, :0]

    def _prior_deviance(self, positions: Floats) -> Floats | float:
        if self._log_prior is None:
            return 0.0
        return 2 * (self._peak - self._log_prior(self._space.numbers(positions))) + _PRIOR_OFFSET * self._space.size
