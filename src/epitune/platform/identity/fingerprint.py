"""Digests of values and of code, equal in every process, that change when anything a model holds in memory does.

Code is followed through the names that it uses. So an edit to a helper or a constant counts, and a comment, a moved
line or a new step in the script does not. What a model takes from outside its memory is found by `watch.py`.
"""

from __future__ import annotations

import contextlib
import ctypes
import dataclasses
import dis
import enum
import functools
import hashlib
import importlib
import importlib.util
import io
import os
import pickle
import random
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from epitune.platform.identity.input_files import library_file, loaded_digest
from epitune.platform.identity.origins import is_local, local_modules

PLAIN = frozenset({type(None), bool, int, float, complex, str, type(...)})
# What Python, pydantic and dataclasses derive from a class body. None of it adds to what the class does.
_DERIVED_MEMBERS = (
    *("__pydantic", "__dataclass", "_abc_", "__abstractmethods__", "__annotat", "__class_vars__", "__dict__"),
    *("__doc__", "__firstlineno__", "__module__", "__orig_bases__", "__parameters__", "__private_attributes__"),
    *("__repr__", "__signature__", "__slotnames__", "__static_attributes__", "__weakref__", "_value2member_map_"),
)
# Code that uses one of these can reach, by a computed name, any member of a module; any global; any module.
_ANY_MEMBER = frozenset({"getattr", "vars", "__dict__", "attrgetter", "methodcaller", "getmembers"})
_ANY_GLOBAL = frozenset({"globals", "eval", "exec", "f_globals", "__globals__"})
_ANY_MODULE = frozenset({"import_module", "__import__", "modules"})
_NOTEBOOK_HISTORY = re.compile(r"In|Out|exit|quit|get_ipython|_+|_i+|_i?\d+|_[iod]h|_exit_code")
_BUILT_IN = "epitune.simulators"
_SET_FOR_EACH_PROCESS = ("epitune", "numba", "ray")
# From this many items on, a container is walked by pickle's compiled code.
_BULK = 1000
_C_FUNCTION: Any = ctypes._CFuncPtr  # type: ignore[attr-defined]
_CONTAINERS = frozenset({list, tuple, dict, set, frozenset})


def hashed(*parts: bytes | str) -> bytes:
    hasher = hashlib.blake2b(digest_size=16)
    for part in parts:
        data = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        hasher.update(len(data).to_bytes(8, "little") + data)
    return hasher.digest()


def digest(value: Any) -> bytes:
    return hashed(repr(value)) if type(value) in PLAIN else Survey().digest(value)


