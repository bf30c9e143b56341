"""Uses every public name, argument and flag of release 5578cff. That release ran it to make `study/`. Never edit it."""

import contextlib
import datetime
import io
import json
import sys
from pathlib import Path

import numpy as np
import optuna
import xarray as xr
from scipy import stats

import epitune as et
from epitune import estimators, report, simulators
from epitune.cli import main

DAYS = 8


def probe(rng, beta, days):
    return {"offspring": rng.poisson(50 * beta * days), "parents": 50}


@et.simulator(
    name="outbreak",
    outputs={
        "cases": et.Output("New cases", units="people", dims=["day"], pad="zero"),
        "by_age": et.Output(dims=["age"]),
    },
    r0={
        "counted": et.EstimatedR0(
            "offspring", per="parents", probe=probe, transform=lambda r: r, meaning="by count", vary={"beta": (0.1, 1)}
        ),
        "formula": et.ExactR0(lambda beta, days: beta * days, meaning="by formula", vary={"beta": (0.01, 2)}),
    },
    scenarios={"base": {}, "short": {"days": 3}},
    coords={"age": ["young", "old"]},
    start_date="2021-01-04",
    files=[],
    cores=1,
    memory=None,
)
def outbreak(
    rng,
    beta: float = et.param(0.4, "Transmission rate", units="1/day", above=0, below=10),
    days: float = et.param(5.0, "Infectious period", units="days", low=1, high=20),
    seeds: int = 20,
):
    cases = rng.poisson(10 * seeds * beta, size=DAYS)
    return {"size": rng.normal(100 * beta * days, 1), "cases": cases, "by_age": rng.poisson([seeds, 2 * seeds])}


def command(line):
    sys.argv = ["epitune", *line.split()]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            main()
        except SystemExit as stopped:
            assert not stopped.code, f"{line}: {stopped.code}"
    return printed.getvalue()


def models_and_files():
    assert isinstance(outbreak, et.Simulator) and et.__version__ and issubclass(et.EpituneWarning, Warning)
    assert (outbreak.name, outbreak.params["days"], outbreak.parameters["days"].units) == ("outbreak", 5, "days")
    assert outbreak.with_params(**outbreak.scenarios["short"]).exact_r0(definition="formula") == 0.4 * 3
    assert outbreak.run(seed=1)["size"] == outbreak(np.random.default_rng(1), beta=0.4)["size"]
    assert outbreak.run(1, probe="counted")["parents"] == 50
    with contextlib.suppress(et.EpituneError):
        raise AssertionError(outbreak.with_params(days=0))
    built_in = ("alert_levels", "bidirectional_tracing", "remote_community", "traffic_lights", "victoria_lockdown")
    assert all(getattr(simulators, name).scenarios for name in built_in)
    echo = et.external(["echo", '{"x": {x}}'], params={"x": (int, 2)}, timeout=60, env={"A": "b"}, name="echo")
    assert echo.run()["x"] == 2

    infectors = [None, 0, 0, 1, 1, 1]
    assert tuple(estimators.index_case(infectors)) == (2, 1)
    assert tuple(estimators.generation_ratio(infectors, first=1, last=1)) == (3, 2)
    assert tuple(estimators.growth_factor([1, 2, 4], first=0, last=2)) == (6, 3)
    assert (
        np.isclose(estimators.r0_from_growth(2, weights=[0, 1]), 2) and estimators.r0_from_growth(2, mean=2, sd=1) > 2
    )

    Path("cases.csv").write_text("date,cases\n" + "".join(f"{4 + day:02}/01/2021,100\n" for day in range(DAYS)))
    Path("list.csv").write_text("Seen,Overseas travel\n14/03/2020,Yes\n15/03/2020,No\n")
    Path("matrix.csv").write_text("1,2\n3,4\n")
    text = {"sheet": None, "encoding": "utf-8"}
    reading = {"column": "cases", "date_column": "date", "date_order": "dmy", "decimal": ".", "allow_negative": False}
    assert et.read_series("cases.csv", **reading, **text).tolist() == [100] * DAYS
    assert len(et.read_case_list("list.csv", columns={"report_date": "Seen"}, date_order="dmy", **text)) == 2
    assert et.read_matrix("matrix.csv", decimal=".", **text).tolist() == [[1, 2], [3, 4]]
    et.Observed(
        "cases",
        {"2021-01-04": 700, "2021-01-11": 700},
        "normal",
        sd=20,
        counts="weekly",
        week="starting",
        start=datetime.date(2021, 1, 4),
    )
    return et.Observed("cases", "cases.csv", "negative_binomial", dispersion=500, counts="daily", **reading, **text)


