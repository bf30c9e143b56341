"""Fits to observed data, against known answers."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import epitune as et
from tests.calibration.series_models import (
    SIR_RANGES,
    an_outbreak,
    binomial,
    chance_sir,
    fit_to,
    level,
    poisson,
    ramp,
    smooth_sir,
    standard_errors_off,
)
from tests.support import sized

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")

CURVE = np.array(smooth_sir.run()["y"])
COUNTS = np.random.default_rng(1).poisson(4.0, 28)
RATE = {"rate": (0.1, 20.0)}


@pytest.mark.parametrize(
    ("options", "noise"),
    [
        ({"likelihood": "poisson"}, stats.poisson),
        ({"likelihood": "negative_binomial", "dispersion": 8}, lambda mean: stats.nbinom(8, 8 / (8 + mean))),
        ({"likelihood": "normal", "sd": 20}, lambda mean: stats.norm(mean, 20)),
    ],
    ids=["poisson", "negative_binomial", "normal"],
)
def test_a_deterministic_fit_is_the_maximum_of_the_likelihood(options, noise):
    data = noise(CURVE).rvs(random_state=1)

    def misfit(params):
        around = noise(np.array(smooth_sir(None, beta=params[0], gamma=params[1])["y"]))
        return -(around.logpmf if hasattr(around, "logpmf") else around.logpdf)(data).sum()

    best = optimize.minimize(misfit, [0.4, 0.15], method="Nelder-Mead", options={"xatol": 1e-6}).x
    fit = fit_to(smooth_sir, SIR_RANGES, et.Observed("y", data, **options))
    assert fit.converged
    assert standard_errors_off(fit, "beta", best[0]) < 0.05
    assert standard_errors_off(fit, "gamma", best[1]) < 0.05


def test_an_sd_that_is_not_given_is_estimated_and_gives_students_interval():
    data = np.random.default_rng(1).normal(10, 2, 28)
    fit = fit_to(level, {"rate": (0.0, 20.0)}, et.Observed("y", data, "normal"))
    assert fit.dataset["noise_size"].item() == pytest.approx(data.std(ddof=1), rel=1e-3)
    assert fit.interval["rate"] == pytest.approx(stats.t.interval(0.95, 27, data.mean(), stats.sem(data)), rel=1e-3)


def test_a_dispersion_that_is_not_given_is_estimated():
    data = stats.nbinom(3, 3 / 13).rvs(400, random_state=1)
    fit = fit_to(level.with_params(days=400), RATE, et.Observed("y", data, "negative_binomial"))
    squares = (data - 10.0) ** 2
    assert abs(10 + 100 / fit.dataset["noise_size"].item() - (10 + 100 / 3)) < 4 * stats.sem(squares)


def test_data_with_no_noise_are_matched_by_distance():
    fit = fit_to(smooth_sir, SIR_RANGES, et.Observed("y", CURVE))
    assert fit.params == pytest.approx({"beta": 0.4, "gamma": 0.15}, rel=1e-4)


@pytest.mark.parametrize("counts", ["daily", "weekly", "cumulative"])
def test_each_kind_of_count_gives_the_poisson_estimate(counts):
    days = np.arange(1, 29)
    daily = pd.Series(np.random.default_rng(1).poisson(3 * days), pd.date_range("2021-03-01", periods=28))
    weekly = daily.resample("W-SUN").sum().rename_axis("week ending")
    data = {"daily": daily, "weekly": weekly, "cumulative": daily.cumsum().iloc[1::2]}[counts]
    fit = fit_to(ramp, {"slope": (0.1, 10.0)}, et.Observed("y", data, "poisson", counts=counts))
    assert standard_errors_off(fit, "slope", daily.sum() / days.sum()) < 0.05


def test_missing_days_are_not_zeros():
    data = np.where(np.arange(28) % 3, COUNTS, np.nan)
    fit = fit_to(level, RATE, et.Observed("y", data, "poisson"))
    assert standard_errors_off(fit, "rate", np.nanmean(data)) < 0.05


@pytest.mark.parametrize("target", [et.R0(2.2, tolerance=0.196), et.Target("total", 4.4 * 28, tolerance=0.392 * 28)])
def test_data_and_a_scalar_target_are_weighed_by_their_precision(target):
    data = np.random.default_rng(1).normal(4.2, 1, 28)
    fit = fit_to(level, {"rate": (0.0, 20.0)}, [et.Observed("y", data, "normal", sd=1), target])
    assert fit.params["rate"] == pytest.approx((data.sum() + 25 * 4.4) / (28 + 25), abs=0.005)


def test_data_combine_with_a_noisy_r0():
    fit = fit_to(poisson, RATE, [et.Observed("y", COUNTS[:20], "poisson"), et.R0(2.0, tolerance=0.1)])
    assert fit.converged
    assert abs(fit.params["rate"] / 2 - 2.0) < 0.1


def test_data_that_conflict_with_r0_are_reported():
    with pytest.warns(et.EpituneWarning):
        fit = fit_to(level, RATE, [et.Observed("y", COUNTS, "poisson"), et.R0(5.0, tolerance=0.5)])
    assert not fit.converged
    assert any("conflict" in note for note in fit.notes)


def test_a_wrong_model_is_reported():
    with pytest.warns(et.EpituneWarning, match="does not fully account for the data"):
        fit_to(level, RATE, et.Observed("y", np.repeat([1, 12], 14), "poisson", counts="daily"))


def test_one_count_has_the_models_own_interval():
    ends = [fit_to(binomial, {"p": (0.0, 1.0)}, et.Observed("k", 15), seed).interval["p"] for seed in range(4)]
    # The search stops when the emulator's error is under a fifth of the data's SD.
    error = 0.2 * np.sqrt(0.3 * 0.7 / 50) / np.sqrt(len(ends))
    assert np.mean(ends, axis=0) == pytest.approx(stats.binomtest(15, 50).proportion_ci(), abs=3 * error)


def test_runs_that_predict_zero_do_not_spoil_the_fit():
    data = np.random.default_rng(1).poisson(an_outbreak())
    fit = fit_to(chance_sir, {"beta": (0.05, 3.0)}, et.Observed("y", data, "poisson"), budget=sized(8000, None))
    assert np.isfinite(fit.dataset["trial_loss"]).all()
    assert any("die out" in note for note in fit.notes)
    assert standard_errors_off(fit, "beta", 0.8) < 3.5
    assert np.ptp(fit.interval["beta"]) < 0.4


@pytest.mark.validation
def test_intervals_of_a_stochastic_model_cover_the_truth():
    trials, covered, alarms = 50, 0, 0
    for seed in range(trials):
        data = np.random.default_rng(seed).poisson(poisson.run(1000 + seed)["y"])
        with warnings.catch_warnings(record=True, action="always", category=et.EpituneWarning) as caught:
            low, high = fit_to(poisson, RATE, et.Observed("y", data, "poisson"), seed=seed).interval["rate"]
        covered, alarms = covered + (low <= 4.0 <= high), alarms + bool(caught)
    print(f"{covered} of {trials} cover the truth, with {alarms} false alarms")
    assert covered >= stats.binom(trials, 0.95).ppf(0.001)
    # Each of two checks for misfit is meant to go off by chance once in 500.
    assert alarms <= stats.binom(trials, 2 / 500).ppf(0.999)


def test_the_budget_is_kept():
    assert fit_to(poisson, RATE, et.Observed("y", COUNTS[:20]), budget=2000).replicates <= 2000


def test_an_edited_file_gives_a_fresh_fit_and_keeps_the_old(tmp_path):
    file, fits = tmp_path / "cases.csv", []
    exact = et.simulator(level.function, start_date="2021-03-01", deterministic=True)
    for last in (6, 9):
        file.write_text(f"date,cases\n2021-03-01,4\n2021-03-02,5\n2021-03-03,{last}\n")
        with et.Study(tmp_path / "study", workers=0, progress=False) as study:
            fits.append(study.calibrate(exact, vary=RATE, target=et.Observed("y", file, "poisson")))
    assert [fit.params["rate"] for fit in fits] == pytest.approx([5, 6], rel=0.01)
    stored = [xr.load_dataset(next(study.path.rglob(f"{fit.dataset.attrs['name']}.nc"))) for fit in fits]
    assert [each["observed"].values[-1] for each in stored] == [6, 9]
