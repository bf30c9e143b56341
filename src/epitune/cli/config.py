"""Reads the file of `--config`. Its values are the format's own, but what the format would lose is refused."""

from __future__ import annotations

import itertools
import json
import re
import tomllib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import yaml

from epitune.platform.errors import EpituneError, warn


class _Loader(yaml.SafeLoader):
    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        _require_once(key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode) and key.value != "<<")
        return node


# PyYAML follows YAML 1.1, in which 1e-3 is text.
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), None)

_READERS: dict[str, Callable[[str], Any]] = {
    ".json": lambda text: json.loads(text, object_pairs_hook=_without_repeats),
    ".toml": tomllib.loads,
    **dict.fromkeys((".yaml", ".yml"), lambda text: yaml.load(text, _Loader)),
}


def read_config(path: Path) -> Any:
    if path.suffix.lower() not in _READERS:
        raise EpituneError(f"--config reads {', '.join(_READERS)} files, but it was given {path}.")
    try:
        data = path.expanduser().read_bytes()
        text = data.decode(json.detect_encoding(data))  # UTF-8, 16 or 32, with or without a byte-order mark
        config = _READERS[path.suffix.lower()](text) if text.strip() else None
    except UnicodeError:
        raise EpituneError(f"--config cannot read {path}: it is not UTF-8. Save it again as UTF-8.") from None
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise EpituneError(f"--config cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if config is None:
        raise EpituneError(f"--config cannot read {path}: it is empty.")
    for key, quoted in itertools.islice(_quoted_fractions(config), 1):
        warn(f"{path}: {key} is the text {quoted!r}. If it is a number, write it with a point and no quotes.")
    return config


def _quoted_fractions(value: Any, key: Any = "the value") -> Iterator[tuple[Any, str]]:
    """Whole numbers in quotes are often codes, such as a district's."""
    if isinstance(value, str) and re.fullmatch(r"[-+]?\d*[.,]\d+", value.strip()):
        yield key, value
    elif isinstance(value, dict | list):
        for inner, part in value.items() if isinstance(value, dict) else ((key, item) for item in value):
            yield from _quoted_fractions(part, inner)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    _require_once(key for key, _ in pairs)
    return dict(pairs)


def _require_once(keys: Iterable[str]) -> None:
    for key, count in Counter(keys).items():
        if count > 1:
            raise ValueError(f"the key {key!r} is given {count} times in one place. Keep one.")
