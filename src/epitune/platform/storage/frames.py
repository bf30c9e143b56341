"""The unit of the run log: one batch's outputs, as a checked block of bytes. docs/results.md gives the format."""

from __future__ import annotations

import json
import math
import struct
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epitune.platform.model.outputs import Floats

MAGIC = b"\x89EPITUNE"
PREFIX = struct.Struct("<8sIQI")  # magic, length of the header, length of the body, CRC-32 of both


class Column(NamedTuple):
    """One output. If `ragged`, each row's shape precedes the values and `shape` is the largest."""

    name: str
    dtype: str
    shape: tuple[int, ...]
    ragged: bool
    size: int


class Header(NamedTuple):
    """`segments` gives (key, first replicate, count) in row order; `outputs` all names, kept here or not."""

    segments: list[tuple[str, int, int]]
    outputs: tuple[str, ...]
    columns: tuple[Column, ...]


def encode(segments: Sequence[Sequence[Any]], outputs: Sequence[str], rows_of: Mapping[str, list[Any]]) -> bytes:
    columns, parts = [], []
    for name, rows in rows_of.items():
        shapes = {row.shape for row in rows} if isinstance(rows[0], np.ndarray) else {()}
        ragged = len(shapes) > 1
        values = _narrowed(np.concatenate([row.ravel() for row in rows]) if ragged else np.array(rows))
        data = (np.array([row.shape for row in rows], dtype="<u4").tobytes() if ragged else b"") + values.tobytes()
        columns.append(Column(name, values.dtype.str, tuple(map(max, zip(*shapes, strict=True))), ragged, len(data)))
        parts.append(data)
    header = json.dumps({"segments": segments, "outputs": outputs, "columns": columns}, separators=(",", ":")).encode()
    content = b"".join([header, *parts])
    return PREFIX.pack(MAGIC, len(header), len(content) - len(header), zlib.crc32(content)) + content


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Counts fit in a fraction of eight bytes. They are narrowed only if they come back bit for bit."""
    if values.dtype.kind not in "biu":
        values = values.astype("<f8", copy=False)
    if values.size and values.min() >= 0 and (largest := values.max()) < 2**32:
        narrow = values.astype("u1" if largest < 2**8 else "<u2" if largest < 2**16 else "<u4")
        if values.dtype.kind != "f" or np.array_equal(narrow.astype("<f8").view("<u8"), values.view("<u8")):
            return narrow
    return values.astype("<f8", copy=False)


def decode_header(text: bytes) -> Header:
    header = json.loads(text)
    columns = tuple(Column(name, dtype, tuple(shape), *rest) for name, dtype, shape, *rest in header["columns"])
    return Header(header["segments"], tuple(header["outputs"]), columns)


def decode_shapes(column: Column, data: bytes, rows: int) -> np.ndarray:
    """Each row's shape, for a ragged column."""
    return np.frombuffer(data, "<u4", rows * len(column.shape)).reshape(rows, -1).astype(np.int64)


def decode_rows(column: Column, data: bytes, rows: int) -> Floats | list[Floats]:
    """An array of rows; for a ragged column, a list of them."""
    if not column.ragged:
        return np.frombuffer(data, column.dtype).astype(float).reshape(rows, *column.shape)
    shapes = decode_shapes(column, data, rows).tolist()
    values = np.frombuffer(data, column.dtype, offset=4 * rows * len(column.shape)).astype(float)
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return [values[start:end].reshape(shape) for start, end, shape in zip([0, *ends], ends, shapes, strict=False)]
