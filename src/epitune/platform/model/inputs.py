"""A step's inputs: the model's parameters, and with `hold=` the targets that are held, such as R0."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import refusal

_NO_HOLD = (
    "To make R0 an input, calibrate to it first and give hold=fit: the calibrated parameter is then solved for each "
    "value of R0."
)


def require_inputs(model: Simulator, names: Iterable[Any], held_targets: Collection[str] = ()) -> None:
    """Each name must be a parameter, or a target that is held."""
    for name in names:
        if name not in held_targets and name not in model.parameters:
            if name == "R0" and not held_targets:
                own = " Its own parameter is called r0." if "r0" in model.parameters else ""
                raise EpituneError(f"{model.name} has no parameter 'R0'.{own} {_NO_HOLD}")
            if held_targets and str(name).isidentifier():
                raise unknown_name("input", name, [*held_targets, *model.parameters], model.name)
            raise EpituneError(refusal(model, {name: 0}))  # it names the nearest parameter or path


def without(changes: Mapping[str, Any], held_targets: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in changes.items() if name not in held_targets}
