"""The walk over code: functions, classes, modules and simulators, followed through the names that they use."""

from __future__ import annotations

import contextlib
import dis
import importlib
import importlib.util
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from epitune.platform.identity.fingerprint.bulk import PLAIN
from epitune.platform.identity.fingerprint.caches import Entry, altered_entries
from epitune.platform.identity.fingerprint.reach import (
    ANY_GLOBAL,
    ANY_MEMBER,
    ANY_MODULE,
    is_setting,
    may_matter,
    replaced_methods,
)
from epitune.platform.identity.fingerprint.values import ValueSurvey, hashed
from epitune.platform.identity.numba_cache import jitclass_definition
from epitune.platform.identity.origins import is_local, local_modules

# What Python, pydantic and dataclasses derive from a class body. None of it adds to what the class does.
_DERIVED_MEMBERS = (
    *("__pydantic", "__dataclass", "_abc_", "__abstractmethods__", "__annotat", "__class_vars__", "__dict__"),
    *("__doc__", "__firstlineno__", "__module__", "__orig_bases__", "__parameters__", "__private_attributes__"),
    *("__repr__", "__signature__", "__slotnames__", "__static_attributes__", "__weakref__", "_value2member_map_"),
)
_BUILT_IN = "epitune.simulators"
# They compile the built-in models and remember files that were read. Their state is the process's, not a model's.
_MACHINERY = (f"{_BUILT_IN}._shared.compiled", f"{_BUILT_IN}._shared.user_files")
_SET_FOR_EACH_PROCESS = ("epitune", "numba", "ray")


def digest(value: Any) -> bytes:
    return hashed(repr(value)) if type(value) in PLAIN else Survey().digest(value)


