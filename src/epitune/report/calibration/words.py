"""A calibration in sentences and tables."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from epitune.report.calibration.layout import Fit, Parameter, Target
from epitune.report.parts import Account, Table
from epitune.report.wording import remarks, text
from epitune.report.wording.glossary import tidied

_COLUMNS = ["role", "name", "units", "estimate", "low", "high", "choice", "target", "tolerance", "definition"]


def summary(fit: Fit) -> pd.DataFrame:
    """A row for each fitted parameter, then one for each target, whose estimate is the check on fresh seeds."""
    rows = [
        {"role": "parameter", "name": p.term.name, "units": p.term.units}
        | (
            {"choice": p.choices[int(p.estimate)]}
            if p.choices
            else {"estimate": p.estimate, "low": p.low, "high": p.high}
        )
        for p in fit.parameters
    ] + [
        {"role": "target", "name": t.term.name, "units": t.term.units}
        | {"estimate": t.achieved, "low": t.low, "high": t.high}
        | {"target": t.value, "tolerance": t.tolerance, "definition": t.definition}
        for t in fit.targets
    ]
    return pd.DataFrame(rows, columns=_COLUMNS).assign(converged=bool(fit.attrs["converged"]))


def account(fit: Fit) -> Account:
    attrs, glossary = fit.attrs, fit.glossary
    aims = [f"observed {fit.observations.words}"] if len(fit.observations.series) else []
    aims += [f"{t.term.words} = {text.number(t.value, 6)}" for t in fit.targets]
    how = text.sentences(*method(fit))
    return Account(
        f"Calibration of {text.listed((p.term.words for p in fit.parameters), 4)} to {text.listed(aims, 3)}",
        _finding(fit),
        how,
        list(_tables(fit)),
        remarks.stored(attrs, glossary) if attrs["converged"] else remarks.unconverged(attrs, glossary, "values"),
        ["optuna", *["scikit-learn"] * ("history matching" in how.lower())],
    )


def _finding(fit: Fit) -> str:
    def values(parameters: list[Parameter]) -> str:
        leads = [f"{fit.interval_name} "] + [""] * len(parameters)
        return text.listed(
            (f"{p.fitted(lead, True)} for {p.term.words}" for p, lead in zip(parameters, leads, strict=False)), 5
        )

    determined = [p for p in fit.parameters if not any(p is other for other in fit.undetermined)]
    if not fit.attrs["converged"]:
        said = [f"The search stopped, unconverged, at {values(fit.parameters)}."]
    else:
        said = [f"The fit is {values(determined)}."] if determined else []
        if fit.undetermined:
            names = text.listed(p.term.words for p in fit.undetermined)
            said.append(f"The targets do not determine {names}; one solution of many is {values(fit.undetermined)}.")
    if fit.targets:
        reached = text.listed(
            (f"{t.reached()} for {t.term.words} against a target of {t.wanted}" for t in fit.targets), 4
        )
        said.append(
            f"{'On fresh seeds' if any(t.is_noisy for t in fit.targets) else 'There'}, the model gives {reached}."
        )
    return text.sentences(*said, fit.observations.finding())


def method(fit: Fit) -> Iterator[str]:
    searched = [
        f"{p.term.words} ({'among' if p.choices else 'searched from'} {_searched(p)}{p.term.unit})"
        for p in fit.parameters
    ]
    aims = fit.observations.evidence() + [
        f"a target of {t.wanted}{t.term.unit} for {_statistic(t, fit)}" for t in fit.targets
    ]
    yield f"We calibrated {text.listed(searched, 12)} in {fit.glossary.model} to {text.listed(aims, 12)}."
    yield from definitions(fit)
    yield search(fit)
    if replicates := int(fit.attrs["replicates"]):
        rounds = f" in {text.counted(int(fit.attrs['rounds']), 'round')}" if fit.attrs.get("rounds") else ""
        checked = max((t.replicates for t in fit.targets if t.is_noisy), default=0)
        check = f", of which {checked:,} checked the fit on fresh seeds" if checked else ""
        yield f"It took {text.counted(replicates, 'run')}{rounds}{check}."
    else:
        yield "It was solved from a formula, with no simulation."
    if not all(p.is_exact for p in fit.parameters):
        yield f"Each fitted value is given with the {_interval_meaning(fit)}."


def definitions(fit: Fit) -> Iterator[str]:
    for target in fit.targets:
        if target.definition == "mean_r0":
            yield f"{target.term.label} was the {'mean of the ' * target.is_noisy}value that the model reports for it."
        elif target.definition:
            meaning = f": {fit.glossary.reworded(target.meaning.rstrip('.'))}" if target.meaning else ""
            yield f"{target.term.label} had the definition “{tidied(target.definition)}”{meaning}."


def search(fit: Fit) -> str:
    """As the search itself put it: a name, or whole sentences. Older files do not say."""
    stored = fit.glossary.reworded(str(fit.attrs.get("method", "")))
    return stored if not stored or stored.endswith(".") else f"The search was by {stored}."


def _statistic(target: Target, fit: Fit) -> str:
    is_mean = not target.definition and target.term.words == fit.glossary.output(target.term.name).words
    if is_mean and target.is_noisy:
        return f"the mean of {target.term.words}"
    return target.term.words if is_mean or target.definition else f"the {target.term.words}"


def _interval_meaning(fit: Fit) -> str:
    return str(fit.attrs["interval_meaning"]).replace("simulation error", "Monte Carlo error")


def _searched(parameter: Parameter) -> str:
    if parameter.choices:
        return text.listed(map(text.choice, parameter.choices))
    return f"{text.number(parameter.range_low, 6)} to {text.number(parameter.range_high, 6)}"


def _tables(fit: Fit) -> Iterator[Table]:
    data, undetermined = summary(fit), [p.term for p in fit.undetermined]
    rows = [
        (p.term.axis, p.fitted() + "\nundetermined" * (p.term in undetermined), _searched(p)) for p in fit.parameters
    ]
    shown = pd.DataFrame(rows, columns=["Parameter", "Fitted value", "Range searched"])
    brackets = "" if all(p.is_exact for p in fit.parameters) else f" In brackets, the {_interval_meaning(fit)}."
    yield Table("parameters", f"Fitted parameters.{brackets}", _part(data, "parameter"), shown)
    if fit.targets:
        shown = pd.DataFrame(
            [(t.term.axis, t.wanted, t.reached()) for t in fit.targets], columns=["Target", "Wanted", "Achieved"]
        )
        if any(t.is_noisy for t in fit.targets):
            shown = shown.rename(columns={"Achieved": "Achieved (95% CI)"})
            shown["Fresh replicates"] = [f"{t.replicates:,}" if t.replicates else "formula" for t in fit.targets]
        yield Table("targets", "Targets, checked at the fit.", _part(data, "target"), shown)
    yield from fit.observations.tables()


def _part(data: pd.DataFrame, role: str) -> pd.DataFrame:
    return data[data["role"] == role].drop(columns="role").dropna(axis="columns", how="all")
