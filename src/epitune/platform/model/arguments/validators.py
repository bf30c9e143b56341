"""Whether making a value runs checks of the user's own, beyond types and bounds."""

from __future__ import annotations

import functools
from typing import Any

_CHECKING_KEYS = ("post_init", "custom_init", "multiple_of")


@functools.lru_cache(maxsize=256)
def class_runs_code(kind: Any) -> bool:
    if hasattr(kind, "__dataclass_fields__") and not hasattr(kind, "__pydantic_core_schema__"):
        return hasattr(kind, "__post_init__") or not kind.__dataclass_params__.init
    return runs_code(getattr(kind, "__pydantic_core_schema__", None))


def runs_code(schema: Any) -> bool:
    if isinstance(schema, list | tuple):
        return any(map(runs_code, schema))
    if not isinstance(schema, dict):
        return False
    if str(schema.get("type")).startswith("function-") or any(map(schema.get, _CHECKING_KEYS)):
        return True
    return any(runs_code(part) for key, part in schema.items() if key not in ("default", "metadata", "serialization"))
