"""Copies a model, as it stands in memory, into another process.

There, each of the user's modules is rebuilt under its own name from the members that the model reaches. So every way
to it (a global, a late import, a cached helper, a child process) leads to the driver's values and not to the file's.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import io
import os
import pickle
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from epitune.platform.identity import rebuilding
from epitune.platform.identity.fingerprint import Survey, digest
from epitune.platform.identity.fingerprint.reach import is_setting
from epitune.platform.identity.fingerprint.values import GLOBAL_GENERATORS
from epitune.platform.identity.numba_cache import jitclass_definition, kernel_reduced, rebuilt_jitclass
from epitune.platform.identity.origins import is_local, local_modules
from epitune.platform.identity.rebuilding import is_users_module

_CACHE = type(functools.cache(int))
_DATA = (list, tuple, dict, set, np.ndarray)
_ABOUT_A_MODULE = ("__file__", "__package__", "__doc__")


class Uncopyable(Exception):
    """Its arguments are pickle's complaint, and the names through which the model reaches what it is about."""


def dumps(value: Any, survey: Survey, own_package: str, paths: Iterable[Path]) -> bytes:
    """`survey` has walked `value`. Absolute paths that lead to `paths` are marked, to be redirected on loading."""
    marked = {str(part) for path in paths for part in (path, *path.parents[:-2])}
    with _by_value():
        try:
            return _Pickler(survey, own_package, marked, {}).whole(value)
        except Exception:
            rebuilt, culprits = _unpicklable_members(survey)
        try:
            return _Pickler(survey, own_package, marked, rebuilt).whole(value)
        except Exception as error:
            raise Uncopyable(str(error), culprits) from None


@contextlib.contextmanager
def _by_value() -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in local_modules():
            if is_users_module(vars(module)) and module.__name__ in sys.modules.keys() - registered:
                cloudpickle.register_pickle_by_value(module)
                registered.add(module.__name__)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _unpicklable_members(survey: Survey) -> tuple[dict[int, tuple[Any, ...]], list[str]]:
    """Those that running their module's file would make again (a lock, a connection), and the names of the rest."""
    rebuilt: dict[int, tuple[Any, ...]] = {}
    culprits = []
    for scope, name in survey.members.values():
        value = scope.get(name)
        try:
            _Pickler(Survey(), "", set(), rebuilt).dump(value)
        except Exception:
            if scope.get("__name__") != "__main__" and scope.get("__file__") and is_users_module(scope):
                check = digest(value) if type(value) in _DATA else None
                rebuilt[id(value)] = (scope["__name__"], scope["__file__"], name, check)
            else:
                culprits.append(name)
    return rebuilt, culprits


