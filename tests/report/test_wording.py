"""What a reader sees is in labels and the field's words. Code is for the script's author."""

import html
import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from epitune import report
from epitune.report.kinds import view
from epitune.report.wording import distributions, references, remarks
from epitune.report.wording.glossary import Glossary, Term, tidied
from tests.report import labelled, made_up
from tests.report.legibility import all_text, faults

# Figures that a step must have, and words that it must say.
EXPECTED = {
    "uncertainty": (["outputs", "differences", "curves_inc_age", "inputs"], "The probability that it is lower"),
    "held": (["held"], "To hold R0, transmission rate was from"),
    "ode": (["outputs", "curves"], "which is deterministic"),
    "quantile": (["response"], "for 90% quantile of total infections"),
    "forecast": (["marginals", "data", "forecast"], "The forecast of daily cases for 2020-04-03"),
    "rough": (["indices", "variation"], "too rough to rank"),
}
RARER = {
    "projection": (["outputs", "curves"], "The 95% uncertainty interval of the outcome itself"),
    "precise": (["outputs"], "The precision was not reached"),
    "held_draws": (["inputs", "held"], "in 95% of draws"),
    "ode_grid": (["outputs", "curves"], "once for each of 4 values of mask efficacy"),
    "r0": (["response"], "Calibration of transmission rate to R0 = 2.5"),
    "ratio": (["response"], "ratio of peak ICU occupancy to total infections"),
    "undetermined": (["targets", "trials", "solutions"], "do not determine transmission rate and infectious period"),
    "monthly": (["data"], "Daily cases, monthly total (cases)"),
    "by_age": (["data"], "30 weekly totals in 3 groups"),
    "sobol": (["indices", "effects_tot_inf", "effects_inc_d", "variation"], "rises with transmission rate"),
    "emulator": (["indices", "effects_tot_inf", "variation"], "Variance missed by the emulator"),
    "ode_oat": (["tornado"], "The largest influence on total infections is transmission rate"),
}


def code_in(words):
    names = "|".join(labelled.CODE_NAMES)
    return re.findall(rf"\b(?:{names}|r0|NaN|nan|NaT|inf|None|chance|quartiles)\b|\w=|\w_\w|± ?0(?!\.?\d)", words)


def for_a_reader(account, charts):
    said = [account.title, account.finding, account.method, *account.remarks.warnings, *account.remarks.notes]
    said += [f"{chart.caption} {all_text(chart.figure)}" for chart in charts]
    for table in account.tables:
        said += [table.caption, *table.shown.columns, *map(str, table.shown.values.ravel())]
    return " ".join(said)


@pytest.mark.parametrize("name", [*EXPECTED, *(pytest.param(name, marks=pytest.mark.validation) for name in RARER)])
def test_no_heading_axis_or_finding_holds_a_code_name_nan_or_an_argument(step, name):
    figures, words = (EXPECTED | RARER)[name]
    result = view(step(name))
    charts = list(result.charts())
    assert {chart.name: faults(chart.figure) for chart in charts} == {chart.name: [] for chart in charts}
    assert set(figures) <= {chart.name for chart in charts}
    said = for_a_reader(result.account(), charts)
    assert words in said
    assert code_in(said) == []
    if name.startswith("ode"):
        assert re.findall(r"95%|interquartile|median|noise|stochastic", said) == []


def test_the_check_for_code_can_fail():
    assert code_in("The mean of tot_inf is NaN, or 3 ± 0. Raise samples=.") == ["tot_inf", "NaN", "± 0", "s="]


def test_a_page_sets_advice_apart_tells_steps_apart_and_lists_what_it_cites(step, labelled_study, tmp_path):
    files = [labelled_study.path / f"{step(name).attrs['name']}.nc" for name in ("rough", "r0", "r0_high")]
    page = report.write_report(files, tmp_path / "report.html", title="town_study").read_text(encoding="utf-8")
    main = re.sub('<img .*?>|<section id="provenance">.*', "", page[page.index("<body>") :], flags=re.DOTALL)
    assert "Raise samples=" in "".join(re.findall("<aside>.*?</aside>", main, re.DOTALL))
    assert code_in(html.unescape(re.sub("<aside>.*?</aside>|<.*?>", " ", main, flags=re.DOTALL))) == []
    assert re.findall(r"<h2>\d\. (.*?)</h2>", main) == [
        "Sobol indices for peak ICU occupancy",
        "Calibration of transmission rate to R0 = 2.5",
        "Calibration of transmission rate to R0 = 4",
        "Calibrations of transmission rate to R0 = 2.5 and 4",
    ]
    assert "<b>Figure 1.</b> How much each output varies" in main
    assert f"Epitune {json.loads(step('r0').attrs['versions'])['epitune']} with seed 1" in main
    listed = re.findall(r"<li>.*? \((\d{4})\)\. ", page[page.index('class="references"') :])
    methods = " ".join(re.findall('<p class="method">(.*?)</p>', main))
    assert set(listed) == set(re.findall(r"[a-z.] \(?((?:19|20)\d\d)[);]", methods)) != set()


