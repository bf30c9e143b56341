"""However a model reaches something, editing it gives fresh runs, and nothing else does."""

import os
import shutil
import sys
import textwrap
from pathlib import Path

import pytest

import epitune as et
from tests.scripts import python


def model(expression, above="", arguments="", first="pass"):
    return (
        f"{textwrap.dedent(above)}\ndef model(rng{arguments}):\n    {first}\n    return {{'x': float({expression})}}\n"
    )


def installed(import_name, distribution, value, requires=""):
    info = f"site-packages/{distribution}-1.dist-info"
    return {
        f"site-packages/{import_name}/__init__.py": value,
        f"{info}/METADATA": f"Name: {distribution}\nVersion: 111\n{requires}",
        f"{info}/RECORD": f"{import_name}/__init__.py,,\n",
    }


HERE = "HERE = Path(__file__).resolve().parent"
SITE = "sys.path.insert(0, os.path.abspath('site-packages'))\n"
PYDANTIC = "import pydantic\nclass Settings(pydantic.BaseModel):\n    "
THREADS = "from multiprocessing.pool import ThreadPool"
PATCHABLE = "options = {'k': 1}\nclass Sim:\n    def step(self): return options['k']\ndef get(): return Sim().step()"
# Each gives 111, and 222 once that number is replaced in all its files. The second item is what the message names.
CASES = {
    "a pydantic default": ({"model.py": model("Settings().level", PYDANTIC + "level: float = 111")}, "Settings"),
    "a private attribute": (
        {"model.py": model("p._level", PYDANTIC + "beta: float = 1\n    _level: float = 111", ", p: Settings")},
        "Settings",
    ),
    "two folders down": (
        {"model.py": model("(HERE / 'data' / 'raw' / 'x.csv').read_text()", HERE), "data/raw/x.csv": "111"},
        "data/raw/x.csv",
    ),
    "a folder up": (
        {"model.py": model("(HERE.parent / ('x' + '.csv')).read_text()", HERE), "../x.csv": "111"},
        "x.csv",
    ),
    "in the home folder": ({"model.py": model("Path('~/x.csv').expanduser().read_text()"), "../x.csv": "111"}, "x.csv"),
    "a parameter in the home folder": (
        {"model.py": model("open(os.path.expanduser(f)).read()", "", ", f='~/x.csv'"), "../x.csv": "111"},
        "x.csv",
    ),
    "a folder and a parameter": (
        {"model.py": model("np.loadtxt(DATA / f)", "DATA = Path('data')", ", f='x.csv'"), "data/x.csv": "111"},
        "data/x.csv",
    ),
    "a file that a parameter names": ({"model.py": model("np.loadtxt(f)", "", ", f='x.csv'"), "x.csv": "111"}, "x.csv"),
    "beside writing": (
        {"model.py": model("open('x.csv').read()", first="open('log', 'a').write('w')"), "x.csv": "111"},
        "x.csv",
    ),
    "a cached reader": (
        {"model.py": model("read('x')", "@functools.cache\ndef read(n): return open(n + '.csv').read()\nread('x')")}
        | {"x.csv": "111"},
        "x.csv",
    ),
    "a script": ({"model.py": model("subprocess.check_output(['sh', 'm' + '.sh'])"), "m.sh": "echo 111"}, "m.sh"),
    "a shell line": ({"model.py": model("subprocess.getoutput('cat <x.csv')"), "x.csv": "111"}, "x.csv"),
    "a forked child": (
        {
            "model.py": model(
                "multiprocessing.get_context('fork').Pool(1).map(read, 'x')[0]",
                "import multiprocessing\ndef read(n): return open(n + '.csv').read()",
            ),
            "x.csv": "111",
        },
        "x.csv",
    ),
    "globals()": ({"model.py": model("globals()['get_' + n]()", "def get_a(): return 111", ", n='a'")}, "get_a"),
    "eval": ({"model.py": model("eval('K')", "K = 111")}, "K"),
    "a pandas query": (
        {"model.py": model("len(pd.DataFrame({'n': range(999)}).query('n < @K'))", "import pandas as pd\nK = 111")},
        "K",
    ),
    "import_module": (
        {"model.py": model("importlib.import_module('he' + n).K", "", ", n='lp'"), "help.py": "K = 111"},
        "help.py",
    ),
    "sys.path.insert": (
        {"model.py": model("far.K", first="sys.path.insert(0, 'lib'); import far"), "lib/far.py": "K = 111"},
        "far.py",
    ),
    "a late import": ({"model.py": model("late.K", first="import late"), "late.py": "K = 111"}, "late.K"),
    "a package under another name": (
        {"model.py": model("pkg.get()", SITE + "import pkg")} | installed("pkg", "Other_Name", "def get(): return 111"),
        "other-name was 111 and is now 222",
    ),
    "what a package requires": (
        {"model.py": model("outer.get()", SITE + "import outer")}
        | {"site-packages/outer/__init__.py": "from inner import get"}
        | {"site-packages/outer-1.dist-info/METADATA": "Name: outer\nVersion: 1\nRequires-Dist: inner>=1"}
        | installed("inner", "inner", "def get(): return 111"),
        "inner was 111 and is now 222",
    ),
    "a metaclass": ({"model.py": model("A.k", "class M(type): k = 111\nclass A(metaclass=M): pass")}, "A"),
    "a subclass that is looked up": (
        {"model.py": model("Policy.__subclasses__()[0].k", "class Policy: pass\nclass Masks(Policy): k = 111")},
        "Masks",
    ),
    "a table's attrs": (
        {"model.py": model("D.attrs['n']", "import pandas as pd\nD = pd.DataFrame({'a': [1]})\nD.attrs['n'] = 111")},
        "D",
    ),
    "a method put into a package": (
        {"model.py": model("pkg.get()", SITE + "import pkg\npkg.Sim.step = lambda self: 111")}
        | {"site-packages/pkg/__init__.py": PATCHABLE},
        "Sim.step",
    ),
    "a thread": (
        {"model.py": model("ThreadPool(1).apply(np.loadtxt, ['x' + str(1)])", THREADS), "x1": "111"},
        "x1",
    ),
    "a large graph": (
        {"model.py": model("GRAPH[7]['w']", "GRAPH = {n: {'w': 111, 'to': {str(n), 'a'}} for n in range(2000)}")},
        "GRAPH",
    ),
}


