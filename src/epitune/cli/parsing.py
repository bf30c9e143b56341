"""Turns the command line's text into models, ranges and targets."""

from __future__ import annotations

import contextlib
import importlib.util
import inspect
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import epitune
from epitune import simulators
from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.execution.simulation.plan import parse_scenarios
from epitune.platform.model.simulator import Simulator, simulator

Entries = Sequence[str] | None


def load_model(name: str, settings: Entries = None, scenario: str | None = None) -> Simulator:
    file, colon, function = name.rpartition(":")
    if colon or name.endswith(".py"):
        model = _from_file(Path(file), function) if colon else _from_file(Path(name), None)
    elif name in simulators.__all__:
        model = getattr(simulators, name)
    else:
        raise EpituneError(f"{unknown_name('model', name, simulators.__all__)} Give your own as file.py:function.")
    return model.with_params(**({} if scenario is None else {**model.scenarios[scenario]}) | _settings(model, settings))


def _from_file(path: Path, function: str | None) -> Simulator:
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
    if function not in members:
        raise unknown_name("model", function, decorated or plain, str(path))
    return members[function] if function in decorated else simulator(members[function])


@contextlib.contextmanager
def study(
    model: Simulator, out: Path | None, seed: int, workers: int | None, address: str | None
) -> Iterator[epitune.Study]:
    """What a model prints goes to standard error, which leaves standard output to the result."""
    opened = epitune.Study(out or Path("results", model.name), seed, workers=workers, address=address)
    with contextlib.redirect_stdout(sys.stderr), opened:
        yield opened


def scenarios(model: Simulator, labels: Entries, settings: Entries) -> dict[str, Any] | None:
    """--set wins over a scenario's own value, as it does in the other commands."""
    if not labels:
        return None
    chosen = parse_scenarios(model, list(model.scenarios) if list(labels) == ["all"] else labels) or {}
    return {label: {**changes, **_settings(model, settings)} for label, changes in chosen.items()}


def grid(model: Simulator, entries: Entries) -> dict[str, list[Any]]:
    return {name: _values(model, name, text) for name, text in _pairs("--grid", entries, "NAME=A,B,C").items()}


def vary(model: Simulator, entries: Entries) -> dict[str, Any] | None:
    ranges: dict[str, Any] = {}
    for name, text in _pairs("--vary", entries, "NAME=LOW:HIGH").items():
        ends = text.split(":")
        if "," in text and len(ends) == 1:
            ranges[name] = _values(model, name, text)
            continue
        if len(ends) < 2 or ends[2:] not in ([], ["log"]):
            raise EpituneError(f"--vary {name}={text} must be LOW:HIGH, LOW:HIGH:log, or choices as A,B,C.")
        low, high = ranges[name] = tuple(_number(f"--vary {name}={text}", end) for end in ends[:2])
        if ends[2:]:
            from scipy.stats import loguniform

            if not 0 < low < high:
                raise EpituneError(f"--vary {name}={text} is on a log scale, so it needs 0 < LOW < HIGH.")
            ranges[name] = loguniform(low, high)
    return ranges or None


def targets(r0: float | None, definition: str | None, entries: Entries, tolerance: float | None) -> list[Any]:
    """--tolerance belongs to --r0 if there is one, and otherwise to targets that have none of their own."""
    if definition and r0 is None:
        raise EpituneError("--definition names a definition of R0, so it needs --r0.")
    found: list[Any] = [] if r0 is None else [epitune.R0(r0, tolerance=tolerance, definition=definition)]
    for output, text in _pairs("--target", entries, "OUTPUT=VALUE[:TOLERANCE]").items():
        value, *own = (_number(f"--target {output}={text}", part) for part in text.split(":", 1))
        found.append(epitune.Target(output, value, tolerance=own[0] if own else tolerance if r0 is None else None))
    return found


def observations(model: Simulator, entries: Entries, flags: Mapping[str, str | None], more: Entries) -> list[Any]:
    arguments: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    if not entries:
        if arguments or more:
            raise EpituneError("Flags that describe data need the data too: --data OUTPUT=FILE.")
        return []
    known = list(inspect.signature(epitune.Observed).parameters)[2:]
    for name, text in _pairs("--data-option", more, "NAME=VALUE").items():
        if name not in known:
            raise unknown_name("data option", name, known)
        arguments[name] = _literal(text) if name in ("dispersion", "sd", "allow_negative") else text
    series = [name for name, output in model.outputs.items() if output.pad]
    if any("=" not in entry for entry in entries):
        example = f"--data {series[0] if series else 'OUTPUT'}={entries[0]}"
        listed = f" {model.name} has these series: {', '.join(series)}." if series else ""
        raise EpituneError(f"Say which output the data observe, as in {example}.{listed}")
    files = _pairs("--data", entries, "OUTPUT=FILE")
    return [epitune.Observed(output, Path(file), **arguments) for output, file in files.items()]


def _settings(model: Simulator, entries: Entries) -> dict[str, Any]:
    return {name: _value(model, name, text) for name, text in _pairs("--set", entries, "NAME=VALUE").items()}


def _pairs(flag: str, entries: Entries, form: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for entry in entries or ():
        name, equals, text = entry.partition("=")
        if not equals or not name.strip():
            raise EpituneError(f"{flag} takes {form}, but it was given {entry!r}.")
        if name.strip() in pairs:
            raise EpituneError(f"{flag} gives {name} twice. Give it once.")
        pairs[name.strip()] = text.strip()
    return pairs


def _values(model: Simulator, name: str, text: str) -> list[Any]:
    return [_value(model, name, part.strip()) for part in text.split(",")]


def _value(model: Simulator, name: str, text: str) -> Any:
    if name not in model.parameters:
        raise unknown_name("parameter", name, model.parameters, model.name)
    return text if model.parameters[name].kind is str else _literal(text)


def _literal(text: str) -> Any:
    if text.lower() in ("true", "false", "none"):
        return {"true": True, "false": False, "none": None}[text.lower()]
    for parse in (int, float, json.loads):
        with contextlib.suppress(ValueError):
            return parse(text)
    return text


def _number(where: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise EpituneError(f"In {where}, {text!r} is not a number.") from None
