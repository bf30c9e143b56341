import math
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epitune as et
from epitune.platform.errors import ModelError
from epitune.platform.external import external
from epitune.platform.external.exchange import read_results, to_json
from epitune.platform.identity.job import Job

PYTHON = [sys.executable, "-I", "-S"]
PRELUDE = "import json, os, sys\n"


@pytest.fixture(autouse=True)
def scratch_root(tmp_path, monkeypatch):
    """Each test runs in an empty folder, and must leave no scratch folder."""
    root = tmp_path / "scratch"
    root.mkdir()
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    monkeypatch.setattr(tempfile, "tempdir", str(root))
    yield root
    assert not list(root.glob("epitune-run-*"))


def program(code, *arguments, **options):
    Path("model.py").write_text(PRELUDE + code)
    return external([*PYTHON, "model.py", *arguments], **options)


def printing(text, **options):
    return external(["printf", "%s", "{text}"], params={"text": text}, **options)


def test_parameters_and_seed_arrive_on_standard_input_in_a_file_and_as_arguments():
    model = program(
        "p = json.load(sys.stdin)\n"
        "assert p == json.load(open(sys.argv[1])), p\n"
        "assert sys.argv[2:] == [f'--beta={p[\"beta\"]}', '12', str(p['seed']), 'true', 'Infinity', '{n}', '3']\n"
        "print(json.dumps(p))",
        *("{input}", "--beta={beta}", "{n}", "{seed}", "{on}", "{cap}", "{{n}}", 3),
        params={"beta": 0.3, "n": (int, 10), "on": True, "cap": math.inf, "matrix": np.eye(2)},
    )
    result = model.with_params(beta=0.1 + 0.2, n=12.0).run(1)
    assert (result["beta"], result["n"], result["on"], result["cap"]) == (0.1 + 0.2, 12, 1, math.inf)
    assert result["matrix"].tolist() == [[1, 0], [0, 1]]


def test_seeds_repeat_differ_and_fit_a_32_bit_int():
    model = external(["cat"])
    seeds = [model.run(seed)["seed"] for seed in (0, 1, 2**63 - 1, 0)]
    assert seeds[0] == seeds[3] and len(set(seeds)) == 3
    assert all(0 < seed < 2**31 for seed in seeds)


def test_text_stays_text():
    text = f"a b; touch {Path.cwd()}/made $(touch {Path.cwd()}/made) 'é\" * {{seed}}\n"
    check = "print(json.dumps({'same': sys.argv[1:] == [json.load(sys.stdin)['text']]}))"
    assert program(check, "{text}", params={"text": text}).run()["same"] == 1
    assert not Path("made").exists()


def test_declarations_reach_the_simulator():
    model = program(
        "",
        params={"beta": et.param(0.3, "Rate", low=0), "n": int},
        outputs={"cases": et.Output(pad="zero")},
        r0={"formula": et.ExactR0(lambda beta: 5 * beta)},
        scenarios={"low": {"beta": 0.1}},
        cores=2,
    )
    assert (model.name, model.cores, list(model.scenarios)) == ("model", 2, ["low"])
    assert model.parameters["n"].kind is int and model.with_params(n=1).exact_r0() == 1.5
    with pytest.raises(et.EpituneError, match="at least 0"):
        model.with_params(beta=-1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{"r0": 2.5, "cases": [1, 2]}', {"r0": 2.5, "cases": [1, 2]}),
        ('{"r0": [2.5], "t": ["Inf"], "x": [1, "NA", null]}', {"r0": 2.5, "t": math.inf, "x": [1, math.nan, math.nan]}),
        ('Loading\n[1] "hi"\n{"step": 1}\n{\n "t": -Infinity\n}\ndone', {"t": -math.inf}),
        ('[{"day": 0, "a": 1}, {"day": 1}]', {"a": [1, math.nan]}),
        ("r0,t,x,ended\r\n2.5,Inf,NA,TRUE\r\n", {"r0": 2.5, "t": math.inf, "x": math.nan, "ended": 1}),
        ('\ufeff"","a","b"\n"1",1,2\n"2",3,\n', {"a": [1, 3], "b": [2, math.nan]}),
        ("day,a\n0,7\n", {"a": [7]}),
        ("a;b\n1,5;2\n", {"a": 1.5, "b": 2}),
        ("a\tb\n1e-3\t2\n", {"a": 0.001, "b": 2}),
    ],
)
def test_forms_of_result(text, expected):
    result = printing(text).run()
    np.testing.assert_equal(result, expected)
    assert {name: np.shape(value) for name, value in result.items()} == {n: np.shape(v) for n, v in expected.items()}


