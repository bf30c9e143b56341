"""A worker runs the model as it stands in the driver's memory. One Ray serves the whole file."""

import importlib
import os
import sys
from types import ModuleType

import pytest

import epitune as et
from epitune.platform.cluster import ray_session
from tests.platform.identity.projects import PRELUDE
from tests.platform.identity.test_edits import PATCHABLE, SITE, installed, model


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RAY_ADDRESS", raising=False)
        session = ray_session.acquire(None, 1)
        with et.Study(tmp_path_factory.mktemp("study"), workers=1, verify=False) as opened:
            yield opened
    session.release()


def value(study, module):
    return study.simulate(et.simulator(module.model), 1).x.item()


def reload(project, name, text):
    project.write({f"{name}.py": text})
    importlib.reload(sys.modules[name])


SINGLETON = (
    "import functools\nclass S:\n    k = 1\n    def again(self): get()\n@functools.{}\ndef get(*a, **b): return S()"
)
CACHED = "import functools\nSCALE = 1\n@functools.cache\ndef get(): return {}"
JITCLASS = "import numba\n@numba.experimental.jitclass([('k', numba.int64)])\n"
# Each gives 1, and 22 after its change.
CASES = {
    "a setting behind a cached helper": (
        {"model.py": model("conf.get()", "import conf"), "conf.py": CACHED.format("SCALE")},
        lambda project, module: setattr(module.conf, "SCALE", 22),
    ),
    "a setting in a late import": (
        {"model.py": model("settings.BETA", first="import settings"), "settings.py": "BETA = 1"},
        lambda project, module: setattr(sys.modules["settings"], "BETA", 22),
    ),
    "a setting in a package, by a computed name": (
        {"model.py": model("importlib.import_module('a.' + n).K", "import a.b", ", n='b'"), "a/b.py": "K = 1"},
        lambda project, module: setattr(module.a.b, "K", 22),
    ),
    "a reloaded cached helper": (
        {"model.py": model("conf.get()", "import conf"), "conf.py": CACHED.format(1)},
        lambda project, module: reload(project, "conf", CACHED.format(22)),
    ),
    "a reloaded module behind a late one": (
        {"model.py": model("outer.get()", first="import outer"), "inner.py": "K = 1"}
        | {"outer.py": "import inner\ndef get(): return inner.K"},
        lambda project, module: reload(project, "inner", "K = 22"),
    ),
    "a file behind a cached reader": (
        {"model.py": model("conf.get()", "import conf"), "conf.py": CACHED.format("open('x' + str(1)).read()")}
        | {"x1": "1"},
        lambda project, module: project.write({"x1": "22"}),
    ),
    "a setting beside a lock": (
        {
            "model.py": model("conf.LOCK and conf.K", "import conf"),
            "conf.py": "import threading\nLOCK = threading.Lock()\nK = 1",
        },
        lambda project, module: setattr(module.conf, "K", 22),
    ),
    "a setting of an installed package": (
        {"model.py": model("pkg.get()", SITE + "import pkg")} | installed("pkg", "pkg", "K = 1\ndef get(): return K"),
        lambda project, module: setattr(module.pkg, "K", 22),
    ),
    "an option of an installed package": (
        {"model.py": model("lib.get()", SITE + "import lib")} | installed("lib", "lib", PATCHABLE),
        lambda project, module: module.lib.options.update(k=22),
    ),
    "a cached object": (
        {"model.py": model("conf.get().k", "import conf"), "conf.py": SINGLETON.format("cache")},
        lambda project, module: setattr(module.conf.get(), "k", 22),
    ),
    "a cached object with arguments": (
        {
            "model.py": model("conf.get('a', b=2).k", "import conf"),
            "conf.py": SINGLETON.format("lru_cache(typed=True)"),
        },
        lambda project, module: setattr(module.conf.get("a", b=2), "k", 22),
    ),
    "a module's __getattr__": (
        {
            "model.py": model("conf.K", "import conf"),
            "conf.py": "V = 1\ndef __getattr__(n): return {'K': V}.get(n, '')",
        },
        lambda project, module: setattr(module.conf, "V", 22),
    ),
    "a rebuilt library": (
        {"model.py": model("ctypes.CDLL('./k.so').level()"), "k.c": "int level() {return 1;}"},
        lambda project, module: project.write({"k.c": "int level() {return 22;}"}),
    ),
    "a global in a compiled kernel": (
        {"model.py": model("get()", "import numba\nK = 1\n@numba.njit\ndef get(): return K")},
        lambda project, module: setattr(module, "K", 22),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_change_in_the_driver_reaches_the_worker(study, project, case):
    files, change = CASES[case]
    project.write(files)
    module = project.load()
    assert value(study, module) == 1
    change(project, module)
    assert value(study, module) == 22


@pytest.mark.parametrize(
    "case", ["a setting behind a cached helper", "a cached object", "a global in a compiled kernel"]
)
def test_it_reaches_this_process_too(project, case):
    files, change = CASES[case]
    project.write(files)
    module = project.load()
    assert project.run(module).x == [1] * 3
    change(project, module)
    assert project.run(module).x == [22] * 3


def test_a_cached_object_that_the_script_holds_keeps_its_runs_its_inputs_and_its_place(project):
    reader = "@functools.cache\ndef get(): return {'k': int(open('k.txt').read())}"
    project.write({"model.py": model("get()['k']", reader), "k.txt": "1"})
    held = (module := project.load()).get()
    assert project.run(module).x == [1] * 3
    held["k"] = 22
    assert project.run(module).x == [22] * 3
    assert not project.run().ran
    project.write({"k.txt": "333"})
    (module := project.load()).get()
    assert project.run(module).x == [333] * 3


@pytest.mark.parametrize(
    "code",
    [
        model("get(3)", "@functools.lru_cache\ndef get(n): return get(n - 1) + 7 if n else 1"),
        model("sum(multiprocessing.Pool(1).map(twice, [5, 6]))", "import multiprocessing\ndef twice(n): return 2 * n"),
        model("globals()['get_' + n]() + eval('K')", "K = 2\ndef get_a(): return 20", ", n='a'"),
        model("os.environ['SET_AFTER_RAY_STARTED']"),
        model("A.__subclasses__()[0].k", "class A: pass\nclass Z(A): k = 22\nclass B(A): k = 1"),
        model("A().k", JITCLASS + "class A:\n    def __init__(self): self.k = 22"),
        model("A().k", "class A:\n    @functools.cached_property\n    def k(self): return 22"),
    ],
    ids=["cached helper", "multiprocessing", "reflection", "environment", "subclasses", "jitclass", "property"],
)
def test_what_a_script_defines_works_in_a_worker(study, project, monkeypatch, code):
    script = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    monkeypatch.setitem(os.environ, "SET_AFTER_RAY_STARTED", "22")
    exec(PRELUDE + code, vars(script))
    assert value(study, script) == 22


def test_a_method_put_into_a_package_reaches_the_worker_and_so_does_its_removal(study, project):
    project.write({"model.py": model("pkg.get()", SITE + "import pkg")} | installed("pkg", "pkg", PATCHABLE))
    project.write({"patch.py": "def step(self): return 22"})
    module = project.load()
    original, module.pkg.Sim.step = module.pkg.Sim.step, importlib.import_module("patch").step
    assert value(study, module) == 22
    module.pkg.Sim.step = original
    assert value(study, module) == 1


def test_global_generators_are_seeded_however_the_model_holds_them(study, project):
    above = "from numpy.random import normal\nfrom random import gauss, random\nHELD = np.random.mtrand._rand"
    project.write({"model.py": model("normal() + gauss(0, 1) + random() + HELD.random()", above)})
    simulator = et.simulator(project.load().model)
    runs = study.simulate(simulator, 3)
    assert runs.x.values.tolist() == [simulator.run(seed)["x"] for seed in runs.replicate_seed.values]


def test_what_cannot_be_made_equal_is_refused_by_name(study, project):
    conf = "import threading\nSTATE = {'lock': threading.Lock(), 'level': 1}"
    project.write({"model.py": model("conf.STATE['level']", "import conf"), "conf.py": conf})
    module = project.load()
    assert value(study, module) == 1
    module.conf.STATE["level"] = 22
    with pytest.raises(et.EpituneError, match=r"conf\.STATE cannot be pickled, and this script has changed it"):
        value(study, module)


def test_an_installed_model_that_was_reinstalled_under_the_driver_is_refused(study, project):
    source = "def get(): return 1\ndef model(rng): return {'x': get()}"
    project.write({"model.py": SITE + "from mine import model"} | installed("mine", "mine", source))
    module = project.load()
    project.write(installed("mine", "mine", source.replace("1", "22")))
    with pytest.raises(et.EpituneError, match=r"mine\.get is not the code that this script has loaded"):
        value(study, module)
