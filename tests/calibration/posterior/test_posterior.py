"""Posteriors against exact ones. The promise is a mean within 0.2 SD and an SD within 25%."""

import numpy as np
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epitune as et
from epitune.calibration.posterior.approximate.regression import stepwise_slopes
from epitune.calibration.posterior.coverage import miscoverage
from epitune.calibration.posterior.found import Ranks
from epitune.calibration.posterior.monte_carlo.smc import Particles
from epitune.calibration.posterior.prior import Prior
from epitune.platform.model.space import Factor
from tests.calibration.posterior.problems import negative_binomial, on_a_grid, solve
from tests.calibration.series_models import (
    an_outbreak,
    binomial,
    chance_sir,
    level,
    normal,
    normal_posterior,
    poisson,
    posterior_of,
)
from tests.support import sized

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")

VALUES = np.random.default_rng(1).normal(1.0, 1.2, 20)
COUNTS = np.random.default_rng(1).poisson(4.0, 20)
MU, RATE = {"mu": stats.norm(0, 2)}, {"rate": stats.gamma(2)}
GAMMA = stats.gamma(2 + COUNTS.sum(), scale=1 / 21)


@et.simulator
def noisy_level(rng, rate: float = 4.0):
    return {"y": np.full(28, rate * rng.lognormal(0, 0.5))}


@et.simulator
def idle(rng, days: float = 1.0):
    return {"y": 4.0}


def discrete(grid, density):
    return stats.rv_discrete(values=(grid, density / density.sum()))


def negative_binomial_posterior():
    grid = np.linspace(1, 10, 500)
    likelihood = stats.nbinom.pmf(COUNTS[:, None], 2, 2 / (2 + grid)).prod(axis=0)
    return discrete(grid, likelihood * stats.gamma(2).pdf(grid))


# The model, the prior, the target, the exact posterior, and what the method must say.
KNOWN = {
    "poisson noise": (level, RATE, et.Observed("y", COUNTS, "poisson"), GAMMA, "in full"),
    "negative-binomial noise": (
        *(level, RATE, et.Observed("y", COUNTS, "negative_binomial", dispersion=2)),
        *(negative_binomial_posterior(), "in full"),
    ),
    "normal noise of unknown SD": (
        *(level, {"rate": (-9.0, 9.0)}, et.Observed("y", VALUES, "normal")),
        *(stats.t(19, VALUES.mean(), stats.sem(VALUES)), "in full"),
    ),
    "chance plus noise, short": (
        *(normal, MU, et.Observed("y", VALUES[:3], "normal", sd=1)),
        *(normal_posterior(VALUES[:3], 2), "in full"),
    ),
    "chance plus noise, long": (
        *(normal, MU, et.Observed("y", VALUES, "normal", sd=0.7)),
        *(normal_posterior(VALUES, 1.49), "plus the noise"),
    ),
    "distance, normal": (normal, MU, et.Observed("y", VALUES), normal_posterior(VALUES, 1), "distance"),
    "distance, counts": (poisson, RATE, et.Observed("y", COUNTS), GAMMA, "distance"),
    "distance, one count": (binomial, {"p": (0.0, 1.0)}, et.Observed("k", 15), stats.beta(16, 36), "distance"),
}


def assert_near(draws, exact):
    assert abs(draws.mean() - exact.mean()) < 0.2 * exact.std()
    assert 0.75 < draws.std() / exact.std() < 1.25


@pytest.mark.parametrize("seed", sized([1], [1, 2, 3]))
@pytest.mark.parametrize("case", KNOWN)
def test_the_draws_follow_the_exact_posterior(case, seed):
    model, prior, target, exact, method = KNOWN[case]
    found = solve(model, prior, target, seed=seed, particles=sized(600, 1000))
    assert found.converged
    assert method in found.dataset.attrs["method"]
    assert any("summaries" in note for note in found.notes) == (method != "in full" and len(target.values) > 1)
    assert_near(found.samples[next(iter(prior))].values, exact)


