"""Digests of values and of code, equal in every process, that change when anything a model depends on does.

Code is followed through the names that it uses, as it stands in memory. So an edit to a helper or a constant counts,
and a comment, a moved line or a new step in the script does not.
"""

from __future__ import annotations

import contextlib
import dis
import enum
import functools
import hashlib
import importlib
import importlib.util
import random
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from epitune.platform.identity.input_files import file_digest
from epitune.platform.identity.origins import installed_version, is_local

_PLAIN = frozenset({type(None), bool, int, float, complex, str, type(...)})
# What Python, pydantic and dataclasses derive from a class body. None of it adds to what the class does.
_DERIVED_MEMBERS = (
    *("__pydantic", "__dataclass", "_abc_", "__abstractmethods__", "__annotat", "__class_vars__", "__dict__"),
    *("__doc__", "__firstlineno__", "__module__", "__orig_bases__", "__parameters__", "__private_attributes__"),
    *("__repr__", "__signature__", "__slotnames__", "__static_attributes__", "__weakref__", "_value2member_map_"),
)


def _hash(*parts: bytes | str) -> bytes:
    hasher = hashlib.blake2b(digest_size=16)
    for part in parts:
        data = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        hasher.update(len(data).to_bytes(8, "little") + data)
    return hasher.digest()


def digest(value: Any) -> bytes:
    return _hash(repr(value)) if type(value) in _PLAIN else Survey().digest(value)


