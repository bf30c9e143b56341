"""How an emulator does on runs that it has not seen (Bastos and O'Hagan 2009, Technometrics 51:425)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epitune.platform.model.outputs import Floats

_Z_95 = 1.959964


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
    def z_scores(self) -> Floats:
        """Residuals in their own SDs. Their mean square is near 1 if the emulator knows its error."""
        return self.residuals / np.sqrt(np.maximum(self.variances, np.finfo(float).tiny))

    @property
    def coverage(self) -> Floats:
        """The share of values inside their 95% prediction intervals."""
        return np.mean(np.abs(self.z_scores) <= _Z_95, axis=0)

    @property
    def q2(self) -> Floats:
        """The share of the values' variance that is predicted. Noise keeps it below 1."""
        return 1 - np.mean(self.residuals**2, axis=0) / np.maximum(self.values.var(axis=0), np.finfo(float).tiny)
