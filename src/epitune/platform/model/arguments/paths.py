"""Paths such as "config.disease.beta" and "sus[0]", into dicts, dataclasses, pydantic models, lists and arrays.

Setting one copies the objects along it and shares the rest, so the user's own are never changed.
"""

from __future__ import annotations

import argparse
import copy
import dataclasses
import functools
import itertools
import numbers
import re
import types
from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any, NamedTuple

import numpy as np

from epitune.platform.errors import EpituneError, show_value, unknown_name

_STEP = re.compile(r"""\.([^.\[\]]+)|\[\s*"([^"]*)"\s*\]|\[\s*'([^']*)'\s*\]|\[([^\[\]"']+)\]""")
_NAMESPACES = types.SimpleNamespace | argparse.Namespace
_MOST_PATHS_LISTED = 2000
_DEEPEST_LISTED = 8


class Refused(EpituneError):
    """The model's own checks refuse this combination of values."""


class Step(NamedTuple):
    holder: Any
    key: Any
    value: Any


def is_path(name: Any) -> bool:
    return isinstance(name, str) and ("." in name or "[" in name)


@functools.lru_cache(maxsize=4096)
def split(path: str) -> tuple[str, ...]:
    """The parameter's name, then each key or index as text."""
    words = [re.split(r"[.\[]", path, maxsplit=1)[0]]
    position = len(words[0])
    while position < len(path):
        if not (step := _STEP.match(path, position)):
            raise EpituneError(f"{path!r} is no path. Write one like 'config.disease.beta' or 'contacts[0][2]'.")
        words += [word.strip() for word in step[4].split(",")] if step[4] else [step[step.lastindex or 0]]
        position = step.end()
    return tuple(words)


def follow(whole: Any, path: str) -> list[Step]:
    """The way from a parameter's value to the end of a path."""
    (reached, *words), steps = split(path), []
    for word in words:
        key = _key(whole, word, reached, path)
        steps.append(Step(whole, key, _child(whole, key)))
        reached, whole = _joined(reached, key), steps[-1].value
    return steps


def paths_in(value: Any, name: str) -> list[str]:
    """The paths to the values inside this one, for suggestions."""

    def leaves(value: Any, name: str, depth: int) -> Iterator[str]:
        keys = _keys(value) if depth < _DEEPEST_LISTED else None
        if keys is None or (isinstance(keys, range) and len(keys) > 3):
            yield name if keys is None else f"{name}[0]"
            return
        for key in keys:
            yield from leaves(_child(value, key), _joined(name, key), depth + 1)

    return [path for path in itertools.islice(leaves(value, name, 0), _MOST_PATHS_LISTED) if path != name]


