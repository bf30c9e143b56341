"""An ODE and a model with a config and a seed go through every step as they were written."""

import json

import numpy as np
import pandas as pd
import pytest

import epitune as et
from tests.support import sized

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")


def growth(rate=0.1, start=10.0):
    days = np.arange(0, 20.5, 0.5)
    return pd.DataFrame({"t": days, "cases": start * np.exp(rate * days)})


def run(config, seed):
    mean = config["disease"]["beta"] * config["disease"]["days"]
    return {"r0": np.random.default_rng(seed).poisson(mean, 400).mean()}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """On Ray under `make validate`."""
    with et.Study(tmp_path_factory.mktemp("existing"), workers=sized(0, 2), progress=False) as study:
        yield study


def runs_made(study, name):
    return json.loads((study.path / "status" / f"{name}.json").read_text())["total"]


def test_an_ode_that_returns_a_table(study):
    model = et.simulator(growth, deterministic=True).derive(last=lambda run: run["cases"].iloc[-1])
    daily = et.Observed("cases", 10 * np.exp(0.1 * np.arange(21)))
    fit = study.calibrate(model, target=daily, vary={"rate": (0.01, 0.5)})
    assert fit.params["rate"] == pytest.approx(0.1, abs=1e-3)
    runs = study.simulate(model, grid={"start": [1.0, 2.0, 3.0]}, name="grid")
    assert runs.cases.sel(start=2.0, t=0.5).item() == pytest.approx(2 * np.exp(0.05))
    assert runs_made(study, "grid") == 3
    study.sensitivity(model, vary={"rate": (0.05, 0.2), "start": (5.0, 20.0)}, method="oat", name="tornado")
    assert runs_made(study, "tornado") == 5
    assert "tornado" in study.report().read_text()


def test_a_model_with_a_config_and_a_seed(study):
    model = et.simulator(run, params={"config": {"disease": {"beta": 0.3, "days": 5}}})
    fit = study.calibrate(model, target=et.R0(2.5, tolerance=0.025), vary={"config.disease.beta": (0.1, 1.0)})
    assert fit.params["config.disease.beta"] == pytest.approx(0.5, abs=0.025 / 5)
    runs = study.simulate(model, 50, scenarios={"short": {"config.disease.days": 2}})
    assert abs(runs.r0.mean() - 0.6) < 4 * np.sqrt(0.6 / (400 * 50))
    vary = {"config.disease.beta": (0.1, 1.0), "config.disease.days": (4.9, 5.1)}
    total = study.sensitivity(model, vary=vary, samples=32).indices.r0.sel(measure="ST")
    assert total.idxmax() == "config.disease.beta"
    assert "config.disease.beta" in study.report().read_text()
