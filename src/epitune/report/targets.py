"""What the targets of a fit or a posterior are called: R0, an output's mean or quantile, or a pooled ratio."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any

import xarray as xr

from epitune.report.sliced import column
from epitune.report.wording.glossary import Glossary, Term, tidied


def terms(dataset: xr.Dataset, glossary: Glossary) -> list[Term]:
    names = column(dataset, "target", "target").tolist()

    def about(key: str, default: Any = "") -> list[Any]:
        return column(dataset, key, "target").tolist() if key in dataset.coords else [default] * len(names)

    keys = ("target_units", "target_definition", "target_label", "target_output", "target_per")
    found = []
    for name, units, definition, label, output, per, quantile in zip(
        names, *map(about, keys), about("target_quantile", math.nan), strict=True
    ):
        # Targets that share an output have what tells them apart in their names.
        term = glossary.output(output or re.sub(r" \((median|.* quantile)\)$| per .*", "", name))
        if definition:
            words = "effective R" if label == "R_eff" else "R0"
            term = Term(name, "", words).called("{}" if name == "R0" else f"{{}} ({tidied(definition)})")
        elif per:
            term = term.called(f"ratio of {{}} to {glossary.output(per).words}")
        elif not math.isnan(quantile):
            term = term.called("median of {}" if quantile == 0.5 else f"{100 * quantile:g}% quantile of {{}}")
        found.append(replace(term, name=name, units=units))
    return found
