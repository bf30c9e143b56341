"""The posterior's view, on draws whose distributions are known."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from epitune import EpituneError, report
from epitune.report.kinds import view
from tests.report.legibility import faults

EVENLY = (np.arange(1000) + 0.5) / 1000


def posterior(converged=1, **parameters):
    """Each parameter is its draws and its prior."""
    draws = np.column_stack([values for values, _ in parameters.values()]).astype(float)
    scales = ["integer" if values.dtype.kind == "i" else "linear" for values, _ in parameters.values()]
    stages = {"temperature": [0, 0.1, 1], "threshold": [np.nan] * 3, "acceptance": [np.nan, 0.5, 0.3]}
    stages |= {"ess": [len(draws)] * 3, "replicates": [1, 2, 3]}
    variables = {
        "draws": (("draw", "parameter"), draws),
        "prior_draws": (("prior_draw", "parameter"), np.column_stack([p.ppf(EVENLY) for _, p in parameters.values()])),
        **{f"stage_{name}": ("stage", values) for name, values in stages.items()},
    }
    blank = [""] * len(parameters)
    about = {"parameter": list(parameters), "parameter_scale": scales, "parameter_prior": ["known"] * len(parameters)}
    about |= {"parameter_units": blank, "parameter_choices": blank}
    attrs = {"kind": "posterior", "converged": converged, "replicates": 3, "ess": len(draws), "method": "", "notes": ""}
    return xr.Dataset(variables, {name: ("parameter", values) for name, values in about.items()}, attrs)


@pytest.mark.parametrize("prior", [stats.uniform(-4, 10), stats.norm(0, 2)])
def test_both_curves_are_densities(prior):
    truth = stats.norm(1, 0.8)
    (axes,) = report.plot(posterior(x=(truth.ppf(EVENLY), prior))).axes
    heights, edges, _ = axes.patches[0].get_data()
    # Evenly spaced quantiles miss a bin's share by one at most.
    assert heights * np.diff(edges) == pytest.approx(np.diff(truth.cdf(edges)), abs=1.01 / len(EVENLY))
    x, y = axes.lines[0].get_data()
    assert y == pytest.approx(prior.pdf(x), rel=0.01)
    assert axes.lines[1].get_xdata() == pytest.approx(truth.interval(0.95), abs=0.01)


def test_whole_numbers_have_a_bar_each():
    truth = stats.binom(6, 0.5)
    (axes,) = report.plot(posterior(n=(truth.ppf(EVENLY).astype(int), stats.randint(0, 10)))).axes
    heights, edges, _ = axes.patches[0].get_data()
    assert heights == pytest.approx(truth.pmf(edges[:-1] + 0.5), abs=1.01 / len(EVENLY))
    assert axes.lines[0].get_ydata() == pytest.approx(0.1)


def test_the_finding_tells_what_the_data_moved_and_what_they_tied():
    a, noise, idle = np.random.default_rng(0).normal(size=(3, 1000))
    wide = stats.norm(0, 5)
    parameters = {"a": (a, wide), "idle": (idle, stats.norm()), "b": (0.3 * noise - a, wide)}
    finding = view(posterior(**parameters)).account().finding
    assert "For idle, the posterior can hardly be told from the prior." in finding
    assert f"a and b trade off (rank correlation −{-stats.spearmanr(a, 0.3 * noise - a)[0]:.2f})" in finding
    unconverged = view(posterior(converged=0, **parameters)).account()
    assert "credible" not in unconverged.finding
    assert unconverged.remarks.warnings == ["Not converged: do not rely on these draws."]


@pytest.mark.validation
def test_many_parameters_stay_legible():
    rng = np.random.default_rng(0)
    many = {f"transmission_in_setting_{n}": (rng.normal(1e5, 10**n, 3000), stats.norm(1e5, 1e6)) for n in range(7)}
    figures = report.figures(posterior(**many))
    assert {name: faults(figure) for name, figure in figures.items()} == {"marginals": [], "pairs": [], "stages": []}


@settings(max_examples=12)
@given(st.floats(-1e6, 1e6), st.sampled_from([0, 1e-7, 1, 1e5]), st.integers(1, 30), st.booleans())
def test_any_draws_can_be_drawn(centre, spread, count, whole):
    values = np.random.default_rng(count).normal(centre, spread, count)
    values = values.round().astype(int) if whole else values
    prior = stats.randint(-(10**7), 10**7) if whole else stats.norm(0, 1e6)
    (axes,) = report.plot(posterior(x=(values, prior))).axes
    heights, edges, _ = axes.patches[0].get_data()
    assert np.sum(heights * np.diff(edges)) == pytest.approx(1)
    assert np.isfinite([axes.get_xlim(), axes.get_ylim()]).all()


def test_a_selection_is_reported_or_refused_by_name():
    whole = posterior(x=(EVENLY, stats.uniform()), y=(EVENLY**2, stats.uniform()))
    assert report.summary(whole.sel(parameter="y"))["mean"].item() == pytest.approx(1 / 3, abs=1e-6)
    with pytest.raises(EpituneError, match="no draws"):
        report.plot(whole.isel(draw=[]))
    with pytest.raises(EpituneError, match="lacks its variable 'prior_draws'"):
        report.plot(whole[["draws"]])
