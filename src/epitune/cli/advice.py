"""Advice is written for scripts, as in `Raise budget=`. On the command line it names the flag: `Raise --budget`."""

from __future__ import annotations

import ast
import contextlib
import re
import shlex
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from epitune.platform.errors import EpituneError, EpituneWarning

# Arguments whose flag has another name.
_RENAMED = {"outputs": "output", "scenarios": "scenario", "hold": "hold-r0"}
_GIVE = r"by --set \1=VALUE or --config \1=FILE"
_PHRASES = {
    r"\bvary=\{'([^']+)': \(low, high\)\}": r"--vary \1=LOW:HIGH",
    r"\(low, high\)": "LOW:HIGH",
    r"\b([Ww]rite) \(([-+.\de]+), ([-+.\de]+)\)": r"\1 \2:\3",
    r"(?<![.\w])with_params\(([^=()]+)=\.\.\.\)": r"--set \1=VALUE",
    r"(?<![.\w])with_params\b(?!\()": "--set",
    r"(?:in params=, )?as in epitune.simulator\([^(){}]*params=\{'([^']+)': \.\.\.\}\)(, or set .*)?": _GIVE,
    r"\bparams=\{'([^']+)': \.\.\.\}": r"--set \1=VALUE",
    r"epitune.simulator\(\.\.\., seed='(\w+)'\)": r"--seed-argument \1",
    r"\bdeclare deterministic=True": "give --deterministic",
    r"\bcalibrate to it first and give hold=fit\b": "give --hold-r0",
    r"\bin params=(?!\{)": "by --set or --config",
    r"\bvary= a DataFrame": "--draws FILE",
    r"\bThe draws in vary=": "The draws",
    r"\b(fit)?\.plot\(\)": "the figures of `epitune report`",
}
_VALUE = r"""'[^']*'|"[^"]*"|\[[^\]]*\]|\{[^{}]*\}|\d+(?:[,.]\d+)*|True"""
# Lines of a traceback, calls such as model.run(seed=1), and what follows a flag already.
_LEFT_ALONE = r"^  .*$|[\w.]+\((?:[^()]|\([^()]*\))*\)|--[\w-]+ \S+="
_ARGUMENT = re.compile(rf"{_LEFT_ALONE}|(?<![-\w.])(?P<name>\w+)=(?P<value>{_VALUE})?", re.MULTILINE)


class Advice:
    """`parameters` are the model's: `seed=3` may be the value of one, and is then no argument."""

    def __init__(self, flags: Collection[str]) -> None:
        self._flags = flags
        self.data_options: Collection[str] = ()
        self.parameters: Collection[str] = ()

    def __call__(self, message: object) -> str:
        text = str(message)
        for pattern, replacement in _PHRASES.items():
            text = re.sub(pattern, replacement, text)
        return _ARGUMENT.sub(self._as_flag, text)

    @contextlib.contextmanager
    def in_errors_and_warnings(self) -> Iterator[None]:
        usual = warnings.formatwarning

        def format_warning(message: Any, category: type[Warning], *where: Any, **more: Any) -> str:
            return usual(self(message) if issubclass(category, EpituneWarning) else message, category, *where, **more)

        warnings.formatwarning = format_warning
        try:
            yield
        except EpituneError as error:
            raise EpituneError(self(error)) from None
        finally:
            warnings.formatwarning = usual

    def _as_flag(self, found: re.Match[str]) -> str:
        name, text = found["name"], found["value"]
        if name is None or name in self.parameters:
            return found[0]
        flag = f"--{_RENAMED.get(name, name).replace('_', '-')}"
        if flag in self._flags:
            return flag if text in (None, "True") else " ".join(f"{flag} {word}".strip() for word in _words(text))
        if name in self.data_options:
            return " ".join(f"--data-option {name}={word}" for word in _words(text or "''"))
        return found[0]


def _words(text: str) -> list[str]:
    """A Python value as the values of a flag that can be repeated."""
    try:
        value = ast.literal_eval(text.replace(",", "") if text[0].isdigit() else text)
    except (ValueError, SyntaxError):
        return [""]
    items = [f"{key}={item}" for key, item in value.items()] if isinstance(value, Mapping) else value
    listed = items if isinstance(items, list) else [items]
    return ["" if item in ("", ...) else shlex.quote(str(item)) for item in listed]
