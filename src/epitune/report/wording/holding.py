"""A held target in words, for simulations and sensitivity analyses alike."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from epitune.report.wording import text
from epitune.report.wording.glossary import Glossary


def target(attrs: Mapping[Any, Any], glossary: Glossary) -> str:
    """Such as "R0 = 2.5 ± 0.05"."""
    return glossary.reworded(f"to {attrs.get('hold_target', 'the target')}").removeprefix("to ")


def names(attrs: Mapping[Any, Any], glossary: Glossary) -> str:
    """The same without values, such as "R0"."""
    return re.sub(r" = \S+( ± \S+)?| (within \S+ of|near) each value given", "", target(attrs, glossary))


def is_constant(attrs: Mapping[Any, Any]) -> bool:
    """Whether a target was held at one value, and is not itself an input."""
    return "held" in attrs and "each value given" not in attrs.get("hold_target", "")


def in_title(attrs: Mapping[Any, Any], glossary: Glossary) -> str:
    return f", with {names(attrs, glossary)} held" if is_constant(attrs) else ""


def method(attrs: Mapping[Any, Any], glossary: Glossary) -> str:
    if "held" not in attrs:
        return ""
    how = f" ({attrs['hold_method']})" if "hold_method" in attrs else ""
    solved = glossary.input_words(attrs["held"].split())
    said = [f"To hold {target(attrs, glossary)}, we solved again for {solved} at each point{how}."]
    if (error := attrs.get("hold_worst_miss_se", 0)) or abs(attrs.get("hold_worst_miss", 0)) > 1e-9:
        where = glossary.reworded(f" in {attrs['hold_worst_miss_in']}") if "hold_worst_miss_in" in attrs else ""
        aside = f" (standard error {text.number(error, 2)})" if error else ""
        said.append(f"The largest measured miss{where} was {text.number(attrs['hold_worst_miss'], 2)}{aside}.")
    if replicates := int(attrs.get("hold_replicates", 0)):
        said.append(f"Solving took {text.counted(replicates, 'further run')}.")
    return text.sentences(*said)
