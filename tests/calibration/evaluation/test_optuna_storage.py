"""The Optuna study on disk: what opens it, and what a rerun or a kill does to it."""

import json
import signal
import subprocess
import sys

import optuna
import pytest
import xarray as xr
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.trial import TrialState

import epitune as et

SCRIPT = """
import json, os, signal, sys
import epitune as et

@et.simulator
def outbreak(rng, beta=0.3, duration=5.0):
    with open("calls", "a") as calls:
        calls.write(".")
        if calls.tell() == int(os.environ["KILL_AT"]):
            os.kill(os.getpid(), signal.SIGKILL)
    return {"r0": rng.poisson(beta * duration)}

with et.Study(sys.argv[1], seed=4, workers=0, progress=False) as study:
    fit = study.calibrate(outbreak, vary={"beta": (0.01, 2.0)}, target=et.R0(2.5, 0.1), name="r0")
print(json.dumps(fit.to_dict()))
"""


def stored_trials(folder, name="r0"):
    """Read as optuna-dashboard reads the file that it is given."""
    storage = JournalStorage(JournalFileBackend(str(folder / "optuna" / f"{name}.optuna.log")))
    assert optuna.get_all_study_names(storage) == [name]
    trials = optuna.load_study(study_name=name, storage=storage).trials
    return [(trial.params, trial.value, trial.state, trial.user_attrs) for trial in trials]


def two_outputs(rng, beta=0.3, duration=5.0):
    return {"r0": rng.normal(beta * duration, 0.2), "growth": rng.normal(beta - 1 / duration, 0.02)}


@pytest.mark.parametrize("count", [1, 2])
def test_every_evaluation_is_a_stored_trial_and_a_rerun_adds_none(tmp_path, capfd, caplog, count):
    vary = dict([("beta", (0.05, 2.0)), ("duration", (1.0, 20.0))][:count])
    targets = [et.R0(2.5, 0.1), et.Target("growth", 0.3, 0.01)][:count]
    verbosity, fits, stored = optuna.logging.get_verbosity(), [], []
    optuna.logging.get_logger("optuna").addHandler(caplog.handler)
    try:
        for _ in range(2):
            with et.Study(tmp_path, workers=0, progress=False) as study:
                fits.append(study.calibrate(et.simulator(two_outputs), vary=vary, target=targets, name="r0"))
            stored.append(stored_trials(tmp_path))
    finally:
        optuna.logging.get_logger("optuna").removeHandler(caplog.handler)
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")
    assert optuna.logging.get_verbosity() == verbosity
    assert stored[0] == stored[1]
    assert fits[0].to_dict() == fits[1].to_dict()
    with xr.open_dataset(tmp_path / "r0.nc") as saved:
        assert [list(params.values()) for params, *_ in stored[0]] == saved["trial_params"].values.tolist()
    assert {state for _, _, state, _ in stored[0]} == {TrialState.COMPLETE}


def test_a_calibration_killed_midway_ends_as_if_it_had_not_been(tmp_path, monkeypatch):
    def run(folder, kill_at):
        monkeypatch.setenv("KILL_AT", str(kill_at))
        (tmp_path / "calls").write_text("")
        command = [sys.executable, "script.py", folder]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)

    (tmp_path / "script.py").write_text(SCRIPT)
    whole = run("whole", kill_at=0)
    assert (whole.returncode, whole.stderr) == (0, "")
    replicates = json.loads(whole.stdout)["replicates"]
    assert run("killed", kill_at=replicates // 2).returncode == -signal.SIGKILL
    assert 0 < len(stored_trials(tmp_path / "killed")) < len(stored_trials(tmp_path / "whole"))
    resumed = run("killed", kill_at=0)
    assert resumed.stdout == whole.stdout
    assert (tmp_path / "calls").stat().st_size < replicates
    assert stored_trials(tmp_path / "killed") == stored_trials(tmp_path / "whole")
