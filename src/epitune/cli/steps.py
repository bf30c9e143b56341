"""The commands that take a model: describing it, and the steps of a study."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epitune.cli import options
from epitune.platform.errors import EpituneError, warn

if TYPE_CHECKING:
    from epitune.cli.setup import Setup


def models(
    model: Annotated[str | None, typer.Argument(metavar="[MODEL]", help=options.MODEL_HELP)] = None,
    settings: options.Settings = None,
    configs: options.Configs = None,
    as_json: options.Json = False,
) -> None:
    """List the built-in models, or describe one model."""
    from epitune.cli import printing
    from epitune.cli.models import load_model

    if model is None:
        printing.show_models(as_json)
    else:
        printing.show_model(load_model(model, settings, configs=configs), as_json)


def simulate(
    context: typer.Context,
    model: options.Model,
    replicates: Annotated[
        int | None, typer.Option("--replicates", "-n", help="Runs of each scenario; by default 100.")
    ] = None,
    scenario: Annotated[
        list[str] | None, typer.Option(metavar="LABEL", help="One of the model's scenarios, or 'all'. Repeatable.")
    ] = None,
    grid: Annotated[list[str] | None, typer.Option(metavar="NAME=A,B,C", help="Values to cross. Repeatable.")] = None,
    vary: options.Vary = None,
    draws: options.Draws = None,
    hold_r0: options.HoldR0 = None,
    hold_by: options.HoldBy = None,
    definition: options.Definition = None,
    tolerance: options.Tolerance = None,
    output: options.Outputs = None,
    precision: Annotated[
        list[str] | None,
        typer.Option(metavar="[OUTPUT=]WIDTH", help="Add replicates until the mean is known to ±WIDTH. Repeatable."),
    ] = None,
    budget: options.Budget = None,
    settings: options.Settings = None,
    configs: options.Configs = None,
    deterministic: options.Deterministic = False,
    seed_argument: options.SeedArgument = None,
    timeout: options.Timeout = None,
    on_error: options.OnError = "raise",
    verify: options.Verify = None,
    out: options.Out = None,
    name: options.Name = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    address: options.Address = None,
    as_json: options.Json = False,
) -> None:
    """Run replicates and summarise them. With --vary or --draws, each replicate draws its parameters."""
    from epitune.cli import parsing, printing

    with _setup(context, None) as setup:
        scenarios, values = parsing.scenarios(setup.model, scenario, settings), parsing.grid(setup.model, grid)
        if hold_r0 and len(hold_r0) > 1:
            if "R0" in values or "R0" in setup.model.parameters:
                raise EpituneError("Give --hold-r0 once when R0 is in --grid, or is a parameter of the model.")
            values["R0"] = hold_r0
        drawn, widths = setup.varied(), parsing.precision(precision)
        with setup.study() as study:
            fit = setup.fit_to_hold(study, hold_r0[0] if hold_r0 else None)
            runs = study.simulate(
                fit or setup.model,
                replicates,
                scenarios=scenarios,
                grid=values,
                vary=drawn,
                hold=fit,
                outputs=output,
                precision=widths,
                budget=budget,
                name=name,
                **setup.on_failure,
            )
        printing.show_runs(runs, study.path, as_json)


def calibrate(
    context: typer.Context,
    model: options.Model,
    r0: Annotated[list[float] | None, typer.Option("--r0", help="The target R0. Repeat it to fit each value.")] = None,
    definition: options.Definition = None,
    target: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OUTPUT=VALUE[:TOL]",
            help="A target for an output's mean; OUTPUT@0.9 is its quantile, and A/B a pooled ratio. Repeatable.",
        ),
    ] = None,
    tolerance: options.Tolerance = None,
    vary: options.Vary = None,
    data: Annotated[
        list[str] | None, typer.Option(metavar="OUTPUT=FILE", help="A series to fit: CSV, TSV or xlsx. Repeatable.")
    ] = None,
    likelihood: Annotated[
        str | None, typer.Option(help="The data's noise: poisson, negative_binomial, binomial or normal.")
    ] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Use one region of the data. Repeatable.")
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
    configs: options.Configs = None,
    deterministic: options.Deterministic = False,
    seed_argument: options.SeedArgument = None,
    timeout: options.Timeout = None,
    on_error: options.OnError = "raise",
    verify: options.Verify = None,
    out: options.Out = None,
    name: options.Name = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    address: options.Address = None,
    as_json: options.Json = False,
) -> None:
    """Find the parameters that meet a target R0, other targets, or data."""
    from epitune.cli import parsing, printing

    with _setup(context, scenario) as setup:
        reading = {"likelihood": likelihood, "column": column, "date_column": date_column, "date_order": date_order}
        r0_values: list[float | None] = [*r0] if r0 else [None]
        aims = {value: parsing.targets(value, definition, target, tolerance) for value in r0_values}
        observed = parsing.observations(setup.model, data, reading, where, data_option)
        if not (r0 or target or observed):
            raise EpituneError(
                "There is nothing to calibrate to. Give --r0 X, --target OUTPUT=VALUE or --data OUTPUT=FILE."
            )
        shared: dict[str, Any] = {"vary": parsing.vary(setup.model, vary), "budget": budget, **setup.on_failure}
        fits = []
        with setup.study() as study:
            for value, targets in aims.items():
                own_name = f"{name}-r0-{value:g}" if name and len(aims) > 1 else name
                fits.append(study.calibrate(setup.model, target=targets + observed, name=own_name, **shared))
        if len(fits) == 1:
            printing.show_result(fits[0], study.path, as_json, setup.advice)
        else:
            printing.show_fits(fits, study.path, name, as_json, setup.advice)


def sensitivity(
    context: typer.Context,
    model: options.Model,
    vary: options.Vary = None,
    draws: options.Draws = None,
    output: options.Outputs = None,
    method: Annotated[
        str, typer.Option(help="sobol, emulator, morris, efast, rbd_fast, delta, pawn, prcc or oat.")
    ] = "sobol",
    samples: Annotated[int | None, typer.Option(help="The design's base samples.")] = None,
    replicates: Annotated[int | None, typer.Option("--replicates", "-n", help="Runs at each point.")] = None,
    second_order: Annotated[bool, typer.Option("--second-order", help="Add Sobol indices of pairs.")] = False,
    precision: Annotated[float | None, typer.Option(help="Double the samples until intervals are this tight.")] = None,
    budget: options.Budget = None,
    hold_r0: options.HoldR0 = None,
    hold_by: options.HoldBy = None,
    definition: options.Definition = None,
    tolerance: options.Tolerance = None,
    scenario: options.Scenario = None,
    settings: options.Settings = None,
    configs: options.Configs = None,
    deterministic: options.Deterministic = False,
    seed_argument: options.SeedArgument = None,
    timeout: options.Timeout = None,
    on_error: options.OnError = "raise",
    verify: options.Verify = None,
    out: options.Out = None,
    name: options.Name = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    address: options.Address = None,
    as_json: options.Json = False,
) -> None:
    """Find which parameters drive the outputs."""
    from epitune.cli import printing

    with _setup(context, scenario) as setup:
        if (varied := setup.varied()) is None:
            raise EpituneError(
                f"Give each parameter to vary as --vary NAME=LOW:HIGH. `epitune models {model}` lists them."
            )
        if hold_r0 and len(hold_r0) > 1:
            warn(f"Only the last --hold-r0, {hold_r0[-1]:g}, is used. To vary R0, add --vary R0=LOW:HIGH.")
        with setup.study() as study:
            fit = setup.fit_to_hold(study, hold_r0[-1] if hold_r0 else None)
            result = study.sensitivity(
                fit or setup.model,
                vary=varied,
                outputs=output,
                method=method,  # type: ignore[arg-type]
                samples=samples,
                replicates=replicates,
                hold=fit,
                second_order=second_order,
                precision=precision,
                budget=budget,
                name=name,
                **setup.on_failure,
            )
        printing.show_result(result, study.path, as_json, setup.advice)


@contextlib.contextmanager
def _setup(context: typer.Context, scenario: str | None) -> Iterator[Setup]:
    from epitune.cli.advice import Advice
    from epitune.cli.setup import Setup

    advice = Advice({flag for option in context.command.params for flag in option.opts})
    with advice.in_errors_and_warnings():
        yield Setup(context.params, scenario, advice)
