"""Which part may import which, and what a quick start must not load."""

import ast
import collections
import graphlib
import sys
from pathlib import Path

import pytest

import epitune
from tests.scripts import run

PACKAGE = Path(epitune.__file__).parent
MAY_IMPORT = {
    "platform": {"ray"},
    "report": set(),
    "simulators": {"platform"},
    "estimators": {"platform"},
    "emulation": {"platform"},
    "calibration": {"platform", "emulation", "optuna"},
    "sensitivity": {"platform", "emulation", "SALib"},
    "fitted": {"loading", "platform", "calibration"},
    "study": {"fitted", "loading", "platform", "calibration", "sensitivity", "report"},
    "loading": {"platform", "calibration", "sensitivity"},
    "cli": {"loading", "platform", "calibration", "sensitivity", "report", "simulators", "study"},
}
ONLY_LATE = {"calibration": {"report"}, "sensitivity": {"report"}, "study": {"optuna"}}
WATCHED = {*MAY_IMPORT, "ray", "optuna", "SALib"}
# Within a part, each name may import only those before it.
LAYERS = {
    "platform": [
        *("version", "errors", "garbage", "plain", "tables", "model"),
        *("sizes", "design", "failures", "tally", "runner"),
        *("identity", "storage", "execution", "cluster", "external"),
    ],
    "calibration": ["outcome", "fit", "evaluation", "data", "root", "search", "posterior", "hold", "calibrate"],
}
MOST_FILES_IN_A_FOLDER = 16


def part_of(module):
    words = module.split(".")
    if words[0] == "epitune" and len(words) > 1:
        # The package's own error types belong to everyone; its other names count as their homes.
        return epitune._HOME_OF.get(words[1], words[1]).partition(".")[0]
    return words[0]


def imports(node, package, late=False):
    if isinstance(node, ast.Import):
        yield from ((alias.name, late) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        parent = package[: len(package) + 1 - node.level] if node.level else []
        yield from ((".".join([*parent, *filter(None, [node.module]), alias.name]), late) for alias in node.names)
    is_late = isinstance(node, ast.FunctionDef) or (isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test))
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package, late or is_late)


def forbidden(module, source):
    part = part_of(module)
    found = imports(ast.parse(source), module.split(".")[:-1])
    allowed = {late: {part} | MAY_IMPORT[part] | (ONLY_LATE.get(part, set()) if late else set()) for late in (0, 1)}
    return [name for name, late in found if part_of(name) in WATCHED - allowed[late] or runs_back(module, name)]


def runs_back(module, imported):
    source, target = module.split("."), imported.split(".")
    if target[0] == "ray":
        return source[2] != "cluster"
    layers = LAYERS.get(source[1])
    if not layers or target[:2] != source[:2] or source[2] == "__init__":
        return False
    return layers.index(target[2]) > layers.index(source[2])


def test_imports_run_one_way():
    files = [file for file in PACKAGE.rglob("*.py") if file.parent != PACKAGE or not file.name.startswith("__")]
    modules = {".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file for file in files}
    assert {part_of(module) for module in modules} == set(MAY_IMPORT)
    assert {name: found for name, file in modules.items() if (found := forbidden(name, file.read_text()))} == {}


def test_no_two_files_of_a_built_in_model_import_each_other():
    graph = {}
    for file in (PACKAGE / "simulators").glob("_*/*.py"):
        module = file.relative_to(PACKAGE.parent).with_suffix("").parts
        graph[".".join(module)] = {
            name.rpartition(".")[0] for name, _ in imports(ast.parse(file.read_text()), module[:-1])
        }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 50


def test_no_folder_is_a_heap():
    counts = collections.Counter(file.parent for file in PACKAGE.rglob("*.py") if file.name != "__init__.py")
    assert {folder: count for folder, count in counts.items() if count > MOST_FILES_IN_A_FOLDER} == {}


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("epitune.platform.storage.store", "from epitune.platform.execution import progress"),
        ("epitune.platform.model.simulator", "def late():\n    from epitune.platform.identity.job import Job"),
        ("epitune.platform.execution.pool", "import ray"),
        ("epitune.calibration.data.observed", "from epitune.calibration.posterior import prior"),
        ("epitune.report.page", "from epitune.platform import store"),
        ("epitune.platform.execution.pool", "from ...study import Study"),
        ("epitune.platform.execution.pool", "from epitune import R0"),
        ("epitune.calibration.fit", "from epitune import report"),
        ("epitune.sensitivity.result", "def late():\n    import optuna"),
        ("epitune.study", "import ray.util"),
    ],
)
def test_the_check_finds_a_wrong_import(module, source):
    assert len(forbidden(module, source)) == 1


@pytest.mark.parametrize(
    ("code", "allowed"),
    [
        ("import epitune", set()),
        ("from epitune.cli import app; app(['--help'], standalone_mode=False)", set()),
        ("import epitune.platform.cluster.actor", {"numpy"}),
    ],
)
def test_heavy_libraries_load_late(tmp_path, code, allowed):
    loaded = run([sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"], tmp_path).stdout.split()
    heavy = {"numpy", "scipy", "pandas", "xarray", "numba", "ray", "optuna", "SALib", "matplotlib", "pydantic"}
    assert heavy.intersection(loaded) == allowed
