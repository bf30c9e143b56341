"""What each way of sampling hands back."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from epitune.calibration.posterior.monte_carlo.smc import Stage
from epitune.platform.model.outputs import Floats


@dataclass(frozen=True)
class Ranks:
    """For each test run, the share of its own posterior that lies below its true parameters and its true future."""

    parameters: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    future: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    weights: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Found:
    """Equally weighted draws: their `positions`, each one's row of `Outcomes`, and the `sizes` of each series' noise.

    `sampler` is a short name and `method` a sentence. `failures` say why the draws are not the posterior, `cautions`
    why they may mislead, and `remarks` what they rest on. Each stage's `evaluations` are all the runs so far.
    """

    positions: Floats
    outcomes: Floats
    sizes: Floats
    ess: float
    stages: list[Stage]
    sampler: str
    method: str
    ranks: Ranks = field(default_factory=Ranks)
    summarised: bool = False
    failures: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
