"""Turns the command line's text into ranges, draws and targets."""

from __future__ import annotations

import contextlib
import inspect
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import epitune
from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.model.simulator import Simulator

Entries = Sequence[str] | None

# A heading or a date can look like a number.
_TEXT_OPTIONS = ("column", "date_column", "sheet", "start", "encoding", "decimal")


def scenarios(model: Simulator, labels: Entries, values: Entries) -> dict[str, Any] | None:
    """--set wins over a scenario's own value, as it does in the other commands."""
    if not labels:
        return None
    chosen = list(model.scenarios) if list(labels) == ["all"] else labels
    if not chosen:
        raise EpituneError(f"{model.name} declares no scenarios. Compare values with --grid NAME=A,B.")
    return {label: {**model.scenarios[label], **settings(model, values)} for label in chosen}


def grid(model: Simulator, entries: Entries) -> dict[str, list[Any]]:
    return {name: _values(model, name, text) for name, text in pairs("--grid", entries, "NAME=A,B,C").items()}


def draws(model: Simulator, path: Path) -> Any:
    """Joint draws from a table, a posterior's file or any other netCDF file."""
    if path.suffix != ".nc":
        from epitune.platform.tables.draws import read_draws

        return read_draws(path, [*model.parameters, "R0"])
    from epitune.loading import open_file

    dataset = open_file(path)
    return epitune.load(path) if dataset.attrs.get("kind") == "posterior" else dataset


def precision(entries: Entries) -> dict[str, float] | float | None:
    if not entries:
        return None
    if len(entries) == 1 and "=" not in entries[0]:
        return _number("--precision", entries[0])
    given = pairs("--precision", entries, "OUTPUT=WIDTH")
    return {name: _number(f"--precision {name}={text}", text) for name, text in given.items()}


def vary(model: Simulator, entries: Entries) -> dict[str, Any] | None:
    ranges: dict[str, Any] = {}
    for name, text in pairs("--vary", entries, "NAME=LOW:HIGH").items():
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
    for aim, text in pairs("--target", entries, "OUTPUT=VALUE[:TOLERANCE]").items():
        value, *own = (_number(f"--target {aim}={text}", part) for part in text.split(":", 1))
        statistic: dict[str, Any] = {}
        if quantile := re.fullmatch(r"(.+)@([\d.]+)", aim):
            aim, statistic["quantile"] = quantile[1], _number(f"--target {aim}={text}", quantile[2])
        if "/" in aim:  # no output's name has one
            aim, statistic["per"] = aim.split("/", 1)
        found.append(epitune.Target(aim, value, own[0] if own else tolerance if r0 is None else None, **statistic))
    return found


def observations(
    model: Simulator, entries: Entries, flags: Mapping[str, str | None], where: Entries, more: Entries
) -> list[Any]:
    arguments: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    if not entries:
        if arguments or where or more:
            raise EpituneError("Flags that describe data need the data too: --data OUTPUT=FILE.")
        return []
    known = data_options()
    if where:
        arguments["where"] = pairs("--where", where, "COLUMN=VALUE")
    for name, text in pairs("--data-option", more, "NAME=VALUE").items():
        if name not in known:
            raise unknown_name("data option", name, known)
        arguments[name] = text if name in _TEXT_OPTIONS else literal(text)
    series = [name for name, output in model.outputs.items() if output.pad]
    if any("=" not in entry for entry in entries):
        example = f"--data {series[0] if series else 'OUTPUT'}={entries[0]}"
        listed = f" {model.name} has these series: {', '.join(series)}." if series else ""
        raise EpituneError(f"Say which output the data observe, as in {example}.{listed}")
    files = pairs("--data", entries, "OUTPUT=FILE")
    return [epitune.Observed(output, Path(file), **arguments) for output, file in files.items()]


def data_options() -> list[str]:
    return list(inspect.signature(epitune.Observed).parameters)[2:]


def settings(model: Simulator, entries: Entries) -> dict[str, Any]:
    return {name: _value(model, name, text) for name, text in pairs("--set", entries, "NAME=VALUE").items()}


def pairs(flag: str, entries: Entries, form: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for entry in entries or ():
        name, equals, text = entry.partition("=")
        if not equals or not name.strip():
            raise EpituneError(f"{flag} takes {form}, but it was given {entry!r}.")
        if name.strip() in found:
            raise EpituneError(f"{flag} gives {name} twice. Give it once.")
        found[name.strip()] = text.strip()
    return found


def _values(model: Simulator, name: str, text: str) -> list[Any]:
    return [_value(model, name, part.strip()) for part in text.split(",")]


def _value(model: Simulator, name: str, text: str) -> Any:
    """A name that is no parameter may be a target that is held. If not, the step refuses it."""
    return text if name in model.parameters and model.parameters[name].kind is str else literal(text)


def literal(text: str) -> Any:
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
