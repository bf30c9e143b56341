"""Makes a simulator of a command line."""

from __future__ import annotations

import inspect
import keyword
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError
from epitune.platform.external.command import RESERVED, Command, is_script, parse_command
from epitune.platform.external.exchange import read_results, to_argument, to_json
from epitune.platform.external.process import finished, scratch_folder
from epitune.platform.model.declaration import simulator
from epitune.platform.model.outputs import Output
from epitune.platform.model.simulator import Simulator

# R's set.seed and Java's int take no more, and some generators take 0 to mean the clock.
_SEEDS = (1, 2**31)
_MOST_RESULT_BYTES = 200_000_000


def external(
    command: Sequence[str | os.PathLike[str]],
    *,
    params: Mapping[str, Any] | None = None,
    timeout: float | None = None,
    env: Mapping[str, str] | None = None,
    **declared: Any,
) -> Simulator:
    """Make a simulator of a program in any language. It is run once for each replicate, in a scratch folder.

    The program gets the parameters and `seed` as one JSON object on standard input. It prints a JSON object or a CSV
    table.

    Args:
        command: The program and its arguments; no shell is used. `{seed}` and `{name}` stand for the seed and a
            parameter, `{input}` for a file with the JSON object, and `{output}` for a file to write the result to.
            Files that it names count as the model's code.
        params: Name to a default, to `param(...)`, or to a type and either, as in `(int, 1000)`.
        timeout: The seconds after which a run fails.
        env: More environment variables.
        **declared: The options of `simulator`. List in `files` whatever else the program reads: it appears in the
            scratch folder.

    Examples:
        ```python
        model = et.external(["Rscript", "sir.R"], params={"beta": 0.3, "people": (int, 2000)}, timeout=60)
        ```
    """
    if os.name != "posix":
        raise EpituneError("External programs need Linux or macOS. On Windows, use WSL.")
    if timeout is not None and not (isinstance(timeout, numbers.Real) and timeout > 0):
        raise EpituneError(f"timeout must be a positive number of seconds, but it is {timeout!r}.")
    signature, variables = _signature(params), _variables(env)
    files = declared.pop("files", ())
    files = [files] if isinstance(files, str | os.PathLike) else list(files)
    parsed = parse_command(command, list(params or ()), files, variables.get("PATH"))

    # A default is no part of a model's identity, so a longer timeout keeps the finished runs.
    def replicate(rng: np.random.Generator, seconds: float | None = timeout, /, **values: Any) -> dict[str, Any]:
        return program.run({**values, "seed": int(rng.integers(*_SEEDS))}, seconds)

    replicate.__signature__ = signature  # type: ignore[attr-defined]
    replicate.__doc__ = f"The external program {_name(parsed)}."
    model = simulator(replicate, **{"name": _name(parsed), **declared, "files": parsed.files})
    to_json(dict(model.params))  # what cannot be sent is refused now
    shapes = {name: Output(dims=output.dims, pad=output.pad) for name, output in model.outputs.items()}
    shapes = {name: shape for name, shape in shapes.items() if shape != Output()}
    program = _Program(parsed, variables, shapes, model.coords.get("day"))
    return model


@dataclass(frozen=True)
class _Program:
    command: Command
    env: Mapping[str, str]
    shapes: Mapping[str, Output]
    days: Sequence[Any] | None

    def run(self, values: Mapping[str, Any], timeout: float | None) -> dict[str, Any]:
        asked = self.command.placeholders
        texts = {name: to_argument(value) for name, value in values.items() if name in asked}
        with scratch_folder() as scratch:
            scratch.input.write_text(to_json(values) + "\n")
            for name, path in self.command.links.items():
                (scratch.work / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch.work / name).symlink_to(path)
            texts |= {"input": str(scratch.input), "output": str(scratch.output)}
            arguments = self.command.filled(texts)
            with finished(arguments, scratch, self.env, timeout):
                in_file = "output" in asked
                try:
                    return read_results(_written(scratch.output if in_file else scratch.stdout), self.shapes, self.days)
                except ValueError as error:
                    where = "The file {output}" if in_file else "The standard output"
                    advice = "" if in_file else " A program that prints other things can write its result to {output}."
                    problem = f"{where} of {_name(self.command)} is not a result: {error}.{advice}"
                    raise scratch.failure(problem, arguments) from None


def _written(path: Path) -> bytes:
    if not path.is_file():
        raise ValueError("it was not written")
    if path.stat().st_size > _MOST_RESULT_BYTES:
        raise ValueError(f"it is larger than the limit of {_MOST_RESULT_BYTES / 1e6:g} MB")
    return path.read_bytes()


def _name(command: Command) -> str:
    """The script's name, or else the program's."""
    paths = [part for argument in command.arguments for part in argument if isinstance(part, Path)]
    return next((path.stem for path in paths if is_script(path.name)), Path(command.program.name).name)


def _variables(env: Mapping[str, Any] | None) -> dict[str, str]:
    if env is not None and not isinstance(env, Mapping):
        raise EpituneError(f"env must be a dict of environment variables, but it is {env!r:.80}.")
    return {str(name): str(value) for name, value in (env or {}).items()}


def _signature(params: Mapping[str, Any] | None) -> inspect.Signature:
    """What a Python model with these parameters would declare."""
    if params is not None and not isinstance(params, Mapping):
        raise EpituneError(
            f"params must map each name to its default, as in {{'beta': 0.3}}, but it is {params!r:.80}."
        )
    arguments = [inspect.Parameter("_rng", inspect.Parameter.POSITIONAL_ONLY)]
    for name, given in (params or {}).items():
        if name in RESERVED:
            raise EpituneError(f"A parameter cannot be named {name!r}: Epitune itself gives the program {{{name}}}.")
        if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
            raise EpituneError(
                f"A parameter's name must be a Python name, which {name!r} is not. Give it another, and pass it to "
                f"the program in the command, as in '--{name}={{other_name}}'."
            )
        kind: type = inspect.Parameter.empty
        default = given
        if isinstance(given, type):
            kind, default = given, inspect.Parameter.empty
        elif isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], type):
            kind, default = given
        arguments.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind))
    return inspect.Signature(arguments)
