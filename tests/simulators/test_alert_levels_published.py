"""alert_levels against its paper, closed forms and the literal version."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from epitune.simulators import alert_levels
from tests.simulators import literal_alert_levels
from tests.simulators.replicates import assert_mean, assert_same_law, replicates
from tests.support import PUBLISHED, sized, third_party_file

TABLE_S3 = pd.read_csv(PUBLISHED / "alert_table_s3.csv").query("scenario != 'actual'")
S3_ROWS = list(TABLE_S3.groupby(["scenario", "c_al3"]).groups)


# Level 3 changes little but elimination, so one scenario stands for its other two values in a quick test.
@pytest.mark.parametrize("seeds", ["generated", "real"])
@pytest.mark.parametrize(("label", "c_al3"), sized([row for row in S3_ROWS if row[0] == "0" or row[1] == 0.4], S3_ROWS))
def test_table_s3(label, c_al3, seeds):
    model = alert_levels.with_params(c_al3=c_al3, **alert_levels.scenarios[label])
    if seeds == "real":
        model = model.with_params(imported_cases=third_party_file("nz_imported_cases.csv"))
    runs = replicates(model, sized(300, 2000))
    published = TABLE_S3.query("scenario == @label and c_al3 == @c_al3").set_index("measure")
    assert runs["cumulative_cases"].mean() == pytest.approx(float(published["value"]["cumulative_cases"]), rel=0.08)
    # Generated seeds are too smooth for the peak.
    for measure in ["deaths", "daily_cases_end_al4"] + ["peak_daily_cases"] * (seeds == "real"):
        assert float(published["lower_90"][measure]) <= runs[measure].mean() <= float(published["upper_90"][measure])
    peak_date = pd.Timestamp(model.start_date) + pd.Timedelta(days=round(runs["peak_day"].mean()))
    assert abs(peak_date - pd.Timestamp(published["value"]["peak_date"])).days <= 2
    if model.params["lockdown_delay"] <= 0:  # the known gap: elimination is then up to 0.16 too likely
        excess = runs["eliminated"] - float(published["value"]["p_elim"])
        error = excess.std() / np.sqrt(len(excess))
        assert -4 * error <= excess.mean() <= 0.16 + 4 * error


def test_with_no_lockdown_the_outbreak_reaches_the_final_size_of_its_r_eff():
    run = alert_levels.with_params(**alert_levels.scenarios["6"]).run(0)
    attack_rate = run["total_infections"] / 5e6
    # The Poisson noise of 3.6 million infections, with the spread of Y, is about 0.1%.
    assert 1 - np.exp(-0.75 * 2.3499 * attack_rate) == pytest.approx(attack_rate, rel=0.01)
    assert len(run["reported_cases"]) == 335
    assert not run["alert_level"].any()


def q_of(model):
    return 1 - (model.exact_r0() - model.exact_r0("r_eff_al1")) / (0.67 * 3 * 0.75 * 0.35)


def test_the_papers_reproduction_numbers():
    assert alert_levels.exact_r0() == pytest.approx(2.505)
    assert q_of(alert_levels) == pytest.approx(0.757718, abs=2e-6)
    assert q_of(alert_levels.with_params(isolation_delay_mean=2.2)) == pytest.approx(0.758872, abs=2e-6)
    printed = {"r_eff_al2": 1.66, "r_eff_al3": 0.95, "r_eff_al4": 0.35}
    assert {name: round(alert_levels.exact_r0(name), 2) for name in printed} == printed
    assert round(alert_levels.exact_r0("r_eff_before"), 1) == 1.8


@pytest.mark.parametrize(
    "changes",
    [{}, {"dispersion": 0.2, "p_subclinical": 0.6}, {"dispersion": 3, "infectious_days": 5, "r_clinical": 7}],
)
def test_counted_offspring_match_the_exact_r0(changes):
    model = alert_levels.with_params(**changes)
    assert_mean([model.run(seed, probe="offspring")["r0"] for seed in range(300)], model.exact_r0())


def test_counted_offspring_with_isolation_match_the_daily_scheme():
    generation, onset, wait = stats.weibull_min(2.83, scale=5.67), stats.gamma(5.8, scale=0.95), stats.expon(scale=2.18)
    days = np.arange(1, 31)
    isolated = integrate.quad_vec(lambda time: onset.pdf(time) * wait.cdf(days - time), 0, 30, points=days[:-1])[0]
    share_isolated = isolated @ (generation.cdf(days) - generation.cdf(days - 1))
    expected = 2.505 - 0.67 * 3 * 0.75 * 0.35 * share_isolated
    assert expected == pytest.approx(2.3499, abs=1e-4)
    assert_mean([alert_levels.run(seed, probe="offspring_with_isolation")["r0"] for seed in range(1500)], expected)


def made_up_cases(with_isolation):
    """300 travellers, with some of each date missing."""
    rng = np.random.default_rng(5)
    arrival = pd.Timestamp("2020-03-01") + pd.to_timedelta(rng.integers(0, 45, 300), "D")
    onset = arrival + pd.to_timedelta(rng.integers(-2, 6, 300), "D")
    dates = {"arrival_date": arrival, "onset_date": onset, "isolation_date": onset + pd.Timedelta(days=1)}
    cases = pd.DataFrame({name: column.where(rng.random(300) < 0.7) for name, column in dates.items()})
    cases = cases.assign(report_date=onset + pd.Timedelta(days=5), overseas_travel=True)
    return cases if with_isolation else cases.drop(columns="isolation_date")


STRONG_ISOLATION = {"isolation_infectiousness": 0.1, "c_before": 1.0, "c_al2": 0.4}


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"closure_delay": 6, "lockdown_delay": -4, "quarantine_infectiousness": 0.8}, id="border"),
        pytest.param(
            {"population": 3000, "dispersion": 0.2, "report_delay_sd": 1.0, "isolation_delay_sd": 4.0, "c_before": 1.2},
            id="saturating",
        ),
        pytest.param(
            {"imported_cases": made_up_cases(True), "self_isolation_advance": 8, **STRONG_ISOLATION}, id="recorded"
        ),
        pytest.param(
            {
                "imported_cases": made_up_cases(False),
                "schedule": {"2020-03-15": 2, "2020-03-22": 4, "2020-04-20": 3, "2020-05-01": 2},
                "closure_delay": 2,
                **STRONG_ISOLATION,
            },
            id="own schedule",
        ),
    ],
)
def test_the_kernel_has_the_law_of_the_literal_version(changes):
    model = alert_levels.with_params(**changes)
    literal = [literal_alert_levels.run(model, seed) for seed in range(sized(60, 600))]
    assert_same_law(replicates(model, sized(600, 4000)), literal)


def test_at_the_defaults_the_laws_agree_and_a_small_change_is_noticed():
    literal = [literal_alert_levels.run(alert_levels, seed) for seed in range(sized(60, 600))]
    assert_same_law(replicates(alert_levels, sized(600, 4000)), literal)
    with pytest.raises(AssertionError):
        assert_same_law(replicates(alert_levels, 600, isolation_infectiousness=0.85), literal)
