"""What the commands print: tables for people, or one JSON object."""

from __future__ import annotations

import hashlib
import json
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from epitune import simulators
from epitune.platform.errors import show_value
from epitune.platform.execution.progress import duration
from epitune.platform.model.r0 import ExactR0
from epitune.platform.plain import plain
from epitune.platform.sizes import size

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from epitune.calibration.fit import Fit
    from epitune.platform.model.simulator import Simulator
    from epitune.platform.storage.unused import Unused

_MEAN = {"mean (95% CI)": ("mean", "mean_low", "mean_high")}
_QUARTILES = {"median (interquartile range)": ("median", "lower_quartile", "upper_quartile")}
_UNCERTAINTY = {"median (95% uncertainty interval)": ("median", "uncertainty_low", "uncertainty_high")}
_CHANGE = {"mean change (95% CI)": ("difference", "difference_low", "difference_high")}
_PROBABILITIES = ("probability_lower", "probability_higher")


def show_models(as_json: bool) -> None:
    summaries = {name: _summary(getattr(simulators, name)) for name in simulators.__all__}
    if as_json:
        _json({"models": summaries})
    else:
        _table(("model", "what it is"), summaries.items())
        print("`epitune models MODEL` shows a model's parameters, outputs, scenarios and R0 definitions.")


def show_model(model: Simulator, as_json: bool) -> None:
    parameters = {
        name: {"value": model.params.get(name), "allowed": p.allowed, "units": p.units, "meaning": p.meaning}
        for name, p in model.parameters.items()
    }
    outputs = {name: {"units": output.units, "meaning": output.meaning} for name, output in model.outputs.items()}
    definitions = {
        name: {"kind": "exact" if isinstance(d, ExactR0) else "estimated", "varies": list(d.vary), "meaning": d.meaning}
        for name, d in model.r0_definitions.items()
    }
    if as_json:
        about = {"name": model.name, "description": model.description, "scenarios": model.scenarios}
        _json({**about, "parameters": parameters, "outputs": outputs, "r0_definitions": definitions})
        return
    print(f"{model.name}: {model.description}" if model.description else model.name)
    tables: dict[str, Any] = {"parameter": parameters, "output": outputs, "R0 definition": definitions}
    for title, entries in tables.items():
        if entries:
            print()
            _table((title, *next(iter(entries.values()))), ((name, *row.values()) for name, row in entries.items()))
    if model.scenarios:
        print(f"\nScenarios: {', '.join(model.scenarios)}")


def show_runs(runs: xr.Dataset, folder: Path, as_json: bool) -> None:
    from epitune import report

    path = _file_of(runs, folder)
    if all(output.dims[-1] != "replicate" for output in runs.data_vars.values()):  # no single number to summarise
        _json({"path": path, "sizes": runs.sizes, "summary": []}) if as_json else print(f"Saved to {path}")
        return
    table = report.summary(runs)
    changes = report.differences(runs) if runs.sizes.get("scenario", 1) > 1 else None
    if as_json:
        more = {} if changes is None else {"differences": changes.to_dict("records")}
        _json({"path": path, "sizes": runs.sizes, "summary": table.to_dict("records"), **more})
        return
    where = list(table.columns[: list(table.columns).index("units") + 1])
    spread = _UNCERTAINTY if "uncertainty_low" in table else _QUARTILES
    gaps = [name for name in ("infinite", "undefined", "failed") if table[name].any()]
    _estimates(table, where, _MEAN | spread, ["count", *gaps])
    if changes is not None:
        print(f"\nChange from {changes['baseline'].iloc[0]}, paired by replicate:\n")
        _estimates(changes, where, _CHANGE, [name for name in _PROBABILITIES if name in changes])
    print(f"\nSaved to {path}")


def _estimates(
    table: pd.DataFrame, before: list[str], intervals: Mapping[str, Sequence[str]], after: list[str]
) -> None:
    def cells(row: Mapping[Any, Any]) -> list[Any]:
        shown = [_with_interval(*(row[key] for key in keys)) for keys in intervals.values()]
        return [*(row[key] for key in before), *shown, *(row[key] for key in after)]

    _table([*before, *intervals, *(key.replace("_", " ") for key in after)], map(cells, table.to_dict("records")))


def _with_interval(value: float, low: float, high: float) -> str:
    return f"{_cell(value)} ({_cell(low)} to {_cell(high)})" if low < high else _cell(value)


def show_result(result: Any, folder: Path, as_json: bool, advice: Callable[[str], str]) -> None:
    path = _file_of(result.dataset, folder)
    if as_json:
        _json({**result.to_dict(), "path": path})
    else:
        print(f"{advice(repr(result))}\n\nSaved to {path}")


