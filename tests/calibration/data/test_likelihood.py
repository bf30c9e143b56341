"""Each kind of observation against SciPy's densities."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epitune as et
from epitune.calibration.data.alignment import Panel
from epitune.calibration.data.likelihood import DISPERSIONS, Binomial, Custom, NegativeBinomial, Normal, Poisson
from tests.calibration.data.test_alignment import BY_AGE, giving, pilot

VALUES, RUNS = np.array([0.0, 3.0, 11.0]), np.array([[0.5, 2.0, 9.0], [1.0, 4.0, 19.0]])
EACH = np.array([5.0, 8.0, 20.0])


def negative_binomial(k, mean=RUNS):
    return stats.nbinom(k, k / (k + mean))


KNOWN = [
    (Poisson(VALUES), stats.poisson(RUNS)),
    (NegativeBinomial(VALUES, 3), negative_binomial(3)),
    (Normal(VALUES, 2), stats.norm(RUNS, 2)),
    (Normal(VALUES, EACH), stats.norm(RUNS, EACH)),
    (Binomial(VALUES, EACH), stats.binom(EACH.astype(int), RUNS / EACH)),
]


@pytest.mark.parametrize(("likelihood", "known"), KNOWN)
def test_densities_variances_and_draws_are_scipys(likelihood, known):
    terms = known.logpmf(VALUES) if likelihood.counted else known.logpdf(VALUES)
    assert likelihood.log_density(RUNS) == pytest.approx(terms.sum(axis=1))
    assert likelihood.variance(RUNS) == pytest.approx(known.var())
    runs = np.tile(RUNS[0], (20_000, 1))
    squares = (likelihood.draw(runs, 0.0, np.random.default_rng(1)) - runs) ** 2
    assert (abs(squares.mean(axis=0) - known.var()[0]) < 4 * squares.std(axis=0) / np.sqrt(len(runs))).all()


def test_an_unknown_size_is_integrated_out_or_given_for_each_run():
    densities = np.array([negative_binomial(k).pmf(VALUES).prod(axis=1) for k in DISPERSIONS])
    assert NegativeBinomial(VALUES).log_density(RUNS) == pytest.approx(np.log(densities.mean(axis=0)))
    sizes = np.array([[0.5], [0.1]])
    given = negative_binomial(1 / sizes).logpmf(VALUES).sum(axis=1)
    assert NegativeBinomial(VALUES).log_density(RUNS, sizes) == pytest.approx(given)
    sds = np.geomspace(1e-3, 1e5, 2000)[:, None, None]
    integrated = np.log(stats.norm.pdf(VALUES, RUNS, sds).prod(axis=2).sum(axis=0))
    assert np.diff(Normal(VALUES).log_density(RUNS)) == pytest.approx(np.diff(integrated))


def test_dispersions_are_drawn_from_their_posterior():
    weights = np.array([negative_binomial(k, RUNS[1]).pmf(VALUES).prod() for k in DISPERSIONS])
    drawn = -np.log(NegativeBinomial(VALUES).draw_sizes(np.tile(RUNS[1], (4000, 1)), np.random.default_rng(1)))
    assert abs(drawn.mean() - np.average(np.log(DISPERSIONS), weights=weights)) < 4 * drawn.std() / np.sqrt(4000)


@pytest.mark.parametrize(
    "likelihood", [Poisson(VALUES), NegativeBinomial(VALUES), Normal(VALUES), Binomial(VALUES, EACH)]
)
def test_a_run_of_zeros_is_unlikely_but_possible(likelihood):
    zeros, near = likelihood.log_density(np.array([0 * VALUES, VALUES + 1]))
    assert -np.inf < zeros < near


def test_a_users_function_gives_its_density_and_its_curvature():
    own = Custom(VALUES, lambda observed, simulated: stats.norm.logpdf(observed, simulated, EACH))
    assert own.log_density(RUNS) == pytest.approx(Normal(VALUES, EACH).log_density(RUNS))
    assert own.variance(RUNS)[0] == pytest.approx(EACH**2, rel=1e-3)
    with pytest.raises(et.EpituneError, match="gave nan"):
        Custom(VALUES, lambda observed, simulated: observed * np.log(simulated)).log_density(0 * RUNS)
    with pytest.raises(et.EpituneError, match=r"raised TypeError(?s:.*)f\(observed, simulated\)"):
        Custom(VALUES, lambda simulated: 0.0).log_density(RUNS)


SURVEY = pd.DataFrame({"day": [3, 1, 2, 4], "positive": [9, 1, None, 0], "tested": [30, 10, 20, 0]})


@pytest.mark.parametrize(
    ("data", "n"),
    [
        (SURVEY, "tested"),
        (SURVEY[["day", "positive"]], [30, 10, 20, 0]),
        (SURVEY.set_index("day")["positive"], SURVEY.set_index("day")["tested"].sort_index()),
        ([None, 1, None, 9], np.array([5, 10, 20, 30])),
        ([None, 1, None, 9], pd.Series([5, 10, 20, 30])),
    ],
)
def test_each_value_has_its_own_number_tested(data, n):
    runs = pilot(giving(np.arange(5) / 10))
    panel = Panel([et.Observed("cases", data, "binomial", n=n)], runs)
    assert panel.simulated(runs)[0] == pytest.approx([1, 9])
    assert panel.log_density(panel.simulated(runs)) == pytest.approx(
        stats.binom.logpmf([1, 9], [10, 30], [0.1, 0.3]).sum()
    )


def test_sds_by_age_follow_their_labels():
    runs = pilot(giving(BY_AGE))
    panel = Panel([et.Observed("cases", BY_AGE, "normal", sd=BY_AGE[::-1].to_pandas().T / 10)], runs)
    assert panel.series[0].likelihood.variance(panel.simulated(runs))[0] == pytest.approx((panel.values / 10) ** 2)


@pytest.mark.parametrize(
    ("data", "likelihood", "options", "message"),
    [
        ([1, 2], "binomial", {}, "needs n="),
        ([0.1, 0.2], "binomial", {"n": 50}, "not a share"),
        ([1, 60], "binomial", {"n": 50}, "at 1: 60 is not a number of positives"),
        ([1, 2], "binomial", {"n": 50}, "needs a probability"),
        ([1, 2], "binomial", {"n": 50, "counts": "weekly"}, "cannot be summed"),
        ([1, 2], "normal", {"sd": [1, 2, 3]}, "3 values for the 2"),
        ({1: 1, 2: 2}, "normal", {"sd": {1: 1, 3: 2}}, "none at this time"),
    ],
)
def test_bad_settings_are_refused(data, likelihood, options, message):
    runs = pilot(giving(np.arange(20.0) % 5 * 3))
    with pytest.raises(et.EpituneError, match=message):
        Panel([et.Observed("cases", data, likelihood, **options)], runs)
