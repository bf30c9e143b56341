"""Compares stored replicates with repeats of them. This finds what no watching can see."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epitune.platform.design import Point, columns_of
from epitune.platform.errors import EpituneError
from epitune.platform.execution.batch import BatchResult, Segments
from epitune.platform.identity.job import Job, run_key
from epitune.platform.model.outputs import Floats
from epitune.platform.model.seeds import stream_key
from epitune.platform.storage import frames
from epitune.platform.storage.run_index import Keys, keys_from_hex
from epitune.platform.storage.run_log import RunLog

MOST_POINTS = 16
_ROWS_TO_CHOOSE_FROM = 32
# Sums may be taken in another order on another number of threads.
_RELATIVE_TOLERANCE = 1e-9
_PLAIN_VALUES = (bool, int, float, str, np.integer, np.floating)

Outputs = dict[str, tuple[Floats, bool]]


class Sample(NamedTuple):
    """A stored replicate: how to run it, each output's values with whether they have labels, and where it is.

    `address` is JSON for `sample_at`: the study's seed, the plain parameter values, the stream and the number.
    """

    replicate: Segments
    outputs: Outputs
    address: list[Any]


def stored_samples(job: Job, log: RunLog, seed: int, points: Sequence[Point], most: int) -> list[Sample]:
    """One replicate from each of up to `most` points, spread over the request from its end."""
    samples = []
    for index in dict.fromkeys(np.linspace(len(points) - 1, 0, min(len(points), MOST_POINTS), dtype=int).tolist()):
        point = Point(points[index].params, range(1)) if job.model.deterministic else points[index]
        number, changes = job.point(point.params)
        stream = stream_key(seed, point.stream)
        keys, streams = keys_from_hex([run_key(number, stream)]), np.array([stream], dtype=np.uint64)
        if rows := _latest_rows(log, keys, point.replicates):
            chosen = _most_telling(rows)
            replicate = Segments(np.array([0]), keys, streams, columns_of([changes]), np.array([chosen]), np.array([1]))
            values = {**job.model.params, **point.params}
            plain = {name: np.asarray(v).item() for name, v in values.items() if isinstance(v, _PLAIN_VALUES)}
            samples.append(Sample(replicate, rows[chosen], [seed, plain, point.stream, chosen]))
        if len(samples) == most:
            break
    return samples


def sample_at(job: Job, log: RunLog, address: list[Any]) -> list[Sample]:
    """Empty if the model's other parameters, such as an array, are no longer those of that run."""
    seed, params, stream, number = address
    try:
        return stored_samples(job, log, seed, [Point(params, range(number, number + 1), stream)], 1)
    except EpituneError:
        return []


def _latest_rows(log: RunLog, key: Keys, replicates: range) -> dict[int, Outputs]:
    """From the later half, since a model that carries something over is right in a process's first replicate."""
    found = log.find(key, np.array([replicates.start]), np.array([len(replicates)]), ())
    pieces = [piece for piece in found.pieces() if piece.frame >= 0]
    wanted = min(-(-sum(piece.size for piece in pieces) // 2), _ROWS_TO_CHOOSE_FROM)
    rows: dict[int, Outputs] = {}
    while len(rows) < wanted:
        start, size, number, row = pieces.pop()
        frame = log.frames[number]
        columns = [log.read(number, column.name) for column in frame.columns]
        decoded = _decoded(columns, frame.rows)
        for offset in range(size - 1, -1, -1)[: wanted - len(rows)]:
            rows[replicates.start + start + offset] = {
                name: (values[row + offset], labels) for name, (values, labels) in decoded.items()
            }
    return rows


def _most_telling(rows: dict[int, Outputs]) -> int:
    """The replicate that is least like the others. An outbreak that died at once would repeat by luck."""
    totals = np.array([sum(np.abs(v[np.isfinite(v)]).sum() for v, _ in row.values()) for row in rows.values()])
    return list(rows)[int(np.argmax(np.abs(totals - np.median(totals))))]


def _decoded(columns: Sequence[tuple[frames.Column, bytes]], rows: int) -> dict[str, tuple[list[Floats], bool]]:
    return {
        column.name: ([np.asarray(row) for row in frames.decode_rows(column, data, rows)], bool(column.labels))
        for column, data in columns
        if column.dtype != frames.TEXT_DTYPE
    }


def outputs_of(result: BatchResult) -> Outputs | None:
    """None if the replicate failed."""
    if not result.frame:
        return None
    position = frames.PREFIX.size + frames.PREFIX.unpack_from(result.frame)[1]
    columns = []
    for column in frames.decode_header(result.frame[frames.PREFIX.size : position]).columns:
        columns.append((column, result.frame[position : position + column.size]))
        position += column.size
    return {name: (values[0], labels) for name, (values, labels) in _decoded(columns, 1).items()}


def difference(stored: Outputs, repeated: Outputs | None, with_labels: bool = False) -> str | None:
    """Words for the first output that differs. A repeat that failed shows none."""
    if repeated is None:
        return None
    for name, (then, had_labels) in stored.items():
        if name not in repeated:
            return f"no {name}"
        now, has_labels = repeated[name]
        if with_labels and has_labels and not had_labels:
            return f"labels on {name}, which were not stored"
        if now.shape != then.shape or not np.allclose(now, then, rtol=_RELATIVE_TOLERANCE, atol=0, equal_nan=True):
            return f"{name} = {now:.10g}, not {then:.10g}" if now.ndim == then.ndim == 0 else f"another {name}"
    return None