def test_two_modes_keep_their_weights_and_widths():
    @et.simulator
    def squared(rng, root: float = 1.0):
        return {"y": rng.normal(root**2, 0.5, 10)}

    data = np.random.default_rng(1).normal(4, 0.5, 10)
    found = solve(squared, {"root": (-4.0, 4.0)}, et.Observed("y", data), particles=sized(400, 1000))
    draws, grid = found.samples["root"].values, np.linspace(1, 3, 1000)
    assert abs((draws > 0).mean() - 0.5) < 4 * 0.5 / np.sqrt(found.ess)
    assert_near(np.abs(draws), discrete(grid, stats.norm.pdf(data.mean(), grid**2, 0.5 / np.sqrt(10))))


def test_choices_and_integers_get_their_exact_probabilities():
    rates, days = [2.0, 3.5, 4.5, 8.0], np.arange(20, 31)
    targets = [et.Observed("y", COUNTS, "poisson"), et.Observed("total", 100, "poisson")]
    found = posterior_of(level, {"rate": rates, "days": (20, 30)}, targets)
    joint = stats.poisson.pmf(COUNTS[:, None], rates).prod(axis=0) * stats.poisson.pmf(100, np.outer(days, rates))
    assert found.samples["days"].dtype.kind == "i"
    assert_near(found.samples["days"].values, discrete(days, joint.sum(axis=1)))
    assert abs((found.samples["rate"] == 3.5).mean() - joint[:, 1].sum() / joint.sum()) < 4 * 0.5 / np.sqrt(found.ess)


def test_data_and_r0_multiply():
    targets = [et.Observed("y", VALUES, "normal", sd=1), et.R0(0.6, tolerance=0.196)]
    found = solve(level, {"rate": (-9.0, 9.0)}, targets, particles=600)
    assert_near(found.samples["rate"].values, stats.norm((VALUES.sum() + 25 * 1.2) / 45, 45**-0.5))


def test_a_noisy_r0_is_evidence_about_its_true_mean():
    found = solve(poisson, {"rate": (0.1, 20.0)}, et.R0(2.0, tolerance=0.196))
    draws = found.samples["rate"].values
    # The estimate of the mean may be off by a third of the target's SD, 0.2 on this scale, and widens the draws.
    assert abs(draws.mean() - 4.0) < 3 * 0.2 / 3
    assert 0.75 < draws.std() / 0.2 < 1.25


def test_runs_that_die_out_do_not_pass_for_the_posterior():
    data = np.random.default_rng(1).poisson(an_outbreak())
    found = posterior_of(chance_sir, {"beta": (0.05, 3.0)}, et.Observed("y", data, "poisson"), particles=200)
    draws = found.samples["beta"]
    assert found.converged
    assert abs(draws.mean() - 0.8) < 3.5 * draws.std() < 0.4


@pytest.mark.parametrize(("model", "likelihood"), [(level, "poisson"), (poisson, None)])
def test_data_that_scatter_more_than_the_model_are_reported(model, likelihood):
    with pytest.warns(et.EpituneWarning, match="scatter more than the model"):
        solve(model, RATE, et.Observed("y", [0, 20] * 10, likelihood), particles=100, budget=5000)


@pytest.mark.parametrize("budget", [None, 200])
def test_a_deterministic_model_with_no_likelihood_is_cautioned(budget):
    with pytest.warns(et.EpituneWarning, match="set by the distance threshold"):
        found = solve(level, RATE, et.Observed("y", [3.9, 4.1] * 10), particles=50, budget=budget)
    assert found.samples["rate"].values == pytest.approx(4.0, abs=5 * 0.1 / np.sqrt(19))


def test_a_target_out_of_reach_is_not_converged():
    with pytest.warns(et.EpituneWarning, match="is not met"):
        assert not solve(level, {"rate": (0.0, 2.0)}, et.R0(3.0), particles=50).converged


