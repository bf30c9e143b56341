"""Batches, and the notice of idle cores."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epitune.platform.execution.batch import BatchResult, Segments
from epitune.platform.execution.core_use import CoreUse
from epitune.platform.execution.work_queue import Cost, WorkQueue


def queue_of(sizes):
    points = np.arange(len(sizes))
    keys, streams = np.zeros(len(sizes), "V16"), points.astype(np.uint64)
    return WorkQueue(Segments(points, keys, streams, {"x": points}, 10 * points, np.array(sizes)), Cost())


@given(st.lists(st.integers(1, 40), min_size=1, max_size=5), st.integers(1, 4), st.randoms(use_true_random=False))
def test_the_queue_hands_out_each_replicate_once_whatever_happens(sizes, workers, chance):
    queue, held, done, crashes = queue_of(sizes), [], [], 0
    while queue.waiting or held:
        while queue.waiting and len(held) < workers:
            held.append(queue.take(workers))
        batch = held.pop(chance.randrange(len(held)))
        if crashes < 5 and chance.random() < 0.3:
            crashes += 1
            queue.put_back_crashed(batch)
            continue
        attempted, cut = chance.randint(1, batch.size), queue.segments(batch)
        stretches = zip(cut.changes["x"], cut.starts, cut.sizes, strict=True)
        done += [(point, start + offset) for point, start, size in stretches for offset in range(size)][:attempted]
        queue.finish(batch, BatchResult(b"", attempted, [], attempted * chance.choice([1e-5, 1e-2])))
    assert sorted(done) == [(point, 10 * point + number) for point, size in enumerate(sizes) for number in range(size)]


@pytest.mark.parametrize(
    ("cost", "workers", "size"),
    [(0.001, 2, 250), (0.05, 2, 5), (10, 2, 1), (0.25, 96, 16), (0.001, 1000, 4000), (2, 1000, 2), (3, 1000, 1)],
)
def test_batches_follow_the_measured_cost_and_the_size_of_the_pool(cost, workers, size):
    queue = queue_of([10**8])
    first = queue.take(workers)
    queue.finish(first, BatchResult(b"", 1, [], cost))
    batch = queue.take(workers)
    assert (first.size, batch.size) == (1, size)
    assert size == 1 or batch.allowance + cost < 5


@pytest.mark.parametrize(
    ("workers", "runs", "busy", "pause", "words"),
    [
        (96, 12, 12, 0, "only 12.0 of 96 workers were busy in the last 30 s, since the step asks for no more than 12"),
        (96, 500, 96, 3, "the method itself computes"),
        (96, 500, 20, 0, "the slowest runs"),
        (96, 500, 90, 0, None),
        (2, 1, 0.5, 0, None),
    ],
)
def test_idle_cores_are_explained_once(workers, runs, busy, pause, words):
    now, said = [1000.0], []
    use = CoreUse(lambda: now[0])
    for _ in range(100):
        with use.request(runs):
            said.append(use.check(workers, 0.0))
            now[0] += 1
            use.busy_seconds += busy
        now[0] += pause
    assert [words in advice for advice in said if advice] == ([True] if words else [])
