"""Sobol indices of an emulator, against known answers."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

import epitune as et
from epitune.sensitivity.analysis import sensitivity
from tests.sensitivity.emulated_problems import CASES, CLIFFS, SMOOTH, Case, accuracy, emulated
from tests.sensitivity.functions import UNIT, RecordingRunner, analysed, linear, unshared
from tests.support import WHOLE, sized

MEASURES, CONFS = ["S1", "ST"], ["S1_conf", "ST_conf"]
AIMS = {500: 0.02, 2000: 0.012}
# Aims that the method misses, on problems written after it was tuned. Their intervals must still cover.
MISSED = {("peak beds", 2000): "the RMS error is 0.0123", ("hospital overflow", 500): "7 fits of 10 are flagged"}


def assert_near(found, truth, measures=MEASURES):
    """Within one and a half half-widths, or three standard errors."""
    half_widths = found.sel(measure=[f"{name}_conf" for name in measures]).values
    assert (np.abs(found.sel(measure=measures).values - truth) <= 1.5 * half_widths).all()
    assert half_widths.max() < 0.2


@pytest.mark.parametrize("budget", sized([500], [500, 2000]))
@pytest.mark.parametrize("name", sized(["wing weight", "Oakley and O'Hagan's form", "cliff"], list(CASES)))
def test_errors_coverage_and_flags(name, budget, request):
    seeds = sized(1, 10 if budget == 500 else 2)
    found = accuracy(CASES[name], budget, seeds)
    assert found.covered.mean() >= 0.9
    if reason := MISSED.get((name, budget)):
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    if name in SMOOTH:
        assert found.rms <= AIMS[budget]
        assert found.poor_fit.mean() <= 0.1
    if name in CLIFFS:
        assert found.poor_fit.mean() >= 0.9


@pytest.mark.filterwarnings("ignore::epitune.EpituneWarning")
def test_an_output_that_mostly_dies_out_keeps_its_variance():
    case, seeds = CASES["mostly dies out"], sized(3, 20)
    shares = [emulated(case, seed, budget=sized(300, 500)).noise_share["y"] for seed in range(seeds)]
    runs = case.runs(case.inputs_at(np.random.default_rng(0).random((5, 100_000))), np.random.default_rng(1))
    # One of 50 pairs in six differs, so the noise is known to 30% and the share, near a half, to about 0.08.
    assert np.mean(shares) == pytest.approx(1 - case.truth[0] / runs.var(), abs=3 * 0.08 / np.sqrt(seeds))


@et.simulator
def mixed(rng, count: int = 1, kind: str = "a", on: bool = False, x=0.0):
    mean = count / 2 + {"a": 0, "b": 2, "c": -1}[kind] + 3 * on * x
    return {"y": mean + 0.5 * unshared(rng, count, on, x).normal()}


MIXED = {"count": (1, 5), "kind": ["a", "b", "c"], "on": [False, True], "x": (0.0, 1.0)}
PARTS, PAIR = np.array([1 / 2, 14 / 9, 9 / 16, 3 / 16]), 3 / 16
VARIANCE = PARTS.sum() + PAIR


@pytest.mark.filterwarnings("error")
def test_whole_numbers_choices_pairs_and_curves_from_200_runs():
    result = analysed(mixed, vary=MIXED, method="emulator", budget=200, second_order=True)
    assert_near(result.indices["y"], np.array([PARTS, np.add(PARTS, [0, 0, PAIR, PAIR])]) / VARIANCE)
    assert_near(result.second_order["y"].sel(parameter="on", partner="x"), PAIR / VARIANCE, ["S2"])
    assert_near(result.second_order["y"].sel(parameter="count", partner="kind"), 0, ["S2"])
    assert (result.dataset.attrs["runs"], result.rounds, result.dataset.attrs["too_rough"]) == (200, 1, "")

    of_x, of_kind = (result.main_effects["y"].sel(effect_input=name).dropna("effect_level") for name in ("x", "kind"))
    assert of_kind["effect_text"].values.tolist() == ["a", "b", "c"]
    for curve, truth in (
        (of_x, 1.5 + 1 / 3 + 1.5 * of_x["effect_value"].values),
        (of_kind, 2.25 + np.array([0, 2, -1])),
    ):
        assert (np.abs(curve[0] - truth) <= 1.5 * curve[1]).all() and curve[1].max() < 1


def test_a_group_holds_its_members_interaction():
    result = analysed(mixed, vary=MIXED, method="emulator", budget=200, groups={"policy": ["on", "x"]})
    assert_near(result.indices["y"], np.array([*PARTS[:2], PARTS[2:].sum() + PAIR]) / VARIANCE)


def test_a_series_has_each_days_indices_and_a_summary_weighted_by_the_variance_of_the_mean():
    early, late = np.linspace(3, 0, 12), np.linspace(0, 1, 12)

    @et.simulator
    def series(rng, x0=0.0, x1=0.0, x2=0.0):
        return {"y": early * x0 + late * x1 + (0.05 + 0.3 * late) * rng.normal(size=12)}

    result = analysed(series, vary=UNIT, method="emulator", budget=sized(200, 500))
    parts = np.array([early**2, late**2, 0 * late])
    found = result.indices["y"]
    assert (
        np.abs(found.sel(measure=MEASURES) - parts / parts.sum(axis=0)) <= 1.5 * found.sel(measure=CONFS).values
    ).all()
    assert_near(result.summary["y"], parts.sum(axis=1) / parts.sum())


@pytest.mark.filterwarnings("ignore::epitune.EpituneWarning")
def test_noise_alone_gets_no_indices():
    case = Case(lambda u: 0 * u[0], ((0, 1),) * 4, lambda mean, rng: rng.normal(mean))
    results = [emulated(case, seed, budget=100) for seed in range(sized(4, 100))]
    undefined = [result for result in results if result.indices["y"].isnull().all()]
    assert len(undefined) >= (0.9 if WHOLE else 0.75) * len(results)
    assert all(result.dataset.attrs["too_rough"] == "y" for result in results)
    assert "for the emulator to predict" in repr(undefined[0]) and not undefined[0].dataset.attrs["poor_fit"]


def test_an_output_with_gaps_is_refused_and_its_region_named():
    case = Case(lambda u: np.where(u[0] > 0.8, np.nan, u[1]), ((0, 1),) * 2, lambda mean, rng: mean)
    with pytest.raises(et.EpituneError, match=r"(?s)gave NaN.*Where x0 is from 0\.8.*model\.derive"):
        emulated(case, budget=100)


@pytest.mark.filterwarnings("ignore::epitune.EpituneWarning")
def test_a_larger_budget_asks_again_for_the_earlier_runs_and_spends_no_more_than_it_has():
    runner, budgets = RecordingRunner(), (31, 60, 97)
    for budget in budgets:
        sensitivity(runner, linear, vary=UNIT, method="emulator", budget=budget)
    assert runner.asked[0] < runner.asked[1] < runner.asked[2]
    assert tuple(map(len, runner.asked)) == budgets


def test_budgets_that_are_too_small_say_what_to_do():
    with pytest.raises(et.EpituneError, match=r"the budget is 200.*method='emulator'"):
        analysed(linear, vary=UNIT, budget=200)
    with pytest.raises(et.EpituneError, match="at least 30 runs"):
        analysed(linear, vary=UNIT, method="emulator", budget=29)


def test_the_bits_do_not_depend_on_the_threads():
    def with_threads(threads):
        with threadpool_limits(threads):
            return analysed(linear, vary=UNIT, method="emulator", budget=300).dataset

    xr.testing.assert_identical(with_threads(1), with_threads(4))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(-20, 20), st.sampled_from([-1, 1]), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_indices_do_not_depend_on_the_outputs_units(power, sign, shift, seed):
    def indices(scale, offset):
        case = Case(lambda u: u[0] + u[1] ** 2, ((0, 1),) * 2, lambda m, rng: scale * (offset + rng.normal(m, 0.1)))
        return emulated(case, seed, budget=60).indices["y"].values

    assert indices(sign * 10.0**power, shift) == pytest.approx(indices(1, 0), abs=1e-3)
