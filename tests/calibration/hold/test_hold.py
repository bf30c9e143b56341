"""The calibrated parameters, solved again across a design, against solutions that are known."""

import numpy as np
import pytest
from scipy import stats

import epitune as et
from epitune.calibration.calibrate import calibrate
from epitune.calibration.hold import simulated
from epitune.calibration.hold.holder import Holding, OutOfReach
from epitune.platform.design import Design
from epitune.platform.model.space import parse_vary
from epitune.sensitivity.inputs import factor_columns
from tests.calibration.coupled_models import COUPLED
from tests.calibration.known_models import VectorRunner, negative_binomial
from tests.calibration.root.problems import SPARSE_RATIO, TUNED_ON
from tests.support import sized

MIXING = {"rural": 0.7, "urban": 1.0, "camp": 1.6}


def true_r0(beta, days, contacts, masks, setting, cover):
    """Saturating in `beta`, so that no scale makes the solution a plane."""
    return contacts * MIXING[setting] * -np.expm1(-beta * days * (0.6 if masks else 1.0)) * (1 - cover)


def spread(
    rng, beta=0.1, days=5.0, contacts: int = 10, masks: bool = False, setting="urban", cover=0.0, inert=0.0, size=None
):
    r0 = true_r0(beta, days, contacts, masks, setting, cover)
    return {"r0": negative_binomial(rng, r0, size, k=2), "takes_off": rng.random(size) < 1 - 1 / max(r0, 1)}


SIMULATED, EXACT = et.simulator(spread), et.simulator(spread, r0={"formula": et.ExactR0(true_r0)})
EVERY_KIND = {"days": (3, 10), "contacts": (8, 20), "masks": [False, True], "setting": list(MIXING), "inert": (-1, 1)}


def solver(runner, fit, budget=None):
    return Holding(fit, fit.model).solver(runner, budget)


def design(model, vary, seed=0, count=300):
    columns = factor_columns(parse_vary(model, vary), np.random.default_rng(seed).random((count, len(vary))), {})
    return [point.params for point in Design(columns)]


def held(model, vary, seed=0, target=None, beta=(0.001, 1.0), count=300):
    """The hold, the design's points, and the true R0 at each with the held value."""
    runner = VectorRunner(seed)
    fit = calibrate(runner, model, vary={"beta": beta}, target=target or et.R0(2.5, 0.05))
    hold = solver(runner, fit)
    points = design(model, vary, seed, count)
    return hold, points, r0_with(hold, points)


def r0_with(hold, points):
    values = hold.solve(points).values["beta"]
    return np.array([r0_at({**point, "beta": beta}) for point, beta in zip(points, values, strict=True)])


def r0_at(changes):
    return true_r0(**{k: v for k, v in {**EXACT.params, **changes}.items() if k not in ("inert", "size")})


def test_a_formula_is_held_to_the_last_digits():
    hold, _, r0 = held(EXACT, EVERY_KIND)
    np.testing.assert_allclose(r0, 2.5, rtol=1e-12)
    assert hold.summary()["hold_method"] == "exact formula"
    assert hold.summary()["hold_worst_miss"] < 1e-11


@pytest.mark.parametrize(
    ("vary", "beta"),
    [
        (EVERY_KIND, (0.001, 1.0)),
        ({"days": (1, 30), "cover": (0, 0.6)}, (0, 3.0)),
        ({"masks": [False, True], "setting": list(MIXING)}, (0.001, 1.0)),
    ],
)
def test_a_simulated_r0_is_held_within_its_tolerance(vary, beta):
    errors = []
    for seed in range(sized(1, 6)):
        hold, _, r0 = held(SIMULATED, vary, seed, beta=beta)
        errors.append(np.abs(r0 - 2.5) / 0.05)
        summary = hold.summary()
        # Four SDs of a checked miss: the solver's error, of up to half the tolerance, with the check's own.
        assert 0 < summary["hold_worst_miss"] < 4 * np.hypot(0.05 / 2, summary["hold_worst_miss_se"])
    rms, within = np.sqrt(np.mean(np.square(errors))), np.mean(np.less(errors, 1))
    print(f"\n{list(vary)}: RMS miss {rms:.2f} tolerances, {within:.0%} within, worst {np.max(errors):.1f}; {summary}")
    # The aim is a standard error of half the tolerance; six or more independent errors put the RMS within 3 SDs of it.
    assert rms < 0.5 * (1 + 3 / np.sqrt(2 * 6 * len(errors)))


