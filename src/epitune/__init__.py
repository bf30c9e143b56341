"""Calibration and sensitivity analysis for stochastic epidemic simulators."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from epitune.platform.errors import EpituneError, EpituneWarning
from epitune.platform.version import __version__

if TYPE_CHECKING:
    from epitune.calibration.data.observed import Observed
    from epitune.calibration.evaluation.targets import R0, Target
    from epitune.calibration.fit import Fit
    from epitune.calibration.posterior.result import Posterior
    from epitune.calibration.root.sampler import RootSampler
    from epitune.loading import load
    from epitune.platform.external import external
    from epitune.platform.model.declaration import simulator
    from epitune.platform.model.outputs import Output
    from epitune.platform.model.parameters import param
    from epitune.platform.model.r0 import EstimatedR0, ExactR0
    from epitune.platform.model.simulator import Simulator
    from epitune.platform.tables import read_case_list, read_matrix, read_series
    from epitune.sensitivity.result import Sensitivity
    from epitune.study import Study

# Each name is imported on first use, so that `import epitune` and a worker's start stay quick.
_HOME_OF = {
    "EstimatedR0": "platform.model.r0",
    "ExactR0": "platform.model.r0",
    "Output": "platform.model.outputs",
    "Simulator": "platform.model.simulator",
    "param": "platform.model.parameters",
    "simulator": "platform.model.declaration",
    "Study": "study",
    "load": "loading",
    "Fit": "calibration.fit",
    "Posterior": "calibration.posterior.result",
    "RootSampler": "calibration.root.sampler",
    "Sensitivity": "sensitivity.result",
    "R0": "calibration.evaluation.targets",
    "Target": "calibration.evaluation.targets",
    "Observed": "calibration.data.observed",
    "external": "platform.external",
    "read_case_list": "platform.tables",
    "read_matrix": "platform.tables",
    "read_series": "platform.tables",
}

__all__ = [
    "R0",
    "EpituneError",
    "EpituneWarning",
    "EstimatedR0",
    "ExactR0",
    "Fit",
    "Observed",
    "Output",
    "Posterior",
    "RootSampler",
    "Sensitivity",
    "Simulator",
    "Study",
    "Target",
    "__version__",
    "external",
    "load",
    "param",
    "read_case_list",
    "read_matrix",
    "read_series",
    "simulator",
]


def __getattr__(name: str) -> Any:
    if name in ("estimators", "report", "simulators"):
        return importlib.import_module(f"epitune.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'epitune' has no attribute {name!r}")
    return getattr(importlib.import_module(f"epitune.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
