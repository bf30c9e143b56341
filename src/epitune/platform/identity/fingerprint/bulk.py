"""Walks a large container, such as a contact network, with pickle's compiled code."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from epitune.platform.identity.origins import is_local

PLAIN = frozenset({type(None), bool, int, float, complex, str, type(...)})


def pickled_in_bulk(value: Any, visit: Callable[[Any], bytes]) -> bytes:
    buffer = io.BytesIO()
    _BulkPickler(buffer, visit).dump(value)
    return buffer.getvalue()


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