def test_unnamed_steps_that_are_alike_are_headed_by_what_differs(tmp_path):
    steps = [({"shape": 4}, 4), ({"shape": 5}, 4), ({"shape": 5}, 3), ({"shape": 5}, 3)]
    for number, (parameters, replicates) in enumerate(steps):
        runs = made_up.runs(replicates=replicates, name=f"simulate-formula-{number:010}")[["peak"]]
        runs.assign_attrs(parameters=json.dumps(parameters)).to_netcdf(tmp_path / f"{number}.nc", engine="h5netcdf")
    page = report.write_report(sorted(tmp_path.glob("*.nc")), tmp_path / "report.html", title="Study").read_text()
    assert re.findall(r"<h2>\d\. Simulation of the formula model \((.*?)\)</h2>", page.replace("\xa0", " ")) == [
        "shape = 4",
        "shape = 5; 4 replicates",
        "shape = 5; 3 replicates; 1 of 2",
        "shape = 5; 3 replicates; 2 of 2",
    ]


@pytest.mark.parametrize(
    ("name", "attrs", "label", "words"),
    [
        ("final_size", {}, "Final size", "final size"),
        ("config.disease.icu_days", {}, "Disease ICU days", "disease ICU days"),
        ("sus[0]", {}, "Sus [0]", "sus [0]"),
        ("peakDay", {}, "Peak day", "peak day"),
        ("r0", {}, "R0", "R0"),
        ("k", {}, "k", "k"),
        ("x", {"label": "ICU beds"}, "ICU beds", "ICU beds"),
        ("x", {"label": "Daily cases"}, "Daily cases", "daily cases"),
        ("x", {"label": "Auckland cases", "long_name": "Cases in Auckland"}, "Auckland cases", "Auckland cases"),
        ("cases", {"label": "cases_per_100k"}, "cases_per_100k", "cases_per_100k"),
    ],
)
def test_a_term_is_its_label_or_its_name_made_tidy(name, attrs, label, words):
    term = Term.of(name, attrs)
    assert (term.label, term.words) == (label, words)


@given(st.lists(st.sampled_from(["icu", "r0", "k", "final", "größe", "config"]), min_size=2, max_size=4))
def test_tidying_loses_no_word_of_a_name(words):
    assert tidied("_".join(words)).lower().split() == words


def test_outputs_with_one_label_are_told_apart():
    runs = made_up.runs()[["peak", "end"]]
    for name in runs:
        runs[name].attrs["label"] = "Size"
    assert [term.label for term in Glossary(runs).outputs.values()] == ["Size (peak)", "Size (end)"]


GLOSSARY = Glossary(made_up.runs()[["peak"]].rename(peak="size").assign(p_x=lambda runs: runs["size"]))
GLOSSARY.outputs["size"] = Term.of("size", {"label": "Final size"})


@pytest.mark.parametrize(
    ("stored", "read"),
    [
        ("The indices of size are rough. Raise samples=.", "The indices of final size are rough."),
        ("size has undefined indices (NaN).", "Final size has undefined indices."),
        ("The effective sample size is only 12.", "The effective sample size is only 12."),
        ("The summaries miss p_x: try summaries=.", "The summaries miss p x."),
        ("hold= could not keep size = 2. Narrow the ranges.", "The solver could not keep final size = 2."),
        ("With pad='zero' the curve is wrong.", "With pad='zero' the curve is wrong."),
    ],
)  # fmt: skip
def test_a_stored_warning_is_reworded_and_never_lost(stored, read):
    found = remarks.sorted_out([stored], [stored], GLOSSARY)
    assert found.warnings == [read]
    assert found.advice == [stored] * ("=" in stored)


def test_failed_runs_in_a_fit_are_a_warning_and_their_traceback_is_advice(step):
    note = "3 of 400 runs of town_seir failed (0.8%: 3 raised). They were left out. The first: KeyError: 'inc_d'"
    found = view(step("r0").assign_attrs(notes=note, warnings="")).account().remarks
    assert found.warnings == ["3 of 400 runs of the town SEIR model failed (0.8%: 3 raised). They were left out."]
    assert found.advice == [note]


def test_a_simulation_shows_its_stored_warnings():
    runs = made_up.runs()[["peak"]].assign_attrs(warnings="The replicates of formula are identical.")
    assert view(runs).account().remarks.warnings == ["The replicates of the formula model are identical."]


def test_a_distribution_is_given_by_its_family_and_quantiles():
    median, low, high = stats.gamma(2, scale=1.5).ppf([0.5, 0.025, 0.975])
    words = f"gamma, median {median:.3g}, central 95% {low:.3g} to {high:.3g} days"
    assert distributions.in_words("gamma(2, scale=1.5) days") == words
    assert distributions.in_words("uniform(loc=2, scale=3)") == "uniform, 2 to 5"
    assert distributions.in_words("mine(2)") == "mine(2)"


def test_a_citation_finds_its_own_work():
    found = references.cited(["(Beaumont et al. 2009; Plischke 2010) and Oakley and O'Hagan (2004)"])
    assert [re.match(r"(\w+).*?\((\d+)\)", work).groups() for work in found] == [
        ("Beaumont", "2009"),
        ("Oakley", "2004"),
        ("Plischke", "2010"),
    ]