def by_parameter(changes: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The changes that are paths, under the parameter that each leads into."""
    grouped: dict[str, dict[str, Any]] = {}
    for path in filter(is_path, changes):
        grouped.setdefault(split(path)[0], {})[path] = changes[path]
    return grouped


def replaced(whole: Any, changes: Mapping[str, Any]) -> Any:
    """A copy with these paths set. They are set together, so that validators see them together."""
    for _, alike in itertools.groupby(_in_rounds(changes), key=lambda item: item[0]):
        tree: dict[Any, Any] = _Branch()
        for _, path in alike:
            *way, last = follow(whole, path)
            branch = functools.reduce(lambda branch, step: branch.setdefault(step.key, _Branch()), way, tree)
            branch[last.key] = _checked(path, last.value, changes[path])
        whole = _with_tree(whole, tree)
    return whole


def require_repeatable(steps: list[Step], path: str) -> None:
    """Refuse a record that converts its fields when it is made: making it again would convert the others twice."""
    for holder, _, _ in steps:
        if not is_record(holder):
            continue
        again = _rebuilt(holder, {})
        for key in _keys(holder) or ():
            before, after = getattr(holder, key), getattr(again, key)
            if before is not after and not _are_close(before, after):
                raise EpituneError(
                    f"{path} cannot be set: a {type(holder).__name__} changes its {key} each time that it is made "
                    f"(from {show_value(before)} to {show_value(after)}), so a copy would not be the same. Convert "
                    "values in the model, or keep the converted value in a field of its own (init=False)."
                )


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.bool_)


def is_record(value: Any) -> bool:
    return hasattr(type(value), "model_fields") or hasattr(type(value), "__dataclass_fields__")


class _Branch(dict[Any, Any]):
    """Changes inside a value, as against a dict that replaces it."""


def _in_rounds(changes: Mapping[str, Any]) -> list[tuple[int, str]]:
    """A path that leads through the end of another is set after it."""
    words = {path: split(path) for path in changes}
    depths = {
        path: sum(len(other) < len(own) and own[: len(other)] == other for other in words.values())
        for path, own in words.items()
    }
    return sorted(((depth, path) for path, depth in depths.items()), key=lambda item: item[0])


def _keys(value: Any) -> Any:
    """None for a value that has no parts."""
    if isinstance(value, Mapping):
        return value.keys()
    if hasattr(type(value), "model_fields"):
        return [*type(value).model_fields, *(value.model_extra or ())]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [field.name for field in dataclasses.fields(value) if field.init]
    if isinstance(value, _NAMESPACES):
        return vars(value).keys()
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return value._fields
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return range(len(value))
    return None


def _key(holder: Any, word: str, reached: str, path: str) -> Any:
    if (keys := _keys(holder)) is None:
        kinds = " Paths lead into dicts, dataclasses, pydantic models, lists and arrays." * hasattr(holder, "__dict__")
        raise EpituneError(
            f"The path {path!r} leads nowhere: {reached} is {show_value(holder)}, which has no parts.{kinds}"
        )
    if isinstance(keys, range):
        if not re.fullmatch(r"-?\d+", word) or not -len(keys) <= int(word) < len(keys):
            raise EpituneError(
                f"The path {path!r} leads nowhere: {reached} has {len(keys)} values, counted from {reached}[0]."
            )
        return keys[int(word)]
    if word in keys:
        return word
    for key in keys:  # YAML reads `65:` as a number
        if str(key) == word:
            return key
    raise unknown_name("parameter", path, paths_in(holder, reached), "The model")


def _child(holder: Any, key: Any) -> Any:
    by_item = isinstance(holder, Mapping) or isinstance(key, int)
    return holder[key] if by_item else getattr(holder, key)


def _joined(name: str, key: Any) -> str:
    if not isinstance(key, str):
        return f"{name}[{key}]"
    return f"{name}[{key!r}]" if re.search(r"[.\[\]]|^$", key) else f"{name}.{key}"


def _checked(path: str, old: Any, new: Any) -> Any:
    new = new.item() if isinstance(new, np.generic) else new
    if isinstance(new, float) and new != new:
        raise EpituneError(f"{path} is NaN. Give it a number.")
    if old is not None and new is not None and is_number(new) and not is_number(old):
        inside = paths_in(old, path)
        advice = f" Name a number inside it, such as {inside[0]!r}." if inside else ""
        if isinstance(old, str) and re.fullmatch(r"-?\d+[eE][-+]?\d+", old):
            advice = " YAML reads 1e-3 as text: write it with a point, as 1.0e-3."
        raise EpituneError(f"{path} is {show_value(old)}, which is no number, so it cannot be set to {new!r}.{advice}")
    if is_number(old) and isinstance(new, str):
        raise EpituneError(f"{path} is a number, so it cannot be set to the text {new!r}.")
    return new


def _with_tree(value: Any, tree: Mapping[Any, Any]) -> Any:
    parts = {key: _with_tree(_child(value, key), new) if type(new) is _Branch else new for key, new in tree.items()}
    return _rebuilt(value, parts)


def _rebuilt(value: Any, parts: Mapping[Any, Any]) -> Any:
    if is_record(value):
        return _remade(value, parts)
    if isinstance(value, tuple):
        if hasattr(value, "_fields"):
            return value._replace(**parts)  # type: ignore[attr-defined]
        return tuple(parts.get(index, item) for index, item in enumerate(value))
    if isinstance(value, np.ndarray):
        return _with_elements(value, parts)
    if isinstance(value, dict | list | _NAMESPACES):
        value = copy.copy(value)
    else:  # a shallow copy of another kind of mapping may share its store with the original
        value = copy.deepcopy(value) if isinstance(value, MutableMapping) else dict(value)
    store = vars(value) if isinstance(value, _NAMESPACES) else value
    for key, part in parts.items():
        store[key] = part
    return value


def _with_elements(array: np.ndarray, parts: Mapping[int, Any]) -> np.ndarray:
    """An array of integers becomes one of floats, rather than cut a value short."""
    for dtype in (array.dtype, np.result_type(array.dtype, *(np.asarray(part).dtype for part in parts.values()))):
        changed = array.astype(dtype)
        try:
            with np.errstate(invalid="ignore"):
                for index, part in parts.items():
                    changed[index] = part
        except OverflowError:
            continue
        except (TypeError, ValueError) as error:
            raise EpituneError(f"{show_value(parts)} does not fit into {show_value(array)}: {error}.") from None
        if dtype.kind in "fO" or all(np.all(changed[index] == part) for index, part in parts.items()):
            break
    return changed


def _remade(record: Any, parts: Mapping[str, Any]) -> Any:
    """By its constructor, so that its own checks run and what it derives is derived again."""
    try:
        if dataclasses.is_dataclass(record):
            return dataclasses.replace(record, **parts)  # type: ignore[type-var]
        # Defaults stay unvalidated, as they are in the record.
        defaults = {key: field.default for key, field in type(record).model_fields.items()}
        given = {key: value for key, value in record if key in record.model_fields_set or value is not defaults[key]}
        remade = type(record).model_validate({**given, **parts}, by_name=True)
    except Exception as error:
        problems = error.errors() if hasattr(error, "errors") else [{"msg": str(error) or type(error).__name__}]
        reason = "; ".join(problem["msg"].removeprefix("Value error, ") for problem in problems).rstrip(".")
        values = ", ".join(f"{key} = {show_value(part)}" for key, part in parts.items()) or "its own values"
        kind = EpituneError if any(problem.get("loc") for problem in problems) else Refused
        raise kind(f"{type(record).__name__} refuses {values}: {reason}.") from None
    object.__setattr__(remade, "__pydantic_fields_set__", record.model_fields_set | set(parts))
    return remade


def _are_close(before: Any, after: Any) -> bool:
    try:
        return bool(np.allclose(before, after, rtol=1e-9, atol=0, equal_nan=True))
    except (TypeError, ValueError):
        if isinstance(before, Mapping) and isinstance(after, Mapping):
            return before.keys() == after.keys() and all(_are_close(before[key], after[key]) for key in before)
        return True
