"""The command line. Each command imports what it needs, so that `--help` stays quick."""

from __future__ import annotations

import sys
import warnings
from typing import Annotated, Any

import typer

from epitune.cli import folders, jobs, steps
from epitune.platform.errors import EpituneError, EpituneWarning
from epitune.platform.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"epitune {__version__}")
        raise typer.Exit


@app.callback()
def _epitune(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Calibrate stochastic epidemic simulators, and find which assumptions drive their results.

    Try: epitune calibrate remote_community --r0 5
    """


for command in (steps.models, steps.simulate, steps.calibrate, steps.sensitivity):
    app.command()(command)
app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})(jobs.run)
app.command()(jobs.slurm)
app.command(hidden=True)(jobs.node)
app.command()(folders.report)
app.command()(folders.status)
app.command()(folders.show)
app.command()(folders.clean)


def main() -> None:
    usual_format = warnings.formatwarning

    def format_warning(message: Any, category: type[Warning], *where: Any, **more: Any) -> str:
        is_ours = issubclass(category, EpituneWarning)
        return f"Warning: {message}\n" if is_ours else usual_format(message, category, *where, **more)

    warnings.formatwarning = format_warning
    try:
        app(prog_name="epitune")
    except EpituneError as error:
        sys.exit(f"Error: {error}")
