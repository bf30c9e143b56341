"""Finished work is reused, and never stale."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epitune as et
from epitune.platform.identity.fingerprint import digest
from epitune.platform.identity.job import Job
from tests.scripts import python, write
from tests.support import WHOLE, sized

FILES = {
    "study.py": """
        import functools, dataclasses
        from pathlib import Path
        import numpy as np
        import epitune as et
        import helpers
        from helpers import Scaler

        RATE = 1.5
        TABLE = np.array([1.0, 2.0])
        LABELS = {"north", "south", "east"}
        HERE = Path(__file__).parent

        @functools.lru_cache
        def cached(step=10):
            return step * 11

        @et.simulator
        def model(rng, beta: float = 0.25, weights: str = "weights.txt"):
            "What it is."
            from late import offset
            parts = [RATE, TABLE.sum(), len(LABELS), cached(), helpers.twice(beta), Scaler(2).of(1), offset()]
            return {"x": sum(parts) + np.loadtxt(weights) + np.loadtxt(HERE / "fixed.txt")}
        """,
    "helpers.py": """
        import dataclasses
        FACTOR = 2.0
        UNUSED = 77

        def twice(value):
            return FACTOR * value

        @dataclasses.dataclass
        class Scaler:
            by: float

            def of(self, value):
                return self.by * value + 33
        """,
    "late.py": "def offset():\n    return 44\n",
    "weights.txt": "55",
    "fixed.txt": "66",
}


def identity(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    try:
        return Job(__import__("study").model).identity
    finally:
        for name in ("study", "helpers", "late"):
            sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("file", "old", "new", "is_fresh"),
    [
        ("study.py", "sum(parts) +", "sum(parts) -", True),
        ("study.py", "1.5", "1.6", True),
        ("study.py", "[1.0, 2.0]", "[1.0, 3.0]", True),
        ("study.py", '"east"', '"west"', True),
        ("study.py", "* 11", "* 12", True),
        ("study.py", "step=10", "step=9", True),
        ("study.py", "0.25", "0.26", True),
        ("helpers.py", "FACTOR * value", "FACTOR + value", True),
        ("helpers.py", "2.0", "2.1", True),
        ("helpers.py", "33", "34", True),
        ("late.py", "44", "45", True),
        ("weights.txt", "55", "56", True),
        ("study.py", "RATE = 1.5", "# a comment\n\n\nOTHER = 3\nRATE = 1.5", False),
        ("study.py", "What it is.", "A better description.", False),
        ("helpers.py", "77", "78", False),
    ],
)
def test_what_an_edit_does(tmp_path, monkeypatch, file, old, new, is_fresh):
    for name, text in FILES.items():
        write(tmp_path / name, text)
    before = identity(tmp_path, monkeypatch)
    text = (tmp_path / file).read_text()
    assert old in text
    (tmp_path / file).write_text(text.replace(old, new))
    assert (identity(tmp_path, monkeypatch) != before) == is_fresh


def test_a_second_run_of_a_script_simulates_nothing_and_does_not_start_ray(tmp_path):
    for name, text in FILES.items():
        write(tmp_path / name, text)
    script = write(
        tmp_path / "main.py",
        """
        import json, sys
        import epitune as et
        from study import model

        @et.simulator
        def noisy(rng, beta: float = 1.0):
            return {"r0": rng.poisson(beta)}

        with et.Study("out", seed=1, workers=json.loads(sys.argv[2])) as study:
            x = study.simulate(model, replicates=int(sys.argv[1])).x.values.tolist()
            fit = study.calibrate(noisy, vary={"beta": (0.1, 5)}, target=et.R0(2, tolerance=0.2))
        print(json.dumps([x[:3], dict(fit.params), "ray" in sys.modules]))
        """,
    )
    first = python(script, 6, sized(0, "null"), PYTHONHASHSEED="6")
    second = python(script, 4, "null", PYTHONHASHSEED="4")
    assert json.loads(first.stdout)[0] == [1.5 + 3 + 3 + 110 + 0.5 + 35 + 44 + 55 + 66] * 3
    assert json.loads(first.stdout) == [*json.loads(second.stdout)[:2], WHOLE]
    assert json.loads(second.stdout)[2] is False
    assert second.stderr == ""
    assert all(line.startswith(("simulate model:", "calibrate noisy:")) for line in first.stderr.splitlines())


def test_runs_are_reused_however_they_are_asked_for(tmp_path):
    calls = []

    @et.simulator
    def counted(rng, beta: float = 1.0):
        calls.append(beta)
        return {"x": rng.random() * beta, "series": rng.random(3)}

    with et.Study(tmp_path, workers=0) as study:
        study.simulate(counted.with_params(beta=2), 5, outputs=["x"])
        study.simulate(counted, 8, scenarios={"double": {"beta": 2.0}}, outputs=["x"])
        study.simulate(counted, 8, grid={"beta": [2, 3]}, outputs=["x"])
        assert calls == [2.0] * 8 + [3.0] * 8
        study.simulate(counted.with_params(beta=2), 2)
        assert len(calls) == 18  # the series had not been kept


def test_a_constant_changed_between_steps_gives_fresh_runs(tmp_path):
    settings = {"level": 1}
    model = et.simulator(lambda rng: {"x": settings["level"]})
    with et.Study(tmp_path, workers=0) as study:
        assert study.simulate(model, 2, name="same").x.values.tolist() == [1, 1]
        settings["level"] = 2
        assert study.simulate(model, 2, name="same").x.values.tolist() == [2, 2]


def test_a_generator_that_cannot_be_seeded_gets_a_warning_also_when_its_runs_are_reused(project):
    project.write({"model.py": "OWN = np.random.default_rng(1)\ndef model(rng): return {'x': OWN.random()}"})
    for ran in (True, False):
        with pytest.warns(et.EpituneWarning, match="generator of its own"):
            assert project.run().ran == ran


@pytest.mark.parametrize(
    "make",
    [
        lambda n: stats.gamma(n),
        lambda n: pd.DataFrame({"day": pd.date_range("2020-01-01", periods=2), "who": ["a", str(n)]}),
        lambda n: pd.Series(pd.Categorical(["a"], ["a", str(n)])),
        lambda n: pd.DataFrame({"a": [1]}).rename_axis(str(n)),
        lambda n: np.append(np.zeros(10_000), n),
        lambda n: lambda: n,
        lambda n: et.simulator(lambda rng, a=0: {"x": a}).with_params(a=n),
        lambda n: et.Target("x", n),
    ],
)
def test_digests_follow_values(make):
    first = digest(make(1))
    np.random.random()
    assert first == digest(make(1)) != digest(make(2))
