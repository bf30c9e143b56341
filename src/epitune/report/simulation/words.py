"""A simulation in sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from epitune.report.parts import Account, Remarks
from epitune.report.simulation import changes, curves, drawn, printed
from epitune.report.simulation.held import Held
from epitune.report.simulation.layout import Runs
from epitune.report.wording import holding, remarks, text

_MOST_NAMED, _LONGEST_NAMES = 4, 60


def account(runs: Runs) -> Account:
    held = Held(runs)
    return Account(
        _title(runs),
        text.sentences(_finding(runs), held.finding()),
        text.sentences(*_design(runs), *_precision(runs), *_summaries(runs)),
        [*printed.of_outputs(runs), *([drawn.table(runs)] if runs.drawn else []), *held.tables()],
        Remarks(list(_warnings(runs))) + remarks.stored(runs.dataset.attrs, runs.glossary),
    )


def _subject(runs: Runs) -> str:
    if "scenario" not in runs.dims:
        return runs.glossary.model
    labels = [f"“{text.choice(label)}”" for label in runs.labels("scenario")]
    if len(labels) > _MOST_NAMED or sum(map(len, labels)) > _LONGEST_NAMES:
        return text.counted(len(labels), "scenario")
    return f"the scenario{'s' * (len(labels) > 1)} {text.listed(labels)}"


def _title(runs: Runs) -> str:
    title = f"{'Uncertainty analysis' if runs.is_uncertain else 'Simulation'} of {_subject(runs)}"
    if grid := [dim for dim in runs.varied if dim != "scenario"]:
        title += f" by {runs.glossary.input_words(grid, _MOST_NAMED)}"
    return title + holding.in_title(runs.dataset.attrs, runs.glossary)


def _values(runs: Runs, dim: str) -> str:
    labels, term = runs.labels(dim), runs.glossary.input(dim)
    values = text.listed(map(text.choice, labels), 6)
    if len(labels) > 6 and labels.dtype.kind in "iuf":
        values = f"{text.label(labels.min())} to {text.label(labels.max())}"
    return f"{len(labels):,} values of {term.words} ({values}{term.unit})"


def _design(runs: Runs) -> Iterator[str]:
    points = math.prod(runs.shape)
    parts = [f"{runs.dataset.sizes['scenario']:,} scenarios"] if "scenario" in runs.varied else []
    parts += [_values(runs, dim) for dim in runs.varied if dim != "scenario"]
    times = "once" if runs.replicates == 1 else f"{runs.replicates:,} times"
    where = f" for each {'of' if len(parts) == 1 else 'combination of'} {text.listed(parts)}" if parts else ""
    total = f", {points * runs.replicates:,} runs in all" if parts and runs.replicates > 1 else ""
    yield f"We ran {runs.glossary.model}{', which is deterministic,' * runs.is_deterministic} {times}{where}{total}."
    if fixed := {dim: runs.labels(dim)[0] for dim in runs.dims if dim not in (*runs.varied, "scenario")}:
        yield f"Throughout, {runs.glossary.settings(fixed)}."
    yield drawn.method(runs)
    shared = ["parameter draw"] * bool(runs.drawn) + ["random seed"] * (not runs.is_deterministic)
    if parts and runs.replicates > 1:
        crn = "" if runs.is_deterministic else " (common random numbers)"
        yield f"Each replicate had the same {text.listed(shared)} throughout{crn}, so comparisons are paired."
    yield holding.method(runs.dataset.attrs, runs.glossary)


def _precision(runs: Runs) -> Iterator[str]:
    asked = text.from_json(runs.dataset.attrs, "precision", {})
    widths = []
    for output, width in asked.items():
        term, reached = runs.term(output), float(width["reached"] if width["reached"] is not None else math.inf)
        widths.append(
            f"±{text.label(width['wanted'])}{term.unit} for {term.words} (reached: ±{text.number(reached, 2)})"
        )
    if widths:
        yield (
            "Replicates were added in stages (Stein 1945), aiming at a 95% confidence interval of the mean within "
            f"{text.listed(widths)}."
        )


def _summaries(runs: Runs) -> Iterator[str]:
    if runs.replicates == 1:
        return
    if runs.is_uncertain:
        sources = "parameter uncertainty" + ("" if runs.is_deterministic else " and stochastic variation")
        yield f"The 95% uncertainty interval of an outcome (2.5th to 97.5th percentile) reflects {sources}."
    else:
        yield "Medians and interquartile ranges describe stochastic variation between runs."
    if runs.scalars:
        shares = "; for shares of runs, Wilson 1927" if any(map(runs.is_event, runs.headline())) else ""
        yield f"The 95% confidence interval (CI) of a mean (Student's t{shares}) reflects Monte Carlo error alone."
    if any(source != "joint draws" for source in drawn.sources(runs).values()) and runs.scalars:
        yield "It treats the draws as independent, which usually overstates the error of an evenly spread sample."


def _finding(runs: Runs) -> str:
    if not (headline := runs.headline(1)):
        if runs.scalars:
            return f"No run gave a value for {runs.glossary.output_words(runs.scalars)}."
        gave = runs.glossary.output_words(runs.outputs) or "no outputs"
        return curves.finding(runs) or f"The model gave {gave}, and no single numbers to summarise."
    output = headline[0]
    term, quantity = runs.term(output), runs.quantity(output)
    centre, low, high = map(np.ravel, (quantity.centre, quantity.low, quantity.high))
    if runs.replicates == 1:
        subject = f"{'The' if runs.is_exact else 'In a single run, the'} value of {term.words}"
    elif runs.is_event(output):
        subject = f"The share of runs with “{term.words}”"
    else:
        subject = f"The {quantity.statistic} of {term.words}"
    if not runs.varied:
        lead = "95% CI " if quantity.statistic == "mean" else "interquartile range "
        value = "not reached" if np.isposinf(centre[0]) else text.estimate(centre[0], low[0], high[0], lead, term.unit)
        if quantity.band is None:
            return f"{subject} is {value}."
        ends = " to ".join(text.number(end.item()) for end in quantity.band)
        return f"{subject} is {value}. The 95% uncertainty interval of the outcome itself is {ends}{term.unit}."
    known = np.flatnonzero(~np.isnan(centre))
    least, most = known[centre[known].argmin()], known[centre[known].argmax()]

    def value_at(index: int) -> str:
        return "“not reached”" if np.isposinf(centre[index]) else text.number(centre[index]) + term.unit

    if centre[least] == centre[most]:
        return f"{subject} is {value_at(least)} throughout."
    ends = " to ".join(f"{value_at(i)} for {runs.point_quoted(runs.point_at(i))}" for i in (least, most))
    return text.sentences(
        f"{subject} ranges from {ends}.", changes.finding(runs, output) if runs.varied == ["scenario"] else ""
    )


def _warnings(runs: Runs) -> Iterator[str]:
    failed = sum(int(runs.failed(piece).sum()) for piece in runs.pieces())
    if failed:
        yield (
            f"{failed:,} of {math.prod(runs.shape) * runs.replicates:,} runs failed. Everything here comes from "
            "the others, and is biased if failing depends on the outcome."
        )
    if runs.replicates == 1 and not runs.is_deterministic:
        yield "There is one replicate, so nothing here shows how much of a result is stochastic variation."
