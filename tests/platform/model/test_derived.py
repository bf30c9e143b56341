"""Derived outputs, and models with no stochastic variation."""

import numpy as np
import pandas as pd
import pytest

import epitune as et

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")


def stored_bytes(study):
    return sum(log.stat().st_size for log in study.path.glob("runs/*.log"))


@et.simulator
def outbreak(rng, level=5.0, other=1.0):
    return {"cases": rng.poisson(level, 10), "deaths": rng.poisson(other, 10), "seeds": 1}


def test_adding_or_editing_one_simulates_nothing(study):
    runs, before = study.simulate(outbreak, 20), stored_bytes(study)
    for summary in (np.sum, np.argmax):
        model = outbreak.derive(summary=lambda run, summary=summary: summary(run["cases"]))
        model = model.derive(twice=lambda run: 2 * run.summary)
        derived = study.simulate(model, 20, name="derived")
        assert derived.twice.values.tolist() == (2 * summary(runs.cases.values, axis=1)).tolist()
        assert model.run(int(runs.replicate_seed[3]))["twice"] == derived.twice[3]
    assert stored_bytes(study) == before


def test_only_a_series_that_was_not_kept_costs_new_runs(study):
    model = outbreak.derive(total=lambda run: run["cases"].sum(), dead=lambda run: run["deaths"].sum())
    kept, before = study.simulate(outbreak, 20, outputs=["cases"]), stored_bytes(study)
    assert (study.simulate(model, 20, outputs=["total"]).total == kept.cases.sum("day")).all()
    assert stored_bytes(study) == before
    dead = study.simulate(model, 20, outputs=["dead"]).dead
    assert dead.values.tolist() == [outbreak.run(int(seed))["deaths"].sum() for seed in dead.replicate_seed]


def test_it_serves_as_a_target_and_for_sensitivity(study):
    model = outbreak.derive(total=lambda run: run["cases"].sum())
    fit = study.calibrate(model, target=et.Target("total", 80, 2), vary={"level": (1.0, 20.0)})
    assert fit.params["level"] == pytest.approx(8, abs=0.2)
    found = study.sensitivity(model, vary={"level": (1.0, 20.0), "other": (1.0, 2.0)}, outputs=["total"], samples=64)
    assert found.indices.total.sel(measure="ST", parameter="level") > 0.7


def test_labels_reach_the_function_and_its_result(study):
    times = np.arange(0, 3, 0.5)
    model = et.simulator(lambda rng: pd.DataFrame({"t": times, "I": [1, 2, 3, 9, 2, 1]}), deterministic=True).derive(
        peak_day=lambda run: run["I"].idxmax(),
        by_position=lambda run: run["t"][np.argmax(run["I"])],
        so_far=lambda run: np.cumsum(np.asarray(run["I"])),
    )
    runs = study.simulate(model, 1)
    assert runs.peak_day == runs.by_position == model.run()["peak_day"] == 1.5
    assert runs.so_far.sel(t=1.0) == 6


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"total": lambda run: run["case"].sum()}, "'total'.*Did you mean 'cases'"),
        ({"total": lambda run: 1 / 0}, "(?s)'total' raised.*ZeroDivisionError"),
        ({"cases": lambda run: 1}, "returns 'cases' already"),
        ({"total": lambda run: run["total"]}, "no output 'total'"),
        ({"total": 3}, "functions of one run"),
    ],
)
def test_a_faulty_one_is_named_at_the_first_run(study, derived, message):
    with pytest.raises(et.EpituneError, match=message):
        study.simulate(outbreak.derive(**derived), 100_000)
    assert stored_bytes(study) < 100_000


def test_a_deterministic_model_runs_once_a_point(study):
    model = et.simulator(lambda rng, beta=1.0: {"size": np.random.random() + beta}, deterministic=True)
    runs = study.simulate(model, 5, grid={"beta": [1.0, 2.0]}, scenarios={"a": {}, "b": {}})
    assert runs["size"].shape == (2, 2, 5) and len(np.unique(runs["size"])) == 2


def test_a_model_that_is_wrongly_called_deterministic_gets_a_warning(study):
    with pytest.warns(et.EpituneWarning, match="declared deterministic=True, but it draws"):
        study.simulate(et.simulator(outbreak.function, deterministic=True))


@pytest.mark.parametrize(
    "function",
    [
        lambda rng, beta=0.3, seed=42: {"size": np.random.default_rng(seed).poisson(100 * beta)},
        lambda rng, beta=0.3: {"size": np.random.default_rng(1).poisson(100 * beta), "died_out": False},
        lambda rng, beta=0.3: {"size": 100 * beta, "infected": np.exp(beta * np.arange(5))},
    ],
)
def test_identical_replicates_get_one_warning_in_any_step(study, function):
    model = et.simulator(function)
    for step in (
        lambda: study.simulate(model, 10),
        lambda: study.simulate(model, 10),  # from the stored result
        lambda: study.calibrate(model, target=et.Target("size", 50, 3), vary={"beta": (0.1, 1.0)}),
        lambda: study.sensitivity(model, vary={"beta": (0.1, 1.0)}, samples=32),
    ):
        with pytest.warns(et.EpituneWarning) as caught:
            result = step()
        assert "are identical" in getattr(result, "dataset", result).attrs["notes"]
        assert sum("are identical" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    "function",
    [
        lambda rng: {"size": 0, "cases": np.zeros(30)},
        lambda rng: {"size": 1 + np.random.poisson(0), "susceptible": [999] * 30, "cases": [1, 0, 0]},
        lambda rng: {"attack_rate": (1 + rng.poisson(1e-9)) / 1000},
        lambda rng: {"size": rng.binomial(500, 1 - 1e-12)},
        lambda rng: {"people": 500, "cases": np.random.poisson(3, 5)},
    ],
)
def test_outbreaks_that_all_end_alike_get_none(study, function):
    assert study.simulate(et.simulator(function), 20).sizes["replicate"] == 20
