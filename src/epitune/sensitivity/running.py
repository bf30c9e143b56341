"""Runs a design, refuses runs that no index can use, and reads the others back in blocks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from epitune.platform import design as platform
from epitune.platform.design import Integers
from epitune.platform.errors import EpituneError
from epitune.platform.failures import Mask
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import Runner, Runs
from epitune.platform.sizes import require_memory
from epitune.sensitivity.inputs import Columns, describe_region
from epitune.sensitivity.method import Design, Method, Problem

# With one replicate, some points are run twice to see if noise matters: the first few, then ever fewer, to this share.
_FIRST_REPEATED, _SHARE_REPEATED = 8, 0.03
# Each block of a series is a pass over the store, and the analysis holds about three copies of it.
BLOCK_BYTES = 64 << 20


@dataclass(frozen=True)
class Observed:
    """A design's runs. Each point has `counts` rows: its `replicates`, and for a few points one more."""

    runs: Runs
    counts: Integers
    replicates: int

    @property
    def finished(self) -> Mask:
        """Over point and replicate."""
        return self._by_point(~self.runs.failed, self.counts)

    def blocks(self, output: str, whole: bool = False) -> Iterator[tuple[Floats, Floats]]:
        """Some of the output's values, over point, replicate and column; and the two runs of each repeated point."""
        size = 8 * math.prod(self.runs.shape(output))
        if whole:
            require_memory(f"An emulator of {output}", 4 * size, "Lower budget=, or leave that output out.")
        twice = (np.cumsum(self.counts) - 2)[self.counts > self.replicates, None] + np.arange(2)
        for _, values in self.runs.column_blocks(output, size if whole else BLOCK_BYTES):
            yield self._by_point(values, self.counts), values[twice]

    def read(self, output: str, start: int, stop: int) -> Floats:
        """These points' values, over point, replicate and the output's own dimensions."""
        first, counts = int(self.counts[:start].sum()), self.counts[start:stop]
        return self._by_point(self.runs.read(output, slice(first, first + int(counts.sum()))), counts)

    def seeds(self) -> Integers:
        return self._by_point(platform.Design.of(self.runs.points).seeds(self.runs.seed), self.counts)

    def _by_point(self, rows: np.ndarray, counts: Integers) -> np.ndarray:
        if len(rows) > len(counts) * self.replicates:
            rows = rows[np.cumsum(counts) - counts]
        return rows.reshape(len(counts), self.replicates, *rows.shape[1:])


def replicate_counts(method: Method, problem: Problem, design: Design) -> Integers:
    """How many runs each point gets. A point that is repeated in a design is repeated in its doubling too."""
    counts = np.full(len(design.unit), design.replicates)
    if design.replicates == 1 and not (problem.deterministic or problem.draws or method.spends_budget):
        chance = np.maximum(_FIRST_REPEATED / np.arange(1, len(counts) + 1), _SHARE_REPEATED)
        counts[problem.rng("repeats").random(len(counts)) < chance] = 2
    return counts


def request_for(problem: Problem, design: Design, columns: Columns, counts: Integers) -> platform.Design:
    if problem.draws is None:
        return platform.Design(columns, counts, design.streams, stream_of=design.stream_of)
    # As in `simulate`, row i is replicate i. So each further replicate needs a stream of its own.
    row, replicate = np.divmod(np.arange(counts.sum()), design.replicates)
    streams = ["", *(f"draws/{number}" for number in range(1, design.replicates))]
    return platform.Design(
        {n: values[row] for n, values in columns.items()}, 1, streams, stream_of=replicate, first=row
    )


def usable_runs(
    runner: Runner, model: Simulator, request: platform.Design, outputs: Sequence[str] | None
) -> tuple[Runs, list[str], list[str]]:
    """The runs, the outputs to analyse, and a warning for each other: one not asked for that has gaps by design."""
    runs, skips_failed = runner.run(model, request, outputs, on_error="record"), runner.on_error == "record"
    runner.tally.require_harmless()
    counted = ~runs.failed if skips_failed else True
    gaps = {name: _gaps(runs, name) & counted for name in runs.values}
    usable = [name for name, (unusable, _) in gaps.items() if not unusable.any()]
    left_out = []
    for name, (unusable, is_nan) in gaps.items():
        if name in usable:
            continue
        has_nan, meaning = is_nan.any(), model.outputs.get(name, Output()).meaning
        # A NaN is a fault in the model, unless the output's own description allows for it.
        if outputs is not None or not usable or (has_nan and "NaN" not in meaning and "undefined" not in meaning):
            raise _refusal(runs, request, name, unusable, usable, skips_failed)
        share = f"{unusable.sum():,} of {len(unusable):,} runs"
        left_out.append(
            f"{name} has no indices: it is undefined in {share} ({meaning})."
            if has_nan
            else f"{name} has no indices: it is infinite in {share}, as for a time that was not reached. "
            "Use a bounded output instead."
        )
    return runs, usable, left_out


def _gaps(runs: Runs, output: str) -> Mask:
    """For each row, whether any value is not finite, and whether any is NaN."""
    gaps = np.zeros((2, runs.shape(output)[0]), dtype=bool)
    for rows, values in runs.row_blocks(output):
        own = tuple(range(1, values.ndim))
        if not (finite := np.isfinite(values).all(axis=own)).all():
            gaps[:, rows] = ~finite, np.isnan(values).any(axis=own)
    return gaps


def _refusal(
    runs: Runs, request: platform.Design, output: str, rows: Mask, usable: Sequence[str], skips_failed: bool
) -> EpituneError:
    try:
        runs.require_finite(output, except_failed=skips_failed)
    except EpituneError as error:
        what, _, mend = str(error).partition("\n")
    bad = np.zeros(len(request), dtype=bool)
    bad[np.searchsorted(request.ends, np.flatnonzero(rows), side="right")] = True
    others = f" These outputs can be analysed: outputs={list(usable)!r}." if usable else ""
    if runs.failures and not skips_failed:
        others += " To leave out a few failed runs, give on_error='record'."
    else:
        others += " An output added by model.derive can fill the gaps, and needs no new runs."
    return EpituneError(f"{what}\n{describe_region(request.columns, bad)}\n{mend}\nThe finished runs are kept.{others}")