def show_fits(fits: Sequence[Fit], folder: Path, name: str | None, as_json: bool, advice: Callable[[str], str]) -> None:
    """Fits to several values of R0, as one table and one figure."""
    from epitune import report

    paths = [_file_of(fit.dataset, folder) for fit in fits]
    # Like a step's file, a figure with no name never replaces that of another request.
    own = hashlib.blake2b(" ".join(path.name for path in paths).encode(), digest_size=5).hexdigest()
    figure = paths[0].with_name(f"{name or f'calibrations-{own}'}.png")
    report.plot(fits).savefig(figure, dpi=200)
    summaries = [{**fit.to_dict(), "path": path} for fit, path in zip(fits, paths, strict=True)]
    if as_json:
        _json({"fits": summaries, "figure": figure})
        return
    headers = ["R0", *(part for each in fits[0].params for part in (each, "95% interval")), "R0 on fresh seeds"]
    _table([*headers, "replicates", "converged"], map(_fit_row, summaries))
    r0 = summaries[0]["targets"][0]
    print(f"\nR0 definition: {r0['definition']}{', ' * bool(r0['meaning'])}{r0['meaning']}")
    for summary in summaries:
        for note in summary["notes"]:
            print(f"R0 = {summary['targets'][0]['value']:g}: {advice(note)}")
    print(f"\nSaved to {paths[0].parent}, with the figure {figure}")


def _fit_row(fit: Mapping[str, Any]) -> list[Any]:
    def interval(ends: Sequence[Any]) -> str:
        return " to ".join(dict.fromkeys(map(_cell, ends)))

    r0 = fit["targets"][0]
    fitted = [part for name, value in fit["params"].items() for part in (value, interval(fit["interval"][name]))]
    check = f"{_cell(r0['achieved'])} ({interval(r0['achieved_interval']) if r0['check_replicates'] else 'formula'})"
    return [r0["value"], *fitted, check, f"{fit['replicates']:,}", "yes" if fit["converged"] else "NO"]


def show_status(status: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        _json(status)
        return
    use = f"in use by {status['writer']}" if status["writer"] else "not in use"
    print(f"{status['path']}: {size(status['bytes'])} on disk, {use}\n")
    _table(("step", "state", "runs", "failed", "disk"), map(_status_row, status["steps"]))
    for step in status["steps"]:
        if step["problem"]:
            print(f"\n{step['name']}: {step['problem']}")


def show_unused(unused: Unused, unfinished: Sequence[str], deleted: bool, as_json: bool) -> None:
    total = sum(log.bytes for log in unused.logs)
    if as_json:
        logs = [{"path": log.files[0], "bytes": log.bytes} for log in unused.logs]
        _json({"unused": logs, "bytes": total, "deleted": deleted, "notes": unused.doubts})
        return
    if unused.logs:
        rows = (
            (str(log.files[0]), time.strftime("%F %R", time.localtime(log.written)), size(log.bytes))
            for log in unused.logs
        )
        _table(("runs that no result uses", "last added to", "disk"), rows)
        print(f"\nDeleted {size(total)}." if deleted else f"\n{size(total)} in all. To delete them, add --delete.")
        if unfinished and not deleted:
            print(f"They may include the runs from which these unfinished steps would resume: {', '.join(unfinished)}.")
    else:
        print("There are no runs to delete.")
    for doubt in unused.doubts:
        print(doubt)


def _status_row(step: Mapping[str, Any]) -> list[str]:
    state = step["state"]
    if state == "running" and step["rate"]:
        state += f", {duration((step['total'] - step['finished'] - step['failed']) / step['rate'])} left"
    return [step["name"], state, f"{step['finished']:,}/{step['total']:,}", f"{step['failed']:,}", size(step["bytes"])]


def _summary(model: Simulator) -> str:
    return " ".join(model.description.split("\n\n")[0].split())


def _file_of(dataset: xr.Dataset, folder: Path) -> Path:
    """`folder` may be the file itself."""
    path = folder if folder.is_file() else folder / f"{dataset.attrs['name']}.nc"
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _json(content: Mapping[str, Any]) -> None:
    print(json.dumps(plain(content, longest=sys.maxsize), indent=2))


def _table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    cells = [[_cell(value) for value in row] for row in rows]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        longest_word = max(len(word) for text in (header, *(row[index] for row in cells)) for word in text.split(" "))
        table.add_column(Text(header), overflow="fold", min_width=min(longest_word, 40))
    for row in cells:
        table.add_row(*map(Text, row))
    # In a pipe nothing wraps, so that each row stays one line.
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as captured:
        console.print(table, crop=False)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def _cell(value: Any) -> str:
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return ", ".join(value)
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
    return value if isinstance(value, str) else show_value(value)
