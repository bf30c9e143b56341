"""A sensitivity analysis in sentences and tables."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from epitune.report.parts import Account, Table
from epitune.report.sensitivity import effects, methods, variation
from epitune.report.sensitivity.layout import Analysis, Indices, measure_name
from epitune.report.wording import holding, remarks, text


def summary(analysis: Analysis) -> pd.DataFrame:
    """One row for each output, measure and parameter. A series has its variance-weighted mean."""
    rows = []
    for output, measure in itertools.product(analysis.outputs, analysis.measures):
        values, margins = output.overall(measure), output.overall(f"{measure}_conf")
        about = {"units": output.units, "noise_floor": output.floor(measure), "noise_share": output.noise_share}
        for parameter, value, margin in zip(analysis.parameters, values, margins, strict=True):
            where = {"output": output.name, "measure": measure, "parameter": parameter}
            rows.append(where | {"value": value, "low": value - margin, "high": value + margin} | about)
    return pd.DataFrame(rows)


def account(analysis: Analysis) -> Account:
    attrs, glossary = analysis.dataset.attrs, analysis.glossary
    outputs = glossary.output_words((output.name for output in analysis.outputs), 3)
    return Account(
        f"{attrs['title']} for {outputs}{holding.in_title(attrs, glossary)}",
        _finding(analysis),
        methods.paragraph(analysis),
        [*variation.tables(analysis), *_tables(analysis)],
        remarks.stored(attrs, glossary),
        methods.packages(analysis),
    )


def _finding(analysis: Analysis) -> str:
    if not (outputs := analysis.defined()):
        names = analysis.glossary.output_words(output.name for output in analysis.outputs)
        return text.sentences(
            variation.finding(analysis, analysis.outputs[0]), f"The indices of {names} are undefined."
        )
    output, attrs = outputs[0], analysis.dataset.attrs
    said = [variation.finding(analysis, output), _ranking(analysis, output)]
    if output.noise_share > 0:
        said.append(f"Stochastic variation makes up {text.probability(output.noise_share)} of the variance.")
    if analysis.is_poor_fit(output):
        said.append("The emulator is a poor fit to it.")
    finding = text.sentences(*said)
    return (
        f"With {holding.target(attrs, analysis.glossary)} held, t{finding[1:]}"
        if holding.is_constant(attrs)
        else finding
    )


def _ranking(analysis: Analysis, output: Indices) -> str:
    if analysis.is_rough(output):
        return f"The indices of {output.term.words} are too rough to rank the parameters."
    measure = analysis.shown[0]
    values, margins = output.overall(measure), np.nan_to_num(output.overall(f"{measure}_conf"))
    # The floor of a one-at-a-time change is that of unpaired runs; its interval already allows for the noise.
    floor = 0.0 if analysis.method == "oat" else np.nan_to_num(output.floor(measure))
    if not (clear := [i for i in analysis.ranked(output) if abs(values[i]) > max(margins[i], floor)]):
        return f"The effect on {output.term.words} stands clear of the noise for no parameter at this sample size."
    first, unit = clear[0], text.after_number(output.units)
    said = f"The largest influence on {output.term.words} is {analysis.terms[first].words}: "
    said += f"{measure_name(measure)} {_estimate(output, measure, first, '95% interval ', unit)}"
    # A rival counts even if its own interval reaches zero.
    others = [i for i in analysis.ranked(output) if i != first]
    close = [i for i in others if abs(values[first]) - abs(values[i]) < np.hypot(margins[first], margins[i])]
    for second in (close or clear[1:])[:1]:
        rival = f"{analysis.terms[second].words} ({text.number(values[second], 2)}{unit})"
        said += f", {'though too close to rank against' if close else 'followed by'} {rival}"
    return text.sentences(f"{said}.", effects.direction(analysis, output, analysis.parameters[first]))


def _estimate(output: Indices, measure: str, parameter: int, lead: str = "", unit: str = "") -> str:
    value, margin = (float(output.overall(name)[parameter]) for name in (measure, f"{measure}_conf"))
    return _with_margin(value, margin, measure not in ("mu_star", "mu", "sigma", "swing", "low", "high"), lead, unit)


def _with_margin(value: float, margin: float, is_share: bool, lead: str = "", unit: str = "") -> str:
    three = [
        round(part, 2 if margin >= 0.02 else 3) if is_share else part
        for part in (value, value - margin, value + margin)
    ]
    return text.estimate(three[0], three[1], three[2], lead, unit) if margin else text.number(three[0]) + unit


def _tables(analysis: Analysis) -> Iterator[Table]:
    rows = [
        {
            "Output": _heading(analysis, output) if not rank else "",
            "Parameter": analysis.terms[parameter].label,
            **{text.capital(measure_name(m)): _estimate(output, m, parameter) for m in analysis.shown},
        }
        for output in analysis.defined() or analysis.outputs
        for rank, parameter in enumerate(analysis.ranked(output))
    ]
    intervals = " (95% intervals)" * any(map(analysis.has_intervals, analysis.outputs))
    caption = f"{analysis.dataset.attrs['title']}{intervals}. The CSV file has every measure."
    yield Table("indices", caption, summary(analysis), pd.DataFrame(rows), row_labels=2, folded=len(rows) > 24)
    if found := [pairs for output in analysis.outputs if len(pairs := analysis.pairs(output))]:
        pairs = pd.concat(found, ignore_index=True)
        cells = [_with_margin(value, high - value, True) for value, high in pairs[["value", "high"]].values]
        labels = {
            name: [analysis.glossary.input(each).label for each in pairs[name]] for name in ("parameter", "partner")
        }
        outputs = [analysis.glossary.output(name).label for name in pairs["output"]]
        shown = pd.DataFrame({"output": outputs, **labels, "index": cells}).rename(columns=str.capitalize)
        yield Table("pairs", "Second-order indices (95% intervals).", pairs, shown, row_labels=3, folded=True)
    varied = pd.DataFrame({"Parameter": analysis.parameters, "Varied over": analysis.about("varied")})
    caption = "How each parameter was varied. The results hold for these ranges only."
    ranges = [text.capital(methods.how_varied(analysis, each)) for each in varied["Varied over"]]
    shown = pd.DataFrame({"Parameter": [term.label for term in analysis.terms], "Varied over": ranges})
    yield Table("inputs", caption, varied, shown, row_labels=2)


def _heading(analysis: Analysis, output: Indices) -> str:
    return text.with_units(output.term.label, output.units) + "\ntoo rough to rank" * analysis.is_rough(output)
