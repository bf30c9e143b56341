"""Errors and warnings that a user can act on."""

from __future__ import annotations

import difflib
import numbers
import sys
import types
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

_MOST_NAMES_LISTED = 24


class EpituneError(Exception):
    """Base of every error that the user can mend. The message says what is wrong and what to do."""


class ModelError(EpituneError):
    """A replicate raised, crashed its process or ran out of time."""


class Terminated(SystemExit):
    """SIGTERM arrived. Unlike a model's own `sys.exit`, it is no failure of a replicate."""


class EpituneWarning(UserWarning):
    """Something that is allowed but probably not meant, or a result that needs care."""


def warn(message: str) -> None:
    """Warn from the user's own line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("epitune.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EpituneWarning, stacklevel=level)


def unknown_name(kind: str, name: object, known: Iterable[object], owner: str = "") -> EpituneError:
    """The error for a misspelt name, with the nearest known one."""
    if isinstance(known, types.MappingProxyType):  # a model's parameters know of the paths into them
        try:
            known[name]
        except (KeyError, TypeError) as error:
            if isinstance(error, EpituneError):
                return EpituneError(str(error))
    names = [text for option in known if (text := str(option))]
    message = f"{owner} has no {kind} {name!r}." if owner else f"There is no {kind} {name!r}."
    by_lower_case = {option.lower(): option for option in names}
    if nearest := difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5):
        message += f" Did you mean {by_lower_case[nearest[0]]!r}?"
    if names:
        more = ", ..." if len(names) > _MOST_NAMES_LISTED else "."
        message += f" Choose from: {', '.join(names[:_MOST_NAMES_LISTED])}{more}"
    return EpituneError(message)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int, or an error that names the argument."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and value % 1 == 0 and value >= least):
        raise EpituneError(f"{name} must be a whole number of at least {least}, but it is {value!r}.")
    return int(value)


def show_value(value: Any) -> str:
    """A value on one short line."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if getattr(value, "shape", ()):
        return f"<{type(value).__name__} of shape {value.shape}>"
    text = " ".join(repr(value).split())
    return text if len(text) <= 100 else text[:97] + "..."


def show_params(params: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={show_value(value)}" for name, value in params.items())
