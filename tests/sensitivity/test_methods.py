import warnings

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from SALib.analyze import delta, fast, morris, pawn, rbd_fast

import epitune as et
from epitune.platform.model.seeds import global_generators_restored
from epitune.platform.model.space import Factor
from epitune.sensitivity.latin import latin_hypercube
from epitune.sensitivity.method import Problem
from epitune.sensitivity.methods import METHODS
from epitune.sensitivity.methods import delta as our_delta
from tests.sensitivity.functions import ISHIGAMI, UNIT, analysed, exact, findings_of, linear

NAMES = list(ISHIGAMI.vary)
PROBLEM = {"num_vars": 4, "names": NAMES}


def inputs(result, names=NAMES):
    return np.column_stack([result.runs[name].values for name in names])


def columns(result):
    """The indices and the outputs of the scalar and of each day that varies, the last of which has ties."""
    yield result.indices["y"], result.runs["y"].values[:, 0]
    for day in (1, 2, 3):
        yield result.indices["series"].sel(day=day), result.runs["series"].values[:, 0, day]


@pytest.mark.filterwarnings("ignore:FAST confidence", "ignore:ks_2samp")
@pytest.mark.parametrize(
    ("method", "samples", "salib", "measures"),
    [
        ("morris", 20, lambda x, y: morris.analyze(dict(PROBLEM), x, y), ["mu", "mu_star", "sigma"]),
        ("efast", 257, lambda x, y: fast.analyze(PROBLEM, y, num_resamples=2), ["S1", "ST"]),
        ("rbd_fast", 256, lambda x, y: rbd_fast.analyze(PROBLEM, x, y, num_resamples=2), ["S1"]),
        ("rbd_fast", 101, lambda x, y: rbd_fast.analyze(PROBLEM, x, y, num_resamples=2), ["S1"]),
        (
            "pawn",
            200,
            lambda x, y: pawn.analyze(PROBLEM, x, y),
            ["minimum", "mean", "median", "maximum", "CV", "stdev"],
        ),
    ],
)
def test_a_deterministic_model_gives_salibs_numbers(method, samples, salib, measures):
    result = analysed(exact, vary=ISHIGAMI.vary, method=method, samples=samples, replicates=1)
    for found, outputs in columns(result):
        expected = salib(inputs(result), outputs)
        np.testing.assert_allclose(found.sel(measure=measures), [expected[name] for name in measures], atol=1e-10)


def test_morris_with_groups_gives_salibs_numbers():
    result = analysed(exact, vary=ISHIGAMI.vary, method="morris", replicates=1, groups={"pair": ["x0", "x2"]})
    grouped = PROBLEM | {"groups": ["pair", "x1", "pair", "x3"]}
    expected = morris.analyze(grouped, inputs(result), result.runs["y"].values[:, 0])
    np.testing.assert_allclose(
        result.indices["y"].sel(measure="mu_star", parameter=expected["names"]), expected["mu_star"]
    )


def test_delta_gives_salibs_numbers(monkeypatch):
    result = analysed(exact, vary=UNIT, outputs="y", method="delta", samples=128, replicates=1)
    x, y, found = inputs(result, UNIT), result.runs["y"].values[:, 0], result.indices["y"]
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    seed = Problem([], [], False, 0).seed("analysis")
    with global_generators_restored():
        expected = delta.analyze({"num_vars": 3, "names": list(UNIT)}, x, y, our_delta.RESAMPLES, seed=seed)
    for measure in ("delta_raw", "delta_raw_conf", "delta_balanced", "S1"):
        np.testing.assert_allclose(found.sel(measure=measure), expected[measure], equal_nan=False)
    grid, four_classes = np.linspace(y.min(), y.max(), 100), np.linspace(0, 128, 5)
    np.testing.assert_allclose(found.sel(measure="delta"), [delta.calc_delta(y, grid, v, four_classes) for v in x.T])


def test_delta_finds_the_input_that_decides_a_yes_or_no_output():
    @et.simulator
    def threshold(rng, x0=0.0, x1=0.0, x2=0.0):
        return {"y": np.array([x0 > 0.5])}

    found = analysed(threshold, vary=UNIT, method="delta", samples=128, replicates=1).indices["y"]
    assert float(found.sel(measure="delta", parameter="x0", day=0)) == pytest.approx(0.5)


def test_prcc_matches_the_inverse_of_the_rank_correlation_matrix():
    vary = {"x0": (0.0, 1.0), "x1": [2, 0, 1], "x2": scipy.stats.lognorm(1)}
    result = analysed(linear, vary=vary, method="prcc", samples=100, replicates=2)
    inverse = np.linalg.inv(scipy.stats.spearmanr(inputs(result, vary), result.runs["y"].mean("replicate")).statistic)
    expected = -inverse[-1, :-1] / np.sqrt(inverse[-1, -1] * np.diag(inverse)[:-1])
    np.testing.assert_allclose(result.indices["y"].sel(measure="PRCC"), expected, atol=1e-10)
    # With no association, a squared partial correlation has a beta distribution.
    p_values = scipy.stats.beta.sf(expected**2, 0.5, (100 - 4) / 2)
    np.testing.assert_allclose(result.indices["y"].sel(measure="p_value"), p_values, rtol=1e-6)


