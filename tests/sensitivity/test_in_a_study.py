"""Sensitivity analysis with a real store, real workers and a real fit."""

import numpy as np
import pytest
import xarray as xr

import epitune as et
from epitune.sensitivity.methods import METHODS
from epitune.simulators import remote_community
from tests.sensitivity.functions import SMALL, UNIT, linear
from tests.support import sized


def test_every_method_gives_the_same_numbers_on_any_number_of_workers(tmp_path):
    model = remote_community.with_params(population=80, days=20, r0_reading_day=10)
    vary = {"p_transmission": (0.01, 0.3), "isolation": [False, True]}
    results = []
    for workers in sized((0, 2), (0, 1, 2)):
        with et.Study(tmp_path / str(workers), seed=3, workers=workers, progress=False) as study:
            options = {"vary": vary, "outputs": ["final_size", "incidence"], "replicates": 2}
            results.append(
                {name: study.sensitivity(model, method=name, samples=SMALL[name], **options) for name in METHODS}
            )
    for name, method in METHODS.items():
        first = results[0][name]
        assert first.indices["final_size"].sel(measure=method.shown[0]).idxmax() == "p_transmission"
        for other in results[1:]:
            xr.testing.assert_equal(other[name].dataset, first.dataset)
            xr.testing.assert_equal(other[name].runs, first.runs)


def test_finished_runs_outlive_a_refusal_and_serve_a_larger_design(tmp_path):
    calls = tmp_path / "calls"

    @et.simulator
    def counted(rng, x0=0.0, x1=0.0, x2=0.0):
        with calls.open("a") as log:
            log.write(".")
        return {"good": x0 + 0.1 * rng.normal(), "bad": np.nan if x1 > 0.9 else x1}

    with et.Study(tmp_path / "study", workers=0, progress=False, verify=False) as study:
        with pytest.raises(et.EpituneError, match="gave NaN for 'bad'"):
            study.sensitivity(counted, vary=UNIT, samples=32, replicates=2)
        assert calls.stat().st_size == 32 * 5 * 2
        result = study.sensitivity(counted, vary=UNIT, outputs=["good"], samples=64, replicates=3)
    assert calls.stat().st_size == result.runs["good"].size == 64 * 5 * 3


def test_the_run_count_is_shown_before_the_runs(tmp_path, capsys):
    with et.Study(tmp_path, workers=0) as study:
        study.sensitivity(linear, vary=UNIT, samples=128, replicates=2)
    assert "1,280 runs to do" in capsys.readouterr().err.splitlines()[0]


def branching(rng, beta=0.3, duration=7.0, seeds: int = 10):
    offspring = rng.poisson(beta * duration, size=seeds)
    return {"r0": offspring.mean(), "cases": rng.poisson(beta * duration * offspring.sum())}


@pytest.mark.parametrize("definitions", [{"formula": et.ExactR0(lambda beta, duration: beta * duration)}, {}])
def test_a_parameter_that_acts_only_through_r0_does_not_matter_when_r0_is_held(tmp_path, definitions):
    model = et.simulator(branching, r0=definitions)
    options = {"vary": {"duration": (4, 10), "seeds": (10, 30)}, "outputs": ["cases"], "samples": 256}
    with et.Study(tmp_path, workers=0, progress=False) as study:
        fit = study.calibrate(model, vary={"beta": (0.05, 2.0)}, target=et.R0(2.5, tolerance=0.05))
        free = study.sensitivity(fit.model, **options)
        held = study.sensitivity(fit.model, hold=fit, **options)
        with pytest.raises(et.EpituneError, match="beta"):
            study.sensitivity(fit.model, vary={"beta": (0.1, 1.0)}, hold=fit)
        with pytest.raises(et.EpituneError, match=r"(?s)out of reach at \d+ of \d+ points.*duration is from"):
            study.sensitivity(fit.model, vary={"duration": (0.5, 4.0)}, samples=64, hold=fit)
    total = [float(each.indices["cases"].sel(measure="ST", parameter="duration")) for each in (free, held)]
    print(f"total index of duration: free {total[0]:.3f}, held {total[1]:.4f}")
    assert total[0] > 0.5
    assert abs(total[1]) < 0.03
    assert "worst miss" in repr(held)
    np.testing.assert_allclose(held.runs["beta"] * held.runs["duration"], 2.5, atol=1e-6 if definitions else 0.1)


def test_the_simulated_r0_of_the_remote_community_is_held(tmp_path):
    model, tolerance = remote_community.with_params(population=300, days=60), 0.15
    vary = {"infectious_mean": (7.0, 13.0), "contact_scale": (0.7, 1.3)}
    with et.Study(tmp_path, seed=1, workers=0, progress=False) as study:
        fit = study.calibrate(model, target=et.R0(3, tolerance=tolerance))
        held = study.sensitivity(fit.model, vary=vary, outputs=["index_offspring"], method="prcc", samples=32, hold=fit)
    print(held)
    # Where the held value is least and greatest, runs of the probe that the surface never saw give the target.
    transmission = held.runs["p_transmission"]
    assert transmission.max() > 1.5 * transmission.min()
    for point in (held.runs.sel(point=transmission.idxmin()), held.runs.sel(point=transmission.idxmax())):
        there = model.with_params(**{name: float(point[name]) for name in (*vary, "p_transmission")})
        offspring = [there.run(seed, probe="index_case")["offspring"] for seed in range(sized(200, 2000))]
        error = np.std(offspring) / np.sqrt(len(offspring))
        print(f"R0 {np.mean(offspring):.3f} ± {1.96 * error:.3f} at {there}")
        assert abs(np.mean(offspring) - 3) < tolerance + 3 * error
