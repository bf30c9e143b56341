"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

MODEL_HELP = "A built-in model's name, or file.py:function."

Model = Annotated[str, Argument(metavar="MODEL", help=MODEL_HELP)]
Script = Annotated[Path, Argument(metavar="STUDY.py", help="A study script.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A study's folder.")]

Settings = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Set a parameter. Repeatable.")]
Configs = Annotated[
    list[str] | None,
    Option("--config", metavar="NAME=FILE", help="Set a parameter from a YAML, JSON or TOML file."),
]
Deterministic = Annotated[bool, Option("--deterministic", help="The function has no randomness: run it once a point.")]
SeedArgument = Annotated[str | None, Option(metavar="NAME", help="The function's argument that takes the seed.")]
Scenario = Annotated[str | None, Option(metavar="LABEL", help="Start from one of the model's scenarios.")]
Outputs = Annotated[list[str] | None, Option(metavar="NAME", help="Use only this output. Repeatable.")]
Vary = Annotated[
    list[str] | None,
    Option(metavar="NAME=LOW:HIGH", help="A range; LOW:HIGH:log for a log scale; A,B,C for choices. Repeatable."),
]
Draws = Annotated[
    Path | None, Option(metavar="FILE", help="Joint draws, in place of --vary: a table, or a posterior's .nc file.")
]
HoldR0 = Annotated[
    list[float] | None, Option("--hold-r0", help="Calibrate to this R0, and keep it fixed. R0 can then be an input.")
]
HoldBy = Annotated[list[str] | None, Option(metavar="NAME=LOW:HIGH", help="The parameter that --hold-r0 solves for.")]
Definition = Annotated[str | None, Option(help="Which of the model's R0 definitions; by default its first.")]
Tolerance = Annotated[float | None, Option(help="How close to the target, at 95%; by default 1% of it.")]
Budget = Annotated[int | None, Option(help="The most replicates to spend.")]
Timeout = Annotated[float | None, Option(help="Seconds that one replicate may take.")]
OnError = Annotated[str, Option(metavar="raise|record", help="Stop at a failed replicate, or report it and go on.")]
Verify = Annotated[
    bool | None, Option(help="Always, or never, repeat a run to check the stored ones; by default where that is cheap.")
]

Out = Annotated[Path | None, Option(metavar="DIR", help="The study's folder; by default results/MODEL.")]
Name = Annotated[str | None, Option(help="The step's name, and so its file's.")]
Seed = Annotated[int, Option(help="The study's seed.")]
Workers = Annotated[int | None, Option(help="By default every allowed core; 0 runs in this process.")]
Address = Annotated[str | None, Option(help="A Ray cluster to attach to.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