def test_prcc_of_an_output_that_one_input_decides():
    found = analysed(linear.with_params(noise=0), vary={"x1": (0.0, 1.0), "x2": (0.0, 1.0)}, method="prcc", samples=32)
    np.testing.assert_allclose(found.indices["y"].sel(measure="PRCC"), [-1, 0])


def test_one_at_a_time_pairs_by_seed():
    @et.simulator
    def shifted(rng, a=1.0, b: int = 3, size=2.0):
        return {"y": 2 * a - b + size * rng.normal()}

    result = analysed(shifted, vary={"a": (0.0, 4.0), "b": [9, 1, 2], "size": (1.0, 5.0)}, method="oat", replicates=50)
    found = result.indices["y"]
    np.testing.assert_allclose(found.sel(measure=["low", "high", "swing"])[:, :2], [[-2, 2], [6, -6], [8, 8]])
    np.testing.assert_allclose(found.sel(measure="swing_conf")[:2], 0, atol=1e-12)
    interval = scipy.stats.ttest_rel(result.runs["y"][6], result.runs["y"][0]).confidence_interval()
    change, conf = found.sel(parameter="size", measure=["high", "high_conf"]).values
    assert (change - conf, change + conf) == pytest.approx(tuple(interval))
    assert [found[f"{end}_value"].values[1] for end in ("low", "baseline", "high")] == ["1", "3", "9"]
    assert float(result.dataset["baseline_y"]) == pytest.approx(float(result.runs["y"][0].mean()))


@pytest.mark.parametrize(("method", "tail"), [("morris", 0.125), ("oat", 0.025)])
def test_the_ends_of_a_distribution_are_plausible_values(method, tail):
    runs = analysed(linear, vary={"x0": scipy.stats.norm(), "x1": (0.0, 1.0)}, method=method, samples=16).runs
    assert float(runs["x0"].min()) == pytest.approx(scipy.stats.norm.ppf(tail))
    assert (runs["x1"].min(), runs["x1"].max()) == (0, 1)


def with_inert_input(name, samples, columns, seed=0):
    """A method's indices and floors for many independent noisy outputs, of which the first input explains half."""
    method = METHODS[name]
    problem = Problem([Factor("a", 0.0, 1.0), Factor("b", 0.0, 1.0)], ["a", "b"], False, seed)
    design = method.design(problem, samples, 2)
    noise = np.random.default_rng(seed).normal(size=(len(design.unit), design.replicates, columns)) / np.sqrt(6)
    values = np.nan_to_num(design.unit[:, :1, None]) + noise
    arrays = findings_of(method, problem, design, values).arrays
    return (dict(zip(method.measures, arrays[role], strict=True)) for role in ("indices", "noise_floor"))


@pytest.mark.parametrize(("name", "samples", "measure"), [("morris", 20, "mu_star"), ("efast", 513, "ST")])
def test_an_inert_input_averages_the_noise_floor(name, samples, measure):
    indices, floors = with_inert_input(name, samples, columns=60)
    excess = indices[measure][1] - floors[measure]
    # eFAST also leaks the other input's harmonics above its cut, which is under 1% for a straight line.
    assert abs(excess.mean()) < 4 * excess.std() / np.sqrt(60) + (0.01 if name == "efast" else 0)
    assert floors[measure].min() > 0.2


@pytest.mark.parametrize("name", ["rbd_fast", "pawn", "prcc", "oat", "delta"])
def test_an_inert_input_rarely_passes_the_noise_floor(name):
    seeds, measure = 30 if name == "delta" else 100, METHODS[name].shown[0]
    passes = []
    for seed in range(seeds):
        indices, floors = with_inert_input(name, 128, 1, seed)
        passes.append(np.abs(indices[measure][:, 0]) > floors[measure][0])
    real, inert = np.mean(passes, axis=0)
    assert real > 0.9
    assert inert <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / seeds)


def test_rbd_fast_intervals_cover_the_truth():
    found = [next(with_inert_input("rbd_fast", 512, 1, seed)) for seed in range(100)]
    covered = np.mean([np.abs(each["S1"][:, 0] - [0.5, 0]) <= each["S1_conf"][:, 0] for each in found], axis=0)
    assert covered.min() >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)


@given(st.integers(1, 200), st.integers(1, 5), st.integers(0, 999))
def test_a_latin_hypercube_fills_every_stratum_and_keeps_its_points_when_doubled(samples, dimensions, seed):
    small, large = (latin_hypercube(np.random.default_rng(seed), size, dimensions) for size in (samples, 2 * samples))
    np.testing.assert_array_equal(large[:samples], small)
    for unit in (small, large):
        assert (np.arange(len(unit)) == np.sort(np.floor(unit * len(unit)), axis=0).T).all()


def test_the_columns_of_a_doubled_latin_hypercube_are_uncorrelated():
    found = [np.corrcoef(latin_hypercube(np.random.default_rng(seed), 64, 2).T)[0, 1] for seed in range(400)]
    assert np.std(found) < (1 + 4 / np.sqrt(2 * 400)) / np.sqrt(63)