class Survey:
    """One walk over a value and all that it refers to. It also notes what running that value elsewhere will need.

    Given a `project` folder, absolute paths inside it count from there, and others are set aside in `outside_paths`.
    """

    def __init__(self, project: str | None = None) -> None:
        self.names: set[str] = set()
        self.texts: set[str] = set()
        self.modules: set[str] = set()
        self.packages: set[str] = set()
        self.declared_files: set[Path] = set()
        self.libraries: set[Path] = set()
        self.outside_paths: list[str] = []
        self.kernels: list[Any] = []
        self.caches: list[Any] = []
        self.has_own_generator = False
        # Each global or module member that was reached, innermost first: its digest by name, and itself by module.
        self.parts: dict[str, bytes] = {}
        self.members: dict[tuple[int, str], tuple[dict[str, Any], str]] = {}
        self._project = project
        self._own_packages = {_BUILT_IN}
        self._namespaces: dict[str, ModuleType] = {}
        self._scopes: dict[int, dict[str, Any]] = {}
        self._open_scopes: set[int] = set()
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def digest(self, value: Any) -> bytes:
        return hashed(self._visit(value), *self._module_members())

    def digest_model(self, model: Any) -> bytes:
        """The digest of what a simulator computes from given values. Its defaults and declarations play no part."""
        return hashed(self._model_code(model), *self._module_members())

    def absorb(self, other: Survey) -> None:
        """Take on what running the other's value needs."""
        self.modules |= other.modules
        self.packages |= other.packages
        self.libraries |= other.libraries
        self.members |= other.members
        self.kernels += other.kernels
        self.caches += other.caches

    def _model_code(self, model: Any) -> bytes:
        function = model.function
        # The package that holds a model is followed even if installed: it may be reinstalled with the same version.
        module = getattr(function, "__module__", None) or ""
        self._own_packages.add(_BUILT_IN if module.startswith("epitune.") else module.partition(".")[0])
        self.declared_files.update(model.files)
        code = (
            self._function(function, with_defaults=False) if type(function) is FunctionType else self._visit(function)
        )
        params_class, route = model._schema.convention.params_class, model._schema.convention.route
        whole = hashed(code, self._visit(params_class), *route)
        if params_class is not None:
            self.parts[params_class.__name__] = self._visit(params_class)
        self.parts[f"the code of {model.name}"] = whole
        return whole

    def _is_followed(self, module: str | None) -> bool:
        if is_local(module):
            self.modules.add(module or "")
            return True
        self.packages.add((module or "").partition(".")[0])
        return any(f"{module}.".startswith(f"{package}.") for package in self._own_packages)

    def _visit(self, value: Any) -> bytes:
        if type(value) in PLAIN:
            return self._text(value) if type(value) is str and len(value) < 1024 else hashed(repr(value))
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, b"cycle")  # holding the value keeps its id from being reused
            self._seen[id(value)] = (value, self._compound(value))
        return self._seen[id(value)][1]

    def _text(self, text: str) -> bytes:
        self.texts.add(text)
        if self._project is None or not text.startswith("/"):
            return hashed(repr(text))
        if f"{text}/".startswith(f"{self._project}/"):
            return hashed("in the project", text[len(self._project) :])
        self.outside_paths.append(text)
        return hashed("outside the project")

    def _all(self, kind: str, values: Iterable[Any]) -> bytes:
        return hashed(kind, *map(self._visit, values))

    def _compound(self, value: Any) -> bytes:
        kind = type(value)
        if kind in (list, tuple) and all(type(item) in (int, float) for item in value):
            return hashed(repr(value))
        if kind in _CONTAINERS and len(value) >= _BULK and (whole := self._bulk(value)):
            return whole
        if kind in (list, tuple):
            return self._all(kind.__name__, value)
        if kind in (set, frozenset):
            in_order = sorted(value, key=lambda item: str(item) if isinstance(item, str | PurePath) else "")
            return hashed("set", *sorted(map(self._visit, in_order)))
        if kind is dict or kind.__name__ == "mappingproxy":
            return self._all("dict", (part for item in list(value.items()) for part in item))
        if kind in (bytes, bytearray):
            return hashed("bytes", bytes(value))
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

    def _bulk(self, value: Any) -> bytes | None:
        buffer = io.BytesIO()
        _BulkPickler(buffer, self._visit).dump(value)
        return hashed("bulk", buffer.getvalue())

    def _instance(self, value: Any) -> bytes:
        kind = type(value)
        home = kind.__module__.partition(".")[0]
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            if value is np.random.mtrand._rand or value is random.seed.__self__:  # type: ignore[attr-defined]
                return hashed("seeded for each replicate")
            self.has_own_generator = True
        if home == "epitune" and kind.__name__ == "Simulator":
            derived = [self._visit(dict(value._derived))] if getattr(value, "_derived", None) else []
            return hashed(self._model_code(value), self._visit(dict(value.params)), *derived)
        if home == "numba" and hasattr(value, "py_func"):
            self.kernels.append(value)
            self.packages.add(home)
            return self._all("numba", [value.py_func, getattr(value, "targetoptions", None)])
        if home == "numba" and hasattr(value, "_dispatcher"):
            return self._visit(value._dispatcher.py_func)
        if home == "pandas" and kind.__name__ in ("DataFrame", "Series"):
            self.packages.add(home)
            columns = list(value.items()) if value.ndim == 2 else [(value.name, value)]
            return self._all("table", [value.index.to_numpy(), [(name, cells.to_numpy()) for name, cells in columns]])
        if home == "xarray" and hasattr(value, "to_dict"):
            self.packages.add(home)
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
            if (
                hasattr(value, "cache_clear")
                and self._is_followed(value.__module__)
                and _BUILT_IN not in value.__module__
            ):
                self.caches.append(value)
            return self._visit(value.__wrapped__)
        return self._state(value)

    def _state(self, value: Any) -> bytes:
        """Any other object, by what pickling would keep of it."""
        kind = type(value)
        if value is os.environ:
            return hashed("the environment")
        if isinstance(value, ctypes.CDLL):
            functions = {name: f for name, f in vars(value).items() if isinstance(f, _C_FUNCTION)}
            return hashed(self._library(library_file(value._name)), self._visit(functions))
        if isinstance(value, _C_FUNCTION):
            types = [getattr(kind, "__name__", None) for kind in (value.restype, *(value.argtypes or ()))]
            return self._all("C function", [getattr(value, "__name__", ""), types, value._objects])
        if kind.__module__.startswith("epitune.platform.") and dataclasses.is_dataclass(kind):
            # Settings left at their defaults do not count, so a release that adds one changes no digest.
            settings = {f.name: getattr(value, f.name) for f in dataclasses.fields(kind)}
            defaults = {f.name: f.default for f in dataclasses.fields(kind) if type(f.default) in PLAIN}
            if kind.__reduce__ is object.__reduce__:
                given = {n: v for n, v in settings.items() if n not in defaults or repr(v) != repr(defaults[n])}
                return self._all(kind.__name__, [given])
        return self._reduced(value)

    def _reduced(self, value: Any) -> bytes:
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # a lock, an open file: only its kind can count
            return self._all("opaque", [type(value), getattr(value, "__dict__", None)])
        if isinstance(reduced, str):
            return self._named(reduced, value)
        return self._all("object", [*reduced[:3], *(list(items or ()) for items in reduced[3:5])])

    def _named(self, name: str, value: Any) -> bytes:
        """An object that pickling finds again by its name, such as a compiled function."""
        module = getattr(value, "__module__", None)
        if module in sys.modules:
            return hashed(name, self._module(module, sys.modules[module]))
        return hashed(name, self._visit(type(value)))

    def _array(self, array: np.ndarray) -> bytes:
        if array.dtype.kind in "OT":
            return self._all(f"objects {array.shape}", array.ravel().tolist())
        content = hashlib.blake2b(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).digest()
        return hashed(f"{array.dtype} {array.shape}", content)

    def _reference(self, value: Any) -> bytes:
        """Installed code. Its version is among the run's inputs; Epitune's own may move and change version."""
        module = value.__module__ or ""
        if module.startswith("epitune."):
            return hashed("epitune", value.__qualname__)
        return hashed(self._module(module, sys.modules.get(module)), value.__qualname__)

    def _library(self, file: Path | None) -> bytes:
        if file is None:
            return hashed("system library")
        self.libraries.add(file)
        self.parts[file.name] = loaded_digest(file)
        return self.parts[file.name]

    def _module(self, name: str, module: ModuleType | None) -> bytes:
        is_followed, top_level = self._is_followed(name), name.partition(".")[0]
        if module is None or (top_level in sys.stdlib_module_names and not is_followed):
            return hashed(name)
        if is_followed or top_level != "epitune" or name == "epitune":
            self._namespaces[name] = module
        file = vars(module).get("__file__") or ""
        if is_followed and file and not file.endswith(".py") and Path(file).is_file():
            return hashed(name, self._library(Path(file).absolute()))
        return hashed(name)

    def _module_members(self) -> list[bytes]:
        """Members of modules that any reached code can name, until no more turn up."""
        found: dict[tuple[str, str], bytes] = {}
        while True:
            new = [
                (scope, member)
                for scope, member in self._reachable()
                if (scope.get("__name__", ""), member) not in found and not member.startswith("__")
            ]
            if not new:
                return [hashed(*key, found[key]) for key in sorted(found)]
            for scope, member in new:
                found[scope.get("__name__", ""), member] = self._member(scope, member)

    def _reachable(self) -> Iterable[tuple[dict[str, Any], str]]:
        if not self.names.isdisjoint(_ANY_MODULE):
            for module in local_modules():
                if module.__name__ != "__main__":
                    self._visit(module)
        if "epitune" in self._namespaces and "simulators" in self.names:
            self._visit(importlib.import_module(_BUILT_IN))
        anything = not self.names.isdisjoint(_ANY_MEMBER)
        for name, module in sorted(self._namespaces.items()):
            scope = vars(module)
            if name == _BUILT_IN:  # its members load on demand
                scope = {n: getattr(module, n) for n in module.__all__ if n in self.names | self.texts}
                yield from ((scope, member) for member in scope)
            elif self._is_followed(name):
                wanted = (m for m in sorted(scope) if m in self.names or (anything and _may_matter(m, scope[m])))
                yield from ((scope, member) for member in wanted)
            elif name.partition(".")[0] not in _SET_FOR_EACH_PROCESS:
                settings = (m for m in sorted(scope) if (m in self.names or m.isupper()) and is_setting(m, scope[m]))
                yield from ((scope, member) for member in settings)
        quoted = {name for text in self.texts if "@" in text for name in re.findall(r"@(\w+)", text)}  # pandas
        for key, scope in list(self._scopes.items()):
            is_open = key in self._open_scopes
            wanted = (m for m in sorted(scope) if m in quoted or (is_open and _may_matter(m, scope[m])))
            yield from ((scope, member) for member in wanted)

    def _member(self, scope: dict[str, Any], name: str) -> bytes:
        found, module = self._visit(scope[name]), scope.get("__name__", "__main__")
        self.members[id(scope), name] = (scope, name)
        self.parts[name if module == "__main__" else f"{module}.{name}"] = found
        return found

    def _class(self, kind: type) -> bytes:
        members = {name: member for name, member in vars(kind).items() if not name.startswith(_DERIVED_MEMBERS)}
        return self._all("class", [kind.__qualname__, kind.__bases__, members, *self._class_declarations(kind)])

    def _class_declarations(self, kind: type) -> list[Any]:
        """What pydantic moves out of a class's body, and the compiled module that defines a class."""
        own = vars(kind)
        fields = [
            (name, field.annotation, field.default, field.default_factory, field.validation_alias, field.metadata)
            for name, field in own.get("__pydantic_fields__", {}).items()
        ]
        private = [(name, a.default, a.default_factory) for name, a in own.get("__private_attributes__", {}).items()]
        module = sys.modules.get(kind.__module__)
        is_compiled = not (getattr(module, "__file__", None) or ".py").endswith(".py")
        return [fields, private, module if is_compiled else None]

    def _function(self, function: FunctionType, with_defaults: bool = True) -> bytes:
        scope = function.__globals__
        if self._is_followed(scope.get("__name__")):
            self._scopes[id(scope)] = scope
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                cells.append(cell.cell_contents)
        defaults = [function.__defaults__, function.__kwdefaults__] if with_defaults else []
        attributes = {name: value for name, value in vars(function).items() if not name.startswith("__")}
        code = self._code(function.__code__, scope, function.__doc__)
        return hashed(code, self._all("function", [cells, defaults, attributes]))

    def _code(self, code: CodeType, scope: dict[str, Any], docstring: str | None = None) -> bytes:
        self.names.update(code.co_names)
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        parts = [code.co_code, code.co_exceptiontable, hashed(*arguments), hashed(*code.co_names)]
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                parts.append(self._code(constant, scope))
            else:
                parts.append(self._visit(None if constant is docstring else constant))
        if not _ANY_GLOBAL.isdisjoint(code.co_names):
            self._open_scopes.add(id(scope))
        if "modules" in code.co_names and "__name__" in code.co_names:  # sys.modules[__name__]
            self._open_scopes.add(id(scope))
        recent: list[Any] = [0, None]
        for instruction in dis.get_instructions(code):
            name = instruction.argval
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in scope and name != "__file__":
                parts.append(self._member(scope, name))
            elif instruction.opname == "IMPORT_NAME":
                parts.append(self._late_import("." * recent[-2] + name, recent[-1] or (), scope))
            if instruction.opname != "EXTENDED_ARG":
                recent = [recent[-1], name]
        return hashed(*parts)

    def _late_import(self, name: str, members: Iterable[str], scope: Mapping[str, Any]) -> bytes:
        """An import inside a function. One that fails here is watched when a replicate makes it."""
        try:
            name = importlib.util.resolve_name(name, scope.get("__package__"))
            if not self._is_followed(name) and name != "epitune":
                return self._module(name, None)
            module = importlib.import_module(name)
        except ImportError:
            return hashed(name)
        for member in members:
            if hasattr(module, "__path__") and member not in vars(module):
                with contextlib.suppress(ImportError):
                    importlib.import_module(f"{name}.{member}")
        return self._imported(name, module)

    def _imported(self, name: str, module: ModuleType) -> bytes:
        parent = name.rpartition(".")[0]
        return hashed(self._module(name, module), self._imported(parent, sys.modules[parent]) if parent else "")


