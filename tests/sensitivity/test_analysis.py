"""What holds for every method: seeds, reuse, inputs, one replicate, precision, holding, and bad input."""

import re
import warnings

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import epitune as et
from epitune.calibration.calibrate import calibrate
from epitune.calibration.hold.holder import Holding
from epitune.sensitivity.analysis import sensitivity
from epitune.sensitivity.methods import METHODS, find_method
from tests.sensitivity.functions import SMALL, UNIT, RecordingRunner, analysed, exact, linear
from tests.support import MemoryRunner

EVERY_METHOD = pytest.mark.parametrize("method", METHODS)
TWO = {"x0": (0.0, 1.0), "x1": (0.0, 1.0)}


@EVERY_METHOD
def test_numbers_follow_from_the_seed_alone_and_leave_the_process_as_it_was(method):
    formatter, results = warnings.formatwarning, []
    for number, seed in enumerate((0, 0, 1)):
        np.random.seed(number)
        results.append(analysed(linear, seed, vary=TWO, method=method, samples=SMALL[method]))
    xr.testing.assert_identical(results[0].dataset, results[1].dataset)
    xr.testing.assert_identical(results[0].runs, results[1].runs)
    assert not results[0].indices.equals(results[2].indices)
    assert warnings.formatwarning is formatter


@pytest.mark.filterwarnings("ignore::epitune.EpituneWarning")
@EVERY_METHOD
def test_more_samples_or_replicates_ask_again_for_the_earlier_runs(method):
    runner = RecordingRunner()
    for factor, replicates in ((1, 1), (2, 1), (1, 3)):
        sensitivity(runner, linear, vary=TWO, method=method, samples=factor * SMALL[method], replicates=replicates)
    first, doubled, replicated = runner.asked
    assert first < replicated or method == "emulator"
    assert (first < doubled) == METHODS[method].grows
    assert all(stream for _, stream, _ in first)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "oat"])
def test_base_samples_share_no_seed(method):
    runs = analysed(linear, vary=TWO, method=method, samples=SMALL[method]).runs
    assert runs["seed"].to_dataframe(name="drawn").groupby("drawn")["sample"].nunique().max() == 1


def test_a_run_can_be_repeated_from_its_seed():
    run = analysed(linear, vary=UNIT, samples=32).runs.sel(point=17, replicate=2)
    assert linear.with_params(**{name: float(run[name]) for name in UNIT}).run(int(run["seed"]))["y"] == run["y"]


@EVERY_METHOD
def test_integers_booleans_choices_and_distributions(method):
    @et.simulator
    def mixed(rng, count: int = 2, on: bool = False, kind: str = "b", rate: float = 0.1):
        assert (type(count), type(on), type(kind)) == (int, bool, str)
        return {"y": np.array([count + 10 * on + (kind == "c") + rate])}

    vary = {"count": (1, 3), "on": [False, True], "kind": ["a", "b", "c"], "rate": scipy.stats.loguniform(0.001, 1)}
    result = analysed(mixed, vary=vary, method=method, samples=4 * SMALL[method], replicates=1)
    assert [set(result.runs[name].values.tolist()) for name in list(vary)[:3]] == [{1, 2, 3}, {False, True}, set("abc")]
    assert result.runs["rate"].median() <= 0.101
    assert result.summary["y"].sel(measure=METHODS[method].shown[0]).idxmax() == "on"


@EVERY_METHOD
def test_a_day_with_no_variance_is_nan(method):
    result = analysed(exact, vary=UNIT | {"x2": (0.0, 3.0)}, outputs="series", method=method, samples=SMALL[method])
    found = result.indices["series"].sel(measure=METHODS[method].shown[0])
    assert found.sel(day=0).isnull().all()
    assert found.sel(day=[1, 2, 3]).notnull().all()
    assert result.summary["series"].sel(measure=METHODS[method].shown[0]).notnull().all()
    assert any("1 of the 4 values of series" in note for note in result.notes)


@EVERY_METHOD
def test_a_constant_output_is_undefined_and_says_so(method):
    @et.simulator
    def constant(rng, x0=0.0, x1=0.0):
        return {"y": (0.1 + x0) - x0}

    with pytest.warns(et.EpituneWarning, match="y is the same in every run"):
        result = analysed(constant, vary=TWO, method=method, samples=SMALL[method])
    assert result.indices["y"].isnull().all()
    assert "undefined" in repr(result)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "emulator"])
def test_one_replicate_of_a_stochastic_model_says_what_cannot_be_known(method):
    with pytest.warns(et.EpituneWarning, match="with one replicate stochastic variation cannot be told"):
        result = analysed(
            linear, vary=TWO, method=method, samples=1 if method == "oat" else SMALL[method], replicates=1
        )
    assert result.noise_share["y"].isnull()
    assert result.runs.sizes["replicate"] == 1


