"""Every kind of result, as a real study stores it, so that a change to any layout shows here."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import epitune as et
from epitune import report
from epitune.report.kinds import view
from tests.report import real
from tests.report.browser import open_page
from tests.report.legibility import all_text, faults

# A step's figures, and words from its finding.
EXPECTED = {
    "scenarios": (["outputs", "differences", "curves"], "Against “base”, “halved” lowers it"),
    "failures": (["outputs", "curves"], "The mean of size is"),
    "r0": (["response"], "against a target of 2.5"),
    "joint": (["targets", "trials"], "for late against a target of 80"),
    "posterior_mixed": (["marginals", "data", "pairs"], "The draws of size and share trade off"),
    "sobol": (["indices", "pairs", "indices_daily"], "is size: total index"),
    "oat": (["tornado"], "is size: swing"),
}
RARER = {
    "morris": (["indices", "morris"], "is size: mean absolute effect"),
    "held": (["indices"], "With cases = 200 ± 8 held, the mean of late"),
    "data": (["data", "trials"], "of the 20 observed values"),
    "grid": (["grid_cases", "grid_late", "grid_r0", "curves_daily"], "ranges from"),
    "short": (["response"], "The search stopped, unconverged"),
    "exact": (["response"], "The fit is 0.25 for beta."),
    "choice": (["response"], "The fit is masks for policy."),
    "posterior_distance": (["marginals", "data"], "for size"),
    "posterior_short": (["marginals", "data", "pairs"], "The sampler stopped, unconverged"),
    "efast": (["indices"], "is size: total index"),
    "rbd_fast": (["indices"], "is size: first-order index"),
    "delta": (["indices"], "is size: delta index"),
    "pawn": (["indices"], "is size: median PAWN index"),
    "prcc": (["indices", "indices_daily"], "is size: PRCC"),
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with et.Study(tmp_path_factory.mktemp("study"), seed=1, workers=0, progress=False) as study:
        yield study


@pytest.fixture(scope="module")
def result(study):
    found = {}
    return lambda name: found[name] if name in found else found.setdefault(name, real.run_step(study, name))


def dataset_of(result):
    return result if isinstance(result, xr.Dataset) else result.dataset


@pytest.mark.parametrize("name", [*EXPECTED, *(pytest.param(name, marks=pytest.mark.validation) for name in RARER)])
def test_a_result_has_a_finding_and_legible_figures(result, name):
    names, words = (EXPECTED | RARER)[name]
    dataset = dataset_of(result(name))
    assert words in view(dataset).account().finding
    figures = report.figures(dataset)
    assert list(figures)[: len(names)] == names
    assert {name: faults(figure) for name, figure in figures.items()} == {name: [] for name in figures}


@pytest.mark.parametrize(
    ("name", "words"), [("r0", "Target and tolerance"), ("posterior_mixed", "near $bell$"), ("oat", "Size (10, 60)")]
)
def test_a_result_plots_itself(result, name, words):
    assert words in all_text(result(name).plot())


@pytest.mark.parametrize("name", ["r0", "oat"])
def test_a_result_plots_itself_on_given_axes(result, name):
    axes = Figure().subplots()
    assert result(name).plot(ax=axes) is axes.figure
    assert axes.has_data()


def test_tables_hold_what_the_results_do(result):
    fit, posterior, sobol = map(result, ("joint", "posterior_mixed", "sobol"))
    table = report.summary(fit.dataset).set_index("name")
    for name, value in fit.params.items():
        assert table.loc[name, ["estimate", "low", "high"]].tolist() == [value, *fit.interval[name]]
    table = report.summary(posterior.dataset).set_index("parameter")
    for name in ("size", "share", "peak"):
        own = posterior.dataset[["median", "interval_low", "interval_high", "mean", "sd"]].sel(parameter=name)
        assert table.loc[name, ["median", "low", "high", "mean", "sd"]].tolist() == pytest.approx(own.to_array().values)
    for row in table.loc["shape"].itertuples():
        assert row.probability == np.mean(posterior.samples["shape"].values == row.choice)
    for row in report.summary(sobol.dataset).itertuples():
        assert row.value == sobol.summary[row.output].sel(measure=row.measure, parameter=row.parameter)


def test_the_page_of_stored_results_opens_and_names_the_failures(study, result, tmp_path):
    names = ["failures", "r0"]
    findings = [view(dataset_of(result(name))).account().finding for name in names]
    page = report.write_report([study.path / f"{name}.nc" for name in names], tmp_path / "report.html", title="Real")
    words = real.text_of(page)
    assert all(finding in words for finding in findings)
    assert f"{int(result('failures')['failed'].sum())} of 40 runs failed" in words
    assert "ValueError: <b>no</b> contacts left" in words
    assert open_page(page) == ([], [])


def test_a_step_with_no_name_is_headed_by_what_it_is(tmp_path):
    with et.Study(tmp_path, workers=0, progress=False) as study:
        study.simulate(real.formula, 2)
        assert "<h2>1. Simulation of the formula model</h2>" in study.report().read_text(encoding="utf-8")
