"""What a `functools` cache holds. It is mostly derived, but a script can change a cached object, such as settings."""

from __future__ import annotations

import gc
from collections.abc import Callable
from typing import Any, NamedTuple

from epitune.platform.identity.fingerprint.bulk import PLAIN

# A cache with more is a table of results, and not a home for objects that a script would change.
_MOST_ENTRIES = 16
_being_compared: set[int] = set()


class Entry(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    value: Any


def changeable_entries(cache: Any) -> list[Entry]:
    """All its entries, if any is an object that could be changed."""
    if not 0 < cache.cache_info().currsize <= _MOST_ENTRIES:
        return []
    table = next(each for each in reversed(gc.get_referents(cache)) if type(each) is dict and each is not vars(cache))
    calls = [_call(key, cache.cache_parameters()["typed"]) for key in list(table)]
    entries = [Entry(args, kwargs, cache(*args, **kwargs)) for args, kwargs in calls]
    return entries if any(type(entry.value) not in PLAIN for entry in entries) else []


def altered_entries(cache: Any, digest: Callable[[Any], bytes]) -> list[Entry]:
    """Those that are not what the function now returns."""

    def is_altered(entry: Entry) -> bool:
        try:
            return digest(entry.value) != digest(cache.__wrapped__(*entry.args, **entry.kwargs))
        except Exception:  # such as a file that is gone
            return True

    if id(cache) in _being_compared:  # a cached object's methods may call the function
        return []
    _being_compared.add(id(cache))
    try:
        return list(filter(is_altered, changeable_entries(cache)))
    finally:
        _being_compared.discard(id(cache))


def _call(key: Any, is_typed: bool) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A key is the arguments, then a mark and the keywords with their values, then perhaps the type of each."""
    if type(key) is not tuple:
        return (key,), {}
    mark = next((place for place, part in enumerate(key) if type(part) is object), None)
    if mark is None:
        return key[: len(key) // (1 + is_typed)], {}
    keywords = key[mark + 1 :][: 2 * (len(key) - 2 * mark - 1) // 3 if is_typed else None]
    return key[:mark], dict(zip(keywords[::2], keywords[1::2], strict=True))