def test_declared_outputs_settle_whether_one_number_is_a_series():
    outputs = {"cases": et.Output(pad="zero"), "r0": et.Output(dims=())}
    assert printing('{"cases": 3}', outputs=outputs).run()["cases"].shape == (1,)
    result = printing("day,cases,r0\n1,3,2\n2,4,2\n", outputs=outputs, coords={"day": range(1, 9)}).run()
    assert result["r0"] == 2 and result["cases"].tolist() == [3, 4]


@given(st.dictionaries(st.text('ab é"', min_size=1), st.floats() | st.lists(st.floats(), min_size=2), min_size=1))
def test_any_numbers_survive_the_trip(values):
    np.testing.assert_equal(read_results(to_json(values).encode(), {}, None), values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("2.5", "not with a JSON object or a CSV header"),
        ("finished", "only one line"),
        ('{"r0": 2', "JSON is not valid"),
        ("{}", "no outputs"),
        ('{"r0": "high"}', "'r0' has 'high'"),
        ('{"m": [[1, 2], [3]]}', "'m' has"),
        ("Starting\na,b\n1,2", "row 2 of its CSV has 2 cells"),
        ("a,a\n1,2", "repeats a name"),
        ("day,a\n0,1\n7,2", "days start 0, 7"),
    ],
)
def test_what_is_not_a_result_is_refused(text, message):
    with pytest.raises(ModelError, match=message):
        printing(text).run()


def test_the_result_can_be_a_file_while_the_program_prints_much():
    code = "print('x' * 10**6); print('y' * 10**6, file=sys.stderr); open(sys.argv[1], 'w').write('a\\n4')"
    assert program(code, "{output}").run() == {"a": 4}
    with pytest.raises(ModelError, match="was not written"):
        program("", "{output}").run()


def test_a_failure_shows_the_status_the_input_and_both_ends_of_standard_error():
    code = "print('{\"a\": 1}'); sys.stderr.buffer.write(b'first \\xff' + b'.' * 10**6 + b'last'); sys.exit(3)"
    with pytest.raises(ModelError, match=r'(?s)exit status 3.*"beta": 0.25.*first.*left out.*last') as caught:
        program(code, params={"beta": 0.25}).run()
    assert len(str(caught.value)) < 6000
    with pytest.raises(ModelError, match="killed by signal 9"):
        program("os.kill(os.getpid(), 9)").run()


def test_each_run_has_an_empty_folder_and_writes_nothing_to_ours(scratch_root):
    code = (
        "found = len(os.listdir()); os.makedirs('locked/in'); os.chmod('locked', 0o500)\n"
        f"inside = all(p.startswith({str(scratch_root)!r}) for p in (os.getcwd(), os.environ['TMPDIR']))\n"
        "print(json.dumps({'found': found, 'inside': inside, 'env': os.environ['LEVEL']}))"
    )
    model = program(code, env={"LEVEL": 4})
    assert model.run(0) == model.run(1) == {"found": 0, "inside": 1, "env": 4}
    assert [path.name for path in Path().iterdir()] == ["model.py"]


def test_files_are_found_from_the_scratch_folder_and_each_edit_gives_fresh_runs(monkeypatch):
    Path("lib").mkdir()
    names = ["option.txt", "lib/helper.txt", "named.txt"]
    for name in names:
        Path(name).write_text("1")
    code = "paths = sys.argv[1][7:], 'lib/helper.txt', json.load(sys.stdin)['data']\n"
    code += "print(json.dumps({'sum': sum(int(open(path).read()) for path in paths)}))"
    model = program(code, "--data=option.txt", params={"data": "named.txt"}, files=["lib"])
    assert model.run() == cloudpickle.loads(cloudpickle.dumps(model.function))(np.random.default_rng(), **model.params)
    assert model.run() == {"sum": 3}
    identities = {Job(model).identity}
    for name in [*names, "model.py"]:
        Path(name).write_text(Path(name).read_text() + " ")
        identities.add(Job(model).identity)
    assert len(identities) == 5


