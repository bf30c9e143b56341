"""The tables of an uncertainty analysis, against normal outcomes whose answers are known."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from epitune import report
from tests.report import made_up


def analysis(baseline, other):
    values = np.array([baseline, other], dtype=float)
    dims = ("scenario", *["study"] * (values.ndim - 2), "replicate")
    coords = {"scenario": ["base", "other"], "beta": ("replicate", np.arange(values.shape[-1]))}
    return xr.Dataset({"x": (dims, values)}, coords, {"kind": "simulation", "vary": '{"beta": "0 to 1"}'})


@pytest.mark.parametrize("count", [400, 40_000])
def test_more_draws_narrow_the_mean_but_not_the_uncertainty_interval(count):
    truth = stats.norm(100, 20)
    values = truth.rvs(count, random_state=0)
    row = report.summary(analysis(values, values)).iloc[0]
    quantile_error = np.sqrt(0.025 * 0.975 / count) / truth.pdf(truth.ppf(0.025))
    assert [row.uncertainty_low, row.uncertainty_high] == pytest.approx(truth.interval(0.95), abs=4 * quantile_error)
    assert row.monte_carlo_error == pytest.approx(20 / np.sqrt(count), rel=4 / np.sqrt(2 * count))


def test_the_probability_of_beating_the_baseline_is_paired_and_its_interval_covers():
    studies, rng = 2000, np.random.default_rng(0)
    shared = rng.normal(100, 50, (studies, 200))
    table = report.differences(analysis(shared, shared + rng.normal(-1, 1, shared.shape)))
    truth = stats.norm.cdf(1)  # unpaired, it would be 0.51
    assert table["probability_lower"].mean() == pytest.approx(truth, abs=4 * np.sqrt(truth * (1 - truth) / shared.size))
    covered = (table["probability_lower_low"] <= truth) & (truth <= table["probability_lower_high"])
    assert covered.mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / studies))


VALUE = st.sampled_from([0, 1, 2, np.inf, np.nan])


@given(st.lists(st.tuples(VALUE, VALUE), min_size=1, max_size=8))
def test_ties_beat_nothing_and_a_time_not_reached_is_the_latest(pairs):
    (row,) = report.differences(analysis(*zip(*pairs, strict=True))).itertuples()
    known = [(base, other) for base, other in pairs if not np.isnan([base, other]).any()]
    lower, higher = sum(b > o for b, o in known), sum(b < o for b, o in known)
    expected = [lower / len(known), higher / len(known)] if known else [np.nan] * 2
    assert [row.probability_lower, row.probability_higher] == pytest.approx(expected, nan_ok=True)


def test_only_an_uncertainty_analysis_has_the_further_columns(step):
    plain, drawn = made_up.runs(["a", "b"]), step("uncertainty")
    for table, further in ((report.summary, "monte_carlo_error"), (report.differences, "probability_higher_high")):
        ordinary, longer = list(table(plain)), list(table(drawn))
        assert (longer[: len(ordinary)], ordinary[-1], longer[-1]) == (ordinary, "failed", further)
    assert "probability_lower" in report.differences(drawn["tot_inf"])


def test_the_public_table_names_its_baseline_as_the_script_does(step):
    assert set(report.differences(step("uncertainty"))["baseline"]) == {"no_masks"}
