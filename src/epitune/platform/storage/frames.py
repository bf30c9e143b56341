"""The unit of the run log: one batch's outputs, as a checked block of bytes. docs/results.md gives the format."""

from __future__ import annotations

import base64
import json
import math
import struct
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epitune.platform.model.outputs import Floats
from epitune.platform.model.results import TEXT, Axis, Form, Labelled

MAGIC = b"\x89EPITUNE"
PREFIX = struct.Struct("<8sIQI")  # magic, length of the header, length of the body, CRC-32 of both
TEXT_DTYPE = "text"


class Column(NamedTuple):
    """One output. If `ragged`, each row's shape precedes the values and `shape` is the largest.

    The last `labels` of its `size` bytes give each row's labels. An output that was text has that `dtype` and no bytes.
    """

    name: str
    dtype: str
    shape: tuple[int, ...]
    ragged: bool
    size: int
    labels: int = 0


class Header(NamedTuple):
    """`segments` gives (key, first replicate, count) in row order; `outputs` all names, kept here or not.

    `drew` says that a replicate was seen to draw from its generator.
    """

    segments: list[tuple[str, int, int]]
    outputs: tuple[str, ...]
    columns: tuple[Column, ...]
    drew: bool


def encode(
    segments: Sequence[Sequence[Any]], outputs: Sequence[str], rows_of: Mapping[str, list[Any]], drew: bool = False
) -> bytes:
    """`rows_of` gives each output's rows, as `results.unpack` gives them."""
    columns, parts = [], []
    for name, rows in rows_of.items():
        column, data = (Column(name, TEXT_DTYPE, (), False, 0), b"") if rows[0] is TEXT else _encode_column(name, rows)
        columns.append(column if column.labels else column[:-1])
        parts.append(data)
    fields = {"segments": segments, "outputs": outputs, "columns": columns} | ({"drew": True} if drew else {})
    header = json.dumps(fields, separators=(",", ":")).encode()
    content = b"".join([header, *parts])
    return PREFIX.pack(MAGIC, len(header), len(content) - len(header), zlib.crc32(content)) + content


def _encode_column(name: str, rows: list[Any]) -> tuple[Column, bytes]:
    labels, shapes = b"", {()}
    if isinstance(rows[0], np.ndarray | Labelled):
        if Labelled in map(type, rows):
            labels = _encode_forms([row.form if type(row) is Labelled else Form(row.shape) for row in rows])
            rows = [row.values if type(row) is Labelled else row for row in rows]
        shapes = {row.shape for row in rows}
    ragged = len(shapes) > 1
    values = _narrowed(np.concatenate([row.ravel() for row in rows]) if ragged else np.array(rows))
    sizes = np.array([row.shape for row in rows], dtype="<u4").tobytes() if ragged else b""
    data, shape = b"".join([sizes, values.tobytes(), labels]), tuple(map(max, zip(*shapes, strict=True)))
    return Column(name, values.dtype.str, shape, ragged, len(data), len(labels)), data


def _encode_forms(forms: Sequence[Form]) -> bytes:
    numbers: dict[Form, int] = {}
    rows = [numbers.setdefault(form, len(numbers)) for form in forms]
    distinct = [
        [shape, [axis and [axis.name, axis.dtype, base64.b64encode(axis.data).decode()] for axis in axes], source]
        for shape, axes, source in numbers
    ]
    return json.dumps({"forms": distinct, "rows": rows}, separators=(",", ":")).encode()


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
    return Header(header["segments"], tuple(header["outputs"]), columns, header.get("drew", False))


def decode_forms(column: Column, data: bytes, rows: int) -> tuple[list[Form], np.ndarray]:
    """The distinct forms, and which of them each row has. `data` is looked at only if they can differ."""
    if column.labels:
        stored = json.loads(data[-column.labels :])
        forms = [
            Form(tuple(shape), tuple(axis and _decode_axis(*axis) for axis in axes), source)
            for shape, axes, source in stored["forms"]
        ]
        return forms, np.array(stored["rows"])
    if column.ragged:
        shapes, which = np.unique(_decode_shapes(column, data, rows), axis=0, return_inverse=True)
        return [Form(tuple(shape)) for shape in shapes.tolist()], which.ravel()
    return [Form(column.shape)], np.zeros(rows, dtype=np.int64)


def _decode_axis(name: str, dtype: str, text: str) -> Axis:
    return Axis(name, dtype, base64.b64decode(text))


def _decode_shapes(column: Column, data: bytes, rows: int) -> np.ndarray:
    return np.frombuffer(data, "<u4", rows * len(column.shape)).reshape(rows, -1).astype(np.int64)


def decode_rows(column: Column, data: bytes, rows: int) -> Floats | list[Floats]:
    """An array of rows; for a ragged column, a list of them."""
    data = data[: column.size - column.labels]
    if not column.ragged:
        return np.frombuffer(data, column.dtype).astype(float).reshape(rows, *column.shape)
    shapes = _decode_shapes(column, data, rows).tolist()
    values = np.frombuffer(data, column.dtype, offset=4 * rows * len(column.shape)).astype(float)
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return [values[start:end].reshape(shape) for start, end, shape in zip([0, *ends], ends, shapes, strict=False)]