@pytest.mark.parametrize("on_path", [False, True])
def test_rebuilding_the_program_gives_fresh_runs_and_a_longer_timeout_does_not(on_path, monkeypatch):
    binary = Path("sim")
    binary.write_text("#!/bin/sh\necho '{\"a\": 1}'")
    binary.chmod(0o755)
    if on_path:
        monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    model = external(["sim"], timeout=5)
    before = Job(model).identity
    assert model.files == (() if on_path else (binary.absolute(),))
    assert Job(external(["sim"], timeout=50)).identity == before != Job(external(["sim", "-x"])).identity
    binary.write_text("#!/bin/sh\necho '{\"a\": 2}'")
    assert Job(model).identity != before and model.run() == {"a": 2}


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        (["no-such-simulator"], {}, "'no-such-simulator' was not found on the PATH"),
        (["./plain.txt"], {}, "not executable"),
        (["cat", "modle.R"], {}, "'modle.R' was not found"),
        (["cat"], {"files": ["absent.csv"]}, "'absent.csv' was not found"),
        ("Rscript model.R", {}, r"no shell.*\['Rscript', 'model.R'\]"),
        ([], {}, "list of arguments"),
        (["cat", None], {}, "one is None"),
        (["cat", "--b={bta}"], {"params": {"beta": 1.0}}, "Did you mean 'beta'"),
        (["cat", "-cp", "."], {}, "folder of their own"),
        (["cat"], {"params": {"seed": 1}}, "cannot be named 'seed'"),
        (["cat"], {"params": {"pop.size": 1}}, "must be a Python name"),
        (["cat"], {"params": {"f": len}}, "cannot be sent"),
        (["cat"], {"params": ["beta"]}, "params must map"),
        (["cat"], {"timeout": 0}, "positive number"),
        (["cat"], {"output": {}}, "Did you mean 'outputs'"),
    ],
)
def test_mistakes_are_named_before_any_run(command, options, message):
    Path("plain.txt").write_text("")
    with pytest.raises(et.EpituneError, match=message):
        external(command, **options)


def test_a_script_with_no_interpreter_is_explained():
    Path("sim").write_text("plain text")
    Path("sim").chmod(0o755)
    with pytest.raises(ModelError, match="could not be started"):
        external(["./sim"]).run()


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_reads_the_input_and_its_csv_is_read():
    code = (
        "p <- jsonlite::fromJSON(file('stdin')); set.seed(p$seed); stopifnot(is.null(p$none), is.integer(p$seed));"
        "write.csv(data.frame(cap = p$cap, arg = as.numeric(commandArgs(TRUE)), x = NA, sum = sum(p$table$n)))"
    )
    params = {"cap": math.inf, "none": None, "table": pd.DataFrame({"n": [1, 2]})}
    result = external(["Rscript", "-e", code, "{cap}"], params=params).run(2**62)
    np.testing.assert_equal(result, {"cap": math.inf, "arg": math.inf, "x": math.nan, "sum": 3})


@pytest.mark.skipif(not shutil.which("javac"), reason="Java is not installed")
def test_java_reads_its_arguments_and_its_classes_count_as_the_model():
    Path("Sim.java").write_text(
        'class Sim { public static void main(String[] a) { System.out.println("seed,cap,n");'
        'System.out.println(Integer.parseInt(a[0]) + "," + Double.parseDouble(a[1]) + "," + Integer.parseInt(a[2]));}}'
    )
    subprocess.run(["javac", "-d", "classes", "Sim.java"], check=True)
    model = external(
        ["java", "-cp", "classes", "Sim", "{seed}", "{cap}", "{n}"], params={"cap": math.inf, "n": (int, 5)}
    )
    assert model.run(7) == {"seed": external(["cat"]).run(7)["seed"], "cap": math.inf, "n": 5}
    assert model.files == (Path("classes").absolute(),)