def test_a_target_with_a_plateau_is_held():
    """At most points the fitted `beta` gives no outbreak at all, and so no slope."""
    _, _, r0 = held(SIMULATED, {"days": (0.5, 5)}, target=et.Target("takes_off", 0.3, 0.01))
    assert np.sqrt(np.mean((1 - 1 / r0 - 0.3) ** 2)) < 0.01


def test_points_added_later_are_held_and_checked_too():
    hold, points, _ = held(SIMULATED, {"days": (3, 10)}, count=40)
    spent = hold.summary()["hold_replicates"]
    later = r0_with(hold, [{"days": point["days"] * 3} for point in points])
    assert np.sqrt(np.mean((later - 2.5) ** 2)) < 0.05
    assert hold.summary()["hold_replicates"] > spent


@pytest.mark.parametrize("model", [EXACT, SIMULATED])
@pytest.mark.parametrize("vary", [{"days": (0.05, 2.0)}, {"cover": (0, 0.95), "inert": (0, 1)}])
def test_points_out_of_reach_are_marked(model, vary):
    runner, points = VectorRunner(), design(model, vary)
    fit = calibrate(runner, model, vary={"beta": (0.001, 1.0)}, target=et.R0(2.5, 0.05))
    with pytest.raises(OutOfReach, match=r"out of reach at \d+ of 300 points") as refusal:
        solver(runner, fit).solve(points)
    most, marked = np.array([r0_at({**point, "beta": 1.0}) for point in points]), refusal.value.unreached
    doubt = 0.0 if model is EXACT else 0.2 * 2.5
    assert (most < 2.45 - doubt).sum() > 5
    assert marked[most < 2.45 - doubt].all()
    assert not marked[most > 2.45 + doubt].any()


def test_cells_out_of_reach_of_a_simulated_r0_are_named():
    runner, cells = VectorRunner(), {"low": {"R0": 2}, "high": {"R0": 6}, "high and long": {"R0": 6, "days": 15.0}}
    fit = calibrate(runner, SIMULATED, vary={"beta": (0.001, 0.1)}, target=et.R0(2.5, 0.1))
    with pytest.raises(OutOfReach, match=r"at 1 of 3 points: high\.\n"):
        solver(runner, fit).solve(list(cells.values()), list(cells))


@pytest.mark.parametrize("problem", [SPARSE_RATIO, TUNED_ON["90% quantile"]])
def test_a_ratio_or_a_quantile_is_held(problem):
    def scaled(rng, x=1.0, scale=1.0, size=None):
        return problem.model.function(rng, x * scale, size)

    runner, scales, target = VectorRunner(), np.linspace(0.7, 1.5, 6), problem.target
    fit = calibrate(runner, et.simulator(scaled), vary={"x": problem.range}, target=target)
    values = solver(runner, fit).solve([{"scale": each} for each in scales]).values["x"]
    # The aim is an error of 0.4 tolerances, so this is five of them.
    assert np.abs(problem.truth(values * scales) - target.value).max() < 2 * target.tolerance


def test_a_small_budget_holds_nearly_as_well_as_a_regression_could_and_says_how_well():
    def product(rng, beta=0.3, days=7.0, inert=0.1, size=None):
        return {"r0": rng.normal(beta * days, 0.3 * beta * days, size)}

    model, runner, budget = et.simulator(product), VectorRunner(), 165
    fit = calibrate(runner, model, vary={"beta": (0.01, 2)}, target=et.R0(2.5))
    hold, points = solver(runner, fit, budget), design(model, {"days": (4, 10), "inert": (0, 0.3)}, count=100)
    misses = hold.solve(points).values["beta"] * [point["days"] for point in points] - 2.5
    assert hold.spent <= budget
    assert "at a typical point it holds to" in hold.notes[0]
    # A plane in the logarithms has four coefficients. Its RMS error exceeds this once in 1,000 times.
    assert np.sqrt(np.mean(misses**2)) < 0.75 * np.sqrt(stats.chi2.isf(0.001, 4) / budget)