class _Module:
    """Stands for the rebuilt module that has these globals."""

    def __init__(self, scope: dict[str, Any]) -> None:
        self.scope, self.members = scope, dict[str, Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        scope, name = self.scope, self.scope.get("__name__", "__main__")
        about = {key: scope[key] for key in _ABOUT_A_MODULE if key in scope}
        about |= {"__path__": list(scope["__path__"])} if "__path__" in scope else {}
        is_imported = getattr(sys.modules.get(name), "__dict__", None) is scope
        others = [] if name == "__main__" else [key for key in scope if key == "__all__" or key[:2] != "__"]
        return (
            rebuilding.new_module,
            (name, about, is_imported, others),
            self.members,
            None,
            None,
            rebuilding.set_members,
        )


class _Globals:
    def __init__(self, module: _Module) -> None:
        self._module = module

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self._module,)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, survey: Survey, own_package: str, marked: set[str], rebuilt: dict[int, Any]) -> None:
        self._buffer, self._survey, self._own_package = io.BytesIO(), survey, own_package
        self._marked, self._rebuilt = marked, rebuilt
        self._modules: dict[int, _Module] = {}
        if marked or rebuilt:  # pickle would call it for every object
            self.persistent_id = self._mark
        super().__init__(self._buffer)

    def whole(self, value: Any) -> bytes:
        installed = []
        for scope, name in self._survey.members.values():
            module = str(scope.get("__name__"))
            if name not in scope or (
                module.partition(".")[0] in ("epitune", "None", *sys.stdlib_module_names) and not is_local(module)
            ):
                continue
            if is_local(module):
                if is_users_module(scope) or not scope.get("__file__"):
                    self._module(scope).members[name] = scope[name]
            elif (wanted := self._installed_member(module, name, scope[name])) is not None:
                installed.append((module, name, wanted))
        for name in sorted(self._survey.modules):
            if is_users_module(scope := getattr(sys.modules.get(name), "__dict__", {})):
                self._module(scope)
        self.dump((list(self._modules.values()), installed, self._survey.methods, list(self._survey.caches), value))
        return self._buffer.getvalue()

    def _installed_member(self, module: str, name: str, value: Any) -> Any:
        """What a worker is to set this member to or, for a function, the code that it must find there."""
        if is_setting(name, value):
            return value
        if module.partition(".")[0] != self._own_package:
            return None
        if type(value) is FunctionType:
            return rebuilding.bytecode(value)
        if type(value) in _DATA and not name.startswith("_"):
            with contextlib.suppress(Exception):
                pickle.dumps(value)
                return value
        return None

    def _module(self, scope: dict[str, Any]) -> _Module:
        if id(scope) not in self._modules:
            parent, _, last = str(scope.get("__name__")).rpartition(".")
            package = getattr(sys.modules.get(parent), "__dict__", {})
            above = self._module(package) if is_users_module(package) else None
            module = self._modules[id(scope)] = _Module(scope)
            self.globals_ref[id(scope)] = _Globals(module)  # what cloudpickle gives functions as their globals
            if above is not None and getattr(package.get(last), "__dict__", None) is scope:
                above.members[last] = module
        return self._modules[id(scope)]

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        is_kernel = kind.__module__.startswith("numba.") and hasattr(value, "py_func")
        if (is_kernel or kind is FunctionType) and not is_local(value.__module__):
            # Installed code goes by name, also when a decorator took the name, so that its cached kernels are used.
            named: Any = getattr(sys.modules.get(value.__module__), value.__qualname__, None)
            if type(named).__name__ == "Simulator" and named.function is value:
                return rebuilding.installed, (value.__module__, value.__qualname__, "function")
            if is_kernel and named is value:
                return rebuilding.installed, (value.__module__, value.__qualname__)
        if is_kernel:
            return kernel_reduced(value, digest(value))
        if definition := jitclass_definition(value):
            return rebuilt_jitclass, definition
        if any(value is generator for generator in GLOBAL_GENERATORS):  # a copy would not be seeded
            return rebuilding.global_generator, (GLOBAL_GENERATORS.index(value),)
        if kind is FunctionType and is_users_module(value.__globals__):
            self._module(value.__globals__)
        elif isinstance(value, ModuleType) and (is_users_module(vars(value)) or id(vars(value)) in self._modules):
            return rebuilding.itself, (self._module(vars(value)),)
        elif isinstance(value, ModuleType | type) and _is_compiled(value):
            name = value.__name__ if isinstance(value, ModuleType) else value.__module__
            return rebuilding.installed, (name, *(value.__qualname__.split(".") if isinstance(value, type) else ()))
        elif kind is _CACHE and is_local(value.__module__):
            return rebuilding.cached, (value.__wrapped__, value.cache_parameters(), self._survey.caches.get(value))
        elif kind is _CACHE and self._survey.caches.get(value):
            raise pickle.PicklingError(
                f"{value.__module__}.{value.__qualname__} is installed, and its cache holds an object that is not what "
                "it returns afresh. If this script changed that object, make the change inside the model"
            )
        elif kind is functools.cached_property:  # before Python 3.12 it holds a lock
            return kind, (value.func,), {"attrname": value.attrname}
        elif kind is CodeType:  # cloudpickle drops the file's name, which tracebacks and numba's cache need
            return rebuilding.code_in_file, (*self.dispatch_table[CodeType](value), value.co_filename)
        elif kind is ctypes.CDLL:
            functions = {name: f for name, f in vars(value).items() if hasattr(f, "restype") and name[0] != "_"}
            return rebuilding.shared_library, (
                value._name,
                {name: (f.argtypes, f.restype) for name, f in functions.items()},
            )
        elif value is os.environ:
            return rebuilding.installed, ("os", "environ")
        return super().reducer_override(value)

    def _mark(self, value: Any) -> Any:
        if id(value) in self._rebuilt:
            return self._rebuilt[id(value)]
        if isinstance(value, str | PurePath) and str(value).startswith("/") and os.path.normpath(value) in self._marked:
            return os.fsencode(value), isinstance(value, PurePath)
        return None


def _is_compiled(value: Any) -> bool:
    """A compiled module of the user's, or a class in one. They can only go by name."""
    module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
    scope = getattr(module, "__dict__", {})
    return bool(scope.get("__file__")) and is_local(scope.get("__name__")) and not is_users_module(scope)
