"""Turns MODEL and the flags that describe it into a simulator."""

from __future__ import annotations

import contextlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from epitune import simulators
from epitune.cli.parsing import Entries, literal, pairs, settings
from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.model.declaration import simulator
from epitune.platform.model.parameters import param
from epitune.platform.model.simulator import Simulator


def load_model(
    name: str,
    values: Entries = None,
    scenario: str | None = None,
    *,
    configs: Entries = None,
    varied: Iterable[str] = (),
    **declared: Any,
) -> Simulator:
    """`varied` are the entries of flags such as --vary. `declared` is for a function that is not decorated."""
    found = _find(name)
    loaded = {}
    for key, file in pairs("--config", configs, "NAME=FILE").items():
        from epitune.cli.config import read_config

        loaded[key] = read_config(Path(file))
    declared = {option: value for option, value in declared.items() if value}
    if isinstance(found, Simulator):
        if declared:
            raise EpituneError(f"{found.name} is decorated, so declare {', '.join(declared)} in its @simulator(...).")
        model = found.with_params(**loaded)
    else:
        given = {key: literal(text) for key, text in pairs("--set", values, "NAME=VALUE").items()} | loaded
        unset = {entry.partition("=")[0].strip(): param() for entry in varied}
        model = simulator(found, params=_without_defaults(found, unset | given), **declared).with_params(**loaded)
    return model.with_params(**({} if scenario is None else {**model.scenarios[scenario]}) | settings(model, values))


def _find(name: str) -> Simulator | Callable[..., Any]:
    file, colon, function = name.rpartition(":")
    if colon or name.endswith(".py"):
        return _from_file(Path(file), function) if colon else _from_file(Path(name), None)
    if name not in simulators.__all__:
        raise EpituneError(f"{unknown_name('model', name, simulators.__all__)} Give your own as file.py:function.")
    return getattr(simulators, name)


def _from_file(path: Path, function: str | None) -> Simulator | Callable[..., Any]:
    name = path.stem if path.stem.isidentifier() and path.stem not in sys.modules else "_model_file"
    spec = importlib.util.spec_from_file_location(name, path.absolute())
    if not path.is_file() or spec is None or spec.loader is None:
        raise EpituneError(f"There is no Python file {path}. Give your own model as file.py:function.")
    sys.path.insert(0, str(path.resolve().parent))
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    with contextlib.redirect_stdout(sys.stderr):
        spec.loader.exec_module(module)
    members = vars(module)
    decorated = [key for key, member in members.items() if isinstance(member, Simulator)]
    plain = [key for key, member in members.items() if inspect.isfunction(member) and member.__module__ == name]
    if function is None:
        raise EpituneError(f"Name the model in the file too, as in {path}:{(*decorated, *plain, 'function')[0]}.")
    if not callable(members.get(function)):
        raise unknown_name("model", function, decorated or plain, str(path))
    return members[function]


def _without_defaults(function: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the given values that `params=` is for: arguments with no default, and what goes to `**kwargs`."""
    arguments = inspect.signature(function).parameters
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())

    def is_needed(name: str) -> bool:
        if name in arguments:
            return arguments[name].default is inspect.Parameter.empty
        return takes_any and name != "R0" and not re.search(r"[.\[]", name)

    return {name: value for name, value in given.items() if is_needed(name)}
