"""The alert-level model fitted to its own data, and to New Zealand's."""

import pandas as pd
import pytest

import epitune as et
from epitune.simulators import alert_levels
from tests.calibration.series_models import fit_to, posterior_of, standard_errors_off
from tests.support import sized, third_party_file

RANGES = {"c_before": (0.1, 2.0), "c_al4": (0.0, 1.0)}


def generated(**truth):
    cases = alert_levels.with_params(**truth).run(seed=1)["reported_cases"]
    return pd.Series(cases, pd.date_range("2020-02-01", periods=len(cases)))


def test_a_fit_recovers_the_factors_that_generated_the_data():
    truth = {"c_before": 1.0, "c_al4": 0.3}
    fit = fit_to(alert_levels, RANGES, et.Observed("reported_cases", generated(**truth)), budget=sized(6000, None))
    for name, value in truth.items():
        assert standard_errors_off(fit, name, value) < 3.5
        assert fit.interval[name][1] - fit.interval[name][0] < (RANGES[name][1] - RANGES[name][0]) / 4


@pytest.mark.validation
def test_a_posterior_recovers_the_factors_that_generated_the_data():
    truth = {"c_before": 1.0, "c_al4": 0.3}
    found = posterior_of(alert_levels, RANGES, et.Observed("reported_cases", generated(**truth)), particles=200)
    assert found.converged
    for name, value in truth.items():
        draws = found.samples[name]
        assert abs(draws.mean() - value) < 3.5 * draws.std() < (RANGES[name][1] - RANGES[name][0]) / 4


def test_the_fit_to_new_zealands_cases_accounts_for_them():
    """The paper's 0.75 and 0.147 are printed beside the result, and not required of it."""
    model = alert_levels.with_params(imported_cases=third_party_file("nz_imported_cases.csv"))
    cases = et.Observed("reported_cases", third_party_file("nz_daily_cases.csv"), "negative_binomial", column="total")
    fit = fit_to(model, RANGES, cases, budget=sized(6000, None))
    print(fit, "\nThe paper has c_before 0.75 and c_al4 0.147.")
    found = fit.dataset
    inside = (found["predicted_low"] <= found["observed"]) & (found["observed"] <= found["predicted_high"])
    assert fit.converged
    assert inside.mean() > 0.95 - 3 * (0.95 * 0.05 / inside.size) ** 0.5
    assert fit.model.exact_r0("r_eff_al4") < 1 < fit.model.exact_r0("r_eff_before")
