"""Several targets and several parameters."""

import dataclasses
import warnings

import numpy as np
import optuna
import pytest

import epitune as et
from epitune.calibration.calibrate import calibrate
from epitune.simulators import victoria_lockdown
from tests.calibration.coupled_models import COUPLED, HARD_COUPLED, Coupled, normal
from tests.calibration.known_models import VectorRunner, least_successes
from tests.support import MemoryRunner, sized

PLAIN = COUPLED["R0 and growth"]
CASES = [
    *COUPLED,
    *(pytest.param(name, marks=pytest.mark.validation) for name in HARD_COUPLED),
]


@pytest.mark.filterwarnings("ignore:The targets leave")
@pytest.mark.parametrize("name", CASES)
def test_coupled_targets_are_all_met_and_the_intervals_cover(name):
    case = (COUPLED | HARD_COUPLED)[name]
    fits = [case.fit(seed) for seed in range(sized(1, 100 if name in COUPLED else 15))]
    met, covered = sum(map(case.met, fits)), np.sum([case.covered(fit) for fit in fits], axis=0)
    print(f"\n{name}: of {len(fits)}, {met} met and {covered} covered")
    assert all(fit.converged for fit in fits)
    assert min(met, *covered) >= least_successes(len(fits), promised_at=100)


def test_each_target_is_reported_from_seeds_that_the_search_never_used():
    runner = VectorRunner(1)
    fit = calibrate(runner, PLAIN.model, vary=PLAIN.vary, target=PLAIN.targets)
    assert runner.streams[-1] not in runner.streams[:-1]
    assert fit.replicates == runner.replicates
    assert len(fit.optuna.trials) == fit.dataset.sizes["trial"]
    assert set(fit.dataset["trial_stage"].values) == {"scan", "narrow", "refine", "check"}
    se = np.array([1.0, 0.1]) / np.sqrt(fit.dataset["check_replicates"].values)
    assert np.all(np.abs(fit.dataset["achieved"].values - PLAIN.true(fit.params)) < 4 * se)
    np.testing.assert_allclose(fit.dataset["achieved_high"] - fit.dataset["achieved"], 1.96 * se, rtol=0.15)


@pytest.mark.parametrize("seed", range(sized(1, 5)))
@pytest.mark.parametrize(
    ("means", "values", "vary"),
    [
        (lambda a, b, c: (a * b, 2 * a * b), (2.5, 6.0), PLAIN.vary),
        (lambda a, b, c: (a * b, a + b), (4.0, 3.0), PLAIN.vary),  # a sum of 3 allows a product of 2.25
        (lambda a, b, c: (a, a**2), (2.0, 5.0), {"a": (0.1, 4)}),
    ],
)
def test_targets_that_cannot_hold_together_are_said_to_conflict(means, values, vary, seed):
    case = Coupled(means, normal(0.5, 0.5), vary, {}, (0.05, 0.05))
    targets = [et.Target(f"y{index}", value, 0.05) for index, value in enumerate(values)]
    with pytest.raises(et.EpituneError, match=r"y0 = .* and y1 = .* conflict.*nearest found is a=.*gives y0"):
        case.fit(seed, target=targets)


def test_a_target_that_nothing_reaches_is_named():
    with pytest.raises(et.EpituneError, match=r"(?s)y1 = 5 is out of reach.*y1 from \S+ to [23]\.?\d*\. .*lower the"):
        PLAIN.fit(0, target=[et.Target("y0", 2.5, 0.05), et.Target("y1", 5, 0.05)])


def test_targets_that_disagree_within_their_tolerances_are_all_met():
    """Least squares would put `a` at 1.055, which misses the last target."""

    def thrice(rng, a=1.0):
        return {"x": a, "y": a, "z": a}

    targets = [et.Target("x", 1.0, 0.1), et.Target("y", 1.0, 0.1), et.Target("z", 1.165, 0.1)]
    fit = calibrate(MemoryRunner(), et.simulator(thrice), vary={"a": (0, 3)}, target=targets)
    assert fit.converged
    assert 1.065 <= fit.params["a"] <= 1.1


@pytest.mark.parametrize("seed", range(sized(1, 5)))
@pytest.mark.parametrize(
    ("means", "extra", "words", "solutions"),
    [
        (
            lambda a, b, c: (a * b, np.sqrt(a * b)),
            {},
            "combination of a and b.*raising a and lowering b",
            {"a": (0.32, 2), "b": (1.6, 10)},
        ),
        (lambda a, b, c: (a, a**2), {}, "leave b undetermined", {"a": (0.8, 0.8), "b": (1, 10)}),
        (
            lambda a, b, c: (a, b + 4 * c),
            {"c": (0, 4)},
            "combination of b and c",
            {"a": (0.8, 0.8), "b": (1, 8), "c": (0, 1.75)},
        ),
    ],
)
def test_an_undetermined_combination_is_named_and_its_intervals_hold_every_solution(
    means, extra, words, solutions, seed
):
    case = Coupled(means, normal(0.5, 0.5), {"a": (0.2, 2), "b": (1, 10)} | extra, {"a": 0.8, "b": 4.0}, (0.05, 0.05))
    with pytest.warns(et.EpituneWarning, match=words):
        fit = case.fit(seed)
    assert fit.converged
    assert fit.dataset.attrs["undetermined"].split() == [name for name, ends in solutions.items() if np.ptp(ends)]
    assert np.all(np.abs(case.true(fit.params) - case.true(case.root)) < 0.05 * 4 / 2.3)  # four standard errors
    for name, (least, most) in solutions.items():
        low, high = fit.interval[name]
        assert low - 1e-6 <= least <= most <= high + 1e-6
        assert least < most or high - low < np.ptp(case.vary[name]) / 2


