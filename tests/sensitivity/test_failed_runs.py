"""`on_error="record"` and `timeout=` in every method, and sizes that cannot be run."""

import time

import numpy as np
import pytest

import epitune as et
from epitune.sensitivity.analysis import sensitivity
from epitune.sensitivity.methods import METHODS
from tests.sensitivity.functions import SMALL, UNIT, linear, unshared
from tests.support import MemoryRunner, sized

SAMPLES = {name: 4 * size for name, size in SMALL.items()} | {"efast": 129, "delta": 64, "oat": 64}


@et.simulator
def flaky(rng, x0=0.0, x1=0.0, x2=0.0, rate=0.0, edge=1.0, noise=0.3):
    """`linear`, with the same noise whether or not runs fail."""
    y = linear.function(rng, x0, x1, x2, noise)["y"]
    if unshared(rng, x2, x1, x0).random() < rate or x2 > edge:
        raise ValueError("the model broke")
    return {"y": y}


def recorded(model, seed=0, **options):
    runner = MemoryRunner(seed, on_error="record")
    return sensitivity(runner, model, vary=UNIT, **options), runner


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::epitune.EpituneWarning")
@pytest.mark.parametrize("replicates", [1, 2])
@pytest.mark.parametrize("method", METHODS)
def test_a_few_failures_move_no_index_beyond_its_interval(method, replicates):
    options = {"method": method, "samples": SAMPLES[method], "replicates": replicates}
    (whole, _), (gapped, runner) = (recorded(flaky.with_params(rate=rate), **options) for rate in (0.0, 0.04))
    measure = METHODS[method].shown[0]
    change = abs(gapped.indices["y"] - whole.indices["y"]).sel(measure=measure)
    assert (change <= gapped.indices["y"].sel(measure=f"{measure}_conf")).all()
    assert runner.tally.failed and gapped.runs["failed"].any()
    assert (gapped.runs["failed"] == gapped.runs["y"].isnull()).all()
    if gapped.runs["failed"].all("replicate").any():
        assert "No run finished at" in repr(gapped)


def test_sobol_indices_stay_unbiased_when_runs_fail():
    seeds = sized(8, 100)
    results = [recorded(flaky.with_params(rate=0.06, noise=1.0), s, samples=64, replicates=2)[0] for s in range(seeds)]
    found = np.array([result.indices["y"].sel(measure=["ST", "ST_conf"]) for result in results])
    error = np.sqrt(np.mean(found[:, 1] ** 2, axis=0) / seeds) / 1.96
    assert (np.abs(found[:, 0].mean(axis=0) - [0.8, 0.2, 0]) < 3.5 * error).all()


@pytest.mark.parametrize("trouble", [{"rate": 0.3}, {"edge": 0.6}], ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_too_many_failures_are_refused(method, trouble):
    with pytest.raises(et.EpituneError, match="too many to leave out"):
        recorded(flaky.with_params(**trouble), method=method, samples=2 * SMALL[method])


def test_a_tornado_says_which_changes_a_failure_took():
    model = et.simulator(flaky.function, deterministic=True).with_params(edge=0.9, noise=0.0)
    with pytest.warns(et.EpituneWarning, match="the runs that they need failed"):
        result, _ = recorded(model, method="oat")
    np.testing.assert_array_equal(result.indices["y"].sel(measure="swing"), [4, 2, np.nan])


def test_runs_that_hang_are_left_out_and_reported(tmp_path):
    @et.simulator
    def hanging(rng, x0=0.0):
        if x0 > 63 / 64:
            time.sleep(600)
        return {"y": x0}

    options = {"method": "prcc", "samples": 64, "replicates": 1, "timeout": 1.0, "on_error": "record"}
    with et.Study(tmp_path, workers=0, progress=False) as study, pytest.warns(et.EpituneWarning, match="timed out"):
        result = study.sensitivity(hanging, vary={"x0": (0.0, 1.0)}, **options)
    assert result.runs["x0"][result.runs["failed"][:, 0]] > 63 / 64
    assert result.dataset.attrs["failed_runs"] >= 1 and "from the other 63 of the 64 samples" in repr(result)


@pytest.mark.parametrize(
    "size", [{"samples": 2**40}, {"replicates": 10**12}, {"samples": 2**24, "budget": 1000}], ids=str
)
@pytest.mark.parametrize("method", METHODS)
def test_absurd_sizes_are_refused_before_a_design_is_built(method, size):
    runner = MemoryRunner()
    with pytest.raises(et.EpituneError, match=r"too large|the budget is 1,000"):
        sensitivity(runner, linear, vary=UNIT, method=method, **size)
    assert runner.requests == 0
