"""Deterministic models, paths as inputs, and derived and labelled outputs."""

import numpy as np
import pandas as pd
import pytest

import epitune as et
from epitune.sensitivity.analysis import sensitivity
from epitune.sensitivity.methods import METHODS
from tests.sensitivity.functions import SMALL, UNIT, analysed, exact
from tests.support import MemoryRunner

TIMES = np.array([0.5, 1.0, 1.5])


def run(config):
    growth, susceptibility = config["disease"]["growth"], config["sus"]
    return pd.DataFrame({"t": TIMES, "cases": config["seeds"] + 2 * susceptibility[1] + growth * TIMES})


CONFIG = {"disease": {"growth": 1.0}, "sus": [0.5, 0.5], "seeds": 1.0}
MODEL = et.simulator(run, params={"config": CONFIG}, deterministic=True).derive(last=lambda run: run["cases"].max())
VARY = dict.fromkeys(("config.disease.growth", "config.sus[0]", "config.sus[1]", "config.seeds"), (0.0, 1.0))


@pytest.mark.filterwarnings("error")
def test_a_tornado_of_four_inputs_takes_nine_runs_and_is_exact():
    runner = MemoryRunner()
    result = sensitivity(runner, MODEL, vary=VARY, method="oat")
    assert runner.replicates == 9
    assert result.indices["last"].sel(measure="swing").values == pytest.approx([1.5, 0, 2, 1])
    assert not any(word in repr(result) for word in ("±", "intervals", "noise"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [name for name in METHODS if name != "oat"])
def test_every_method_runs_a_point_once_and_keeps_paths_and_labels(method):
    runner = MemoryRunner()
    result = sensitivity(
        runner, MODEL, vary=VARY, method=method, samples=193 if method == "efast" else 2 * SMALL[method]
    )
    assert runner.replicates == result.runs.sizes["point"]
    assert result.indices["parameter"].values.tolist() == list(VARY)
    assert result.indices["t"].values.tolist() == TIMES.tolist()
    found = result.indices.sel(measure=METHODS[method].shown[0])
    assert found["last"].values == pytest.approx(found["cases"].sel(t=1.5).values, abs=1e-3)
    assert found["last"].sel(parameter="config.sus[1]") > found["last"].sel(parameter="config.sus[0]")


def test_efast_says_how_little_its_intervals_cover():
    assert "not monotonic" in repr(analysed(exact, vary=UNIT, outputs="y", method="efast", samples=65))
