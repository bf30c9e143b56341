import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from SALib.analyze import sobol as salib

import epitune as et
from epitune.platform.model.space import Factor
from epitune.sensitivity.method import Problem
from epitune.sensitivity.methods.sobol import METHOD
from tests.sensitivity.functions import ISHIGAMI, UNIT, V13, G, V, analysed, exact, findings_of, linear, unshared
from tests.support import WHOLE, sized

CASES = pytest.mark.parametrize("case", [ISHIGAMI, G], ids=["ishigami", "g"])
# Four standard errors, as a multiple of a 95% half-width.
FOUR_ERRORS = 4 / 1.96


def salib_problem(count, **more):
    return {"num_vars": count, "names": [f"x{i}" for i in range(count)], **more}


def unit_problem(count, seed, second_order=False):
    names = [f"x{i}" for i in range(count)]
    return Problem([Factor(name, 0.0, 1.0) for name in names], names, second_order, seed)


def indices_of(problem, design, values, role="indices"):
    found = findings_of(METHOD, problem, design, values)
    return dict(zip(METHOD.measures, found.arrays[role], strict=True))


def assert_near(found, measure, truth):
    error = np.abs(found.sel(measure=measure).values - truth)
    assert (error <= FOUR_ERRORS * found.sel(measure=f"{measure}_conf").values + 1e-12).all()


@CASES
@pytest.mark.parametrize("dependent", [False, True], ids=["constant", "dependent"])
def test_noise_as_large_as_the_signal_is_taken_out(case, dependent):
    result = analysed(case.model(dependent), vary=case.vary, samples=sized(512, 8192), replicates=4)
    found = result.indices["y"]
    assert_near(found, "S1", case.first)
    assert_near(found, "ST", case.total)
    plain = salib.analyze(salib_problem(len(case.vary)), result.runs["y"].mean("replicate").values, False, 2, seed=1)
    np.testing.assert_allclose(found.sel(measure="ST_uncorrected"), plain["ST"], atol=1e-12)
    np.testing.assert_allclose(found.sel(measure="S1_uncorrected"), plain["S1"], atol=1e-12)
    assert plain["ST"][-1] > 0.15
    assert float(result.noise_share["y"]) == pytest.approx(0.5, abs=0.05)
    if WHOLE:
        worst = np.abs(found.sel(measure=["S1", "ST"]).values - [case.first, case.total]).max()
        print(f"worst error {worst:.4f}; plain SALib gives the inert input {plain['ST'][-1]:.3f}")
        assert worst < 0.05


@CASES
def test_intervals_cover_the_truth_over_100_seeds(case):
    """In 100 trials, one of many true 95% intervals often falls under 90%, so each index alone gets 500."""
    count, truth = len(case.vary), np.array([case.first, case.total])
    errors, widths = np.empty((2, 2, 100, *truth.shape, 5))
    for seed in range(100):
        problem = unit_problem(count, seed)
        design = METHOD.design(problem, sized(256, 8192), 4)
        x = (case.low + design.unit * (case.high - case.low)).T[..., None]
        for dependent in (0, 1):
            noise = np.random.default_rng([seed, dependent]).normal(size=(5, len(design.unit), 4))
            draws = case.mean(x) + case.noise_sd(x, dependent) * noise
            found = indices_of(problem, design, np.moveaxis(draws, 0, -1))
            errors[dependent, seed] = [found["S1"], found["ST"]] - truth[..., None]
            widths[dependent, seed] = found["S1_conf"], found["ST_conf"]
    covered, trials = np.abs(errors) <= widths, (1, -1)
    all_indices, each_index = covered[..., 0].mean(axis=(1, 2, 3)), covered.mean(axis=trials)
    print(f"constant, dependent: coverage {all_indices}; least of one index {each_index.min(axis=(1, 2))}")
    print(f"least of one index in 100 trials {covered[..., 0].mean(axis=1).min()}; worst error {abs(errors).max():.4f}")
    assert all_indices.min() >= 0.9
    assert each_index.min() >= 0.9
    # No index is biased, or owes its coverage to a needlessly wide interval.
    assert (np.abs(errors.mean(axis=trials)) < 4 * errors.std(axis=trials) / 10).all()
    assert (widths.mean(axis=trials) < 2 * 1.96 * errors.std(axis=trials)).all()


def test_skewed_noise_that_shared_seeds_partly_cancel():
    @et.simulator
    def counts(rng, x0=0.0, x1=0.0, x2=0.0):
        luck = rng.exponential()
        return {"y": unshared(rng, x2).poisson(luck * (4 * x0 + 2 * x1))}

    found = analysed(counts, vary=UNIT, samples=sized(1024, 4096)).indices["y"]
    assert_near(found, "S1", [0.8, 0.2, 0])
    assert_near(found, "ST", [0.8, 0.2, 0])
    assert found.sel(measure="ST_uncorrected", parameter="x2") > found.sel(measure="ST_conf", parameter="x2")


