"""One model's finished replicates: a file of frames that only ever grows, and an index of it in memory."""

from __future__ import annotations

import contextlib
import mmap
import os
import time
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from epitune.platform.design import Integers
from epitune.platform.storage import frames
from epitune.platform.storage.frames import MAGIC, PREFIX, Column
from epitune.platform.storage.run_index import Found, Keys, RunIndex, keys_from_hex

_SECONDS_BETWEEN_SYNCS = 2.0


class Frame(NamedTuple):
    body_at: int
    rows: int
    outputs: tuple[str, ...]
    columns: tuple[Column, ...]
    drew: bool

    def holds(self, outputs: tuple[str, ...] | None) -> bool:
        """Whether running again could add nothing that is wanted."""
        if len(self.columns) == len(self.outputs):
            return True
        dropped = set(self.outputs).difference(column.name for column in self.columns)
        return outputs is not None and dropped.isdisjoint(outputs)


class RunLog:
    def __init__(self, path: Path) -> None:
        self.frames: list[Frame] = []
        self._stored = RunIndex()
        self._usable: dict[tuple[str, ...] | None, bytearray] = {}
        self._layouts: dict[tuple[object, ...], tuple[tuple[str, ...], tuple[Column, ...]]] = {}
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        self._end = self._scan()
        if self._end < os.fstat(self._file).st_size:
            os.ftruncate(self._file, self._end)
        self._synced_at = time.monotonic()

    def append(self, frame: bytes) -> Frame:
        try:
            written = 0
            while written < len(frame):
                written += os.pwrite(self._file, memoryview(frame)[written:], self._end + written)
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(self._file, self._end)
            raise
        start, self._end = self._end, self._end + len(frame)
        header_size = PREFIX.unpack_from(frame)[1]
        self._index(frame[PREFIX.size : PREFIX.size + header_size], start + PREFIX.size + header_size)
        if time.monotonic() - self._synced_at > _SECONDS_BETWEEN_SYNCS:
            os.fsync(self._file)
            self._synced_at = time.monotonic()
        return self.frames[-1]

    def find(self, keys: Keys, starts: Integers, sizes: Integers, outputs: tuple[str, ...] | None) -> Found:
        """What is stored, with these outputs, of `sizes` replicates from `starts` of each key."""
        usable = self._usable.setdefault(outputs, bytearray())
        usable += bytes(frame.holds(outputs) for frame in self.frames[len(usable) :])
        return self._stored.find(keys, starts, sizes, np.array(usable, dtype=bool))

    def read(self, frame: int, name: str) -> tuple[Column, bytes]:
        position = self.frames[frame].body_at
        for column in self.frames[frame].columns:
            if column.name == name:
                return column, os.pread(self._file, column.size, position)
            position += column.size
        raise KeyError(name)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            os.fsync(self._file)
        os.close(self._file)

    def _scan(self) -> int:
        """Index every sound frame, and return where the last one ends. A damaged frame costs only itself."""
        size, position, end = os.fstat(self._file).st_size, 0, 0
        while position + PREFIX.size <= size:
            magic, header_size, body_size, checksum = PREFIX.unpack(os.pread(self._file, PREFIX.size, position))
            after = position + PREFIX.size + header_size + body_size
            if magic == MAGIC and after <= size:
                content = os.pread(self._file, header_size + body_size, position + PREFIX.size)
                if content and zlib.crc32(content) == checksum:
                    self._index(content[:header_size], after - body_size)
                    position = end = after
                    continue
            with mmap.mmap(self._file, 0, access=mmap.ACCESS_READ) as view:
                if (position := view.find(MAGIC, position + 1)) < 0:
                    break
        return end

    def _index(self, header_text: bytes, body_at: int) -> None:
        header = frames.decode_header(header_text)
        layout = (header.outputs, header.columns)
        keys, starts, sizes = zip(*header.segments, strict=True)
        self._stored.add(keys_from_hex(keys), starts, sizes, len(self.frames))
        self.frames.append(Frame(body_at, sum(sizes), *self._layouts.setdefault(layout, layout), header.drew))
