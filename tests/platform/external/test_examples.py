"""The worked example in R, whose R0 is known in closed form."""

import runpy
import shutil

import numpy as np
import pytest

from tests.support import ROOT

EXAMPLE = str(ROOT / "studies" / "examples" / "calibrate_r.py")

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


def offspring(beta, duration=5.0):
    """The mean and variance of one index case's offspring, over its geometric days of illness."""
    days = np.arange(1, 2000)
    weights = (1 - 1 / duration) ** (days - 1) / duration
    at_home = 1 - np.exp(-beta / 3 * days)
    means, variances = 3 * at_home + beta * days, 3 * at_home * (1 - at_home) + beta * days
    mean = weights @ means
    return mean, weights @ (variances + (means - mean) ** 2)


def test_the_r_model_runs_with_the_parameters_and_the_seed_it_is_given():
    model = runpy.run_path(EXAMPLE)["household_sir"].with_params(beta=0.5, duration=3.0)
    first, again, other = (model.run(seed) for seed in (1, 1, 2))
    np.testing.assert_equal(first, again)
    assert first["r0"] != other["r0"]
    mean, variance = offspring(0.5, 3.0)
    assert abs((first["r0"] + other["r0"]) / 2 - mean) < 4 * np.sqrt(variance / 4000)
    assert first["incidence"].sum() == pytest.approx(8000 * first["attack_rate"])


@pytest.mark.validation
def test_the_r_example_finds_the_beta_that_gives_its_r0(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = runpy.run_path(EXAMPLE, run_name="__main__")["fit"]
    assert offspring(fit.params["beta"])[0] == pytest.approx(2.5, abs=0.025)