def test_a_surface_that_cannot_follow_the_target_says_so(monkeypatch):
    monkeypatch.setattr(simulated, "_MOST_ROUNDS", 4)

    def jagged(rng, beta=0.5, phase=0.0, size=None):
        return {"r0": rng.normal(beta * (5 + np.sin(1e4 * phase)), 0.1, size)}

    runner = VectorRunner()
    fit = calibrate(runner, et.simulator(jagged), vary={"beta": (0.1, 2)}, target=et.R0(2.5, 0.05))
    hold = solver(runner, fit)
    hold.solve([{"phase": phase} for phase in np.random.default_rng(0).random(200)])
    assert "could not keep R0 within 0.05" in hold.notes[0]
    assert hold.summary()["hold_worst_miss"] > 0.1


@pytest.mark.parametrize("exact", [True, False])
def test_two_targets_are_held_by_two_parameters(exact):
    def means(a, b, c):
        return a * b * c, 3 + a - c / b

    def coupled(rng, a=0.5, b=5.0, c=1.0, size=None):
        return {"one": rng.normal(means(a, b, c)[0], 0.5, size), "two": rng.normal(means(a, b, c)[1], 0.05, size)}

    rules = {"one": et.ExactR0(lambda a, b, c: means(a, b, c)[0]), "two": et.ExactR0(lambda a, b, c: means(a, b, c)[1])}
    model = et.simulator(coupled, r0=rules if exact else {name: et.EstimatedR0(name) for name in rules})
    runner, targets = VectorRunner(), [et.R0(2.5, 0.05, "one"), et.R0(3.3, 0.005, "two")]
    fit = calibrate(runner, model, vary={"a": (0.05, 3), "b": (0.5, 20)}, target=targets)
    scales = np.linspace(0.6, 1.3, 40)
    values = solver(runner, fit).solve([{"c": c} for c in scales]).values
    misses = (np.transpose(means(values["a"], values["b"], scales)) - [2.5, 3.3]) / [0.05, 0.005]
    assert np.sqrt(np.mean(misses**2, axis=0)).max() < (1e-8 if exact else 1)


@pytest.mark.parametrize("exact", [True, False])
def test_a_whole_number_is_held_as_nearly_as_it_can_be(exact):
    model, runner = (EXACT if exact else SIMULATED).with_params(beta=0.004), VectorRunner()
    fit = calibrate(runner, model, vary={"contacts": (10, 1000)}, target=et.R0(2.5, 0.1))
    days = np.linspace(3, 10, 30)
    contacts = solver(runner, fit).solve([{"days": each} for each in days]).values["contacts"]
    assert np.all(contacts % 1 == 0)
    assert np.sqrt(np.mean((contacts * -np.expm1(-0.004 * days) - 2.5) ** 2)) < (0.02 if exact else 0.1)


@pytest.mark.filterwarnings("ignore::epitune.EpituneWarning")
def test_fits_that_cannot_be_held_are_refused_before_any_run():
    case, runner = COUPLED["R0 and growth"], VectorRunner()
    fits = {
        "one calibrated parameter for each target": case.fit(0, vary={"b": (0.5, 20)}, target=[
            et.Target("y0", 5, 0.2), et.Target("y1", 0.8, 0.02)
        ]),
        "list of choices": case.fit(0, vary={"b": [1.0, 2.5, 4.0]}, target=et.Target("y0", 2.5, 0.2)),
        "has converged": case.fit(0, vary={"b": (0.5, 20)}, target=et.Target("y0", 2.5, 0.01), budget=100),
    }  # fmt: skip
    for words, fit in fits.items():
        with pytest.raises(et.EpituneError, match=words):
            solver(runner, fit)
    assert runner.requests == 0