def edited(files):
    return {name: text.replace("111", "222") for name, text in files.items()}


@pytest.mark.parametrize("case", CASES)
def test_an_edit_gives_fresh_runs_and_says_why_and_undoing_it_finds_the_old_ones(project, case):
    files, culprit = CASES[case]
    project.write(files)
    assert project.run(replicates=2)[:2] == ([111] * 2, True)
    project.write(edited(files))
    x, _, said = project.run(replicates=2)
    assert x == [222] * 2
    assert culprit in said.partition("earlier runs are not reused: ")[2].splitlines()[0]
    project.write(files)
    project.move("moved")
    assert project.run(replicates=2) == ([111] * 2, False, "")
    assert len(project.steps()) == 2


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(model("ctypes.CDLL('./' + 'k.so').level()"), marks=pytest.mark.validation),
        pytest.param(model("LIBRARY.level()", "LIBRARY = ctypes.CDLL('./k.so')"), marks=pytest.mark.validation),
        pytest.param(model("level()", "level = ctypes.CDLL('./k.so').level"), marks=pytest.mark.validation),
    ],
    ids=["inside", "global", "function"],
)
def test_a_rebuilt_library_gives_fresh_runs(project, code):
    assert_each_build_has_its_runs(project, code, "int level() { return LEVEL; }")


def assert_each_build_has_its_runs(project, code, source):
    """In processes of their own, since none can load a library twice."""
    main = (
        "import epitune as et, model\nprint(et.Study('out', workers=0).simulate(et.simulator(model.model), 1).x.item())"
    )
    project.write({"model.py": code, "main.py": main})
    for level, runs in ((111, True), (222, True), (111, False)):
        project.write({"k.c": source.replace("LEVEL", str(level))})
        done = python(project.folder / "main.py", EPITUNE_VERIFY="never")
        assert (float(done.stdout), " runs in " in done.stderr) == (level, runs)


EXTENSION = """
    #include <Python.h>
    static PyObject *level(PyObject *self, PyObject *none) { return PyLong_FromLong(LEVEL); }
    static PyMethodDef methods[] = {{"level", level, METH_NOARGS}, {NULL}};
    static PyTypeObject Kind = {
        PyVarObject_HEAD_INIT(NULL, 0) "k.Kind", sizeof(PyObject), .tp_new = PyType_GenericNew, .tp_methods = methods
    };
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "k", NULL, -1, methods};
    PyMODINIT_FUNC PyInit_k(void) {
        PyObject *module = PyModule_Create(&definition);
        PyModule_AddType(module, &Kind);
        return module;
    }
    """


@pytest.mark.validation
@pytest.mark.parametrize(
    "code", [model("level()", "from k import level"), model("Kind().level()", "from k import Kind")]
)
def test_a_rebuilt_extension_module_gives_fresh_runs(project, code):
    """As Cython makes them."""
    assert_each_build_has_its_runs(project, code, EXTENSION)


def test_a_library_rebuilt_under_this_process_is_refused(project):
    project.write({"model.py": model("ctypes.CDLL(os.path.abspath('k.so')).level()"), "k.c": "int level() {return 1;}"})
    assert project.run().x == [1] * 3
    project.write({"k.c": "int level() {return 2;}"})
    with pytest.raises(et.EpituneError, match=r"k\.so has been rebuilt.*Restart Python"):
        project.run()


def test_numpys_version_counts_though_the_model_uses_only_rng(project):
    project.write({"model.py": "def model(rng): return {'x': rng.random()}"})
    project.run()
    (record,) = Path("out/runs").glob("*.json")
    record.write_text(record.read_text().replace(f'"numpy", "{sys.modules["numpy"].__version__}"', '"numpy", "1.0"'))
    assert "numpy was 1.0 and is now" in project.run().said


