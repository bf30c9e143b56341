import json

import pytest
import xarray as xr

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

    def run(config, seed=None):
        rng = np.random.default_rng(seed)
        return {"r0": rng.normal(config["disease"]["beta"] * config["days"], 0.1)}

    def ode(beta, gamma=0.2):
        return {"r0": beta / gamma}

    def fragile(rng, beta=0.3):
        assert rng.random() > 0.02
        return {"r0": rng.normal(5 * beta, 0.5), "cases": rng.poisson(10), "deaths": rng.poisson(10 * beta)}

    def plain(rng, beta=0.3):
        return {"r0": 1 / 0}
    """


@pytest.fixture
def epitune(tmp_path, command):
    write(tmp_path / "my_model.py", MODEL)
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


def test_each_r0_gets_a_fit_in_one_table_and_one_figure(epitune, tmp_path):
    line = "calibrate MODEL --r0 2 --r0 5 --r0 3 --vary beta=0.01:2 --name sweep"
    result = json.loads(epitune(f"{line} --json"))
    assert [7 * fit["params"]["beta"] for fit in result["fits"]] == pytest.approx([2, 5, 3], rel=0.02)
    assert len({fit["path"] for fit in result["fits"]}) == 3
    assert (tmp_path / result["figure"]).read_bytes().startswith(b"\x89PNG")
    assert [row.split()[0] for row in epitune(line).splitlines()[2:5]] == ["2", "5", "3"]
    assert json.loads(epitune(f"show {result['fits'][1]['path']} --json")) == result["fits"][1]


def test_r0_is_an_input_of_a_simulation(epitune, tmp_path):
    for inputs in ("--hold-r0 2 --grid R0=2,4", "--hold-r0 2 --hold-r0 4"):
        result = json.loads(epitune(f"simulate MODEL {inputs} --hold-by beta=0.01:2 --scenario all --json"))
        runs = xr.load_dataset(tmp_path / result["path"])
        assert (runs.beta * xr.DataArray([4, 9], dims="scenario") / runs.R0).values == pytest.approx(1, rel=0.02)


def test_a_series_alone_is_saved_with_no_summary(epitune):
    assert epitune("simulate MODEL --output cases -n 2").startswith("Saved to results/outbreak/")


def test_a_scenario_is_compared_with_the_baseline(epitune):
    command = "simulate MODEL --vary beta=0.1:0.3 --scenario all --output length"
    (change,) = json.loads(epitune(f"{command} --json"))["differences"]
    assert abs(change["difference"]) == pytest.approx(9 - 4, abs=2 * (change["difference_high"] - change["difference"]))
    assert all(words in epitune(command) for words in ("95% uncertainty interval", "probability lower"))


def test_uncertainty_from_ranges_and_from_a_file_of_draws(epitune, tmp_path):
    result = json.loads(epitune("simulate MODEL --vary days=4:10 --precision length=0.2 --budget 5000 --json"))
    length = next(row for row in result["summary"] if row["output"] == "length")
    assert 7 - 0.4 < length["mean_low"] < 7 < length["mean_high"] < length["mean_low"] + 0.4
    write(tmp_path / "draws.csv", "Draws from last year\n\n;beta;days\n1;0,5;4\n2;0,25;8\n")
    runs = xr.load_dataset(tmp_path / json.loads(epitune("simulate MODEL --draws draws.csv --json"))["path"])
    assert (runs.beta.values.tolist(), runs.days.values.tolist()) == ([0.5, 0.25], [4, 8])


def test_functions_as_people_wrote_them(epitune, tmp_path):
    write(tmp_path / "config.yaml", "disease:\n  beta: 0.1\ndays: 4\n")
    line = "calibrate my_model.py:run --config config=config.yaml --set config.days=5 --r0 2 --json"
    fit = json.loads(epitune(f"{line} --vary config.disease.beta=0.01:1"))
    assert fit["params"]["config.disease.beta"] == pytest.approx(0.4, rel=0.02)
    fit = json.loads(epitune("calibrate my_model.py:ode --deterministic --r0 2 --vary beta=0.01:1 --json"))
    assert fit["params"]["beta"] == pytest.approx(0.4, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*failed")
@pytest.mark.parametrize(("target", "beta"), [("r0@0.9=2.64:0.1", 0.4), ("deaths/cases=0.5:0.025", 0.5)])
def test_quantiles_and_ratios_as_targets_of_a_model_that_sometimes_fails(epitune, target, beta):
    line = f"calibrate my_model.py:fragile --target {target} --vary beta=0.1:1 --json"
    assert json.loads(epitune(f"{line} --on-error record --timeout 60"))["params"]["beta"] == pytest.approx(
        beta, rel=0.1
    )
    assert "AssertionError" in epitune(line, fails=True)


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
        ("calibrate MODEL --r0 2", "Give --vary beta=LOW:HIGH"),
        ("calibrate MODEL --r0 30 --vary beta=0.1:1", "Widen the range in --vary"),
        ("simulate MODEL --grid R0=2,3", "--hold-r0"),
        ("simulate MODEL --hold-r0 30 --hold-by beta=0.1:1", "--hold-by"),
        ("simulate MODEL --hold-r0 2 --grid dais=1,2", "Did you mean 'days'"),
        ("simulate MODEL --deterministic", "is decorated"),
        ("simulate MODEL --draws absent.csv", "does not exist"),
        ("simulate my_model.py:run --config config=absent.yaml", "cannot read absent.yaml"),
        ("simulate my_model.py:run", "--config config=FILE"),
        ("show absent.nc", "no file"),
        ("run absent.py", "no script"),
        ("report .", "not a study's folder"),
    ],
)
def test_bad_input_exits_with_one_clear_message(epitune, line, message):
    assert message in epitune(line, fails=True)
