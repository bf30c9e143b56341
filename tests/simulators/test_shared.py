"""What the built-in models share: samplers, delay arithmetic and the kernel cache."""

import math
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from epitune.simulators._shared import delays
from epitune.simulators._shared.compiled import step
from epitune.simulators._shared.sampling import (
    NEVER,
    alias_table,
    below,
    draw_alias,
    failures_before_success,
    hazard,
    poisson,
)
from tests.support import sized

DRAWS = sized(100_000, 2_000_000)


def sampler_of(draw):
    """A step has no Python entry point, so call it from compiled code."""

    @numba.njit
    def sample(rng, *arguments):
        values = np.empty(DRAWS)
        for index in range(DRAWS):
            values[index] = draw(rng, *arguments)
        return values

    return lambda *arguments: sample(np.random.default_rng(1), *arguments)


@step
def geometric(rng, chance):
    return failures_before_success(rng, hazard(chance))


uniforms, geometrics, poissons, aliases = map(sampler_of, (below, geometric, poisson, draw_alias))


def assert_follows(values, law):
    """Chi-squared over up to 200 bins of nearly equal chance."""
    edges = np.unique(law.ppf(np.linspace(0.001, 0.999, 200)))
    edges = edges[law.sf(edges) > 1e-9]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(values)
    observed = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    assert stats.chisquare(observed, expected).pvalue > 1e-4


@pytest.mark.parametrize("count", [2, 7, 10**6])
def test_below_is_uniform(count):
    values = uniforms(count)
    assert 0 <= values.min() <= values.max() < count
    assert_follows(values, stats.randint(0, count))


@pytest.mark.parametrize("chance", [1e-6, 0.175, 0.9])
def test_skips_are_geometric(chance):
    assert_follows(geometrics(chance), stats.geom(chance, loc=-1))


def test_skips_at_the_extremes():
    assert set(geometrics(1.0)) == {0}
    assert set(geometrics(0.0)) == set(geometrics(1e-300)) == {NEVER}


@pytest.mark.parametrize("mean", [0.01, 0.9, 7.7, 11.99, 12.0, 40.0, 1e4, 1e8])
def test_poisson_on_both_sides_of_its_switch(mean):
    assert_follows(poissons(mean), stats.poisson(mean))


def test_poisson_of_mean_zero():
    assert not poissons(0.0).any()


def test_alias_draws_follow_their_row():
    weights = np.array([[5.0, 0.0, 1.0, 2.0], [0.0, 0.0, 0.0, 0.0]])
    table = alias_table(weights)
    assert 1 not in aliases(table, 0)
    assert_follows(aliases(table, 0), stats.rv_discrete(values=(range(4), weights[0] / 8)))
    assert_follows(aliases(table, 1), stats.randint(0, 4))


@given(st.lists(st.just(0.0) | st.floats(1e-9, 1e9), min_size=1, max_size=30).filter(any))
def test_an_alias_table_holds_its_weights(weights):
    keep, alias = (rows[0] for rows in alias_table(weights))
    chances = (keep + np.bincount(alias, 1 - keep, len(weights))) / len(weights)
    np.testing.assert_allclose(chances, np.array(weights) / sum(weights), atol=1e-12)


@given(mean=st.floats(0.1, 100), variation=st.floats(0.01, 5))
def test_delays_have_the_mean_and_sd_asked_for(mean, variation):
    sd = mean * variation
    (shape, scale), (meanlog, sdlog) = delays.gamma_shape_scale(mean, sd), delays.lognormal_meanlog_sdlog(mean, sd)
    weibull = delays.weibull_shape_scale(mean, sd)
    for law in (
        stats.gamma(shape, scale=scale),
        stats.lognorm(sdlog, scale=math.exp(meanlog)),
        stats.weibull_min(weibull[0], scale=weibull[1]),
    ):
        assert (law.mean(), law.std()) == pytest.approx((mean, sd))
    assert delays.weibull_mean_sd(*weibull) == pytest.approx((mean, sd))


def test_the_generation_time_is_weibull():
    law = stats.weibull_min(2.83, scale=5.67)
    np.testing.assert_allclose(delays.generation_cdf(law.mean(), law.std(), 20), law.cdf(np.arange(21)))
    assert delays.generation_cdf(4.5, 0.001, 6).round().tolist() == [0, 0, 0, 0, 0, 1, 1]


def test_a_step_is_compiled_once_for_constants_and_narrow_integers():
    double = step(lambda number: 2 * number)
    total = numba.njit(lambda numbers: double(1) + double(2) + double(numbers[0]))
    assert total(np.array([3], np.int32)) == 12
    assert len(double.signatures) == 1


def test_the_cache_is_used_until_a_step_in_another_file_is_edited_and_keeps_checked_code_apart(tmp_path):
    part = "from epitune.simulators._shared.compiled import step\n@step\ndef part():\n    return {}\n"
    (tmp_path / "whole.py").write_text(
        "from epitune.simulators._shared.compiled import kernel\nfrom part import part\n"
        "@kernel\ndef whole():\n    return part()\n"
        "print(whole(), 'cached' if whole.stats.cache_hits else 'compiled')\n"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(value, checked):
        environment["NUMBA_BOUNDSCHECK"] = checked
        (tmp_path / "part.py").write_text(part.format(value))
        return subprocess.check_output([sys.executable, "-c", "import whole"], cwd=tmp_path, env=environment, text=True)

    printed = [run(value, checked).strip() for value, checked in ((1, "0"), (1, "1"), (1, "0"), (2, "0"))]
    assert printed == ["1 compiled", "1 compiled", "1 cached", "2 compiled"]
