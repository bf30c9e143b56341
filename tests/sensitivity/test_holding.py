"""R0 as an input, and the error of holding a simulated one."""

import numpy as np
import pytest

import epitune as et
from epitune.calibration.calibrate import calibrate
from epitune.calibration.hold.holder import Holding
from epitune.sensitivity.analysis import sensitivity
from tests.sensitivity.functions import unshared
from tests.support import WHOLE, MemoryRunner, sized

# Given R0, the mean of `size` is R0 (1 - immune), whatever the days.
OTHERS = {"days": (4.0, 9.0), "immune": (0.0, 0.4)}
_OF_R0, _OF_IMMUNE, _OF_BOTH = 0.8**2 / 12, 2.5**2 * 0.4**2 / 12, 0.4**2 / 144
WITH_R0 = np.array([[_OF_R0, 0, _OF_IMMUNE], [_OF_R0 + _OF_BOTH, 0, _OF_IMMUNE + _OF_BOTH]])
WITH_R0 /= _OF_R0 + _OF_IMMUNE + _OF_BOTH
AT_ONE_R0 = np.array([[0.0, 1.0], [0.0, 1.0]])


def outbreak(rng, beta=0.4, days=6.0, immune=0.1):
    r0, cases = beta * days, 1 + unshared(rng, beta, days, immune).poisson(4)
    offspring = rng.poisson(r0 * cases)
    return {
        "r0": rng.normal(r0, 0.75),
        "offspring": offspring,
        "cases": cases,
        "size": rng.normal(r0 * (1 - immune), 0.2),
    }


def index_cases(rng, beta, days):
    return {"r0": rng.normal(beta * days, 0.25)}


DEFINITIONS = {
    "formula": et.ExactR0(lambda beta, days: beta * days),
    "mean": et.EstimatedR0("r0"),
    "ratio": et.EstimatedR0("offspring", per="cases"),
    "probe": et.EstimatedR0("r0", probe=index_cases),
}


def held(definition, seed, vary, tolerance=0.1, **options):
    runner, model = MemoryRunner(seed), et.simulator(outbreak, r0={"only": DEFINITIONS[definition]})
    fit = calibrate(runner, model, vary={"beta": (0.05, 1.5)}, target=et.R0(2.5, tolerance))
    hold, before = Holding(fit, fit.model).solver(runner), runner.tally.runs
    return sensitivity(runner, fit.model, vary=vary, outputs=["size"], hold=hold, **options), runner.tally.runs - before


def errors_and_widths(result, truth):
    found = result.indices["size"]
    return found.sel(measure=["S1", "ST"]).values - truth, found.sel(measure=["S1_conf", "ST_conf"]).values


@pytest.mark.parametrize("definition", sized(["formula"], ["formula", "mean"]))
def test_sobol_indices_with_r0_as_an_input_are_within_5_points(definition):
    for seed in range(sized(1, 5)):
        result, _ = held(definition, seed, {"R0": (2, 3), **OTHERS}, 0.025, samples=sized(1024, 2048), replicates=2)
        errors, _ = errors_and_widths(result, WITH_R0)
        print(f"{definition}: worst error {np.abs(errors).max():.3f}")
        assert np.abs(errors).max() < 0.05


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("definition", sized(["mean", "probe"], ["mean", "ratio", "probe"]))
@pytest.mark.parametrize(("vary", "truth"), [({"R0": (2, 3), **OTHERS}, WITH_R0), (OTHERS, AT_ONE_R0)], ids=["R0", ""])
def test_an_emulators_intervals_include_the_error_of_holding(definition, vary, truth):
    seeds = sized(1, 8)
    results, spent = zip(*(held(definition, s, vary, method="emulator", budget=500) for s in range(seeds)), strict=True)
    errors, widths = np.moveaxis([errors_and_widths(result, truth) for result in results], 1, 0)
    covered = np.abs(errors) <= widths
    print(
        f"{definition}: RMS error {np.mean(errors**2) ** 0.5:.3f}, half-width {widths.mean():.3f}, {covered.mean():.0%}"
    )
    assert max(spent) <= 500
    assert (np.abs(errors) <= 2 * widths).all()  # four standard errors
    if WHOLE:  # a seed's indices err together, so each seed is one trial
        assert covered.mean() >= 0.9 - 2 * np.sqrt(0.9 * 0.1 / seeds)
    runs = results[0].runs
    misses = runs["beta"] * runs["days"] - (runs["R0"] if "R0" in vary else 2.5)
    assert np.mean(((misses - runs["R0_miss"]) / runs["R0_miss_se"]) ** 2) < 3**2


def test_a_budget_of_200_covers_holding_too():
    result, spent = held("mean", 0, {"R0": (2, 3), **OTHERS}, method="emulator", budget=200)
    errors, widths = errors_and_widths(result, WITH_R0)
    assert spent <= 200 and 1 < result.rounds <= 8
    assert (np.abs(errors) <= 2 * widths).all()  # four standard errors
    assert "R0 is known to ±" in repr(result)


def test_an_output_that_follows_the_held_target_alone_gets_no_indices():
    with pytest.warns(et.EpituneWarning, match="The mean of size varies too little"):
        result, _ = held("mean", 0, {"days": OTHERS["days"]}, method="emulator", budget=300)
    assert result.indices["size"].isnull().all()


def test_r0_is_no_input_without_a_fit_to_hold():
    with pytest.raises(et.EpituneError, match="hold="):
        sensitivity(MemoryRunner(), et.simulator(outbreak), vary={"R0": (2, 3), **OTHERS})
