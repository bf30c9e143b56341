"""One target on models that are deterministic, that fail, or whose validators refuse part of the range."""

import time

import pydantic
import pytest

import epitune as et
from epitune.calibration.calibrate import calibrate
from tests.support import MemoryRunner

VARY, TARGET = {"x": (0.1, 4)}, et.Target("y", 2, 0.15)
# A fit's standard error is about half its tolerance, so this is four of them.
SURELY = 2.0


def fitted(model, **settings):
    return calibrate(MemoryRunner(**settings), model, vary=VARY, target=TARGET)


def failing(low, high, chance=1.0, deterministic=False):
    def model(rng, x=1.0):
        if low < x < high and rng.random() < chance:
            raise RuntimeError("too stiff")
        return {"y": x**2 if deterministic else rng.normal(x**2)}

    return et.simulator(model, deterministic=deterministic)


def validated(low, high):
    class Settings(pydantic.BaseModel):
        x: float = 0.1

        @pydantic.model_validator(mode="after")
        def outside(self):
            if low < self.x < high:
                raise ValueError("x is in the gap")
            return self

    def model(rng, settings: Settings):
        return {"y": rng.normal(settings.x**2)}

    return et.simulator(model)


def test_a_deterministic_model_runs_once_a_point_and_prints_no_interval():
    fit = fitted(failing(0, 0, deterministic=True))
    assert fit.params["x"] == pytest.approx(2**0.5, rel=1e-10)
    assert fit.replicates == len({trial.params["x"] for trial in fit.optuna.trials}) < 25
    assert "interval" not in repr(fit)
    assert fit.notes == []


@pytest.mark.parametrize("deterministic", [False, True])
@pytest.mark.parametrize("stretch", [(2.5, 9), (0, 1.3), (1.5, 2.2), (1.0, 1.3)])
def test_a_root_beside_a_stretch_where_every_run_fails_is_found(stretch, deterministic):
    fit = fitted(failing(*stretch, deterministic=deterministic), on_error="record")
    assert fit.converged
    assert abs(fit.params["x"] ** 2 - 2) < (1e-9 if deterministic else SURELY * TARGET.tolerance)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (failing(0, 9, chance=0.3), "too many to leave out without bias"),
        (failing(1.2, 9), r"out of reach: x from 0.1 to 1\.[12]\d* \(of x from 0.1 to 4, the rest gives no value"),
        (failing(1.2, 1.7, deterministic=True), "every run failed at the values that would meet it"),
        (validated(1.2, 9), r"out of reach: x from 0.1 to 1.2 \(of x from 0.1 to 4, validators refuse the rest"),
        (validated(1.3, 1.6), "validators refuse the values that would meet it"),
    ],
)
def test_a_root_that_cannot_be_run_is_refused_with_the_cause(model, words):
    with pytest.raises(et.EpituneError, match=words):
        fitted(model, on_error="record")


@pytest.mark.parametrize("stretch", [(2, 9), (0.5, 1.3)])
def test_values_that_validators_refuse_are_never_tried(stretch):
    fit = fitted(validated(*stretch))
    assert abs(fit.params["x"] ** 2 - 2) < SURELY * TARGET.tolerance
    assert not any(stretch[0] < trial.params["x"] < stretch[1] for trial in fit.optuna.trials)


def test_runs_that_time_out_are_left_out_and_reported(tmp_path):
    @et.simulator
    def slow_when_large(rng, x=1.0):
        if x > 3.9:
            time.sleep(60)
        return {"y": rng.normal(x**2)}

    with et.Study(tmp_path, workers=0, progress=False) as study, pytest.warns(et.EpituneWarning, match="3 of .* runs"):
        fit = study.calibrate(slow_when_large, vary=VARY, target=TARGET, timeout=0.5, on_error="record")
    assert abs(fit.params["x"] ** 2 - 2) < SURELY * TARGET.tolerance
    assert fit.dataset.attrs["failed_runs"] == 3
