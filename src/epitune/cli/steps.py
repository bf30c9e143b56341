"""The commands that take a model: describing it, and the steps of a study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, cast

import typer

from epitune.cli import options
from epitune.platform.errors import EpituneError

if TYPE_CHECKING:
    from epitune.sensitivity.methods import MethodName


def models(
    model: Annotated[str | None, typer.Argument(metavar="[MODEL]", help=options.MODEL_HELP)] = None,
    as_json: options.Json = False,
) -> None:
    """List the built-in models, or describe one model."""
    from epitune.cli import parsing, printing

    if model is None:
        printing.show_models(as_json)
    else:
        printing.show_model(parsing.load_model(model), as_json)


def simulate(
    model: options.Model,
    replicates: Annotated[int, typer.Option("--replicates", "-n", help="Runs of each scenario.")] = 100,
    scenario: Annotated[
        list[str] | None, typer.Option(metavar="LABEL", help="One of the model's scenarios, or 'all'. Repeatable.")
    ] = None,
    grid: Annotated[list[str] | None, typer.Option(metavar="NAME=A,B,C", help="Values to cross. Repeatable.")] = None,
    settings: options.Settings = None,
    output: options.Outputs = None,
    timeout: Annotated[float | None, typer.Option(help="Seconds that one replicate may take.")] = None,
    on_error: Annotated[str, typer.Option(metavar="raise|record", help="What a failed replicate does.")] = "raise",
    out: options.Out = None,
    name: options.Name = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    address: options.Address = None,
    as_json: options.Json = False,
) -> None:
    """Run replicates and summarise them."""
    from epitune.cli import parsing, printing

    simulator = parsing.load_model(model, settings)
    scenarios = parsing.scenarios(simulator, scenario, settings)
    values = parsing.grid(simulator, grid)
    with parsing.study(simulator, out, seed, workers, address) as study:
        runs = study.simulate(
            simulator,
            replicates,
            scenarios=scenarios,
            grid=values,
            outputs=output,
            timeout=timeout,
            on_error=on_error,  # type: ignore[arg-type]
            name=name,
        )
    printing.show_runs(runs, study.path, as_json)


def calibrate(
    model: options.Model,
    r0: Annotated[float | None, typer.Option("--r0", help="The target R0.")] = None,
    definition: options.Definition = None,
    target: Annotated[
        list[str] | None, typer.Option(metavar="OUTPUT=VALUE[:TOL]", help="A target for an output's mean. Repeatable.")
    ] = None,
    tolerance: options.Tolerance = None,
    vary: options.Vary = None,
    data: Annotated[
        list[str] | None, typer.Option(metavar="OUTPUT=FILE", help="A series to fit: CSV, TSV or xlsx. Repeatable.")
    ] = None,
    likelihood: Annotated[
        str | None, typer.Option(help="The data's noise: poisson, negative_binomial or normal.")
    ] = None,
    data_option: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Any other argument of Observed, such as counts=weekly. Repeatable."),
    ] = None,
    column: Annotated[str | None, typer.Option(help="The data's column of values.")] = None,
    date_column: Annotated[str | None, typer.Option(help="The data's column of dates or days.")] = None,
    date_order: Annotated[str | None, typer.Option(metavar="dmy|mdy|ymd", help="How the dates are written.")] = None,
    budget: options.Budget = None,
    scenario: options.Scenario = None,
    settings: options.Settings = None,
    out: options.Out = None,
    name: options.Name = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    address: options.Address = None,
    as_json: options.Json = False,
) -> None:
    """Find the parameters that meet a target R0, other targets, or data."""
    from epitune.cli import parsing, printing

    simulator = parsing.load_model(model, settings, scenario)
    reading = {"likelihood": likelihood, "column": column, "date_column": date_column, "date_order": date_order}
    targets = parsing.targets(r0, definition, target, tolerance)
    targets += parsing.observations(simulator, data, reading, data_option)
    if not targets:
        raise EpituneError(
            "There is nothing to calibrate to. Give --r0 X, --target OUTPUT=VALUE or --data OUTPUT=FILE."
        )
    ranges = parsing.vary(simulator, vary)
    with parsing.study(simulator, out, seed, workers, address) as study:
        fit = study.calibrate(simulator, target=targets, vary=ranges, budget=budget, name=name)
    printing.show_result(fit, study.path, as_json)


def sensitivity(
    model: options.Model,
    vary: options.Vary = None,
    output: options.Outputs = None,
    method: Annotated[str, typer.Option(help="sobol, morris, efast, rbd_fast, delta, pawn, prcc or oat.")] = "sobol",
    samples: Annotated[int | None, typer.Option(help="The design's base samples.")] = None,
    replicates: Annotated[int | None, typer.Option("--replicates", "-n", help="Runs at each point.")] = None,
    second_order: Annotated[bool, typer.Option("--second-order", help="Add Sobol indices of pairs.")] = False,
    precision: Annotated[float | None, typer.Option(help="Double the samples until intervals are this tight.")] = None,
    budget: options.Budget = None,
    hold_r0: Annotated[float | None, typer.Option("--hold-r0", help="Calibrate to this R0, and keep it fixed.")] = None,
    hold_by: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help="The parameter that --hold-r0 solves for.")
    ] = None,
    definition: options.Definition = None,
    tolerance: options.Tolerance = None,
    scenario: options.Scenario = None,
    settings: options.Settings = None,
    out: options.Out = None,
    name: options.Name = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    address: options.Address = None,
    as_json: options.Json = False,
) -> None:
    """Find which parameters drive the outputs."""
    from epitune.cli import parsing, printing

    simulator = parsing.load_model(model, settings, scenario)
    if (ranges := parsing.vary(simulator, vary)) is None:
        raise EpituneError(f"Give each parameter to vary as --vary NAME=LOW:HIGH. `epitune models {model}` lists them.")
    if hold_r0 is None and (hold_by or definition or tolerance):
        raise EpituneError("--hold-by, --definition and --tolerance need --hold-r0 X.")
    held, held_by = parsing.targets(hold_r0, definition, None, tolerance), parsing.vary(simulator, hold_by)
    with parsing.study(simulator, out, seed, workers, address) as study:
        fit = study.calibrate(simulator, target=held, vary=held_by) if held else None
        result = study.sensitivity(
            fit.model if fit else simulator,
            vary=ranges,
            outputs=output,
            method=cast("MethodName", method),
            samples=samples,
            replicates=replicates,
            hold=fit,
            second_order=second_order,
            precision=precision,
            budget=budget,
            name=name,
        )
    printing.show_result(result, study.path, as_json)
