"""Where a result came from, and the runs that it lacks: what every kind of result records in its attributes."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from epitune.report.parts import Table
from epitune.report.wording import text
from epitune.report.wording.glossary import Glossary, headed, tidied

_LONGEST_VALUE = 160
_LARGEST_CONFIG = 200
_DEFINED = ["name", "label", "units", "meaning"]


@dataclass(frozen=True)
class Origin:
    name: str
    kind: str
    file: str
    model: str
    fingerprint: str
    seed: str
    created: datetime | None
    parameters: Mapping[str, Any]
    versions: Mapping[str, str]
    size: str
    glossary: Glossary

    @property
    def own_heading(self) -> str:
        """The user's name for the step. One that has none is known by a hash, which tells a reader nothing."""
        is_unnamed = re.fullmatch("(simulate|calibrate|posterior|sensitivity)-.*-[0-9a-f]{10}", self.name)
        return "" if is_unnamed else headed(tidied(self.name))

    @classmethod
    def of(cls, dataset: xr.Dataset, file: Path) -> Origin:
        attrs = dataset.attrs
        return cls(
            name=str(attrs.get("name", file.stem)),
            kind=attrs["kind"],
            file=file.name,
            model=str(attrs.get("model", "")),
            fingerprint=str(attrs.get("model_fingerprint", "")),
            seed=str(attrs.get("seed", "")),
            created=datetime.fromisoformat(attrs["created"]).astimezone(UTC) if attrs.get("created") else None,
            parameters=dict(_by_path(text.from_json(attrs, "parameters", {}))),
            versions=text.from_json(attrs, "versions", {}),
            size=_size(dataset),
            glossary=Glossary(dataset),
        )


def _size(dataset: xr.Dataset) -> str:
    if dataset.attrs["kind"] == "simulation":
        return text.counted(dataset.sizes.get("replicate", 1), "replicate")
    return text.counted(int(dataset.attrs.get("runs", dataset.attrs.get("replicates", 0))), "run")


def _by_path(values: Mapping[str, Any], within: str = "") -> Iterator[tuple[str, Any]]:
    """The values in a nested config, each under its path."""
    for name, value in values.items():
        if isinstance(value, dict) and 0 < len(value) <= _LARGEST_CONFIG:
            yield from _by_path(value, f"{within}{name}.")
        else:
            yield within + name, value


def _exact(value: Any) -> str:
    whole = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return whole if len(whole) <= _LONGEST_VALUE else whole[:_LONGEST_VALUE] + "…"


def edited_since(step: Origin, steps: Sequence[Origin]) -> list[str]:
    """A warning if the newest step with the same model ran other code."""
    undated = datetime.min.replace(tzinfo=UTC)
    same_model = [other for other in steps if other.model == step.model and other.fingerprint]
    if not step.fingerprint:
        return []
    newest = max(reversed(same_model), key=lambda other: other.created or undated)
    if newest.fingerprint == step.fingerprint:
        return []
    number = steps.index(newest) + 1
    return [
        f"The model was edited since this step ran: step {number} ran a later version, so the two are not comparable."
    ]


def software(steps: Sequence[Origin]) -> dict[str, str]:
    """Each package's version, with the steps that used it where they differ."""
    users: dict[str, dict[str, list[str]]] = {}
    for step in steps:
        for package, version in step.versions.items():
            users.setdefault(package, {}).setdefault(str(version), []).append(step.name)
    return {
        package: "; ".join(v if len(versions) == 1 else f"{v} ({text.listed(names)})" for v, names in versions.items())
        for package, versions in users.items()
    }


def names(steps: Sequence[Origin]) -> dict[str, str]:
    """The label of each parameter and output, by its name in the script."""
    terms = [
        term for step in steps for term in (*step.glossary.outputs.values(), *map(step.glossary.input, step.parameters))
    ]
    return {term.name: term.label for term in terms if term.name != term.label}


def tables(dataset: xr.Dataset, origin: Origin) -> Iterator[Table]:
    """What a paper's supplement would list."""
    changes, glossary = text.from_json(dataset.attrs, "scenarios", {}), origin.glossary
    if changes and "scenario" in dataset.coords:
        labels = [label for label in dataset["scenario"].values.ravel().tolist() if label in changes]
        data = pd.DataFrame({"scenario": labels, "changes": [_assignments(changes[s]) or "None" for s in labels]})
        worded = [text.capital(_in_words(changes[label], glossary)) or "None" for label in labels]
        shown = pd.DataFrame({"Scenario": map(text.choice, labels), "Changes": worded})
        yield Table("scenarios", "What each scenario changes.", data, shown, row_labels=2, folded=True)
    terms = [term for term in glossary.outputs.values() if term.meaning and term.meaning != term.label]
    if terms and origin.kind == "simulation":
        data = pd.DataFrame([(t.name, t.label, t.units, t.meaning) for t in terms], columns=_DEFINED)
        shown = pd.DataFrame([(t.axis, t.meaning) for t in terms], columns=["Output", "Definition"])
        yield Table("outputs", "Definitions of the outputs.", data, shown, row_labels=2, folded=True)
    if values := [(glossary.input(name), value) for name, value in origin.parameters.items()]:
        data = pd.DataFrame(
            [(t.name, t.label, t.units, t.meaning, _exact(v)) for t, v in values], columns=[*_DEFINED, "value"]
        )
        shown = pd.DataFrame(
            [(t.axis, _value(v), t.meaning) for t, v in values], columns=["Parameter", "Value", "Definition"]
        )
        shown = shown if shown["Definition"].any() else shown.drop(columns="Definition")
        caption = "The model's parameters, before this step's changes."
        yield Table("model", caption, data, shown, row_labels=3, folded=True)


def failure_tables(dataset: xr.Dataset) -> Iterator[Table]:
    if failures := text.from_json(dataset.attrs, "failures", []):
        yield _failures(failures, int(dataset.attrs.get("failed_runs", len(failures))))


def _value(value: Any) -> str:
    return text.choice(value) if isinstance(value, bool | float) else "none" if value is None else _exact(value)


def _in_words(values: Mapping[str, Any], glossary: Glossary) -> str:
    terms = [(glossary.input(name), value) for name, value in _by_path(values)]
    return "; ".join(f"{t.words} = {_value(v)}{t.unit * (v is not None)}" for t, v in terms)


def _assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {_exact(value)}" for name, value in values.items())


def _failures(failures: Sequence[Mapping[str, Any]], total: int) -> Table:
    data = pd.DataFrame([{**failure, "params": _assignments(failure["params"])} for failure in failures])
    last_lines = [_exact((str(detail).strip().splitlines() or [""])[-1]) for detail in data["detail"]]
    rows = [
        {
            "Cause": last_line if kind == "error" else f"{kind}: {last_line}",
            "First seen at": group["params"].iloc[0] or "The model's own parameters",
            "Replicate": str(group["replicate"].iloc[0]),
            "Seed": str(group["seed"].iloc[0]),
            "Runs": f"{len(group):,}",
        }
        for (kind, last_line), group in data.groupby(["kind", pd.Series(last_lines)], sort=False)
    ]
    which = f"The first {len(data):,} of {total:,} failed runs" if total > len(data) else "Failed runs"
    caption = f"{which}, by cause. model.with_params(...).run(seed) repeats one, and the file has each traceback."
    return Table("failures", caption, data, pd.DataFrame(rows), row_labels=2, folded=len(rows) > 10)
