"""Sorts a result's stored notes into what any reader should know, and advice for the script's author.

The notes are plain text, in files of every release, so they are sorted by how they read. Where that fails, a warning
keeps a word of code rather than be lost.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from epitune.report.parts import Remarks
from epitune.report.wording import text
from epitune.report.wording.glossary import Glossary

_SENTENCE_END = re.compile(r"(?<=[.?!])(?<!\bal\.)(?<!e\.g\.)\s+")
_CODE = re.compile(r"\w=(?!=)|\w\(\)|\w\(\.\.\.|[`@]|\b(?:study|fit|model|epitune|et)\.[a-zA-Z_]|with_params|attrs\[")
_ORDERS = "add|calibrate|check|declare|draw|give|keep|leave|look|lower|make|move|narrow|pass|raise|remove|run|set|take"
_ORDERS += "|tighten|try|use|vary|widen|write"
_ORDER = re.compile(rf"(?:{_ORDERS.title()})\b|(?:If|To|For) .*, (?:{_ORDERS})\b")
_FAILED_RUNS = re.compile(r"[\d,]+ of [\d,]+ runs of .* failed \(")
_TRACEBACK = " The first: "
_PLAIN_WORDS = {
    r"^hold= ": "The solver ",
    r"\bdeterministic=True": "deterministic",
    r" \(NaN\)": "",
    r"\bNaN\b": "undefined",
    r"\bsimulation error\b": "Monte Carlo error",
    r"\bchance(?= cannot)": "stochastic variation",
    r"\bS1(?= is)": "the first-order index",
    r"\bST(?= counts)": "the total index",
    r"\bR_eff\b": "the effective R",
}


def stored(attrs: Mapping[Any, Any], glossary: Glossary, all_warn: bool = False) -> Remarks:
    warned = text.lines(attrs, "warnings") + text.lines(attrs, "hold_failures")
    messages = list(dict.fromkeys(warned + text.lines(attrs, "notes")))
    return sorted_out(messages, messages if all_warn else warned, glossary)


def unconverged(attrs: Mapping[Any, Any], glossary: Glossary, what: str) -> Remarks:
    found = stored(attrs, glossary, all_warn=True)
    return Remarks(["\n".join([f"Not converged: do not rely on these {what}.", *found.warnings])], (), found.advice)


def sorted_out(messages: Iterable[str], warned: Collection[str], glossary: Glossary) -> Remarks:
    """A message that loses anything on its way to the reader goes to the author whole."""
    warnings: list[str] = []
    notes: list[str] = []
    advice = []
    for message in filter(str.strip, messages):
        has_failures = bool(_FAILED_RUNS.match(message))
        is_warning = has_failures or message in warned
        sentences = _SENTENCE_END.split(message.partition(_TRACEBACK)[0] if has_failures else message)
        kept = [_for_a_reader(sentence, is_warning and not place) for place, sentence in enumerate(sentences)]
        if any(kept):
            (warnings if is_warning else notes).append(text.sentences(*map(glossary.reworded, kept)))
        if has_failures or not all(kept) or _CODE.search(message):
            advice.append(message)
    return Remarks(warnings, notes, advice)


def _for_a_reader(sentence: str, must_be_said: bool) -> str:
    if _ORDER.match(sentence):
        return ""
    for pattern, words in _PLAIN_WORDS.items():
        sentence = re.sub(pattern, words, sentence)
    if not (code := _CODE.search(sentence)):
        return sentence
    clause = max(sentence.rfind(mark, 0, code.start()) for mark in (": ", "; "))
    return f"{sentence[:clause]}." if clause > 0 else sentence if must_be_said else ""
