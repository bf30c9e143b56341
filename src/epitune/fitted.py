"""Fits as the arguments of later steps: in place of a model, and as `hold=`."""

from __future__ import annotations

from typing import Any

from epitune.platform.errors import EpituneError
from epitune.platform.model.simulator import Simulator, require_simulator


def simulator_of(model: Any) -> Simulator:
    """A fit stands for its fitted model."""
    model = model.model if type(model).__name__ == "Fit" else model
    if type(model).__name__ == "LoadedModel":  # by name, since importing `loading` would load xarray
        from epitune.loading import NoModel

        raise NoModel
    return require_simulator(model)


def holding_of(fit: Any, model: Simulator) -> Any:
    from epitune.calibration.hold.holder import Holding

    held_key(fit)
    return Holding(fit, model)


def held_key(fit: Any) -> list[Any]:
    """What of a fit decides the result of holding it."""
    from epitune.calibration.fit import Fit

    if isinstance(fit, Fit) and not isinstance(fit.model, Simulator):
        raise EpituneError("hold= cannot take a loaded fit. Call study.calibrate again, which reuses the stored runs.")
    if not isinstance(fit, Fit):
        raise EpituneError(f"hold= takes the fit that study.calibrate returned, but it is {fit!r:.80}.")
    return [dict(fit.params), fit.dataset.attrs.get("name")]