@pytest.mark.filterwarnings("error")
def test_one_replicate_of_a_deterministic_model_is_no_cause_for_warning():
    assert "taken as deterministic" in repr(analysed(linear.with_params(noise=0), vary=UNIT, samples=32, replicates=1))


def test_method_names_forgive_case_and_punctuation():
    assert [find_method(name).name for name in ("RBD-FAST", "eFAST", "fast", "Sobol'")] == [
        "rbd_fast",
        "efast",
        "efast",
        "sobol",
    ]


@pytest.mark.parametrize(("method", "conf"), [("sobol", ["S1_conf", "ST_conf"]), ("prcc", ["PRCC_conf"])])
def test_precision_doubles_until_the_intervals_are_narrow_and_no_further(method, conf):
    runner = RecordingRunner()
    result = sensitivity(runner, linear, vary=UNIT, method=method, samples=32, precision=0.15)
    samples = result.dataset.attrs["samples"]
    assert samples == 32 * 2 ** (len(runner.asked) - 1) > 32
    assert set.union(*runner.asked) == runner.asked[-1]
    assert result.indices["y"].sel(measure=conf).max() <= 0.15
    assert analysed(linear, vary=UNIT, method=method, samples=samples // 2).indices["y"].sel(measure=conf).max() > 0.15
    xr.testing.assert_equal(result.dataset, analysed(linear, vary=UNIT, method=method, samples=samples).dataset)


def test_precision_of_changes_is_a_share_of_the_largest():
    found = analysed(linear, vary=UNIT, method="oat", samples=8, precision=0.1).indices["y"]
    assert 0.05 < found.sel(measure="swing_conf").max() / found.sel(measure="swing").max() <= 0.1


def test_a_spent_budget_gives_the_last_indices_and_a_warning():
    with pytest.warns(et.EpituneWarning, match=r"not reached: y has an interval of .* 2,560 runs .* budget is 2,000"):
        result = analysed(linear, vary=UNIT, samples=32, precision=0.001, budget=2000)
    assert result.dataset.attrs["runs"] == result.runs["y"].size == 1280


def hold_at_zero(runner, model=None, most=2.0):
    """Keeps 4 x0 - 2 x1 at zero with x1, which can reach `most`."""
    formula = {"formula": et.ExactR0(lambda x0, x1: 3 + 2 * x0 - x1)}
    model = et.simulator((model or linear).function, r0=formula).with_params(x0=0.25)
    return Holding(calibrate(runner, model, vary={"x1": (0.0, most)}, target=et.R0(3.0, 1e-6)), model).solver(runner)


def test_held_values_are_solved_once_run_kept_and_shown():
    @et.simulator
    def model(rng, x0=0.0, x1=0.0, x2=0.0):
        return {"y": 4 * x0 - 2 * x1 + x2}

    hold = hold_at_zero(MemoryRunner(), model)
    result = analysed(model, vary={"x0": (0.0, 1.0), "x2": (0.0, 1.0)}, samples=16, hold=hold, precision=0.25)
    np.testing.assert_allclose(result.runs["x1"], 2 * result.runs["x0"], atol=1e-9)
    assert result.runs.sizes["point"] > 64
    assert abs(result.runs["R0_miss"]).max() < 1e-9
    assert result.indices["y"].sel(measure="ST", parameter="x0") < 1e-15
    assert "is held by x1" in repr(result) and "The worst miss was" in repr(result)


def test_points_out_of_reach_are_reported_before_the_design_runs():
    runner = MemoryRunner()
    with pytest.raises(et.EpituneError, match=r"(?s)out of reach at 64 of 256 points.*Where x0 is from 0\.7[56]"):
        sensitivity(
            runner, linear, vary={"x0": (0.0, 1.0), "x2": (0.0, 1.0)}, samples=64, hold=hold_at_zero(runner, most=1.5)
        )
    assert runner.requests == 0


@et.simulator
def fragile(rng, x0=0.0, x1: float = et.param(0.0, low=0, high=1), x2=0.0, how="raise"):
    bad = x0 > 0.75 and x1 < 0.5 if how != "scattered" else rng.random() < 0.05
    if bad and how in ("raise", "scattered"):
        raise ValueError("the model broke")
    return {"good": x0 + x1, "y": {"nan": np.nan, "inf": np.inf}[how] if bad else x0}


@pytest.mark.parametrize(("how", "cause"), [("raise", "failed"), ("nan", "gave NaN"), ("inf", "gave infinity")])
@pytest.mark.parametrize("replicates", [1, 2])
def test_unusable_runs_are_refused_with_their_number_and_region(how, cause, replicates):
    with pytest.raises(et.EpituneError, match=rf"\d+ of [\d,]+ runs of fragile {cause}") as caught:
        analysed(fragile.with_params(how=how), vary=UNIT, outputs=["y"], samples=64, replicates=replicates)
    region = str(caught.value).splitlines()[1]
    assert (
        re.search(r"x0 is from 0\.7.* x1 is from \S+ to 0\.4|x1 is from \S+ to 0\.4.* x0 is from 0\.7", region)
        and "x2" not in region
    )


def test_scattered_failures_are_not_blamed_on_a_region():
    with pytest.raises(et.EpituneError, match=r"(?s)too scattered.*the model broke"):
        analysed(fragile.with_params(how="scattered"), vary=UNIT, samples=64)


def test_an_output_not_asked_for_is_left_out_if_infinite_and_refused_if_nan():
    with pytest.warns(et.EpituneWarning, match="y has no indices: it is infinite"):
        assert list(analysed(fragile.with_params(how="inf"), vary=UNIT, samples=32).indices) == ["good"]
    with pytest.raises(et.EpituneError, match=r"outputs=\['good'\]"):
        analysed(fragile.with_params(how="nan"), vary=UNIT, samples=32)


def test_an_output_described_as_sometimes_nan_is_left_out_unless_asked_for():
    model = et.simulator(fragile.function, outputs={"y": et.Output("The peak; NaN if there is none")})
    with pytest.warns(et.EpituneWarning, match=r"y has no indices: it is undefined in \d+ of 640 runs"):
        assert list(analysed(model.with_params(how="nan"), vary=UNIT, samples=32).indices) == ["good"]
    with pytest.raises(et.EpituneError, match="gave NaN"):
        analysed(model.with_params(how="nan"), vary=UNIT, outputs=["good", "y"], samples=32)
    with pytest.raises(et.EpituneError, match="failed"):
        analysed(model, vary=UNIT, samples=32)


def test_a_series_that_ends_early_is_told_how_to_declare_its_padding():
    @et.simulator
    def ragged(rng, x0=0.0):
        return {"y": np.ones(2 + (x0 > 0.5))}

    with pytest.raises(et.EpituneError, match="pad='zero'"):
        analysed(ragged, vary={"x0": (0.0, 1.0)}, samples=8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 1000}, "power of two .* nearest is 1024"),
        ({"samples": 600}, "nearest is 512"),
        ({"samples": 1}, "nearest is 2"),
        ({"samples": 0}, "samples must be a whole number"),
        ({"replicates": 1.5}, "replicates must be a whole number"),
        ({"method": "sobel"}, "Did you mean 'sobol'"),
        ({"method": "efast", "samples": 64}, "at least 65"),
        ({"method": "prcc", "samples": 4}, "at least 5"),
        ({"method": "morris", "samples": 1}, "at least 2"),
        ({"method": "morris", "second_order": True}, "cannot take second_order=. These can: sobol"),
        ({"method": "prcc", "groups": {"g": ["x0"]}}, "cannot take groups="),
        ({"method": "efast", "precision": 0.1}, "cannot take precision="),
        ({"precision": 0}, "precision is the widest"),
        ({"precision": "0.1"}, "precision is the widest"),
        ({"budget": 100}, "take 8,192 runs, but the budget is 100"),
        ({"outputs": []}, "outputs= must list"),
        ({"second_order": "no"}, "True or False"),
        ({"vary": {"x0": (0.0, 1.0)}, "second_order": True}, "at least two parameters"),
        ({"vary": {"x0": (0.0, 1.0), "x1": (0.0, 2.0)}, "hold": None}, "out of bounds"),
        ({"vary": TWO}, "x1 is the parameter that hold= solves for"),
        ({"groups": ["x0"]}, "groups= must map"),
        ({"groups": {"g": []}}, "groups= must map"),
        ({"groups": {"g": ["x9"]}}, "vary= has no parameter 'x9'"),
        ({"groups": {"g": ["x0"], "h": ["x0"]}}, "in two groups"),
        ({"groups": {"x2": ["x0"]}}, "name of a varied parameter"),
        ({"groups": {"g": ["x0", "x2"]}}, "nothing to compare"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(options, message):
    runner = MemoryRunner()
    hold = hold_at_zero(runner, fragile, most=1.0)
    with pytest.raises(et.EpituneError, match=message):
        sensitivity(runner, fragile, **{"vary": {"x0": (0.0, 1.0), "x2": (0.0, 1.0)}, "hold": hold, **options})
    assert runner.requests == 0
