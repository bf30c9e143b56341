"""Runs that the first release stored have no record of their inputs. They are reused once some have repeated."""

import shutil
import sys
from pathlib import Path

import pytest
import xarray as xr

import epitune as et

FIXTURE = Path(__file__).parents[1] / "storage" / "stores" / "plain_functions"
pytestmark = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the runs are of Python 3.11's bytecode")


@pytest.fixture
def script(project):
    shutil.copytree(FIXTURE, project.folder, dirs_exist_ok=True)
    return project.load("script")


def run(model, capsys, replicates=4, **options):
    with et.Study("study", seed=1, workers=0) as study:
        return study.simulate(model, replicates, **options), capsys.readouterr().err


def test_they_are_reused_under_their_old_names(script, capsys):
    before = {path.name: path.read_bytes() for path in Path("study/runs").iterdir()}
    (unnamed,) = Path("study").glob("simulate-plain-*.nc")
    then = xr.load_dataset(unnamed)
    now, said = run(script.plain, capsys, 6, grid={"beta": [0.2, 0.4]})
    xr.testing.assert_equal(now, then)
    assert said == run(script.reader, capsys, name="reader")[1] == run(script.unseen, capsys, name="unseen")[1] == ""
    assert before == {path.name: path.read_bytes() for path in Path("study/runs").glob("*.log")}
    assert list(Path("study").glob("simulate-plain-*.nc")) == [unnamed]


@pytest.mark.parametrize("after_upgrade", [False, True])
def test_an_edit_that_the_release_could_not_see_gives_fresh_runs(script, capsys, after_upgrade):
    if after_upgrade:
        run(script.unseen, capsys, name="unseen")
    then = xr.load_dataset("study/unseen.nc")
    Path("other.txt").write_text("10")
    now, said = run(script.unseen, capsys, name="unseen")
    assert now.x.values.tolist() == (2 * then.x).values.tolist()
    assert ("other.txt has changed" if after_upgrade else "run again, gave x = ") in said


def test_a_kill_while_the_record_is_written_costs_nothing(script, capsys):
    log = xr.load_dataset("study/reader.nc").attrs["model_fingerprint"]
    Path(f"study/.{log}.json.partial").write_text('{"log": "')
    assert run(script.reader, capsys, name="reader")[1] == ""
    assert not list(Path("study").glob(".*"))
    assert "level.txt" in Path(f"study/runs/{log}.json").read_text()
