import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epitune as et
from epitune.platform.execution.simulation import dataset
from epitune.platform.storage import frames
from epitune.platform.storage.aligned import Aligned
from epitune.platform.storage.run_index import RunIndex, keys_from_hex
from epitune.platform.storage.run_log import RunLog
from epitune.platform.storage.selection import Selection

KEY = "0f" * 16


def find(log, count):
    return log.find(keys_from_hex([KEY]), np.array([0]), np.array([count]), None).pieces()


def frame(start, rows):
    return frames.encode([[KEY, start, len(rows)]], ["x"], {"x": rows})


def stored(log, count):
    pieces = find(log, count)
    return [number for piece in pieces if piece.frame >= 0 for number in range(piece.start, piece.start + piece.size)]


numbers = st.one_of(st.floats(), st.integers(0, 70_000).map(float))


@given(st.lists(st.lists(numbers, max_size=4), min_size=1, max_size=8), st.integers(1, 4))
def test_series_come_back_bit_for_bit_in_any_batches(series, size):
    with tempfile.TemporaryDirectory() as folder:
        log = RunLog(Path(folder, "log"))
        for start in reversed(range(0, len(series), size)):
            log.append(frame(start, [np.array(row, dtype=float) for row in series[start : start + size]]))
        selection = Selection("model", log, find(log, len(series)))
        outputs = Aligned(et.simulator(lambda rng: {}, outputs={"x": et.Output(pad="zero")}), selection, None)
        expected = np.array([row + [0.0] * (max(map(len, series)) - len(row)) for row in series])
        assert outputs.read("x").tobytes() == expected.tobytes()
        assert outputs.read("x", 1).tobytes() == expected[1:].tobytes()
        log.close()


@pytest.mark.parametrize("seed", range(10))
def test_the_index_finds_what_a_dictionary_would(seed, monkeypatch):
    monkeypatch.setattr("epitune.platform.storage.run_index._KEYS_AT_A_TIME", 1 + seed)
    rng, index, places = np.random.default_rng(seed), RunIndex(), {}
    keys = keys_from_hex([f"{high:016x}{low:016x}" for high in (0, 7, 2**64 - 1) for low in (0, 1)])
    usable = rng.random(30) < 0.8

    def stretches(least):
        count = rng.integers(least, 6)
        which, starts, sizes = rng.integers(6, size=count), rng.integers(20, size=count), rng.integers(least, 7, count)
        runs = [(key, start + n) for key, start, size in zip(which, starts, sizes, strict=True) for n in range(size)]
        return (keys[which], starts, sizes), runs

    for number in range(30):
        added, runs = stretches(1)
        index.add(*added, number)
        places |= {(number, row): run for row, run in enumerate(runs) if usable[number]}
        asked, runs = stretches(0)
        pieces = index.find(*asked, usable).pieces()
        found = [places[p.frame, p.row + n] if p.frame >= 0 else None for p in pieces for n in range(p.size)]
        assert found == [run if run in places.values() else None for run in runs]


def test_a_write_torn_at_any_byte_is_dropped_and_can_be_redone(tmp_path):
    first, second = frame(0, [1.5, 2.5]), frame(2, [3.5])
    for length in range(len(second)):
        (tmp_path / "log").write_bytes(first + second[:length])
        log = RunLog(tmp_path / "log")
        assert stored(log, 3) == [0, 1]
        log.append(second)
        log.close()
        assert (tmp_path / "log").read_bytes() == first + second


def test_damage_to_any_byte_costs_only_its_frame(tmp_path):
    parts = [frame(number, [number + 0.5]) for number in range(3)]
    for position in range(len(parts[1])):
        damaged = bytearray(parts[1])
        damaged[position] ^= 0x10
        (tmp_path / "log").write_bytes(parts[0] + damaged + parts[2])
        log = RunLog(tmp_path / "log")
        assert stored(log, 3) == [0, 2]
        log.close()


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(1, 30))
def test_blocks_tile_a_result(leading, rows_in_a_block):
    rows, rebuilt = np.arange(np.prod(leading)), np.full((*leading, 1), -1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dataset, "_BLOCK_BYTES", 8 * rows_in_a_block)
        for index, start, stop, shape in dataset._blocks(leading, (1,)):
            assert stop - start <= rows_in_a_block
            rebuilt[index] = rows[start:stop].reshape(shape)
    assert rebuilt.ravel().tolist() == rows.tolist()
