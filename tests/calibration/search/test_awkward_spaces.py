"""Ranges that are partly refused, partly failing, or not continuous; and the geometry beneath them."""

import math

import numpy as np
import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import epitune as et
from epitune.calibration.calibrate import calibrate
from epitune.calibration.search.space import Region, Space
from epitune.calibration.search.survey import Survey
from epitune.platform.model.space import parse_vary
from tests.calibration.series_models import fit_to, standard_errors_off
from tests.support import MemoryRunner

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")

BOX = {"a": (0.1, 5.0), "b": (0.1, 5.0)}
# Both (1, 2) and (2, 1) meet these.
SYMMETRIC = [et.Target("product", 2, 0.05), et.Target("sum", 3, 0.05)]


def assert_met_in_order(fit):
    a, b = fit.params.values()
    assert fit.converged
    assert a < b
    assert (a * b, a + b) == pytest.approx((2, 3), abs=0.05 * 4 / 2.6)  # four standard errors


def test_what_validators_refuse_is_never_a_solution():
    class Ordered(pydantic.BaseModel, frozen=True):
        a: float = 1.0
        b: float = 3.0

        @pydantic.model_validator(mode="after")
        def in_order(self):
            if self.a >= self.b:
                raise ValueError("a must be below b")
            return self

    def pair(rng, p: Ordered):
        return {"product": rng.normal(p.a * p.b, 0.2), "sum": rng.normal(p.a + p.b, 0.2)}

    assert_met_in_order(calibrate(MemoryRunner(), et.simulator(pair), vary=BOX, target=SYMMETRIC))


def test_where_runs_fail_is_avoided():
    def pair(rng, a=1.0, b=3.0):
        if a >= b or rng.random() < 0.01:
            raise RuntimeError("The solver failed.")
        return {"product": rng.normal(a * b, 0.2), "sum": rng.normal(a + b, 0.2)}

    assert_met_in_order(calibrate(MemoryRunner(on_error="record"), et.simulator(pair), vary=BOX, target=SYMMETRIC))


@et.simulator(deterministic=True)
def controlled(beta: float = 0.6, cut: float = 0.5, day: int = 40, onset: str = "step", unused: str = "this"):
    susceptible, exposed, infectious, cases = 1e6, 20.0, 0.0, []
    for today in range(120):
        share = {"none": 0, "step": today >= day, "ramp": min(max((today - day) / 21, 0), 1)}[onset]
        infected, onsets = susceptible * -math.expm1(-beta * (1 - cut * share) * infectious / 1e6), 0.28 * exposed
        susceptible, exposed, infectious = (
            susceptible - infected,
            exposed + infected - onsets,
            0.82 * infectious + onsets,
        )
        cases.append(0.3 * onsets)
    return {"cases": np.array(cases)}


COUNTS = np.random.default_rng(0).poisson(controlled.function()["cases"])
CASES = et.Observed("cases", COUNTS, "poisson")


@pytest.mark.validation
def test_precise_data_pick_the_day_and_the_kind_of_a_change():
    """An earlier ramp mimics the step, to well within the first emulators' error."""
    vary = {"beta": (0.1, 2.0), "cut": (0.0, 0.95), "day": (20, 70), "onset": ["none", "step", "ramp"]}
    fit = fit_to(controlled, vary, CASES, seed=0)
    assert fit.converged
    assert (fit.params["day"], fit.params["onset"]) == (40, "step")
    assert standard_errors_off(fit, "beta", 0.6) < 4
    assert standard_errors_off(fit, "cut", 0.5) < 4
    fitted, true = (stats.poisson.logpmf(COUNTS, controlled.function(**at)["cases"]).sum() for at in (fit.params, {}))
    assert fitted > true - 0.05


def test_one_whole_number_is_told_from_its_neighbours():
    fit = fit_to(controlled, {"day": (36, 45)}, CASES)
    assert fit.converged
    assert fit.interval["day"] == (40, 40)


def test_choices_that_the_data_cannot_tell_apart_are_named():
    with pytest.warns(et.EpituneWarning, match="do not decide unused: 'this' and 'that'"):
        fit = fit_to(controlled, {"onset": ["none", "step", "ramp"], "unused": ["this", "that"]}, CASES)
    assert fit.params["onset"] == "step"
    assert fit.dataset.attrs["undetermined"] == "unused"


MIXED = Space(
    controlled,
    parse_vary(controlled, {"beta": (0.01, 2), "cut": (0, 1), "day": (1, 9), "onset": ["none", "step", "ramp"]}),
)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 30), st.floats(1e-6, 1.0))
def test_a_region_holds_the_points_that_it_was_drawn_around(seed, count, width):
    rng = np.random.default_rng(seed)
    positions = np.clip(rng.random(4) + width * rng.normal(size=(count, 4)) @ rng.normal(size=(4, 4)), 0, 1)
    region = Region.around(MIXED, positions)
    assert region.contains(positions).all()
    assert region.contains(MIXED.snapped(positions)).all()
    np.testing.assert_allclose(MIXED.locate(MIXED.params(positions)), MIXED.snapped(positions), atol=1e-12)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_minimum_is_allowed_and_no_worse_than_its_start(seed):
    rng = np.random.default_rng(seed)
    slopes, centre, start = rng.normal(0, 30, (4, 4)), rng.normal(0.5, 0.5, 4), rng.random(4) * [0.7, 1, 1, 1]

    def loss(positions):
        return np.sum(((positions - centre) @ slopes) ** 2, axis=1)

    survey = Survey(Region.whole(MIXED), lambda positions: positions[:, 0] <= 0.7, rng)
    found = survey.minimise(loss, start)[None]
    assert survey.region.contains(found)
    assert survey.allows(found)
    assert loss(found) <= loss(MIXED.snapped(start[None]))
