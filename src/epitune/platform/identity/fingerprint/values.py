"""The walk over data: containers, arrays, tables and other objects. `code.py` extends it to code."""

from __future__ import annotations

import ctypes
import dataclasses
import enum
import functools
import hashlib
import os
import random
from collections.abc import Iterable
from pathlib import Path, PurePath
from types import MethodType
from typing import Any

import numpy as np

from epitune.platform.identity.fingerprint.bulk import PLAIN, pickled_in_bulk
from epitune.platform.identity.input_files import library_file, loaded_digest

# NumPy's and Python's, which are seeded for each replicate.
GLOBAL_GENERATORS = (np.random.mtrand._rand, random.seed.__self__)  # type: ignore[attr-defined]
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


class ValueSurvey:
    """Given a `project` folder, absolute paths inside it count from there, and others go in `outside_paths`."""

    def __init__(self, project: str | None = None) -> None:
        self.texts: set[str] = set()
        self.packages: set[str] = set()
        self.libraries: set[Path] = set()
        self.outside_paths: list[str] = []
        self.generators: list[Any] = []
        # The digest of each named part that was reached, innermost first.
        self.parts: dict[str, bytes] = {}
        self._project = project
        self._seen: dict[int, tuple[Any, bytes]] = {}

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
        return self._instance(value)

    def _bulk(self, value: Any) -> bytes | None:
        return hashed("bulk", pickled_in_bulk(value, self._visit))

    def _instance(self, value: Any) -> bytes:
        kind = type(value)
        home = kind.__module__.partition(".")[0]
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            if any(value is generator for generator in GLOBAL_GENERATORS):
                return hashed("seeded for each replicate")
            self.generators.append(value)
        if home == "pandas" and kind.__name__ in ("DataFrame", "Series"):
            self.packages.add(home)
            columns = list(value.items()) if value.ndim == 2 else [(value.name, value)]
            cells = [(name, column.to_numpy()) for name, column in columns]
            return self._all("table", [value.index.to_numpy(), cells, *self._table_labels(value)])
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
        return self._state(value)

    def _table_labels(self, table: Any) -> list[Any]:
        """What a DataFrame or Series holds besides its cells."""
        dtypes = [table.index.dtype, *(table.dtypes if table.ndim == 2 else [table.dtype])]
        categories = [(dtype.categories.to_numpy(), dtype.ordered) for dtype in dtypes if dtype.name == "category"]
        return [[list(axis.names) for axis in table.axes], categories, dict(table.attrs)]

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
        return hashed(name, self._visit(type(value)))

    def _array(self, array: np.ndarray) -> bytes:
        if array.dtype.kind in "OT":
            return self._all(f"objects {array.shape}", array.ravel().tolist())
        content = hashlib.blake2b(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).digest()
        return hashed(f"{array.dtype} {array.shape}", content)

    def _library(self, file: Path | None) -> bytes:
        if file is None:
            return hashed("system library")
        self.libraries.add(file)
        self.parts[file.name] = loaded_digest(file)
        return self.parts[file.name]
