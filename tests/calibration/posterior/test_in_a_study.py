"""Posteriors on the pool and the store, and predictive runs."""

import json
import time

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import epitune as et
from epitune.platform.execution.pool import InProcessPool
from tests.calibration.posterior.problems import moments
from tests.calibration.series_models import level, poisson

COUNTS = np.random.default_rng(1).poisson(4.0, 20)
RATE = {"rate": stats.gamma(2)}


def sample(folder, workers=0, likelihood=None):
    with et.Study(folder, seed=1, workers=workers, progress=False) as study:
        return study.posterior(poisson, vary=RATE, target=et.Observed("y", COUNTS, likelihood), particles=60)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("posterior")
    return folder, sample(folder, likelihood="poisson")


def test_two_workers_give_the_same_numbers(first, tmp_path):
    xr.testing.assert_equal(sample(tmp_path, workers=2, likelihood="poisson").dataset, first[1].dataset)


def test_a_rerun_simulates_nothing(first, monkeypatch):
    monkeypatch.setattr(InProcessPool, "drain", lambda *_: pytest.fail("a replicate was run again"))
    xr.testing.assert_equal(sample(first[0], likelihood="poisson").dataset, first[1].dataset)


def test_an_interrupted_posterior_resumes_to_the_same_numbers(first, tmp_path, monkeypatch):
    drain, requests = InProcessPool.drain, iter(range(2))

    def interrupted(*arguments):
        if next(requests, None) is None:
            raise KeyboardInterrupt
        drain(*arguments)

    with monkeypatch.context() as patched:
        patched.setattr(InProcessPool, "drain", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sample(tmp_path, likelihood="poisson")
    xr.testing.assert_equal(sample(tmp_path, likelihood="poisson").dataset, first[1].dataset)


def test_the_result_is_stored_and_prints(first):
    folder, found = first
    stored = xr.load_dataset(next(folder.rglob(f"{found.dataset.attrs['name']}.nc")))
    assert dict(found.samples.sizes) == {"draw": 60}
    assert list(found.samples) == ["rate"]
    assert stored["rate"].values.tolist() == [draw["rate"] for draw in found.draws]
    low, high = json.loads(json.dumps(found.to_dict()))["interval"]["rate"]
    assert low < found.samples["rate"].median() < high
    assert "95% credible interval" in repr(found)
    assert "<td>rate</td>" in found._repr_html_()


def test_an_edited_file_gives_a_fresh_posterior(tmp_path):
    file, means = tmp_path / "cases.csv", []
    for count in (10, 90):
        file.write_text(f"day,cases\n0,{count}\n1,{count}\n")
        with et.Study(tmp_path / "study", workers=0, progress=False) as study:
            target = et.Observed("y", file, "poisson")
            found = study.posterior(level, vary={"rate": (0.0, 200.0)}, target=target, particles=50)
        exact = stats.gamma(1 + 2 * count, scale=0.5)
        means.append((found.samples["rate"].mean() - exact.mean()) / exact.std() * np.sqrt(found.ess))
    assert np.abs(means).max() < 4


def test_predictive_runs_carry_the_posteriors_uncertainty_into_each_scenario(tmp_path):
    with et.Study(tmp_path, seed=1, workers=0, progress=False) as study:
        found = study.posterior(level, vary=RATE, target=et.Observed("y", COUNTS, "poisson"), particles=100)
        runs = study.simulate(found, scenarios={"short": {"days": 10}, "long": {"days": 50}}, outputs=["total"])
        fewer = study.simulate(found, replicates=7, outputs=["total"])
    rates = found.samples["rate"].values
    assert runs["rate"].values.tolist() == rates.tolist()
    assert runs["total"].sel(scenario=["short", "long"]).values == pytest.approx(np.outer([10, 50], rates))
    assert fewer["total"].values == pytest.approx(28 * rates[:7])


def mean(run):
    return run["y"].mean()


def test_summaries_and_a_forecast_name_a_step_only_when_given(tmp_path, monkeypatch):
    requests, opened = [], et.Study._step
    monkeypatch.setattr(et.Study, "_step", lambda *given: requests.append(list(given[4])) or opened(*given))
    with et.Study(tmp_path, workers=0, progress=False) as study:
        asked = {"vary": RATE, "target": et.Observed("y", COUNTS[:15], "poisson"), "particles": 20}
        options = {}, {"forecast": 2}, {"summaries": mean}, {"summaries": lambda run: run["y"].sum() / 2}
        names = {study.posterior(level, **asked, **each).dataset.attrs["name"] for each in options}
    assert len(names) == 4
    assert requests[0] == ["vary", "target", "particles", "budget"]


def failing(fails):
    @et.simulator
    def fragile(rng, rate: float = 4.0, spread: float = 0.0):
        if fails(rng, rate):
            raise ZeroDivisionError
        return {"y": np.full(20, rate) * rng.lognormal(0, spread)}

    return fragile


@pytest.mark.parametrize(
    ("spread", "budget", "sampler"), [(0.0, 300, "emulator"), (0.0, None, "smc"), (0.3, 3000, "importance")]
)
def test_runs_that_fail_at_random_are_counted_and_bias_nothing(spread, budget, sampler, tmp_path):
    model = failing(lambda rng, _: rng.random() < 0.03).with_params(spread=spread)
    asked = {"vary": RATE, "target": et.Observed("y", COUNTS, "poisson"), "particles": 100, "budget": budget}
    with et.Study(tmp_path, workers=0, progress=False) as study:
        with pytest.raises(et.EpituneError, match="ZeroDivisionError"):
            study.posterior(model, **asked)
        with pytest.warns(et.EpituneWarning, match="They were left out"):
            found = study.posterior(model, **asked, on_error="record")
    rates, factors = np.linspace(0.05, 15, 300), np.exp(spread * stats.norm.ppf(np.linspace(0.005, 0.995, 100)))
    likelihoods = stats.poisson.pmf(COUNTS.sum(), 20 * np.outer(rates, factors)).mean(axis=1)
    [(exact, sd)] = moments(
        ["rate"], rates[:, None], np.log(likelihoods + 1e-300) + RATE["rate"].logpdf(rates)
    ).values()
    assert (found.dataset.attrs["sampler"], found.converged) == (sampler, True)
    assert found.dataset.attrs["failed_runs"] > 0
    assert abs(found.samples["rate"].mean() - exact) < 4 * sd / np.sqrt(found.ess)


def test_runs_that_fail_where_the_data_point_are_refused(tmp_path):
    with et.Study(tmp_path, workers=0, progress=False) as study, pytest.raises(et.EpituneError, match="rate is from"):
        model, target = failing(lambda _, rate: rate > 4), et.Observed("y", COUNTS, "poisson")
        study.posterior(model, vary=RATE, target=target, particles=100, on_error="record")


def test_runs_that_hang_are_timed_out(tmp_path):
    model = failing(lambda rng, _: rng.random() < 0.01 and time.sleep(600))
    with et.Study(tmp_path, workers=0, progress=False) as study, pytest.warns(et.EpituneWarning, match="timed out"):
        target = et.Observed("y", COUNTS, "poisson")
        assert study.posterior(model, vary=RATE, target=target, budget=200, timeout=0.5, on_error="record").converged


def test_a_billion_particles_are_refused_before_any_run(tmp_path):
    with (
        et.Study(tmp_path, workers=0, progress=False) as study,
        pytest.raises(et.EpituneError, match="Lower particles"),
    ):
        study.posterior(failing(lambda *_: True), vary=RATE, target=et.Observed("y", COUNTS), particles=10**9)