def test_a_formula_and_a_simulated_mean_are_met_together():
    def epidemic(rng, beta=0.3, duration=5.0, size=None):
        return {"growth": rng.normal(beta - 1 / duration, 0.05, size)}

    model = et.simulator(epidemic, r0={"product": et.ExactR0(lambda beta, duration: beta * duration)})
    targets = [et.R0(2.5), et.Target("growth", 0.3, 0.005)]
    fit = calibrate(VectorRunner(), model, vary={"beta": (0.05, 3), "duration": (1, 20)}, target=targets)
    assert abs(fit.model.exact_r0() - 2.5) < 0.025
    assert abs(fit.params["beta"] - 1 / fit.params["duration"] - 0.3) < 0.005 * 4 / 2.3
    assert fit.dataset["check_replicates"].values[0] == 0


def test_formulas_alone_take_no_replicates():
    formulas = {"product": et.ExactR0(lambda a, b: a * b), "sum": et.ExactR0(lambda a, b: a + b)}
    model = et.simulator(PLAIN.model.function, r0=formulas)
    targets = [et.R0(2.5, definition="product"), et.R0(5.5, definition="sum")]
    fit = calibrate(VectorRunner(), model, vary={"a": (0.05, 2), "b": (2, 20)}, target=targets)
    assert fit.replicates == 0
    assert fit.params == pytest.approx({"a": 0.5, "b": 5.0}, rel=1e-6)


@pytest.mark.parametrize("seed", range(sized(1, 5)))
def test_whole_numbers_and_choices_go_with_ranges(seed):
    def mixed(rng, rate=1.0, days: int = 3, setting: str = "town", size=None):
        crowding = {"town": 1.0, "city": 3.0, "camp": 9.0}[setting]
        means = {"r0": rate * days, "growth": rate - 1 / days, "peak": crowding * rate}
        return {name: rng.normal(mean, 0.1, size) for name, mean in means.items()}

    vary = {"rate": (0.1, 2.0), "days": (1, 14), "setting": ["town", "city", "camp"]}
    targets = [et.R0(3.0, 0.03), et.Target("growth", 0.5 - 1 / 6, 0.01), et.Target("peak", 1.5, 0.03)]
    fit = calibrate(VectorRunner(seed), et.simulator(mixed), vary=vary, target=targets)
    assert fit.converged
    assert fit.params == {"rate": pytest.approx(0.5, abs=0.005), "days": 6, "setting": "city"}
    assert type(fit.params["days"]) is int


@pytest.mark.parametrize("budget", sized([48, 200], [48, 200, 500, 1500]))
def test_a_budget_stops_the_search_with_what_was_reached(budget):
    with pytest.warns(et.EpituneWarning, match=r"not converged.*budget"):
        fit = PLAIN.fit(0, budget=budget)
    assert not fit.converged
    assert budget / 2 < fit.replicates <= budget


def test_a_budget_too_small_to_start_is_refused():
    with pytest.raises(et.EpituneError, match=r"budget=20 is too small.*at least 48"):
        PLAIN.fit(0, budget=20)


def test_the_sampler_given_does_the_search():
    class Counting(optuna.samplers.RandomSampler):
        asked = 0

        def before_trial(self, study, trial):
            self.asked += 1

    sampler = Counting()
    fit = PLAIN.fit(2, sampler=sampler)
    assert sampler.asked == (fit.dataset["trial_stage"] == "search").sum() > 0
    assert fit.params == PLAIN.fit(2, sampler=Counting()).params


def test_a_model_with_no_noise_is_solved_closely():
    case = dataclasses.replace(PLAIN, draw=normal(0, 0))
    with warnings.catch_warnings(action="error"):
        fit = case.fit(0)
    assert fit.params == pytest.approx(case.root, rel=1e-6)
    assert fit.replicates < 300
    assert "numerical error" in repr(fit)


@pytest.mark.validation
def test_victoria_is_calibrated_to_r0_and_an_attack_rate_from_wide_ranges(tmp_path):
    vary = {"contact_rate": (0.05, 2.0), "sociability_shape": (0.1, 10.0)}
    with et.Study(tmp_path, seed=1, workers=0, progress=False) as study:
        fit = study.calibrate(victoria_lockdown, vary=vary, target=[et.R0(2.5), et.Target("attack_rate", 0.6)])
    print(fit)
    assert fit.converged
    # An independent version of the model gave 58% at (0.326, 0.8) and 64% at (0.367, 1.2), both with R0 near 2.5.
    assert 0.326 < fit.params["contact_rate"] < 0.367
    assert 0.8 < fit.params["sociability_shape"] < 1.2