def steps(observed):
    with et.Study("study", 3, workers=0, address=None, progress=False) as study:
        runs = study.simulate(
            outbreak,
            4,
            scenarios=["base", "short"],
            grid={"seeds": [10, 20]},
            outputs=["size", "cases", "by_age"],
            timeout=60,
            on_error="record",
            name="runs",
        )
        sampler = optuna.samplers.RandomSampler(seed=1)
        fit = study.calibrate(outbreak, target=et.R0(2.5, 0.2, "counted"), sampler=sampler, budget=5000, name="fit")
        exact = study.calibrate(outbreak, target=et.R0(value=2.5, definition="formula"), name="exact")
        prior = {"beta": stats.uniform(0.3, 0.4)}
        size = et.Target(output="size", value=250, tolerance=20)
        posterior = study.posterior(outbreak, vary=prior, target=size, particles=30, budget=9000, name="posterior")
        indices = study.sensitivity(
            exact.model,
            vary={"days": (3, 8), "seeds": [10, 20, 30]},
            outputs=["cases"],
            method="sobol",
            samples=8,
            replicates=2,
            hold=exact,
            second_order=True,
            groups={"length": ["days"], "start": ["seeds"]},
            precision=100,
            budget=500,
            name="indices",
        )
        projected = study.simulate(posterior, name="projected")
        assert study.report("page.html").is_file() and study.path.name == "study" and study.seed == 3
    study.close()
    with et.Study("more", workers=0, progress=False) as study:
        to_data = study.calibrate(outbreak, target=[observed], vary={"beta": (0.1, 1)})

    for found in (fit, exact, to_data):
        assert found.converged and abs(found.params["beta"] - 0.5) < 0.1, found
        assert found.interval["beta"][0] <= found.model.params["beta"] <= found.interval["beta"][1]
        assert isinstance(found.optuna, optuna.Study) and found.to_dict()["params"] == found.params
    assert (
        fit.replicates > 0 and isinstance(fit.notes + posterior.notes + indices.notes, list) and len(fit.targets) == 1
    )
    assert abs(posterior.samples["beta"].mean() - 0.5) < 0.05 and posterior.ess > 0 and posterior.model is outbreak
    assert projected["beta"].values.tolist() == [draw["beta"] for draw in posterior.draws]
    assert posterior.converged and posterior.replicates and json.dumps([posterior.to_dict(), indices.to_dict()])
    for part in (indices.indices, indices.summary, indices.noise_share, indices.second_order, indices.runs):
        assert "cases" in part
    assert isinstance(indices.noise_floor, xr.Dataset)
    assert all(result.plot().axes and len(report.summary(result.dataset)) for result in (fit, posterior, indices))
    assert report.plot(ds=runs[["size"]]).axes and "curves" in report.figures(ds=runs[["cases"]].isel(seeds=0))
    assert report.write_csv(table=report.differences(ds=runs, baseline="base"), path="changes.csv").is_file()
    assert report.write_report(results=[Path("study/exact.nc")], path=Path("one.html"), title="One").is_file()


def commands():
    model, data = f"{Path(__file__).name}:outbreak", "--data cases=cases.csv --likelihood poisson --column cases"
    common = "--out more --seed 0 --workers 0 --json --set seeds=20"
    assert command("--version") and command("models") and json.loads(command(f"models {model} --json"))["parameters"]
    simulate = "--replicates 2 -n 2 --scenario all --grid beta=0.2,0.3 --output size --timeout 60 --on-error raise"
    assert len(json.loads(command(f"simulate {model} {simulate} --name a {common}"))["summary"]) == 4
    for aim in (
        "--r0 2.5 --definition formula --tolerance 0.01",
        "--target size=250:5",
        f"{data} --date-column date --date-order dmy --data-option counts=daily",
    ):
        line = f"calibrate {model} {aim} --vary beta=0.1:1:log --budget 50000 --scenario base --name b {common}"
        assert abs(json.loads(command(line))["params"]["beta"] - 0.5) < 0.1
    design = "--vary days=3:8 --vary beta=0.2:1 --method sobol --samples 8 --replicates 2 -n 2 --second-order"
    assert json.loads(command(f"sensitivity {model} {design} --output size --precision 100 --budget 500 {common}"))
    hold = "--hold-r0 2.5 --hold-by beta=0.01:2 --definition formula --tolerance 0.01 --scenario base --name c"
    assert json.loads(command(f"sensitivity {model} --vary days=3:8 --samples 8 {hold} {common}"))["held"] == "beta"
    Path("script.py").write_text("import sys; print(sys.argv[1:])")
    assert command("run script.py --workers 0 --quick") == "['--quick']\n"
    assert command("run script.py --address 127.0.0.1:1") == "[]\n"
    allocation = "--nodes 2 --cores 4 --cpus-per-task 4 --time 10 --memory 1G --mem 1G --partition p --account a"
    assert command(f"slurm script.py {allocation} --sbatch=--qos=q --setup true --requeues 2 --out job.sh -- --quick")
    assert "--head" in command("node --help") and "--peer" in command("node --help")
    assert len(json.loads(command("status study --json"))["steps"]) == 6
    assert command("report study --out all.html") and Path("all.html").is_file()


if __name__ == "__main__":
    steps(models_and_files())
    commands()