class Survey:
    """One walk over a value and all that it refers to. It also notes what running that value elsewhere will need."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.texts: set[str] = set()
        self.modules: set[str] = set()
        self.imported_late: set[str] = set()
        self.declared_files: set[Path] = set()
        self.kernels: list[Any] = []
        self.has_own_generator = False
        self._own_packages: set[str] = set()
        self._namespaces: dict[str, ModuleType] = {}
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def digest(self, value: Any) -> bytes:
        return _hash(self._visit(value), *self._module_members())

    def digest_model(self, model: Any) -> bytes:
        """The digest of what a simulator computes from given values. Its defaults and declarations play no part."""
        return _hash(self._model_code(model), *self._module_members())

    def _model_code(self, model: Any) -> bytes:
        function = model.function
        # The package that holds a model is followed even if installed: it may be reinstalled with the same version.
        module = getattr(function, "__module__", None) or ""
        self._own_packages.add("epitune.simulators" if module.startswith("epitune.") else module.partition(".")[0])
        self.declared_files.update(model.files)
        code = (
            self._function(function, with_defaults=False) if type(function) is FunctionType else self._visit(function)
        )
        return _hash(code, self._visit(model._schema.params_class))

    def _is_followed(self, module: str | None) -> bool:
        if is_local(module):
            self.modules.add(module or "")
            return True
        return any(f"{module}.".startswith(f"{package}.") for package in self._own_packages)

    def _visit(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            if isinstance(value, str) and len(value) < 1024:
                self.texts.add(value)
            return _hash(repr(value))
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, b"cycle")  # holding the value keeps its id from being reused
            self._seen[id(value)] = (value, self._compound(value))
        return self._seen[id(value)][1]

    def _all(self, kind: str, values: Iterable[Any]) -> bytes:
        return _hash(kind, *map(self._visit, values))

    def _compound(self, value: Any) -> bytes:
        kind = type(value)
        if kind in (list, tuple):
            if all(type(item) in (int, float) for item in value):
                return _hash(repr(value))
            return self._all(kind.__name__, value)
        if kind in (set, frozenset):
            return _hash("set", *sorted(map(self._visit, value)))
        if kind is dict or kind.__name__ == "mappingproxy":
            return self._all("dict", (part for item in value.items() for part in item))
        if kind in (bytes, bytearray):
            return _hash("bytes", bytes(value))
        if kind is np.ndarray or isinstance(value, np.generic):
            return self._array(np.asarray(value))
        if isinstance(value, PurePath):
            return self._all("path", [str(value)])
        if isinstance(value, ModuleType):
            return self._module(value.__name__, value)
        if isinstance(value, FunctionType):
            importable = "<" not in value.__qualname__ and not self._is_followed(value.__globals__.get("__name__"))
            return self._reference(value) if importable and not is_local(value.__module__) else self._function(value)
        if isinstance(value, type):
            return self._class(value) if self._is_followed(value.__module__) else self._reference(value)
        return self._instance(value)

    def _instance(self, value: Any) -> bytes:
        kind = type(value)
        home = kind.__module__.partition(".")[0]
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            if value is np.random.mtrand._rand or value is random.seed.__self__:  # type: ignore[attr-defined]
                return _hash("seeded for each replicate")
            self.has_own_generator = True
        if home == "epitune" and kind.__name__ == "Simulator":
            return _hash(self._model_code(value), self._visit(dict(value.params)))
        if home == "numba" and hasattr(value, "py_func"):
            self.kernels.append(value)
            return self._all("numba", [value.py_func, getattr(value, "targetoptions", None)])
        if home == "numba" and hasattr(value, "_dispatcher"):
            return self._visit(value._dispatcher.py_func)
        if home == "pandas" and kind.__name__ in ("DataFrame", "Series"):
            columns = list(value.items()) if value.ndim == 2 else [(value.name, value)]
            return self._all("table", [value.index.to_numpy(), [(name, cells.to_numpy()) for name, cells in columns]])
        if home == "xarray" and hasattr(value, "to_dict"):
            return self._visit(value.to_dict(data="array"))
        if isinstance(value, MethodType):
            return self._all("method", [value.__func__, value.__self__])
        if isinstance(value, property):
            return self._all("property", [value.fget, value.fset])
        if isinstance(value, functools.cached_property):
            return self._visit(value.func)
        if isinstance(value, enum.Enum):
            return self._all("enum", [kind, value.name, value.value])
        if home in ("builtins", "functools") and hasattr(value, "__wrapped__"):
            return self._visit(value.__wrapped__)
        return self._state(value)

    def _state(self, value: Any) -> bytes:
        """Any other object, by what pickling would keep of it."""
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # a lock, an open file: only its kind can count
            return self._all("opaque", [type(value), getattr(value, "__dict__", None)])
        if isinstance(reduced, str):
            module = getattr(value, "__module__", None)
            if isinstance(value, BuiltinFunctionType) and module in sys.modules:
                return _hash(reduced, self._module(module, sys.modules[module]))
            return _hash(reduced, self._visit(type(value)))
        return self._all("object", [*reduced[:3], *(list(items or ()) for items in reduced[3:5])])

    def _array(self, array: np.ndarray) -> bytes:
        if array.dtype.kind in "OT":
            return self._all(f"objects {array.shape}", array.ravel().tolist())
        content = hashlib.blake2b(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).digest()
        return _hash(f"{array.dtype} {array.shape}", content)

    def _reference(self, value: Any) -> bytes:
        module = value.__module__ or ""
        return _hash(module, value.__qualname__, installed_version(module.partition(".")[0]))

    def _module(self, name: str, module: ModuleType | None) -> bytes:
        if module is None or not self._is_followed(name):
            return _hash(name, installed_version(name.partition(".")[0]))
        self._namespaces[name] = module
        file = vars(module).get("__file__") or ""
        compiled = file and not file.endswith(".py") and Path(file).is_file()
        return _hash(name, file_digest(Path(file)) if compiled else "")

    def _module_members(self) -> list[bytes]:
        """Members of followed modules that any reached code names, until no more turn up."""
        found: dict[tuple[str, str], bytes] = {}
        while True:
            anything = not self.names.isdisjoint({"getattr", "vars", "__dict__"})
            new = [
                (name, member)
                for name, module in sorted(self._namespaces.items())
                for member in sorted(vars(module))
                if (name, member) not in found and not member.startswith("__") and (anything or member in self.names)
            ]
            if not new:
                return [_hash(*key, found[key]) for key in sorted(found)]
            for name, member in new:
                found[name, member] = self._visit(vars(self._namespaces[name])[member])

    def _class(self, kind: type) -> bytes:
        members = {name: member for name, member in vars(kind).items() if not name.startswith(_DERIVED_MEMBERS)}
        return self._all("class", [kind.__qualname__, kind.__bases__, members])

    def _function(self, function: FunctionType, with_defaults: bool = True) -> bytes:
        scope = function.__globals__
        self._is_followed(scope.get("__name__"))
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                cells.append(cell.cell_contents)
        defaults = [function.__defaults__, function.__kwdefaults__] if with_defaults else []
        attributes = {name: value for name, value in vars(function).items() if not name.startswith("__")}
        code = self._code(function.__code__, scope, function.__doc__)
        return _hash(code, self._all("function", [cells, defaults, attributes]))

    def _code(self, code: CodeType, scope: Mapping[str, Any], docstring: str | None = None) -> bytes:
        self.names.update(code.co_names)
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        parts = [code.co_code, code.co_exceptiontable, _hash(*arguments), _hash(*code.co_names)]
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                parts.append(self._code(constant, scope))
            else:
                parts.append(self._visit(None if constant is docstring else constant))
        recent: list[Any] = [0, None]
        for instruction in dis.get_instructions(code):
            name = instruction.argval
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in scope and name != "__file__":
                parts.append(self._visit(scope[name]))
            elif instruction.opname == "IMPORT_NAME":
                parts.append(self._late_import("." * recent[-2] + name, recent[-1] or (), scope))
            if instruction.opname != "EXTENDED_ARG":
                recent = [recent[-1], name]
        return _hash(*parts)

    def _late_import(self, name: str, members: Iterable[str], scope: Mapping[str, Any]) -> bytes:
        """An import inside a function. Workers will read the file, so the file counts as well as the memory."""
        try:
            name = importlib.util.resolve_name(name, scope.get("__package__"))
            if not self._is_followed(name):
                return self._module(name, None)
            module = importlib.import_module(name)
        except ImportError:  # the model reports it, if that line is ever reached
            return _hash(name)
        for member in members:
            if hasattr(module, "__path__") and not hasattr(module, member):
                with contextlib.suppress(ImportError):
                    importlib.import_module(f"{name}.{member}")
        if is_local(name):
            self.imported_late.add(name)
        file = vars(module).get("__file__")
        return _hash(self._module(name, module), file_digest(Path(file)) if file else "")