@pytest.mark.parametrize("likelihood", [None, "normal"])
def test_a_budget_is_kept_and_its_end_is_reported(likelihood):
    target = et.Observed("y", VALUES, likelihood)
    with pytest.warns(et.EpituneWarning, match="The budget ended"):
        found = solve(normal, {"mu": (-1e4, 1e4)}, target, budget=900, summaries=lambda run: np.sort(run["y"]))
    assert not found.converged
    assert found.replicates <= 900
    assert found.dataset.attrs["warnings"].startswith("The budget ended")


@pytest.mark.parametrize(("spread", "budget"), [(0.0, 200), (0.0, None), (0.3, 3000)])
def test_what_validators_refuse_has_no_prior_weight(spread, budget):
    class Rates(pydantic.BaseModel):
        low: float = 0.2
        high: float = 0.8

        @pydantic.model_validator(mode="after")
        def _in_order(self):
            if self.low > self.high:
                raise ValueError("low is above high")
            return self

    def two(rng, rates: Rates = Rates()):  # noqa: B008
        return {"y": rng.normal([rates.low, rates.high], spread)}

    vary, values = {"rates.low": (0.0, 1.0), "rates.high": (0.0, 1.0)}, np.array([0.6, 0.4])
    found = posterior_of(
        et.simulator(two), vary, et.Observed("y", values, "normal", sd=0.2), budget=budget, particles=200
    )

    def log_density(low, high):
        logs = stats.norm.logpdf(np.hstack([low, high]), values, np.hypot(0.2, spread)).sum(axis=1)
        return logs + np.log((np.sign(high - low)[:, 0] + 1) / 2 + 1e-300)

    assert (found.samples["rates.low"] <= found.samples["rates.high"]).all()
    for name, (mean, sd) in on_a_grid(vary, log_density).items():
        assert abs(found.samples[name].mean() - mean) < 4 * sd / np.sqrt(found.ess)


@pytest.mark.parametrize(("model", "budget"), [(level, 500), (level, None), (noisy_level, 10_000)])
def test_an_estimated_dispersion_is_reported_with_its_interval(model, budget):
    counts = np.random.default_rng(2).negative_binomial(3, 3 / 23, 28)
    found = solve(model, {"rate": (1.0, 60.0)}, et.Observed("y", counts, "negative_binomial"), budget=budget)

    def log_density(rate, log_dispersion):
        return negative_binomial(counts, rate, np.exp(log_dispersion))

    # The noisy model's 50% error in the level leaves the dispersion's posterior nearly as it is.
    mean, sd = on_a_grid({"rate": (1.0, 60.0), "k": np.log([0.1, 1000])}, log_density)["k"]
    assert_near(np.log(found.dataset["noise_draws"].values), stats.norm(mean, sd))
    assert found.to_dict()["noise"]["y"]["interval"][0] < 3 < found.to_dict()["noise"]["y"]["interval"][1]
    assert "dispersion of y" in repr(found)


@pytest.mark.parametrize("summaries", [None, lambda run: run["y"]])
def test_the_least_budget_gives_a_labelled_answer_for_many_parameters(summaries):
    def sums(rng, **weights):
        return {"y": 50 * np.cumsum(list(weights.values())) * rng.lognormal(0, 0.2, 6)}

    vary = dict.fromkeys("abcdef", (0.0, 100.0))
    model, target = et.simulator(sums, params=dict.fromkeys(vary, 1.0)), et.Observed("y", [50, 99, 151, 200, 253, 300])
    with pytest.warns(et.EpituneWarning, match="Raise budget="):
        found = solve(model, vary, target, budget=100, summaries=summaries)
    assert (found.converged, found.replicates <= 100) == (False, True)


def test_the_users_summaries_are_all_that_is_used():
    found = solve(normal, MU, et.Observed("y", VALUES), summaries=lambda run: run["y"][:4].mean(), particles=600)
    assert_near(found.samples["mu"].values, normal_posterior(VALUES[:4], 1))
    assert found.dataset.attrs["summarised"]
    assert "given summaries" in found.notes[0]


