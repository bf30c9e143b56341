"""Numbers, names and attributes as a reader should see them."""

from __future__ import annotations

import json
import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

NO_VALUE = "–"
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def number(value: float, digits: int = 3) -> str:
    """`digits` significant figures, though whole digits are never rounded away."""
    if math.isnan(value):
        return NO_VALUE
    size = abs(value)
    if math.isinf(value):
        shown = "∞"
    elif size and not 1e-4 <= size < 1e12:
        shown = f"{size:.{digits}g}"
    elif size >= 10 ** (digits - 1) - 0.5:
        shown = f"{size:,.0f}"
    else:
        shown = f"{float(f'{size:.{digits}g}'):,.{digits}g}"
    return "−" + shown if value < 0 else shown


def estimate(value: float, low: float, high: float, lead: str = "", unit: str = "") -> str:
    """A value with its interval, in enough figures to tell the ends apart."""
    if math.isnan(value) or math.isnan(low) or math.isnan(high):
        return number(value) + unit
    if low == high or high - low <= 1e-7 * abs(value) < math.inf:
        return number(value, 4) + unit
    digits = 3
    if 0 < high - low < abs(value) < math.inf:
        # The last figure stands for at most a tenth of the interval.
        largest, width = (math.floor(math.log10(size)) for size in (max(abs(low), abs(high)), high - low))
        digits = min(max(digits, largest - width + 2), 7)
    middle, left, right = _alike((value, low, high), digits)
    return f"{middle}{unit} ({lead}{left} to {right})"


def _alike(values: Sequence[float], digits: int) -> list[str]:
    """Numbers with the same decimals, unless they differ so much in size that the smallest would lose its figures."""
    sizes, one_sign = [abs(value) for value in values if value] or [1.0], min(values) >= 0 or max(values) <= 0
    if not 1e-3 <= max(sizes) < 1e12 or (one_sign and min(sizes) < max(sizes) / 30):
        return [number(value, digits) for value in values]
    decimals = max(digits - 1 - math.floor(math.log10(max(sizes))), 0)
    while decimals and all(math.isclose(value, round(value, decimals - 1)) for value in values):
        decimals -= 1
    return [fixed(value, decimals) for value in values]


def fixed(value: float, decimals: int) -> str:
    return f"{value:z,.{decimals}f}".replace("-", "−") if math.isfinite(value) else number(value)


def wanted(value: float, tolerance: float) -> str:
    return f"{number(value, 6)}\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}{number(tolerance)}"


def percent(share: float) -> str:
    return NO_VALUE if math.isnan(share) else f"{number(100 * share, 2)}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def probability(share: float) -> str:
    """Never rounded to none or all."""
    if 0 < share < 0.005 or 0.995 <= share < 1:
        return "<1%" if share < 0.5 else ">99%"
    return NO_VALUE if math.isnan(share) else f"{share:.0%}"


def listed(names: Iterable[object], most: int = 8) -> str:
    """Names in a sentence: 'a, b and c', or 'a, b and 5 more'."""
    words = [str(name) for name in names]
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def label(value: Any) -> str:
    """A coordinate's or a parameter's value, on one line."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto" if value != value.astype("datetime64[D]") else "D"))
    if isinstance(value, float | np.floating):
        return number(float(value), 6)
    return _UNPRINTABLE.sub(" ", str(value))


def choice(value: Any) -> str:
    """A scenario's label or a parameter's value, where "no_lockdown" and "True" would read as code."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    words = label(value)
    return words.replace("_", " ") if re.fullmatch(r"[^\W_][\w.%+/,() -]*", words) else words


class _NameWrapper(textwrap.TextWrapper):
    """Breaks a name that is longer than a line after an underscore, and keeps units in brackets together."""

    def _split(self, text: str) -> list[str]:
        chunks = super()._split(text)
        units = next((place for place in reversed(range(len(chunks))) if chunks[place].startswith("(")), 0)
        if units and text.endswith(")") and len(whole := "".join(chunks[units:])) <= self.width:
            chunks[units:] = [whole]
        return [part for c in chunks for part in (re.findall("[^_]*_|[^_]+", c) if len(c) > self.width else [c])]


def wrapped(value: Any, width: int, lines: int = 2) -> str:
    """Text that fits a figure. The middle is what goes, since long labels tend to differ at one end."""
    whole = label(value)
    parts = _NameWrapper(width).wrap(whole)
    if len(parts) <= lines:
        return "\n".join(parts)
    if lines == 1:
        return f"{whole[: width // 2]}…{whole[-(width // 2 - 1) :]}"
    return "\n".join([*parts[: lines - 1], "…" + whole[-(width - 1) :]])


def after_number(unit: str) -> str:
    """A unit as it follows a number in a sentence, where "0.3 1/day" would read as two numbers."""
    if unit.startswith("1/"):
        return f" per {unit[2:]}"
    return unit if unit in ("", "%") else f" {unit}"


def with_units(name: object, unit: str) -> str:
    return f"{name} ({after_number(unit).strip()})" if unit else str(name)


def dates_label(dates: Any) -> str:
    first, last = (str(date.astype("datetime64[Y]")) for date in (dates.min(), dates.max()))
    return f"Date ({first})" if first == last else f"Date ({first} to {last})"


def sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))


def lines(attrs: Mapping[Any, Any], key: str) -> list[str]:
    return str(attrs.get(key, "")).splitlines()


def from_json(attrs: Mapping[Any, Any], key: str, default: Any) -> Any:
    return json.loads(attrs[key]) if attrs.get(key) else default


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]
