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