def test_summaries_that_see_nothing_are_not_converged():
    with pytest.warns(et.EpituneWarning, match="cannot be told from the prior"):
        assert not solve(
            normal, MU, et.Observed("y", VALUES), summaries=lambda run: np.diff(run["y"][:2]), budget=3000
        ).converged


def test_a_parameter_that_the_model_ignores_is_warned_of():
    with pytest.warns(et.EpituneWarning, match="days cannot be told from the prior"):
        solve(idle, {"days": (1.0, 2.0)}, et.Observed("y", 4, "poisson"), particles=200)


@pytest.mark.parametrize(("factor", "verdict"), [(1.0, []), (0.5, ["narrow"]), (2.5, ["wide"])])
def test_the_coverage_check_tells_intervals_that_are_too_narrow_or_too_wide(factor, verdict):
    ranks = stats.norm.cdf(np.random.default_rng(1).normal(size=(200, 1)) / factor)
    notes = miscoverage(["a"], Ranks(ranks, np.zeros((200, 0)), np.ones(200)))
    assert [note.split("too ")[1].split(".")[0] for note in notes] == verdict


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (3.0, {}, "target= must be"),
        ([et.R0(2), et.R0(2)], {}, "twice"),
        (et.Observed("y", [1, 2], "normal"), {}, "Give it sd="),
        (et.Observed("y", COUNTS), {"particles": 3}, "at least 20"),
        (et.Observed("y", COUNTS), {"budget": 10}, "cannot even start"),
        (et.Observed("y", COUNTS), {"forecast": 0}, "forecast"),
        (et.Observed("y", COUNTS), {"forecast": 10**10}, "Lower particles= or forecast="),
        (et.Observed("y", COUNTS), {"summaries": "mean"}, "must be a function of one run"),
        (et.Observed("y", COUNTS), {"summaries": lambda run: run["cases"]}, "run maps 'y'"),
        (et.Observed("total", 100), {"forecast": 3}, "none of the data run over time"),
        (et.R0(2), {"forecast": 3}, "forecast= needs data"),
    ],
)
def test_bad_requests_are_refused(target, options, message):
    with pytest.raises(et.EpituneError, match=message):
        solve(level, RATE, target, **options)


@given(weights=st.lists(st.integers(0, 20), min_size=2, max_size=30).filter(any), seed=st.integers(0, 100))
def test_resampling_copies_in_proportion_and_copies_count_once(weights, seed):
    count, weights = len(weights), np.array(weights, dtype=float)
    numbers, places = np.arange(count), np.arange(count, dtype=float)[:, None]
    particles = Particles(places, weights, places, numbers, numbers, numbers)
    after = particles.resampled(weights, np.random.default_rng(seed))
    copies = np.bincount(after.identities, minlength=count)
    assert np.abs(copies - count * weights / weights.sum()).max() < 1 + 1e-9
    assert after.ess <= np.count_nonzero(copies) + 1e-9


@given(scores=st.lists(st.floats(-40, 40), min_size=2, max_size=2))
def test_no_adjustment_can_leave_the_prior(scores):
    prior = Prior([Factor("a", 1.0, 2.0), Factor("b", distribution=stats.beta(2, 3))])
    a, b = prior.numbers(prior.from_normal(np.array([scores])))[0]
    assert 1 <= a <= 2
    assert 0 < b < 1


def test_summaries_find_the_few_candidates_that_matter():
    rng = np.random.default_rng(1)
    predictors = np.column_stack([rng.normal(size=(2000, 50)), np.ones(2000)])
    slopes = stepwise_slopes(predictors, 2 * predictors[:, [3]] - predictors[:, [7]] + rng.normal(size=(2000, 1)))[:, 0]
    assert slopes[[3, 7]] == pytest.approx([2, -1], abs=4 / np.sqrt(2000))
    assert np.count_nonzero(slopes) <= 2 + stats.poisson(0.2).ppf(0.999)