@pytest.mark.parametrize("listing", ["glob.glob('data/*.csv')", "os.listdir('data')", "Path('data').rglob('*.csv')"])
def test_a_file_added_to_a_listed_folder_counts(project, listing):
    project.write({"model.py": model(f"len(list({listing}))"), "data/a.csv": ""})
    assert project.run().x == [1] * 3
    project.write({"data/b.csv": ""})
    assert project.run().x == [2] * 3
    project.write({"data/notes.txt": ""})
    assert project.run().ran == ("listdir" in listing)


def test_an_optional_file_counts_once_it_appears(project):
    project.write({"model.py": model("open(n).read() if os.path.exists(n := 'x' + str(1)) else 0")})
    assert project.run().x == [0] * 3
    project.write({"x1": "5"})
    assert project.run().x == [5] * 3


def test_a_file_that_only_a_later_request_reaches_counts(project):
    project.write({"model.py": model("open(f'x{n}').read()", "", ", n=1"), "x1": "1", "x2": "2"})
    project.run()
    project.run(grid={"n": [2]})
    project.write({"x2": "3"})
    assert project.run(grid={"n": [2]}).x == [3] * 3


def test_editing_one_scenarios_file_keeps_the_others_runs(project):
    project.write({"model.py": model("open(f).read()", "", ", f='a.csv'"), "a.csv": "1", "b.csv": "2"})
    project.run(grid={"f": ["a.csv", "b.csv"]})
    project.write({"b.csv": "3"})
    x, _, said = project.run(grid={"f": ["a.csv", "b.csv"]})
    assert (x, "3 reused" in said) == ([1, 1, 1, 3, 3, 3], True)


def test_a_result_is_not_taken_for_that_of_a_later_log_with_the_same_name(project):
    project.write({"model.py": model("open('x' + str(1)).read()"), "x1": "1"})
    project.run()
    shutil.rmtree("out/runs")
    project.write({"x1": "2"})
    project.run(replicates=4)
    assert project.run().x == [2] * 3


def test_a_file_edited_in_mid_step_stops_it_and_nothing_mixed_is_stored(project, monkeypatch):
    project.write({"model.py": model("open('x' + str(1)).read()"), "x1": "1"})
    monkeypatch.setattr("epitune.platform.execution.progress.Progress.advance", lambda *_: project.write({"x1": "2"}))
    with pytest.raises(et.EpituneError, match="x1 changed while model was running"):
        project.run(replicates=50)
    assert project.run(replicates=50).x == [2] * 50


def test_a_file_that_an_earlier_step_cached_still_counts(project):
    above = "KEPT = {}\ndef read(): return KEPT.get(1) or KEPT.setdefault(1, open('x' + str(1)).read())"
    project.write({"model.py": model("read()", above), "x1": "1"})
    module = project.load()
    project.run(module)
    shutil.rmtree("out")
    assert project.run(module).x == [1] * 3
    assert not project.run().ran
    project.write({"x1": "2"})
    with pytest.warns(et.EpituneWarning, match="x1 has changed, but model read it earlier in this process"):
        project.run(module)
    assert project.run().x == [2] * 3


KEPT = {
    "a comment in a late import": (
        {"model.py": model("late.K", first="import late"), "late.py": "K = 111"},
        lambda project: project.write({"late.py": "# why\nK = 111"}),
    ),
    "a comment in a module that only a replicate finds": (
        CASES["sys.path.insert"][0],
        lambda project: project.write({"lib/far.py": "# why\nK = 111"}),
    ),
    "another SLURM job": (
        {"model.py": model("environ.get('LEVEL', 111)", "from os import environ")},
        lambda project: project._monkeypatch.setenv("SLURM_JOB_ID", "2"),
    ),
    "another Epitune": (
        {"model.py": model("et.read_matrix('m.csv')[0, 0]", "import epitune as et"), "m.csv": "111,1\n1,1"},
        lambda project: project._monkeypatch.setattr("epitune.platform.identity.origins.__version__", "9.0"),
    ),
    "a log that the model writes": (
        {"model.py": model(111, "", ", log='a.log'", "open(log, 'a').write('.'); open('b.log', 'a').write('.')")},
        lambda project: project.write({"a.log": "more", "b.log": "more"}),
    ),
    "what its program writes": (
        {"model.py": model("open('r.txt').read()", first="os.system('echo 111 > r.txt')"), "r.txt": "old"},
        lambda project: os.remove("r.txt"),  # noqa: PTH107
    ),
    "a warning that shows the model's source": (
        {"model.py": model(111, "import traceback", first="traceback.format_stack()")},
        lambda project: project.write(
            {"model.py": model(111, "import traceback\nK = 1", first="traceback.format_stack()")}
        ),
    ),
}


@pytest.mark.parametrize("case", KEPT)
def test_good_runs_are_kept(project, case):
    files, change = KEPT[case]
    project.write(files)
    assert project.run()[:2] == ([111] * 3, True)
    change(project)
    assert project.run() == ([111] * 3, False, "")
    assert len(project.steps()) == 1
