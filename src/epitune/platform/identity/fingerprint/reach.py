"""What code can reach without naming it: by a computed name, or through a script's changes to an installed package."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

from epitune.platform.identity.origins import is_local

# Code that uses one of these can reach, by a computed name, any member of a module; any global; any module.
ANY_MEMBER = frozenset({"getattr", "vars", "__dict__", "attrgetter", "methodcaller", "getmembers"})
ANY_GLOBAL = frozenset({"globals", "eval", "exec", "f_globals", "__globals__"})
ANY_MODULE = frozenset({"import_module", "__import__", "modules"})
_NOTEBOOK_HISTORY = re.compile(r"In|Out|exit|quit|get_ipython|_+|_i+|_i?\d+|_[iod]h|_exit_code")


def may_matter(name: str, value: Any) -> bool:
    """For code that could reach any name: all but a notebook's history, and studies with their results."""
    kind = type(value)
    if kind.__module__.startswith("xarray."):
        return "epitune_format" not in getattr(value, "attrs", ())
    is_result = kind.__module__.startswith(("epitune.study", "epitune.calibration.", "epitune.sensitivity."))
    return not is_result and kind.__name__ != "Simulator" and not _NOTEBOOK_HISTORY.fullmatch(name)


def is_setting(name: str, value: Any) -> bool:
    """Whether this member of an installed module is one that a script may have set."""
    if type(value) is FunctionType:
        return _is_users(value)
    values = [*value, *value.values()] if type(value) is dict and value else [value]
    return not name.startswith("_") and all(map(_is_portable, values))


def replaced_methods(module: ModuleType) -> Iterator[tuple[type, str]]:
    """The methods of an installed module's classes that are now functions of the user's."""
    classes = (member for member in list(vars(module).values()) if issubclass(type(member), type))
    for kind in dict.fromkeys(base for each in classes for base in each.__mro__):
        for name, member in list(vars(kind).items()):
            is_foreign = type(member) is FunctionType and member.__globals__.get("__name__") != kind.__module__
            if is_foreign and _is_users(member) and not is_local(kind.__module__):
                yield kind, name


def _is_users(function: FunctionType) -> bool:
    module = function.__globals__.get("__name__")
    return module in sys.modules and is_local(module)  # generated code, such as a named tuple's, is of no module


def _is_portable(value: Any) -> bool:
    is_path = type(value) is str and value.startswith("/")  # it follows the installation
    return type(value) in (bool, int, float, str) and not is_path
