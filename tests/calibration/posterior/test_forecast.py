"""Forecasts continue from the data so far, whichever sampler made the draws."""

import runpy
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import epitune as et
from epitune.platform.execution import overrides
from tests.calibration.posterior import outbreaks, problems
from tests.calibration.posterior.problems import Problem
from tests.calibration.series_models import posterior_of
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning", "ignore:With so few runs")

QUANTILES = [0.025, 0.5, 0.975]


@et.simulator
def walk(rng, drift: float = 0.0, days: int = 15):
    return {"y": 100 + np.cumsum(rng.normal(drift, 1.0, days))}


@et.simulator(deterministic=True, start_date="2021-03-01")
def steady(rate: float = 4.0, days: int = 28):
    return {"y": np.full(days, rate)}


@pytest.mark.parametrize(("budget", "sampler"), [(1000, "emulator"), (10_000, "abc")])
def test_a_random_walk_goes_on_from_its_last_value(budget, sampler):
    data = walk.run(3)["y"][:12]
    found = Problem(walk, {"drift": (-3.0, 3.0)}, et.Observed("y", data), {}).solve(budget=budget, forecast=3)
    steps = np.arange(1, 4)
    means, sds = data[-1] + steps * (data[-1] - 100) / 12, np.sqrt(steps + steps**2 / 12)
    ahead = found.forecast["y"]
    assert (found.dataset.attrs["sampler"], ahead["day"].values.tolist()) == (sampler, [12, 13, 14])
    # At least 200 runs carry the forecast, through a regression with a few terms. Fresh runs would have an SD of 5.
    assert np.abs((ahead.mean("draw") - means) / sds).max() < 4 * np.sqrt(3 / 200)
    assert np.abs(np.log(ahead.std("draw") / sds)).max() < 4 / np.sqrt(200)


def test_weekly_data_give_a_daily_forecast_with_dates_that_is_stored(tmp_path):
    weekly = pd.Series([30, 26], pd.to_datetime(["2021-03-07", "2021-03-14"]))
    target = et.Observed("y", weekly, "poisson", counts="weekly", week="ending")
    with et.Study(tmp_path, workers=0, progress=False) as study:
        found = study.posterior(steady, vary={"rate": (0.0, 20.0)}, target=target, particles=50, forecast=2, name="p")
    ahead = et.load(tmp_path / "p.nc").forecast["y"]
    assert ahead["date"].dt.strftime("%m-%d").values.tolist() == ["03-15", "03-16"]
    assert ahead.sel(day=15).values.tolist() == found.samples["rate"].values.tolist()
    assert "95% prediction interval, before any observation noise" in repr(found)


def test_a_series_that_stops_too_early_is_refused_with_the_mend():
    target = et.Observed("y", [4] * 25, "poisson")
    with pytest.raises(et.EpituneError, match=r"up to day 31, but steady stops at day 27.*at least 4 more"):
        posterior_of(steady, {"rate": (0.0, 20.0)}, target, forecast=7)
    mended = posterior_of(steady.with_params(days=32), {"rate": (0.0, 20.0)}, target, forecast=7, particles=20)
    assert mended.forecast.sizes["day"] == 7


def test_a_posterior_with_no_forecast_says_how_to_get_one():
    found = posterior_of(steady, {"rate": (0.0, 20.0)}, et.Observed("y", [4], "poisson"), particles=20)
    with pytest.raises(et.EpituneError, match="forecast=7"):
        print(found.forecast)


@pytest.mark.validation
def test_the_influenza_forecast_is_within_15_percent_of_a_particle_filters():
    ahead = problems.influenza(days=6).solve(forecast=1).forecast["in_bed"]
    print(np.quantile(ahead, QUANTILES))
    assert np.quantile(ahead, QUANTILES) == pytest.approx([169, 256, 380], rel=0.15)


def beside_the_filter(number, **options):
    """For one outbreak and each of three days: whether the 95% forecast held, and its width over the filter's."""
    rng, truth = np.random.default_rng([number, 40]), np.zeros(1)
    while truth[:6].max() < 20:
        params = {name: rng.uniform(*ends) for name, ends in outbreaks.SCHOOL_PRIOR.items()}
        truth = outbreaks.school.function(rng, **params)["in_bed"]
    data = rng.poisson(truth[:6])
    problem = Problem(outbreaks.school, outbreaks.SCHOOL_PRIOR, et.Observed("in_bed", data, "poisson"), {})
    with warnings.catch_warnings(action="ignore", category=et.EpituneWarning):  # unconverged ones count too
        found = problem.solve(number, forecast=3, **options)
    low, high = np.quantile(found.forecast["in_bed"], [0.025, 0.975], axis=0)
    exact = np.quantile(outbreaks.filter_school(data, 3, rng)[2], [0.025, 0.975], axis=0)
    return (low <= truth[6:9]) & (truth[6:9] <= high), (high - low) / np.ptp(exact, axis=0)


@pytest.mark.validation
def test_forecasts_of_simulated_outbreaks_cover_and_are_as_narrow_as_a_particle_filters():
    held, widths = np.array([beside_the_filter(number, budget=20_000) for number in range(40)]).transpose(1, 0, 2)
    print(f"By day ahead: {held.sum(axis=0)} of 40 covered, {widths.mean(axis=0).round(2)} times the filter's width")
    assert held.sum(axis=0).min() >= 34
    assert 1 / 1.5 < widths.mean(axis=0).min() <= widths.mean(axis=0).max() < 1.5


def test_the_example_fits_and_forecasts_from_a_file(tmp_path, monkeypatch):
    script, rng = str(ROOT / "studies" / "examples" / "fit_and_forecast.py"), np.random.default_rng(1)
    truth = runpy.run_path(script)["seir"].with_params(r0=1.8, first=100, days=44).run(1)["reports"]
    counts = rng.poisson(rng.gamma(10, truth[:30] / 10))
    pd.DataFrame({"date": pd.date_range("2022-05-01", periods=30), "cases": counts}).to_csv(
        tmp_path / "mine.csv", index=False
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script, "mine.csv", "--budget", "600"])
    with overrides.forced(workers=0, address=None):
        found = runpy.run_path(script, run_name="__main__")["posterior"]
    ahead = found.forecast["reports"].sel(day=43)
    assert str(ahead["date"].values).startswith("2022-06-13")
    assert abs(ahead.mean() - truth[43]) < 3.5 * ahead.std() < truth[43]
    assert abs(found.samples["r0"].mean() - 1.8) < 3.5 * found.samples["r0"].std() < 0.8
    assert (tmp_path / "results" / "forecast" / "report.html").exists()
