"""What a reader calls each parameter, output and dimension: its label, or else its name made tidy."""

from __future__ import annotations

import collections
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from epitune.report.wording import text

_INITIALS = {"r0", "icu", "ifr", "cfr", "sd", "hiv", "pcr", "npi", "sir", "seir", "seirs", "sis", "ode", "nz", "uk"}
_CONTAINERS = re.compile(r"^(?:config|cfg|params|parameters|pars|settings)\.")
_CODE_NAME = re.compile(r"[^\W\d_]\w*(?:\.\w+|\[[^\]]+\])*")
_DIMENSIONS = {"day": ("Time", "days"), "days": ("Time", "days"), "t": ("Time", ""), "times": ("Time", "")}
_LONGEST_HEADING = 64
# Where Epitune's own notes put a name. A name that is also a plain word is replaced only there, or a parameter called
# `size` would rewrite "effective sample size".
_BEFORE_A_NAME = re.compile(
    r"(?:^|[.,:;] |\(|\b(?:of|for|in|about|to|on|and|from|leaves?|decide|keep|use|place|determine|[Ww]here|gives?|"
    r"targets?|that|with) )$"
)


def tidied(name: object) -> str:
    """A name from code as words inside a sentence: `config.disease.icu_days` is "disease ICU days"."""
    whole = text.label(name)
    if not _CODE_NAME.fullmatch(whole):
        return text.choice(whole)
    whole = re.sub(r"(?<=[a-z]{2})([A-Z])(?=[a-z])", lambda hump: " " + hump[1].lower(), _CONTAINERS.sub("", whole))
    words = re.split(r"[_. ]+", whole.replace("[", " ["))
    return " ".join(word.upper() if word in _INITIALS else word for word in words if word)


def headed(words: str) -> str:
    """With a capital, unless it begins with a symbol, such as k or pH, whose case matters."""
    return text.capital(words) if re.match(r"[^\W\d_A-Z]{2}", words) else words


@dataclass(frozen=True)
class Term:
    """`label` heads an axis or a column, and `words` go inside a sentence."""

    name: str
    label: str
    words: str
    units: str = ""
    meaning: str = ""
    is_labelled: bool = False

    @classmethod
    def of(cls, name: object, attrs: Mapping[Any, Any]) -> Term:
        label, units = text.label(attrs.get("label", "")), text.label(attrs.get("units", ""))
        meaning = re.sub(r"\bNaN\b", "undefined", text.label(attrs.get("long_name", "")).rstrip("."))
        # A held target's label is its name again, perhaps with a quantile.
        if not label or re.fullmatch(rf"{re.escape(str(name))}( \((median|.*quantile)\))?", label):
            words = tidied(name) + label.removeprefix(str(name))
            return cls(str(name), headed(words), words, units, meaning)
        first = re.split(r"\W", label)[0]
        is_proper = not re.fullmatch(r"[A-Z][^\W\dA-Z]+", first) or re.search(rf"[^.] {first}\b", meaning)
        return cls(str(name), label, label if is_proper else label[0].lower() + label[1:], units, meaning, True)

    @property
    def axis(self) -> str:
        return text.with_units(self.label, self.units)

    @property
    def unit(self) -> str:
        """The units as they follow a number."""
        return text.after_number(self.units)

    @property
    def change_units(self) -> str:
        return "percentage points" if self.units == "%" else self.units

    @property
    def heading(self) -> str:
        """Over a panel: the meaning, where it is short and the axis has only a tidied name."""
        says_more = not self.is_labelled and self.meaning.lower() != self.label.lower()
        return self.meaning if says_more and len(self.meaning) <= _LONGEST_HEADING else ""

    def called(self, pattern: str) -> Term:
        """The same quantity within a longer phrase, as by "median of {}"."""
        words = pattern.replace("{}", self.words, 1)
        return replace(self, label=headed(words), words=words)


