"""Shared by the tests: where reference data lies, and a runner with no Ray and no store."""

import os
from pathlib import Path

import pytest

from epitune.platform.errors import ModelError
from epitune.platform.execution.time_limit import TimeLimit, TimeUp
from epitune.platform.model.results import unpack
from epitune.platform.model.seeds import replicate_seeds, stream_key
from epitune.platform.runner import Failure, Runner
from epitune.platform.storage.aligned import Aligned, MemoryRows, runs_of

ROOT = Path(__file__).parent.parent
PUBLISHED = ROOT / "studies" / "published"
THIRD_PARTY_DATA = Path(os.environ.get("EPITUNE_DATA", ROOT.parent / "shared" / "data"))

WHOLE = os.environ.get("EPITUNE_VALIDATE") == "1"


def sized(small, whole):
    """The size of a long check: whole under `make validate`, else small."""
    return whole if WHOLE else small


def third_party_file(name):
    path = THIRD_PARTY_DATA / name
    if not path.exists():
        pytest.skip(f"{name} is other people's data and is not shipped; set EPITUNE_DATA to a folder that has it")
    return path


class MemoryRunner(Runner):
    """A Runner in this process, with a study's seeds. It counts replicates and requests, repeated ones too."""

    def __init__(self, seed=0, **settings):
        super().__init__(seed, **settings)
        self.replicates, self.requests, self._limit = 0, 0, TimeLimit(may_exit=False)

    def execute(self, model, points, outputs, keep_going):
        self.requests += 1
        results, failures = [], []
        for index, point in enumerate(points):
            replicator = model._replicator(point.params)
            seeds = replicate_seeds(stream_key(self.seed, point.stream), point.replicates).tolist()
            for number, seed in zip(point.replicates, seeds, strict=True):
                try:
                    result = self._limit.run(replicator, seed, self.timeout) if self.timeout else replicator(seed)
                    results.append(unpack(result, model.name))
                except (Exception, TimeUp) as error:
                    if not keep_going:
                        raise ModelError(repr(error)) from error
                    kind = "timeout" if isinstance(error, TimeUp) else "error"
                    failures.append(Failure(index, number, seed, kind, repr(error)))
                    results.append(None)
        self.replicates += len(results)
        return runs_of(model, points, Aligned(model, MemoryRows(results), outputs), self.seed, failures)
