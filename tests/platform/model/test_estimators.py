import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import epitune as et
from epitune.estimators import generation_ratio, growth_factor, index_case, r0_from_growth
from epitune.platform.model.simulator import transformed_r0
from epitune.platform.runner import Point
from tests.support import MemoryRunner

# Two index cases; generations of 2, 3, 2 and 1.
TREE = [-1, -1, 0, 0, 0, 2, 4, 5]
WEIGHTS = np.array([0.0, 0.2, 0.5, 0.3])


@pytest.mark.parametrize(
    "record",
    [
        TREE,
        np.array(TREE),
        np.array([math.nan if infector < 0 else infector for infector in TREE]),
        {f"case {case}": None if TREE[case] < 0 else f"case {TREE[case]}" for case in reversed(range(len(TREE)))},
        pd.Series([None if infector < 0 else infector + 100 for infector in TREE], range(100, 108), dtype="Int64"),
    ],
)
def test_every_form_of_record_gives_the_same_counts(record):
    assert index_case(record) == (3, 2)
    assert generation_ratio(record) == (2, 3)
    assert generation_ratio(record, first=1, last=2) == (3, 5)


def test_an_extinct_run_still_counts():
    assert index_case([-1]) == (0, 1)
    assert generation_ratio([-1, 0]) == (0, 1)
    assert generation_ratio([-1]) == generation_ratio([]) == (0, 0)
    assert growth_factor([1, 2, 3], first=1, last=10) == (3, 5)


@given(st.lists(st.floats(0, 1, exclude_max=True), max_size=60), st.randoms())
def test_all_generations_hold_every_case_whatever_the_order(draws, random):
    record = [(case, int(draw * (case + 1)) - 1) for case, draw in enumerate(draws)]
    random.shuffle(record)
    transmissions = sum(infector >= 0 for _, infector in record)
    assert generation_ratio(dict(record), first=0, last=60) == (transmissions, len(record))


@pytest.mark.parametrize("rate", [-0.1, 0.0, 0.25])
def test_growth_gives_the_textbook_r0(rate):
    factor = math.exp(rate)
    assert r0_from_growth(factor, mean=4, sd=4) == pytest.approx(1 + 4 * rate)
    assert r0_from_growth(factor, mean=4, sd=0) == pytest.approx(factor**4)
    assert r0_from_growth(factor, weights=[0, 0, 0, 0, 7]) == pytest.approx(factor**4)
    discounted = integrate.quad(lambda day: factor**-day * stats.gamma.pdf(day, 6.25, scale=0.8), 0, 200)[0]
    assert r0_from_growth(factor, mean=5, sd=2) == pytest.approx(1 / discounted)


def test_a_collapse_is_an_r0_of_zero():
    assert r0_from_growth(0, mean=5, sd=2) == r0_from_growth(0, weights=WEIGHTS) == 0
    assert r0_from_growth(0.1, mean=5, sd=5) == 0


@et.simulator(
    r0={
        "index_case": et.EstimatedR0("index_offspring", per="index_cases"),
        "generations": et.EstimatedR0("offspring", per="parents"),
        "growth": et.EstimatedR0(
            "later", per="earlier", transform=lambda ratio: r0_from_growth(ratio, weights=WEIGHTS)
        ),
    }
)
def branching(rng, r: float = 1.3):
    infectors, days = [-1], [0]
    for case, day in enumerate(days):
        if day < 14:
            delays = np.repeat(np.arange(4), rng.poisson(r * WEIGHTS))
            infectors += [case] * len(delays)
            days += (day + delays).tolist()
    names = ("index_offspring", "index_cases", "offspring", "parents", "later", "earlier")
    counts = *index_case(infectors), *generation_ratio(infectors, last=3)
    return dict(zip(names, counts + growth_factor(np.bincount(days), first=8, last=14), strict=True))


@pytest.mark.parametrize("r", [0.9, 1.3])
def test_pooled_estimates_recover_r0_though_most_runs_die_out(r):
    runs = MemoryRunner(seed=1).run(branching, [Point({"r": r}, range(3000))]).values
    assert np.mean(runs["earlier"] == 0) > 0.4
    for definition in branching.r0_definitions.values():
        top, bottom = runs[definition.output], runs[definition.per]
        ratio = top.sum() / bottom.sum()
        error = np.std(top - ratio * bottom) * math.sqrt(len(top)) / bottom.sum()
        to_r0 = transformed_r0(branching, definition, {})
        assert to_r0(ratio - 4 * error) < r < to_r0(ratio + 4 * error)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: index_case({"b": "a"}), "'a', who is not among the cases"),
        (lambda: index_case([[0, 1]]), "not among the cases"),
        (lambda: index_case([-1, 2, 1]), "circle"),
        (lambda: index_case([0]), "circle"),
        (lambda: index_case(np.zeros((3, 2))), "one infector for each case"),
        (lambda: index_case(pd.Series([-1, 0, 0], [0, 1, 1])), "case 1 more than once"),
        (lambda: generation_ratio(TREE, first=2, last=1), "last must be a whole number of at least 2"),
        (lambda: growth_factor([1, 2], first=3, last=3), "last must be a whole number of at least 4"),
        (lambda: growth_factor([1, math.nan], first=0, last=1), "on day 1 it is nan"),
        (lambda: growth_factor("many", first=0, last=1), "one number a day"),
        (lambda: r0_from_growth(1.1, mean=5), "both mean= and sd="),
        (lambda: r0_from_growth(1.1, mean=5, sd=2, weights=WEIGHTS), "both mean= and sd="),
        (lambda: r0_from_growth(1.1, mean=0, sd=1), "above 0"),
        (lambda: r0_from_growth(-1, mean=5, sd=2), "factor must be"),
        (lambda: r0_from_growth(1.1, weights=[0.5, 0.5]), "put a 0 in front"),
        (lambda: r0_from_growth(1.1, weights=[]), "chance above 0"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(et.EpituneError, match=message):
        call()
