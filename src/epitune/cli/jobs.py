"""The commands that run a study script, here or under SLURM."""

from __future__ import annotations

import contextlib
import os
import runpy
import sys
from pathlib import Path
from typing import Annotated

import typer

from epitune.cli import options
from epitune.platform.errors import EpituneError


def run(
    context: typer.Context,
    script: options.Script,
    workers: options.Workers = None,
    address: options.Address = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Estimate each step's runs, core-hours and disk from a few trial runs.")
    ] = False,
    verify: Annotated[
        bool | None, typer.Option(help="Repeat stored replicates before reuse whatever it costs, or repeat none.")
    ] = None,
) -> None:
    """Run a study script. --workers or --address replace the script's own; other arguments go to the script."""
    from epitune.platform.execution import overrides
    from epitune.platform.execution.dry_run import DryRun

    if not script.is_file():
        raise EpituneError(f"There is no script {script}.")
    if verify is not None:
        os.environ["EPITUNE_VERIFY"] = "always" if verify else "never"
    sys.argv = [str(script), *context.args]
    sys.path.insert(0, str(script.resolve().parent))
    dry = DryRun() if dry_run else None
    with overrides.forced(workers, address, dry), dry or contextlib.nullcontext():
        runpy.run_path(str(script.absolute()), run_name="__main__")


def slurm(
    script: options.Script,
    arguments: Annotated[list[str] | None, typer.Argument(metavar="[-- ARG...]", help="For the script.")] = None,
    nodes: Annotated[int, typer.Option(help="How many nodes.")] = 1,
    cores: Annotated[
        int | None, typer.Option("--cores", "--cpus-per-task", help="On each node; by default all.")
    ] = None,
    time: Annotated[str, typer.Option(metavar="HH:MM:SS", help="The time limit of each turn.")] = "04:00:00",
    memory: Annotated[str | None, typer.Option("--memory", "--mem", help="On each node, such as 16G.")] = None,
    partition: Annotated[str | None, typer.Option(help="SLURM's partition.")] = None,
    account: Annotated[str | None, typer.Option(help="SLURM's account.")] = None,
    sbatch: Annotated[
        list[str] | None, typer.Option(metavar="--NAME=VALUE", help="Any other option for sbatch. Repeatable.")
    ] = None,
    setup: Annotated[
        list[str] | None, typer.Option(metavar="LINE", help="Shell to run first, such as 'module load R'. Repeatable.")
    ] = None,
    requeues: Annotated[int, typer.Option(help="How often to resume after the time limit.")] = 10,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default the script is printed.")] = None,
) -> None:
    """Write a SLURM job script that runs a study on its own Ray cluster, and resumes after the time limit."""
    from epitune.platform.cluster.slurm import Allocation, job_script, save_job_script

    allocation = Allocation(nodes, time, cores, memory, partition, account, sbatch or ())
    text = job_script(script, arguments or (), allocation, setup or (), requeues)
    if out is None:
        print(text, end="")
    else:
        print(f"Wrote {out}. Submit it with: {save_job_script(text, out)}")


def node(head: str | None = None, peer: str | None = None) -> None:
    """Run one node of a job script's Ray cluster. Job scripts that users keep call this, so it stays as it is."""
    from epitune.platform.cluster.node import run_node

    run_node(head, peer)
