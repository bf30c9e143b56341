import json
import sys
import warnings

import pytest
import xarray as xr

from epitune import cli
from tests.scripts import EPITUNE, run, write

MODEL = """
    import numpy as np
    import epitune as et

    print("loading")

    @et.simulator(scenarios={"short": {"days": 4}, "long": {"days": 9}}, outputs={"cases": et.Output(pad="zero")})
    def outbreak(rng, beta: float = et.param(0.3, low=0), days: float = 7.0, idle: float = 0.0):
        print("running") if rng.random() < 0.01 else None
        r0, length = rng.normal([beta * days, days], 0.1)
        return {"r0": r0, "length": length, "cases": rng.poisson(100 * beta, 5)}

    def plain(rng, beta=0.3):
        return {"r0": 1 / 0}
    """


@pytest.fixture
def epitune(tmp_path, monkeypatch, capsys):
    """Runs a command in this process. Gives what it printed, or the message that it exited with."""
    write(tmp_path / "my_model.py", MODEL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    monkeypatch.setattr("warnings.formatwarning", warnings.formatwarning)

    def command(line, fails=False):
        words = line.replace("MODEL", "my_model.py:outbreak").split()
        runs = words[0] in ("simulate", "calibrate", "sensitivity", "run")
        monkeypatch.setattr("sys.argv", ["epitune", *words, *(["--workers", "0"] if runs else [])])
        monkeypatch.delitem(sys.modules, "my_model", raising=False)
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        assert bool(stopped.value.code) == fails, stopped.value.code
        return stopped.value.code or capsys.readouterr().out

    return command


def test_the_main_job(tmp_path):
    done = run([*EPITUNE, "calibrate", "remote_community", "--r0", "5", "--json"], tmp_path)
    result = json.loads(done.stdout)
    low, high = result["interval"]["p_transmission"]
    assert low < result["params"]["p_transmission"] < high < 1.1 * low
    assert xr.load_dataset(tmp_path / result["path"]).attrs["model"] == "remote_community"
    assert all(line.startswith("calibrate remote_community: ") for line in done.stderr.splitlines())


def test_models(epitune):
    assert len(json.loads(epitune("models --json"))["models"]) == 5
    assert "index_case" in epitune("models remote_community")
    assert json.loads(epitune("models MODEL --json"))["parameters"]["beta"]["allowed"] == "at least 0"


def test_simulate_status_and_report(epitune, tmp_path):
    result = json.loads(epitune("simulate MODEL -n 300 --scenario all --grid beta=0.1,0.2 --set idle=1 --json"))
    assert result["sizes"] == {"scenario": 2, "beta": 2, "replicate": 300, "day": 5}
    assert "Saved to results/outbreak/" in epitune("simulate MODEL --output r0 --name second")
    steps = json.loads(epitune("status results/outbreak --json"))["steps"]
    assert [(step["state"], step["finished"]) for step in steps] == [("done", 1200), ("done", 100)]
    assert "1,200/1,200" in epitune("status results/outbreak")
    assert "second" in (tmp_path / epitune("report results/outbreak").strip()).read_text()


def test_calibrate_to_several_targets_and_to_a_file(epitune, tmp_path):
    fit = json.loads(epitune("calibrate MODEL --r0 2 --target length=5 --vary beta=0.01:2:log --vary days=2:12 --json"))
    assert fit["params"] == pytest.approx({"beta": 0.4, "days": 5}, rel=0.04)  # twice the tolerances, added
    write(tmp_path / "cases.csv", "day;cases\n0;50\n1;50\n2;50\n3;50\n4;50\n")
    fit = json.loads(epitune("calibrate MODEL --data cases=cases.csv --likelihood poisson --vary beta=0.1:1 --json"))
    assert fit["interval"]["beta"][0] < 0.5 < fit["interval"]["beta"][1] < 0.7


def test_sensitivity_with_r0_held(epitune):
    line = "sensitivity MODEL --vary days=4:10 --vary idle=0:1 --output length --samples 64 --hold-r0 2"
    assert "days" in epitune(f"{line} --hold-by beta=0.05:1")
    assert json.loads(epitune(f"{line} --hold-by beta=0.05:1 --json"))["path"].endswith(".nc")


def test_run_overrides_the_scripts_workers_and_passes_arguments_on(epitune, tmp_path):
    script = """
        import os, sys, epitune as et
        with et.Study("out", workers=2) as study:
            runs = study.simulate(et.simulator(lambda rng: {"x": os.getpid()}), 1)
        print(runs.x.item() == os.getpid(), *sys.argv[1:])
        """
    write(tmp_path / "study.py", script)
    assert epitune("run study.py --quick").split() == ["True", "--quick"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate remote_comunity", "Did you mean 'remote_community'"),
        ("simulate my_model.py:outbrake", "Did you mean 'outbreak'"),
        ("simulate my_model.py", "my_model.py:outbreak"),
        ("simulate absent.py:model", "no Python file absent.py"),
        ("simulate MODEL --scenario shrt", "Did you mean 'short'"),
        ("simulate MODEL --output case", "Did you mean 'cases'"),
        ("simulate MODEL --set bta=1", "Did you mean 'beta'"),
        ("simulate MODEL --set beta=-1", "at least 0"),
        ("simulate my_model.py:plain", "1 / 0"),
        ("calibrate MODEL", "nothing to calibrate to"),
        ("calibrate MODEL --r0 2 --vary beta=1:0.1", "reversed"),
        ("calibrate MODEL --r0 2 --vary beta=low:1", "'low' is not a number"),
        ("calibrate MODEL --r0 30 --vary beta=0.1:1", "out of reach"),
        ("calibrate MODEL --data cases.csv", "--data cases=cases.csv"),
        ("sensitivity MODEL", "--vary NAME=LOW:HIGH"),
        ("run absent.py", "no script"),
        ("report .", "not a study's folder"),
    ],
)
def test_bad_input_exits_with_one_clear_message(epitune, line, message):
    assert message in epitune(line, fails=True)
