import json
import shutil
from pathlib import Path

import pytest

import epitune as et


def version(scale):
    def probe(rng, beta):
        return {"offspring": rng.normal(scale * beta, 0.05)}

    @et.simulator(r0={"counted": et.EstimatedR0("offspring", probe=probe, vary={"beta": (0.1, 3)})})
    def model(rng, beta=1.0):
        return {"size": rng.normal(scale * beta)}

    return model


def run_steps(scale):
    with et.Study("study", workers=0) as study:
        study.simulate(study.calibrate(version(scale), target=et.R0(2), name="fit"), 20, name="runs")


def contents(pattern="**/*"):
    return {path: path.read_bytes() for path in Path("study").glob(pattern) if path.is_file() and path.name != "lock"}


def test_only_runs_of_replaced_results_go_and_only_when_asked(command, capsys):
    run_steps(2)
    old = contents("runs/*")
    run_steps(3)
    before = contents()
    listed = json.loads(command("clean study --json"))
    assert listed["bytes"] == sum(map(len, old.values())) and len(listed["unused"]) == 2
    assert "add --delete" in command("clean study") and contents() == before
    assert "Deleted" in command("clean study --delete")
    assert contents() == {path: data for path, data in before.items() if path not in old}
    logs = contents("runs/*.log")
    run_steps(3)
    assert contents("runs/*.log") == logs
    assert "no runs to delete" in command("clean study")


def test_a_record_with_no_log_goes_unless_a_result_uses_it(command):
    run_steps(2)
    old = contents("runs/*.json")
    run_steps(3)
    used = contents("runs/*.json").keys() - old.keys()
    for log in contents("runs/*.log"):
        log.unlink()
    assert "Deleted" in command("clean study --delete")
    assert contents("runs/*").keys() == used


@pytest.mark.parametrize("flag", ["", "--delete"])
def test_a_running_study_and_one_with_an_unreadable_result_are_left_alone(command, flag):
    run_steps(2)
    run_steps(3)
    before = contents("runs/*")
    with et.Study("study", workers=0):
        assert "in use" in command(f"clean study {flag}", fails=True)
    Path("study/runs.nc").write_bytes(b"torn")
    assert "runs.nc cannot be read" in command(f"clean study {flag}", fails=True)
    assert contents("runs/*") == before


def test_a_released_study_keeps_the_runs_of_its_r0_definition(command):
    shutil.copytree(Path(__file__).parents[1] / "compatibility" / "release_5578cff" / "study", "study")
    before = contents()
    assert "fit.nc does not record" in command("clean study --delete")
    assert contents() == before
