"""Repeating a replicate finds what cannot be watched, and troubles no sound model."""

import json
import warnings
from pathlib import Path

import pytest

import epitune as et
from tests.platform.identity.test_edits import model

UNSEEN = {"model.py": model("rng.random() * int(os.environ['LEVEL'])", first="open('calls', 'a').write('.')")}


def calls():
    count = len(Path("calls").read_text())
    Path("calls").write_text("")
    return count


@pytest.mark.parametrize(
    "code",
    [
        model("np.random.default_rng().random()"),
        model("PEOPLE[0]", "PEOPLE = np.array([1000])", first="PEOPLE[0] -= rng.binomial(PEOPLE[0], 0.1)"),
        model("sum(rng.random() * int(name) for name in {str(n) for n in range(30)})"),
    ],
    ids=["no seed", "changes a global", "loops over a set"],
)
def test_a_model_that_does_not_repeat_is_named_and_still_resumes(project, monkeypatch, code):
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)
    project.write({"model.py": code})
    with pytest.warns(et.EpituneWarning, match=r"does not give the same numbers.*gave x = .*usual causes"):
        first = project.run(replicates=5, verify=None)
    with pytest.warns(et.EpituneWarning, match="did not give the same numbers"):
        second = project.run(replicates=6, verify=None)
    assert second.x[:5] == first.x
    assert "5 reused" in second.said


def test_unchecked_runs_of_such_a_model_resume_too(project):
    project.write({"model.py": model("np.random.default_rng().random()")})
    first = project.run()
    with pytest.warns(et.EpituneWarning, match="does not give the same numbers"):
        assert project.run(verify=None).x == first.x


def test_an_unseen_change_gives_fresh_runs_for_one_repeat_and_undoing_it_finds_the_old_ones(project, monkeypatch):
    project.write(UNSEEN)
    monkeypatch.setenv("LEVEL", "1")
    with warnings.catch_warnings():
        warnings.simplefilter("error", et.EpituneWarning)
        first = project.run(verify=None)
        assert calls() == 4
        assert (project.run(verify=None), calls()) == ((first.x, False, ""), 1)
        monkeypatch.setenv("LEVEL", "2")
        assert (project.run(verify=False).x, calls()) == (first.x, 0)
        second = project.run(verify=None)
        assert second.x == [2 * x for x in first.x]
        assert "run again, gave x = " in second.said
        monkeypatch.setenv("LEVEL", "1")
        assert project.run(verify=None)[:2] == (first.x, False)
    assert len(project.steps()) == 1


def test_a_slow_model_is_repeated_only_when_asked(project, monkeypatch):
    project.write(UNSEEN)
    monkeypatch.setenv("LEVEL", "1")
    first = project.run()
    (record,) = Path("out/runs").glob("*.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"seconds": 60.0, "repeats": True}))
    monkeypatch.setenv("LEVEL", "2")
    assert (project.run(verify=None).x, calls()) == (first.x, 3)
    monkeypatch.setenv("EPITUNE_VERIFY", "always")
    assert project.run(verify=False).x == [2 * x for x in first.x]


def test_a_repeat_that_dies_shows_nothing(project, monkeypatch):
    project.write({"model.py": model("os._exit(1) if 'DIE' in os.environ else 1")})
    project.run()
    monkeypatch.setenv("DIE", "1")
    assert project.run(verify=None) == ([1] * 3, False, "")


def test_a_wrong_setting_is_named(project, monkeypatch):
    with pytest.raises(et.EpituneError, match="verify must be True, False or None"):
        et.Study("out", verify="yes")
    monkeypatch.setenv("EPITUNE_VERIFY", "1")
    with pytest.raises(et.EpituneError, match="always, never or auto"):
        et.Study("out")


def test_new_points_do_not_join_the_runs_of_a_model_that_has_changed_unseen(project, monkeypatch):
    project.write({"model.py": model("n * int(os.environ['LEVEL'])", "", ", n=1")})
    monkeypatch.setenv("LEVEL", "1")
    project.run(replicates=1, verify=None)
    monkeypatch.setenv("LEVEL", "10")
    assert project.run(replicates=1, verify=None, grid={"n": [2]}).x == [20]
    assert project.run(replicates=1, verify=None, grid={"n": [1, 2]}).x == [10, 20]
