"""A simulation's tables as the page prints them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from epitune.report.estimates import Floats
from epitune.report.parts import Table
from epitune.report.simulation import changes, tables
from epitune.report.simulation.layout import Runs
from epitune.report.wording import text

_OUTPUTS_PRINTED = 4
_LONG_TABLE = 20
_LONG_GRID = 9
_LETTERS_A_ROW = 122


def of_outputs(runs: Runs) -> Iterator[Table]:
    if not runs.scalars:
        return
    data = tables.summary(runs)
    if not runs.varied:
        yield Table("summary", f"Outcomes.{_footnotes(runs, runs.scalars)}", data, _by_output(runs))
        return
    where = tables.point_headings(runs)
    cells = _fitting(runs, sum(min(max(map(len, [dim, *labels])), 30) + 2 for dim, labels in where.items()))
    outputs = list(cells)
    rest = " The CSV file has every output." if len(outputs) < len(runs.scalars) else ""
    long = math.prod(runs.shape) > (_LONG_TABLE if "scenario" in runs.varied else _LONG_GRID)

    def printed(columns: Mapping[str, Sequence[str]], failed: Floats) -> pd.DataFrame:
        counts = {"Failed runs": [f"{count:,}" for count in failed.ravel()]} if failed.any() else {}
        return pd.concat(map(pd.DataFrame, (where, columns, counts)), axis=1)

    layout = f": the mean (95% CI) and, beneath it, the median ({_spread(runs)[0]})" if runs.replicates > 1 else ""
    shown = printed({runs.term(name).axis: cells[name] for name in outputs}, runs.statistics(outputs[0])["failed"])
    yield Table("summary", f"Outcomes{layout}.{_footnotes(runs, outputs)}{rest}", data, shown, len(where), long)
    if "scenario" not in runs.varied:
        return
    reference = tables.baseline_place(runs)
    baseline, others = runs.point_quoted(reference), ~tables.is_baseline(runs, reference).ravel()
    found = {runs.term(output): tables.paired(runs, output, reference) for output in outputs}
    data, failed = tables.differences(runs), next(iter(found.values()))["failed"]
    shown = printed({text.with_units(t.label, t.change_units): changes.mean_cells(f) for t, f in found.items()}, failed)
    what = f"Mean paired change from {baseline} (95% CI)" if runs.replicates > 1 else f"Change from {baseline}"
    caption = f"{what} and, beneath it, the same as a percentage. A negative change is the amount averted.{rest}"
    yield Table("differences", caption, data, shown[others], len(where), long)
    if runs.is_uncertain:
        shown = printed({term.label: changes.probability_cells(each) for term, each in found.items()}, failed)
        caption = (
            f"The probability (95% CI) that an outcome is lower than for {baseline} with the same parameter draw, and "
            "that it is higher. The rest are ties. Where less is better, as with infections, “lower” is the "
            "probability that the scenario beats the baseline."
        )
        yield Table("probabilities", caption, data, shown[others], len(where), long)


def _spread(runs: Runs) -> tuple[str, str, str]:
    """What goes in brackets after a median: its name, and the keys of its ends."""
    if runs.is_uncertain:
        return "95% uncertainty interval", "uncertainty_low", "uncertainty_high"
    return "interquartile range", "lower_quartile", "upper_quartile"


def _fitting(runs: Runs, letters: int) -> dict[str, list[str]]:
    """The printed cells of as many outputs as fit across the page, beside row labels of so many `letters`."""
    cells: dict[str, list[str]] = {}
    for output in runs.headline(_OUTPUTS_PRINTED) or runs.scalars[:_OUTPUTS_PRINTED]:
        column = _mean_over_median(runs, output)
        lines = [line for cell in column for line in cell.split("\n")]
        letters += max(map(len, [*lines, *runs.term(output).axis.split()])) + 2
        if letters > _LETTERS_A_ROW and len(cells) > 1:
            break
        cells[output] = column
    return cells


def _estimates(found: Mapping[str, Floats], *keys: str) -> list[str]:
    return [text.estimate(*three) for three in zip(*(found[key].ravel().tolist() for key in keys), strict=True)]


def _means(found: Mapping[str, Floats]) -> list[str]:
    means = _estimates(found, "mean", "mean_low", "mean_high")
    return [
        f"∞ in {text.counted(int(n), 'run')}" if n else mean
        for mean, n in zip(means, found["infinite"].ravel(), strict=True)
    ]


def _mean_over_median(runs: Runs, output: str) -> list[str]:
    found = runs.statistics(output)
    if runs.replicates == 1:
        return [text.number(value, 4) for value in found["median"].ravel()]
    if runs.is_event(output):
        return _means(found)
    medians = _estimates(found, "median", *_spread(runs)[1:])
    return [f"{mean}\n{median}" for mean, median in zip(_means(found), medians, strict=True)]


def _by_output(runs: Runs) -> pd.DataFrame:
    rows = []
    for output in runs.scalars:
        term, (first, _, median) = runs.term(output), _mean_over_median(runs, output)[0].partition("\n")
        row = {"Output": "\n".join(filter(None, [term.axis, term.heading]))}
        if runs.replicates == 1:
            rows.append(row | {"Value": first})
        else:
            row |= {"Mean (95% CI)": first, f"Median ({_spread(runs)[0]})": median or text.NO_VALUE}
            rows.append(row | {"Runs": f"{runs.statistics(output)['count'].item():,}"})
    return pd.DataFrame(rows)


def _footnotes(runs: Runs, outputs: Sequence[str]) -> str:
    notes = ""
    if any(runs.statistics(output)["infinite"].any() for output in outputs):
        notes += " ∞ is a time that was not reached" + (
            ": it counts in the median and leaves no mean." if runs.replicates > 1 else "."
        )
    if events := [output for output in outputs if runs.is_event(output)]:
        notes += f" For {runs.glossary.output_words(events)}, the mean is a share of runs."
    undefined = {runs.term(output).words: int(runs.statistics(output)["undefined"].sum()) for output in outputs}
    if gaps := [f"{words} in {text.counted(count, 'run')}" for words, count in undefined.items() if count]:
        notes += f" Left out as undefined: {text.listed(gaps)}."
    return notes
