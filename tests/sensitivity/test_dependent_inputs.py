"""Joint draws, and combinations that a model's validators refuse."""

import numpy as np
import pandas as pd
import pydantic
import pytest
import xarray as xr
from scipy import stats

import epitune as et
from epitune.sensitivity.analysis import sensitivity
from epitune.sensitivity.methods import METHODS
from tests.sensitivity.functions import SMALL, RecordingRunner, analysed, linear
from tests.support import MemoryRunner

GIVEN_DATA = ["prcc", "pawn", "delta"]
WHOLE_BOX = [name for name in METHODS if name not in GIVEN_DATA]


def correlated(count, correlation=0.9):
    """x2, which `linear` ignores, goes with x0."""
    covariance = [[1, 0, correlation], [0, 1, 0], [correlation, 0, 1]]
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, count)
    return pd.DataFrame(rows, columns=["x0", "x1", "x2"])


def test_prcc_allows_for_the_other_inputs_and_pawn_does_not():
    draws = correlated(1600)
    prcc, pawn = (analysed(linear.with_params(noise=3.0), vary=draws, method=name) for name in ("prcc", "pawn"))
    ranks = stats.spearmanr(np.column_stack([draws, prcc.runs["y"][:, 0]])).statistic
    inverse = np.linalg.inv(ranks)
    expected = -inverse[3, :3] / np.sqrt(inverse[3, 3] * inverse.diagonal()[:3])
    assert prcc.indices["y"].sel(measure="PRCC").values == pytest.approx(expected)
    assert abs(expected[2]) < 3 / np.sqrt(len(draws))
    assert pawn.indices["y"].sel(measure="median", parameter="x2") > 2 * pawn.noise_floor["y"].sel(measure="median")
    assert "once the others are allowed for" in repr(prcc) and "that the model ignores" in repr(pawn)
    assert prcc.dataset.attrs["inputs"] == "joint draws"


def test_simulate_and_every_method_share_the_runs_of_a_table_a_dataset_and_a_posterior(tmp_path):
    calls = tmp_path / "calls"

    @et.simulator
    def counted(rng, x0=0.0, x1=0.0):
        with calls.open("a") as log:
            log.write(".")
        return {"y": x0 - x1 + 0.1 * rng.normal()}

    with et.Study(tmp_path / "study", workers=0, progress=False, verify=False) as study:
        prior = {"x0": (0.0, 3.0), "x1": (0.0, 1.0)}
        posterior = study.posterior(counted, vary=prior, target=et.Target("y", 0.0, 0.3), particles=60, budget=1000)
        runs, made = study.simulate(counted, vary=posterior), calls.stat().st_size
        table = pd.DataFrame(list(posterior.draws))
        for method, vary in zip(GIVEN_DATA, (posterior, table, xr.Dataset(table)), strict=True):
            result = study.sensitivity(counted, vary=vary, method=method)
            np.testing.assert_array_equal(result.runs["y"][:, 0], runs["y"].squeeze())
            np.testing.assert_array_equal(result.runs["x0"], table["x0"])
    assert calls.stat().st_size == made


def test_more_draws_or_replicates_ask_again_for_the_earlier_runs():
    runner, draws = RecordingRunner(), correlated(80)
    for options in ({"samples": 40}, {}, {"replicates": 3}):
        result = sensitivity(runner, linear, vary=draws, method="prcc", **options)
    assert runner.asked[0] < runner.asked[1] < runner.asked[2]
    assert len(np.unique(result.runs["seed"])) == 240


def test_shares_that_sum_to_one_are_warned_of_for_prcc_alone():
    shares = pd.DataFrame(np.random.default_rng(0).dirichlet([5, 5, 5], 200), columns=["x0", "x1", "x2"])
    with pytest.warns(et.EpituneWarning, match="shares sum to one"):
        analysed(linear, vary=shares, method="prcc")
    assert not analysed(linear, vary=shares, method="pawn").dataset.attrs["warnings"]


def test_repeated_draws_and_constant_columns_are_noted():
    draws = pd.concat([correlated(50)] * 4).assign(noise=1.0)
    text = repr(analysed(linear, vary=draws, method="prcc"))
    assert "Only 50 of the 200 draws are distinct" in text and "have no index: noise" in text


def test_a_drawn_vector_has_an_index_for_each_element():
    model = et.simulator(lambda rng, mix=(0.5, 0.5): {"y": mix[1] + 0.01 * rng.normal()})
    draws = xr.Dataset({"mix": (("draw", "age"), np.random.default_rng(0).random((60, 2)))})
    assert analysed(model, vary=draws, method="prcc").indices["y"].sel(measure="PRCC").idxmax() == "mix[1]"


@pytest.mark.parametrize("method", WHOLE_BOX)
def test_methods_that_need_independence_refuse_joint_draws(method):
    with pytest.raises(et.EpituneError, match=r"needs independent inputs.*take joint draws: delta, pawn, prcc"):
        analysed(linear, vary=correlated(100), method=method)


class Periods(pydantic.BaseModel):
    latent: float = 3.0
    incubation: float = 5.0

    @pydantic.model_validator(mode="after")
    def in_order(self):
        if self.latent > self.incubation:
            raise ValueError("latent must be at most incubation")
        return self


@et.simulator
def presymptomatic(rng, params: Periods):
    return {"days": params.incubation - params.latent + 0.1 * rng.normal()}


OVERLAPPING = {"latent": (1.0, 6.0), "incubation": (1.0, 6.0)}


@pytest.mark.parametrize("method", WHOLE_BOX)
def test_methods_that_need_the_whole_box_refuse_before_any_run(method):
    runner = MemoryRunner()
    with pytest.raises(et.EpituneError, match=r"(?s)latent=.*at most incubation.*joint draws"):
        sensitivity(runner, presymptomatic, vary=OVERLAPPING, method=method, samples=SMALL[method])
    assert runner.requests == 0


def test_refused_combinations_are_replaced_by_an_even_sample_of_the_rest():
    runner = RecordingRunner()
    for samples in (256, 512):
        result = sensitivity(runner, presymptomatic, vary=OVERLAPPING, method="prcc", samples=samples, replicates=2)
    # The lesser of two uniform numbers is Beta(1, 2).
    assert stats.kstest(result.runs["latent"], stats.beta(1, 2, loc=1, scale=5).cdf).pvalue > 0.001
    assert runner.asked[0] < runner.asked[1] and result.runs.sizes["point"] == 512
    assert result.dataset.attrs["inputs"] == "constrained" and "depend on each other" in repr(result)


def test_validators_that_leave_almost_nothing_are_refused():
    with pytest.raises(et.EpituneError, match=r"accept only .* joint draws"):
        analysed(presymptomatic, vary={"latent": (5.0, 9.0), "incubation": (1.0, 5.01)}, method="prcc", samples=64)