class Survey(ValueSurvey):
    """One walk over a value and all that it refers to. It also notes what running that value elsewhere will need."""

    def __init__(self, project: str | None = None) -> None:
        super().__init__(project)
        self.names: set[str] = set()
        self.modules: set[str] = set()
        self.declared_files: set[Path] = set()
        self.kernels: list[Any] = []
        self.caches: dict[Any, list[Entry]] = {}  # each with the entries that are part of the model
        # Each global or module member that was reached, and each method that a script put in an installed class.
        self.members: dict[tuple[int, str], tuple[dict[str, Any], str]] = {}
        self.methods: dict[tuple[type, str], FunctionType] = {}
        self._own_packages = {_BUILT_IN}
        self._namespaces: dict[str, ModuleType] = {}
        self._searched: set[str] = set()
        self._classes: set[type] = set()
        self._scopes: dict[int, dict[str, Any]] = {}
        self._open_scopes: set[int] = set()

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
        self.methods |= other.methods
        self.kernels += other.kernels
        self.caches |= other.caches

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
        return module not in _MACHINERY and any(f"{module}.".startswith(f"{own}.") for own in self._own_packages)

    def _instance(self, value: Any) -> bytes:
        home = type(value).__module__.partition(".")[0]
        if isinstance(value, ModuleType):
            return self._module(value.__name__, value)
        if isinstance(value, FunctionType):
            importable = "<" not in value.__qualname__ and not self._is_followed(value.__globals__.get("__name__"))
            return self._reference(value) if importable and not is_local(value.__module__) else self._function(value)
        if definition := jitclass_definition(value):
            return self._all("jitclass", [definition[0], re.sub(r"#\w+", "", repr(definition[1]))])  # less addresses
        if isinstance(value, type):
            return self._class(value) if self._is_followed(value.__module__) else self._reference(value)
        if home == "epitune" and type(value).__name__ == "Simulator":
            derived = [self._visit(dict(value._derived))] if getattr(value, "_derived", None) else []
            return hashed(self._model_code(value), self._visit(dict(value.params)), *derived)
        if home == "numba" and hasattr(value, "py_func"):
            self.kernels.append(value)
            self.packages.add(home)
            return self._all("numba", [value.py_func, getattr(value, "targetoptions", None)])
        if home == "numba" and hasattr(value, "_dispatcher"):
            return self._visit(value._dispatcher.py_func)
        if home in ("builtins", "functools") and hasattr(value, "__wrapped__") and not isinstance(value, MethodType):
            is_cache = hasattr(value, "cache_clear") and self._is_followed(value.__module__)
            if is_cache and _BUILT_IN not in value.__module__:
                self.caches[value] = altered = altered_entries(value, digest)
                if altered:
                    return self._all("cache", [value.__wrapped__, *map(tuple, altered)])
            return self._visit(value.__wrapped__)
        return super()._instance(value)

    def _named(self, name: str, value: Any) -> bytes:
        module = getattr(value, "__module__", None)
        if module in sys.modules:
            return hashed(name, self._module(module, sys.modules[module]))
        return super()._named(name, value)

    def _reference(self, value: Any) -> bytes:
        """Installed code. Its version is among the run's inputs; Epitune's own may move and change version."""
        module = value.__module__ or ""
        if module.startswith("epitune."):
            return hashed("epitune", value.__qualname__)
        return hashed(self._module(module, sys.modules.get(module)), value.__qualname__)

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
            self._follow_replaced_methods(found)
            new = [
                (scope, member)
                for scope, member in self._reachable()
                if (scope.get("__name__", ""), member) not in found and self._is_member(member)
            ]
            if not new:
                return [hashed(*key, found[key]) for key in sorted(found)]
            for scope, member in new:
                found[scope.get("__name__", ""), member] = self._member(scope, member)

    def _is_member(self, name: str) -> bool:
        return name == "__getattr__" or not name.startswith("__")

    def _follow_replaced_methods(self, found: dict[tuple[str, str], bytes]) -> None:
        while unsearched := sorted(self._namespaces.keys() - self._searched):
            self._searched.add(name := unsearched[0])
            if not self._is_followed(name) and name.partition(".")[0] not in _SET_FOR_EACH_PROCESS:
                for kind, method in replaced_methods(self._namespaces[name]):
                    self.methods[kind, method] = function = vars(kind)[method]
                    label = f"{kind.__qualname__}.{method}"
                    found[kind.__module__, label] = self.parts[label] = self._visit(function)

    def _reachable(self) -> Iterable[tuple[dict[str, Any], str]]:
        if not self.names.isdisjoint(ANY_MODULE):
            for module in local_modules():
                if module.__name__ != "__main__":
                    self._visit(module)
        if "epitune" in self._namespaces and "simulators" in self.names:
            self._visit(importlib.import_module(_BUILT_IN))
        anything = not self.names.isdisjoint(ANY_MEMBER)
        for name, module in sorted(self._namespaces.items()):
            scope = vars(module)
            if name == _BUILT_IN:  # its members load on demand
                scope = {n: getattr(module, n) for n in module.__all__ if n in self.names | self.texts}
                yield from ((scope, member) for member in scope)
            elif self._is_followed(name):
                named = self.names | {"__getattr__"}
                wanted = (m for m in sorted(scope) if m in named or (anything and may_matter(m, scope[m])))
                yield from ((scope, member) for member in wanted)
            elif name.partition(".")[0] not in _SET_FOR_EACH_PROCESS:
                likely = (m for m in sorted(scope) if m in self.names or m.isupper() or type(scope[m]) is dict)
                yield from ((scope, member) for member in likely if is_setting(member, scope[member]))
        quoted = {name for text in self.texts if "@" in text for name in re.findall(r"@(\w+)", text)}  # pandas
        for key, scope in list(self._scopes.items()):
            is_open = key in self._open_scopes
            wanted = (m for m in sorted(scope) if m in quoted or (is_open and may_matter(m, scope[m])))
            yield from ((scope, member) for member in wanted)
        if "__subclasses__" in self.names:  # in the order of their definition, which a worker has to keep
            for scope in (*self._scopes.values(), *(vars(module) for module in local_modules())):
                classes = ((name, kind) for name, kind in list(scope.items()) if issubclass(type(kind), type))
                yield from ((scope, name) for name, kind in classes if not self._classes.isdisjoint(kind.__bases__))

    def _member(self, scope: dict[str, Any], name: str) -> bytes:
        found, module = self._visit(scope[name]), scope.get("__name__", "__main__")
        self.members[id(scope), name] = (scope, name)
        self.parts[name if module == "__main__" else f"{module}.{name}"] = found
        return found

    def _class(self, kind: type) -> bytes:
        self._classes.add(kind)
        members = {name: member for name, member in vars(kind).items() if not name.startswith(_DERIVED_MEMBERS)}
        return self._all("class", [kind.__qualname__, kind.__bases__, members, *self._class_declarations(kind)])

    def _class_declarations(self, kind: type) -> list[Any]:
        """What pydantic moves out of a class's body, its metaclass, and the compiled module that defines a class."""
        own = vars(kind)
        fields = [
            (name, field.annotation, field.default, field.default_factory, field.validation_alias, field.metadata)
            for name, field in own.get("__pydantic_fields__", {}).items()
        ]
        private = [(name, a.default, a.default_factory) for name, a in own.get("__private_attributes__", {}).items()]
        module = sys.modules.get(kind.__module__)
        is_compiled = not (getattr(module, "__file__", None) or ".py").endswith(".py")
        return [fields, private, type(kind), module if is_compiled else None]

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
        if not ANY_GLOBAL.isdisjoint(code.co_names):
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