class Glossary:
    """The terms of one result. A variable's own attributes win, so that users can relabel it."""

    def __init__(self, dataset: xr.Dataset) -> None:
        stored = text.from_json(dataset.attrs, "labels", {})
        inputs = {name: {} for name in text.from_json(dataset.attrs, "parameters", {})} | stored.get("parameters", {})
        outputs = dict(stored.get("outputs", {}))
        for known, dim, columns in (
            (inputs, "parameter", {"units": "parameter_units"}),
            (inputs, "effect_input", {"units": "effect_units", "label": "effect_label"}),
            (outputs, "target", {"units": "target_units"}),
            (outputs, "series", {"units": "series_units", "long_name": "series_meaning"}),
        ):
            if dataset.attrs.get("kind", "simulation") != "simulation" and dim in dataset.coords:
                for place, name in enumerate(np.ravel(dataset[dim]).tolist()):
                    own = {key: np.ravel(dataset[at])[place] for key, at in columns.items() if at in dataset.coords}
                    known[name] = own | known.get(name, {})
        if dataset.attrs.get("kind", "simulation") == "simulation":
            inputs |= {str(name): coordinate.attrs for name, coordinate in dataset.coords.items() if coordinate.attrs}
            outputs = {str(name): variable.attrs for name, variable in dataset.data_vars.items()}
        for variable in dataset.data_vars.values():
            if "role" in variable.attrs:
                outputs[variable.attrs["output"]] = variable.attrs | {"units": variable.attrs.get("output_units", "")}
        self.inputs, self.outputs = _told_apart(inputs), _told_apart(outputs)
        self._model = str(dataset.attrs.get("model", ""))

    @property
    def model(self) -> str:
        """The model as a sentence names it."""
        words = tidied(self._model)
        is_plain = words in ("", "model", "run", "simulate", "simulator", "main", "<lambda>")
        return "the model" if is_plain else f"the {words.removeprefix('run ').removesuffix(' model')} model"

    def input(self, name: str) -> Term:
        return self.inputs.get(name) or Term.of(name, {})

    def output(self, name: str) -> Term:
        return self.outputs.get(name) or Term.of(name, {})

    def input_words(self, names: Iterable[str], most: int = 8) -> str:
        return text.listed((self.input(name).words for name in names), most)

    def output_words(self, names: Iterable[str], most: int = 8) -> str:
        return text.listed((self.output(name).words for name in names), most)

    def settings(self, values: Mapping[str, Any]) -> str:
        equals = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"
        terms = [(self.input(name), value) for name, value in values.items()]
        return ", ".join(f"{t.words}{equals}{text.choice(v)}{'' if isinstance(v, str) else t.unit}" for t, v in terms)

    def reworded(self, sentence: str) -> str:
        """One of Epitune's stored sentences, with labels in place of names."""
        words = {self._model: self.model} | {name: term.words for name, term in (self.outputs | self.inputs).items()}
        names = "|".join(map(re.escape, sorted(filter(None, words), key=len, reverse=True))) or "(?!)"

        def in_words(found: re.Match[str]) -> str:
            quote, name, before = found[1], found[2], sentence[: found.start()]
            is_word = name.isalpha() and not quote and not sentence.startswith(" = ", found.end())
            if is_word and not _BEFORE_A_NAME.search(before):
                return name
            return words[name] if before and not before.endswith(". ") else headed(words[name])

        return re.sub(rf"(?<![\w.'-])('?)({names})\1(?![\w\[(=-]|\.\w)", in_words, sentence)


def dimension(coordinate: xr.DataArray) -> Term:
    """An output's own dimension, such as time or age."""
    name = str(coordinate.name)
    if coordinate.dtype.kind == "M":
        return Term(name, text.dates_label(coordinate.values), "date")
    if name in _DIMENSIONS and "label" not in coordinate.attrs:
        label, units = _DIMENSIONS[name]
        return Term(name, label, "day" if units else "time", str(coordinate.attrs.get("units", units)))
    # An array that declares no dimensions gets names such as `cases_dim_0`.
    unnamed = re.fullmatch(r".*_dim_(\d+)", name)
    return Term.of(f"index {int(unnamed[1]) + 1}" if unnamed else name.removesuffix("_dim"), coordinate.attrs)


def _told_apart(described: Mapping[str, Mapping[Any, Any]]) -> dict[str, Term]:
    """Two that would be called the same get their names too."""
    terms = {name: Term.of(name, attrs) for name, attrs in described.items()}
    counts = collections.Counter(term.label for term in terms.values())
    for name, term in terms.items():
        if counts[term.label] > 1:
            terms[name] = term.called(f"{{}} ({tidied(name) if term.is_labelled else name})")
    return terms
