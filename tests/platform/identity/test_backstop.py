"""Repeating a replicate finds what cannot be watched, and troubles no sound model."""

import json
import warnings
from pathlib import Path

import pytest

import epitune as et
from epitune.platform.execution.reuse import stored_model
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
    record.write_text(json.dumps(json.loads(record.read_text()) | {"seconds": 6000.0, "repeats": True}))
    monkeypatch.setenv("LEVEL", "2")
    assert (project.run(verify=None).x, calls()) == (first.x, 3)
    monkeypatch.setenv("EPITUNE_VERIFY", "always")
    assert project.run(verify=False).x == [2 * x for x in first.x]


@pytest.fixture
def all_are_slow(monkeypatch):
    for name in ("_SECONDS_FOR_STORED", "_SECONDS_FOR_EVERY_STEP"):
        monkeypatch.setattr(stored_model, name, 0.0)


def test_a_slow_model_is_repeated_when_a_variable_that_it_names_has_changed(project, monkeypatch, all_are_slow):
    project.write(UNSEEN)
    monkeypatch.setenv("LEVEL", "1")
    first = project.run()
    monkeypatch.setenv("SLURM_JOB_ID", "2")
    assert (calls(), project.run(verify=None).x, calls()) == (3, first.x, 0)
    monkeypatch.setenv("LEVEL", "2")
    second = project.run(verify=None)
    assert second.x == [2 * x for x in first.x]
    assert "such as $LEVEL" in second.said


def test_a_slow_model_is_repeated_once_when_a_file_beside_it_has_changed(project, all_are_slow):
    program = ". ./conf/k.sh; printf . >> calls; echo $K"
    project.write({"model.py": model("subprocess.check_output(['sh', 'm.sh'])"), "m.sh": program})
    project.write({"conf/k.sh": "K=1", "other.csv": "1", "notes.md": ""})
    assert (project.run().x, calls()) == ([1] * 3, 3)
    project.write({"notes.md": "an edit", "new.csv": ""})
    assert (project.run(verify=None).ran, calls()) == (False, 0)
    project.write({"other.csv": "2"})
    assert [(project.run(verify=None).ran, len(Path("calls").read_text())) for _ in "12"] == [(False, 1)] * 2
    project.write({"conf/k.sh": "K=2"})
    x, _, said = project.run(verify=None)
    assert (x, "such as conf/k.sh" in said) == ([2] * 3, True)


SOUND = """
    import logging, sqlite3, tempfile
    log = logging.Logger("model")
    log.addHandler(logging.FileHandler("run.log"))
    KEPT, TABLE = {}, None

    class Network:
        def __init__(self):
            self.rng = np.random.default_rng(1)
            self.weights = self.rng.random(3)

    NETWORK = Network()

    def model(rng):
        global TABLE
        if TABLE is None:
            TABLE = np.loadtxt("in.txt")
        if not os.path.exists("cache.npy"):
            np.save("cache.npy", TABLE + 1)
        log.warning("a line")
        os.makedirs("each", exist_ok=True)
        Path(f"each/{rng.integers(1 << 60)}.txt").write_text(str(os.getpid()))
        with sqlite3.connect("log.db") as database:
            database.execute("create table if not exists runs(x)")
            database.execute("insert into runs values (1)")
        database.close()
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(f"echo {rng.random()} > out", shell=True, cwd=folder)
            drawn = np.loadtxt(Path(folder, os.listdir(folder)[0]))
        return {"x": drawn + np.load("cache.npy") + KEPT.setdefault(1, 5) + NETWORK.weights[0]}
    """


@pytest.mark.filterwarnings("error::epitune.EpituneWarning")
def test_logs_caches_temporary_files_and_an_idle_generator_give_no_warning_and_lose_no_runs(project):
    project.write({"model.py": SOUND, "in.txt": "3"})
    module = project.load()
    first = project.run(module, verify=None)
    assert project.run(module, verify=None) == project.run(verify=None) == (first.x, False, "")
    assert "3 reused" in project.run(replicates=5, verify=None).said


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
