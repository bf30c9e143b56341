"""The commands that work on what a study has stored. They need no model."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from epitune.cli import options


def report(
    folder: options.Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default DIR/report.html.")] = None,
) -> None:
    """Write one HTML page on a study's stored results."""
    from epitune.study import write_report

    print(write_report(folder.resolve(), (), out))


def status(folder: options.Folder, as_json: options.Json = False) -> None:
    """Show each step's progress, failures and disk use, also while the study runs."""
    from epitune.cli import printing
    from epitune.platform.execution.status import read_status

    printing.show_status(read_status(folder), as_json)


def show(
    file: Annotated[Path, typer.Argument(metavar="STEP.nc", help="A step's result.")], as_json: options.Json = False
) -> None:
    """Print a stored result."""
    import xarray as xr

    from epitune.cli import printing
    from epitune.loading import load

    result = load(file)
    if not isinstance(result, xr.Dataset):
        printing.show_result(result, file, as_json, str)
    elif result.attrs.get("kind") == "simulation":
        printing.show_runs(result, file, as_json)
    else:
        print(result)


def clean(
    folder: options.Folder,
    delete: Annotated[bool, typer.Option("--delete", "--yes", help="Delete them. Results are never touched.")] = False,
    as_json: options.Json = False,
) -> None:
    """List the runs that no stored result uses, such as those of a model that has since been edited."""
    from epitune.cli import printing
    from epitune.platform.execution.status import read_status
    from epitune.platform.storage.unused import delete_unused, find_unused

    unused = delete_unused(folder) if delete else find_unused(folder)
    unfinished = [step["name"] for step in read_status(folder)["steps"] if step["state"] != "done"]
    printing.show_unused(unused, unfinished, delete, as_json)
