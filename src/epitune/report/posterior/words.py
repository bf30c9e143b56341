"""A posterior in sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from epitune.report.parts import Account, Table
from epitune.report.posterior import coverage, forecast
from epitune.report.posterior.layout import Marginal, Sample
from epitune.report.wording import distributions, remarks, text

_COLUMNS = ["parameter", "units", "median", "low", "high", "mean", "sd", "choice", "probability", "prior"]
_STRONG_CORRELATION = 0.7
# Draws from the prior itself shift by more than this, over the root of their number, one time in a thousand.
_KOLMOGOROV = 1.95


def summary(sample: Sample) -> pd.DataFrame:
    """A row for each parameter, with its central 95% interval; for a list of choices, a row for each choice."""
    rows: list[dict[str, Any]] = []
    for each in sample.marginals:
        about = {"parameter": each.term.name, "units": each.term.units, "prior": each.prior_words}
        if each.is_choice:
            rows += [about | {"choice": name, "probability": p} for name, p in each.chances()["posterior"].items()]
        else:
            central = dict(zip(("median", "low", "high"), each.central, strict=True))
            rows.append(about | central | {"mean": each.draws.mean(), "sd": pd.Series(each.draws).std()})
    return pd.DataFrame(rows, columns=_COLUMNS).assign(converged=bool(sample.attrs["converged"]))


def account(sample: Sample) -> Account:
    attrs, glossary = sample.attrs, sample.glossary
    # Before a posterior's warnings were marked, each of its notes was one.
    stored = remarks.stored(attrs, glossary, all_warn="warnings" not in attrs)
    evidence = [f"observed {sample.observations.words}"] if len(sample.observations.series) else []
    evidence += [term.words for term in sample.target_terms]
    names = text.listed((each.term.words for each in sample.marginals), 4)
    return Account(
        f"Posterior of {names}" + (f", given {text.listed(evidence, 4)}" if evidence else ""),
        text.sentences(*_findings(sample), sample.observations.finding(), forecast.finding(sample)),
        text.sentences(*_method(sample)),
        list(_tables(sample)),
        stored if attrs["converged"] else remarks.unconverged(attrs, glossary, "draws"),
        ["scikit-learn"] * ("Gaussian process" in attrs["method"]),
    )


def _method(sample: Sample) -> Iterator[str]:
    attrs, evidence = sample.attrs, sample.observations.evidence()
    for term, row in zip(sample.target_terms, sample.targets.itertuples(), strict=True):
        evidence.append(f"a target of {text.wanted(row.target_value, row.tolerance)}{term.unit} for {term.words}")
    given = f", given {text.listed(evidence)}" if evidence else ""
    parameters = text.counted(len(sample.marginals), "parameter")
    yield f"We sampled the posterior of {parameters} of {sample.glossary.model}{given}."
    priors = [f"{each.term.words} ({distributions.in_words(each.prior_words)})" for each in sample.marginals]
    yield (
        f"The parameters and their priors were {text.listed(priors, 12)}."
        if len(priors) > 1
        else f"The parameter and its prior were {priors[0]}."
    )
    method = sample.glossary.reworded(attrs["method"])
    yield (
        f"The sampler was {method[0].lower()}{method[1:]}"
        if method.startswith(("Sequential", "Population"))
        else method
    )
    rounds = f" in {text.counted(int(attrs['rounds']), 'round')}" if "rounds" in attrs else ""
    yield (
        f"It took {text.counted(int(attrs['replicates']), 'run')}{rounds}, and gave {sample.size:,} draws with an "
        f"effective sample size of {attrs['ess']:,.0f}. Credible intervals are central."
    )
    yield coverage.method(sample)
    yield forecast.method(sample)


def _findings(sample: Sample) -> Iterator[str]:
    converged = sample.attrs["converged"]
    if numeric := [each for each in sample.marginals if not each.is_choice]:
        lead = "95% credible interval " if converged else "central 95% "
        values = text.listed((_assignment(each, lead if each is numeric[0] else "") for each in numeric), 5)
        medians = "posterior median is" if len(numeric) == 1 else "posterior medians are"
        yield f"The {medians} {values}." if converged else f"The sampler stopped, unconverged, around {values}."
    for each in [each for each in sample.marginals if each.is_choice][:3]:
        chances = each.chances()["posterior"]
        subject = "likeliest" if converged else "most drawn"
        best = f"{text.choice(chances.idxmax())} ({text.probability(chances.max())})"
        yield f"For {each.term.words}, the {subject} choice is {best}."
    if not converged:
        return
    for name, value in sample.observations.estimated_noise()[:2]:
        yield f"The {name} is {value}."
    chance = min(_KOLMOGOROV / math.sqrt(sample.attrs["ess"]), 0.2)
    if unmoved := [each.term.words for each in sample.marginals if each.shift < chance]:
        yield f"For {text.listed(unmoved)}, the posterior can hardly be told from the prior."
    for pair, strength in list(sample.correlations.items())[:1]:
        if abs(strength) > _STRONG_CORRELATION:
            names = text.listed(sample.marginals[place].term.words for place in pair)
            tie = "trade off" if strength < 0 else "rise together"
            yield f"The draws of {names} {tie} (rank correlation {text.number(strength, 2)})."


def _assignment(each: Marginal, lead: str) -> str:
    return f"{text.estimate(*each.central, lead, each.term.unit)} for {each.term.words}"


def _described(each: Marginal) -> str:
    if not each.is_choice:
        return text.estimate(*each.central)
    likeliest = each.chances()["posterior"].sort_values(ascending=False, kind="stable")
    return "\n".join(f"{text.choice(name)} ({text.probability(share)})" for name, share in likeliest.head(2).items())


def _tables(sample: Sample) -> Iterator[Table]:
    rows = [
        (
            each.term.axis,
            text.capital(distributions.in_words(each.prior_words)),
            _described(each),
            text.percent(each.narrowing),
        )
        for each in sample.marginals
    ]
    rows += [(text.capital(name), "", value, text.NO_VALUE) for name, value in sample.observations.estimated_noise()]
    shown = pd.DataFrame(rows, columns=["Parameter", "Prior", "Median (95% credible interval)", "Width against prior"])
    choices = " A list has its two likeliest choices." if any(each.is_choice for each in sample.marginals) else ""
    caption = f"The posterior. The last column is the width of its interval as a share of the prior's.{choices}"
    yield Table("parameters", caption, summary(sample), shown, row_labels=2)
    if len(targets := sample.targets):
        checks = [
            (
                term.axis,
                text.wanted(row["target_value"], row["tolerance"]),
                text.estimate(row["achieved"], row["achieved_low"], row["achieved_high"]),
            )
            for term, (_, row) in zip(sample.target_terms, targets.iterrows(), strict=True)
        ]
        shown = pd.DataFrame(checks, columns=["Target", "Wanted", "Mean over the draws (central 95%)"])
        yield Table("targets", "Targets, and what the draws give.", targets, shown)
    yield from sample.observations.tables()
    yield from forecast.tables(sample)