def test_second_order_under_noise():
    result = analysed(ISHIGAMI.model(True), vary=ISHIGAMI.vary, samples=1024, replicates=2, second_order=True)
    assert_near(result.second_order["y"].sel(parameter="x0", partner=["x1", "x2", "x3"]), "S2", [0, V13 / V, 0])


def test_a_deterministic_model_gives_salibs_numbers():
    result = analysed(exact, vary=ISHIGAMI.vary, samples=256, replicates=1, second_order=True)
    plain = salib.analyze(salib_problem(4), result.runs["y"].values[:, 0], num_resamples=800, seed=1)
    for measure in ("S1", "ST"):
        np.testing.assert_allclose(result.indices["y"].sel(measure=measure), plain[measure], atol=1e-12)
        # Four standard errors of the SD of 800 resamples.
        conf = result.indices["y"].sel(measure=f"{measure}_conf")
        np.testing.assert_allclose(conf, plain[f"{measure}_conf"], rtol=4 / np.sqrt(2 * 800), atol=1e-12)
    pairs, upper = result.second_order["y"].sel(measure="S2").values, np.triu_indices(4, 1)
    np.testing.assert_allclose(pairs[upper], plain["S2"][upper], atol=1e-12)
    np.testing.assert_array_equal(pairs, pairs.T)
    assert result.noise_share["y"] == 0


def test_a_group_holds_its_members_interaction():
    found = analysed(exact, vary=ISHIGAMI.vary, samples=512, replicates=1, groups={"pair": ["x2", "x0"]}).indices["y"]
    assert found["parameter"].values.tolist() == ["pair", "x1", "x3"]
    for measure in ("S1", "ST"):
        assert_near(found, measure, [ISHIGAMI.total[0], ISHIGAMI.total[1], 0])


def test_the_summary_of_a_series_weights_days_by_the_variance_of_the_mean():
    @et.simulator
    def series(rng, x0=0.0, x1=0.0, x2=0.0):
        return {"y": np.array([3 * x0, x1, 0]) + unshared(rng, x0, x1, x2).normal(size=3) * [0.1, 0.1, 1]}

    result = analysed(series, vary=UNIT, samples=512)
    assert_near(result.summary["y"], "ST", [0.9, 0.1, 0])
    assert_near(result.indices["y"].sel(day=1), "ST", [0, 1, 0])


def test_long_series_give_each_day_the_indices_it_has_alone():
    problem = unit_problem(3, 0)
    design = METHOD.design(problem, 1024, 2)
    rng = np.random.default_rng(0)
    values = (design.unit @ rng.normal(size=(3, 120)))[:, None] + 0.1 * rng.normal(size=(len(design.unit), 2, 120))
    together = indices_of(problem, design, values)
    for day in (0, 60, 119):
        for measure, alone in indices_of(problem, design, values[..., day]).items():
            np.testing.assert_allclose(together[measure][:, day], alone, atol=1e-12)
    ends = values.mean(axis=1).reshape(1024, 5, 120)[:, [0, -1]]
    weighted = np.average(together["ST_uncorrected"], axis=1, weights=ends.var(axis=(0, 1)))
    np.testing.assert_allclose(indices_of(problem, design, values, "summary")["ST_uncorrected"], weighted)


def test_an_output_that_is_only_noise_is_rarely_given_indices():
    problem = unit_problem(2, 0)
    design = METHOD.design(problem, 256, 4)
    noise = np.random.default_rng(0).normal(size=(len(design.unit), 4, 1000))
    given_indices = np.isfinite(indices_of(problem, design, noise)["ST"][0]).mean()
    assert given_indices < 0.025 + 4 * np.sqrt(0.025 / 1000)


def test_an_output_that_the_parameters_do_not_move_says_so():
    with pytest.warns(et.EpituneWarning, match="too little to be told from noise") as caught:
        results = [analysed(linear, seed, vary={"x2": (0.0, 1.0)}, samples=64) for seed in range(8)]
    given_indices = [result for result in results if result.indices["y"].sel(measure="ST").notnull()]
    assert len(caught) + len(given_indices) == 8
    assert len(given_indices) <= 2  # one in 40 passes by chance; three of 8 would be one in 1,000
    assert all("too rough to rank" in repr(result) for result in given_indices)


@given(st.integers(-30, 30), st.floats(-1e4, 1e4), st.integers(2, 5), st.integers(0, 99))
def test_indices_do_not_depend_on_units_or_the_order_of_replicates(power, shift, replicates, seed):
    problem = unit_problem(2, seed)
    design = METHOD.design(problem, 32, replicates)
    noise = np.random.default_rng(seed).normal(size=(len(design.unit), replicates))
    values = (design.unit @ [3, 1])[:, None] + 0.3 * noise
    changed = indices_of(problem, design, -(values[:, ::-1] + shift) * 10.0**power)
    for measure, found in indices_of(problem, design, values).items():
        np.testing.assert_allclose(changed[measure], found, atol=1e-8)