def is_setting(name: str, value: Any) -> bool:
    """Whether this member of an installed module is one that a script may have set."""
    if type(value) is FunctionType:
        return is_local(value.__globals__.get("__name__")) and value.__globals__.get("__name__") is not None
    is_path = type(value) is str and value.startswith("/")  # it follows the installation
    return type(value) in (bool, int, float, str) and not name.startswith("_") and not is_path


def _may_matter(name: str, value: Any) -> bool:
    """For code that could reach any name: all but a notebook's history, and studies with their results."""
    kind = type(value)
    if kind.__module__.startswith("xarray."):
        return "epitune_format" not in getattr(value, "attrs", ())
    is_result = kind.__module__.startswith(("epitune.study", "epitune.calibration.", "epitune.sensitivity."))
    return not is_result and kind.__name__ != "Simulator" and not _NOTEBOOK_HISTORY.fullmatch(name)


class _BulkPickler(pickle.Pickler):
    """Walks numbers, text, containers and plain records by itself, and hands anything else to `visit`."""

    def __init__(self, file: io.BytesIO, visit: Callable[[Any], bytes]) -> None:
        super().__init__(file, protocol=5)
        self._visit = visit
        self._walked = {*PLAIN, bytes, list, tuple, dict}

    def persistent_id(self, value: Any) -> Any:
        kind = type(value)
        if kind in self._walked:
            return None
        if kind in (set, frozenset):
            kinds = set(map(type, value))
            return repr(sorted(value)) if kinds in ({int}, {str}) else sorted(map(self._visit, value))
        if isinstance(value, np.number):
            return value.dtype.char + value.tobytes().hex()
        if _is_record(kind):
            self._walked.add(kind)
            return None
        return self._visit(value)


def _is_record(kind: type) -> bool:
    is_plain = kind.__reduce_ex__ is object.__reduce_ex__ and kind.__reduce__ is object.__reduce__
    return is_plain and all(is_local(base.__module__) for base in kind.__mro__[:-1])
